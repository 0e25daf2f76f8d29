"""The results of the regressions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from diffdiff.arrays import Floats
from diffdiff.errors import ParameterError
from diffdiff.inference.wald import HypothesisTest, pretrend_test
from diffdiff.results.aggregation import empty_window, read_window
from diffdiff.results.base import Results
from diffdiff.results.effects import Effects, EffectsData, Footing
from diffdiff.results.estimate import Estimate
from diffdiff.results.staggered import SUMMARY_ROWS, StaggeredResults, event_study_sections
from diffdiff.results.summary import Facts, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionResults(Results):
    """Adds `coefficients`, `r_squared` (weighted, after absorbing) and `n_draws` (of the bootstrap)."""

    r_squared: float
    n_draws: int
    _coefficients: EffectsData  # `overall` is the headline

    @cached_property
    def coefficients(self) -> Effects:
        """Every coefficient by its term. One that is dropped or not identified is NaN."""
        return Effects._holding(self._coefficients)

    def to_dict(self) -> dict[str, Any]:
        """The headline effect, the counts, the notes and the fit, as plain Python values."""
        return super().to_dict() | {"r_squared": self.r_squared, "n_draws": self.n_draws}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the effect with its interval on `ax`, or on a new figure, and return the Axes."""
        return Effects._holding(self._coefficients.take(np.flatnonzero(self._coefficients.after))).plot(ax)

    @property
    def _headline(self) -> Estimate:
        return self._coefficients.overall

    def _details(self) -> list[Section]:
        n = len(self._coefficients.values)
        shown = Effects._holding(self._coefficients.take(np.arange(min(n, SUMMARY_ROWS))))
        facts = [("Terms", f"{SUMMARY_ROWS} of {n:,} shown; see `coefficients`")] if n > SUMMARY_ROWS else []
        return [*([shown._table()] if n > 1 else []), Facts([*facts, ("R-squared", f"{self.r_squared:.4f}")])]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class EventStudyResults(RegressionResults):
    """Adds `aggregate("event_study")` and `pretrend_test`."""

    anticipation: float
    _study: EffectsData
    _pooled: Floats  # how many event times each row stands for

    def aggregate(
        self,
        kind: str,
        *,
        min_e: float | None = None,
        max_e: float | None = None,
        balance_e: float | None = None,
    ) -> Effects:
        """The coefficients by event time.

        Parameters
        ----------
        kind : {"event_study"}
            The only one that this regression has.
        min_e, max_e : float, optional
            The first and the last event time.
        balance_e : float, optional
            For `StackedDiD`, whose cohorts are all observed throughout: the last event time.
        """
        given = read_window(kind, min_e=min_e, max_e=max_e, balance_e=balance_e)
        if kind != "event_study":
            raise ParameterError(
                f"{self.estimator} has effects by event time alone. For aggregate({kind!r}), fit "
                "CallawaySantAnna or SunAbraham, which have an effect for each cohort and period."
            )
        study, e = self._study, self._study.labels.to_numpy(float)
        keep = (e >= given.get("min_e", -np.inf)) & (e <= given.get("max_e", np.inf))
        if "balance_e" in given:
            keep &= e <= self._balanced_up_to(given["balance_e"])
        if not keep.any():
            raise empty_window(kind, given, e)
        if not keep[study.after].all():
            weights = self._pooled * (keep & study.after)
            overall = study.combine(weights / weights.sum()) if weights.any() else study.reporting.missing()
            study = replace(study, overall=overall)
        footing = Footing(self.estimator, self.survey is not None, tuple(e[study.reference].tolist()))
        return Effects._holding(replace(study.take(np.flatnonzero(keep)), footing=footing))

    @cached_property
    def pretrend_test(self) -> HypothesisTest:
        """The F test that every effect before adoption and anticipation is 0."""
        return _test_leads(self.aggregate("event_study"), self.anticipation)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the event study on `ax`, or on a new figure, and return the Axes."""
        return self.aggregate("event_study").plot(ax)

    def _balanced_up_to(self, horizon: float) -> float:
        raise ParameterError(
            f"`balance_e` does not apply to {self.estimator}, whose coefficients pool the cohorts. "
            "SunAbraham and CallawaySantAnna can balance them."
        )

    def _details(self) -> list[Section]:
        return event_study_sections(self.aggregate("event_study"), self.pretrend_test)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class StackedResults(EventStudyResults):
    """Adds `experiments`."""

    _experiments: pd.DataFrame

    @property
    def experiments(self) -> pd.DataFrame:
        """For each start that was used: its treated and control units, and its weight at the reference."""
        return self._experiments.copy()

    def _balanced_up_to(self, horizon: float) -> float:
        return horizon


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SunAbrahamResults(StaggeredResults, RegressionResults):
    """The cells and their aggregates, and the coefficients of the regression that they come from."""

    @cached_property
    def pretrend_test(self) -> HypothesisTest:
        """The F test that the event study is 0 before adoption and anticipation."""
        return _test_leads(self.aggregate("event_study"), self.anticipation)

    def _quick_pretrend_test(self) -> HypothesisTest:
        return self.pretrend_test


def _test_leads(study: Effects, anticipation: float) -> HypothesisTest:
    data = study._data
    leads = np.flatnonzero((data.labels < -anticipation) & np.isfinite(data.values) & ~data.reference)
    return pretrend_test(leads, data.values, data.covariance, data.reporting.df)
