"""Cohort-by-period effects, and their averages. Every standard error here is the delta method's."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from diffdiff.arrays import Bools, Floats, Ints, Sparse, elapsed
from diffdiff.errors import ParameterError, label_text
from diffdiff.inference.covariance import Covariance
from diffdiff.parameters import NOT_NEGATIVE, NUMBER, check, one_of, optional
from diffdiff.results.effects import Effects, EffectsData, Reporting
from diffdiff.results.estimate import Estimate

# The options that each kind of aggregate uses.
KINDS = {
    "simple": ["max_e"],
    "event_study": ["min_e", "max_e", "balance_e"],
    "group": ["max_e"],
    "calendar": [],
}
_RULES = {
    "kind": one_of(*KINDS),
    "min_e": optional(NUMBER),
    "max_e": optional(NUMBER),
    "balance_e": optional(NOT_NEGATIVE),
}


class Means(NamedTuple):
    """Functions of the cells' effects and the cohorts' sizes, with their derivatives by both."""

    values: Floats  # (rows,)
    jacobian: Sparse  # (rows, cells + cohorts)

    def take(self, rows: Any) -> "Means":
        return Means(self.values[rows], self.jacobian[rows])


@dataclass(frozen=True)
class CellEffects:
    """The effect in each cell (cohort, period), the cohorts' sizes, and the covariance of them all."""

    cohort: Ints  # (cells,) position in `starts`
    period: Ints  # (cells,) position in `periods`
    estimate: Floats  # (cells,) NaN where it cannot be estimated
    reference: Bools  # (cells,) 0 by construction
    size: Floats  # (cohorts,)
    covariance: Covariance  # of the cells, followed by the sizes
    starts: Floats  # (cohorts,)
    periods: Floats
    cohort_labels: tuple[Any, ...]
    period_labels: tuple[Any, ...]
    reporting: Reporting

    @property
    def event_time(self) -> Floats:
        return elapsed(self.periods[self.period], self.starts[self.cohort])

    def group_time(self) -> Effects:
        cohorts, periods = pd.Index(self.cohort_labels), pd.Index(self.period_labels)
        labels = pd.MultiIndex([cohorts, periods], [self.cohort, self.period], names=["group", "time"])
        covariance = self.covariance.take(np.arange(len(self.estimate)))
        after = self.event_time >= 0
        return Effects._holding(
            EffectsData(labels, self.estimate, covariance, self.reference, after, self.att(), self.reporting)
        )

    def att(self) -> Estimate:
        """The cohort-weighted mean of the effects from adoption on."""
        cells = np.flatnonzero(np.isfinite(self.estimate) & (self.event_time >= 0))
        return self._single(self._weighted_mean(self._cells(cells), self.cohort[cells]))

    def aggregate(self, kind: str, **window: float | None) -> Effects:
        check({"kind": kind, **window}, _RULES)
        given = {name: float(elapsed(value)) for name, value in window.items() if value is not None}
        if unused := [name for name in given if name not in KINDS[kind]]:
            raise ParameterError(f"`{unused[0]}` does not apply to the {kind!r} aggregate.")
        average = {
            "simple": self._simple,
            "event_study": self._event_study,
            "group": self._group,
            "calendar": self._calendar,
        }[kind]
        return average(self._window(kind, given))

    def _window(self, kind: str, given: dict[str, float]) -> Ints:
        """The estimated cells that an aggregate takes in."""
        e = self.event_time
        keep = np.isfinite(self.estimate) & (e <= given.get("max_e", np.inf))
        keep &= e >= given.get("min_e", -np.inf if kind == "event_study" else 0)
        if "balance_e" in given:
            exposure = elapsed(self.periods[-1], self.starts[self.cohort])
            keep &= (e <= given["balance_e"]) & (exposure >= given["balance_e"])
        if not keep.any():
            options = "".join(f", {name}={label_text(value)}" for name, value in given.items())
            known = e[np.isfinite(self.estimate)]
            raise ParameterError(
                f"aggregate({kind!r}{options}) has no effect to average. "
                f"The estimated event times run from {label_text(known.min())} to {label_text(known.max())}."
            )
        return np.flatnonzero(keep)

    def _simple(self, cells: Ints) -> Effects:
        mean = self._weighted_mean(self._cells(cells), self.cohort[cells])
        return self._effects(pd.Index(["att"]), mean, overall=mean)

    def _event_study(self, cells: Ints) -> Effects:
        e, row = np.unique(self.event_time[cells], return_inverse=True)
        means = self._weighted_mean(self._cells(cells), self.cohort[cells], row)
        labels = pd.Index(e.astype(np.int64) if (e % 1 == 0).all() else e, name="event_time")
        reference = np.bincount(row, ~self.reference[cells]) == 0
        return self._effects(labels, means, _plain_mean(means.take(e >= 0)), reference, after=e >= 0)

    def _group(self, cells: Ints) -> Effects:
        cohorts, row = np.unique(self.cohort[cells], return_inverse=True)
        means = _plain_mean(self._cells(cells), row)
        labels = pd.Index([self.cohort_labels[g] for g in cohorts], name="group")
        return self._effects(labels, means, overall=self._weighted_mean(means, cohorts))

    def _calendar(self, cells: Ints) -> Effects:
        periods, row = np.unique(self.period[cells], return_inverse=True)
        means = self._weighted_mean(self._cells(cells), self.cohort[cells], row)
        labels = pd.Index([self.period_labels[t] for t in periods], name="time")
        return self._effects(labels, means, overall=_plain_mean(means))

    def _cells(self, cells: Ints) -> Means:
        n = len(cells)
        picks = sparse.csr_array((np.ones(n), cells, np.arange(n + 1)), shape=(n, len(self.covariance)))
        return Means(self.estimate[cells], picks)

    def _weighted_mean(self, parts: Means, cohort: Ints, row: Ints | None = None) -> Means:
        """θ = Σ W θ_k / Σ W in each row. The sizes W are estimates too: ∂θ/∂W = Σ (θ_k − θ) / Σ W."""
        row = np.zeros_like(cohort) if row is None else row
        total = np.bincount(row, self.size[cohort])[row]
        means = _combine(parts, self.size[cohort] / total, row)
        by_size = (parts.values - means.values[row]) / total
        sizes = sparse.csr_array((by_size, (row, len(self.estimate) + cohort)), shape=means.jacobian.shape)
        return Means(means.values, means.jacobian + sizes)

    def _single(self, mean: Means) -> Estimate:
        if len(mean.values) == 0:
            return self.reporting.missing()
        return self.reporting.single(mean.values[0], self.covariance.transform(mean.jacobian))

    def _effects(
        self, labels: pd.Index, rows: Means, overall: Means, reference: Any = False, after: Any = True
    ) -> Effects:
        covariance = self.covariance.transform(rows.jacobian)
        reference, after = np.full(len(labels), reference), np.full(len(labels), after)
        return Effects._holding(
            EffectsData(
                labels, rows.values, covariance, reference, after, self._single(overall), self.reporting
            )
        )


def _plain_mean(parts: Means, row: Ints | None = None) -> Means:
    row = np.zeros(len(parts.values), dtype=np.int64) if row is None else row
    return _combine(parts, 1 / np.bincount(row)[row], row)


def _combine(parts: Means, weights: Floats, row: Ints) -> Means:
    """The weighted sum of the parts in each row."""
    shape = (row.max(initial=-1) + 1, len(row))
    matrix = sparse.csr_array((weights, (row, np.arange(len(row)))), shape=shape)
    return Means(matrix @ parts.values, matrix @ parts.jacobian)
