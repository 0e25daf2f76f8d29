"""The regression on a treatment with unit and time effects."""

from collections.abc import Callable, Mapping
from dataclasses import field
from functools import cached_property, partial
from typing import Any, ClassVar, NoReturn

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from diffdiff import parameters as p
from diffdiff.arrays import Bools, Floats, Ints
from diffdiff.base import estimator
from diffdiff.data.observations import Observations, Reader, Term
from diffdiff.data.periods import MAX_PERIODS
from diffdiff.data.reading import read_columns
from diffdiff.data.roles import Roles
from diffdiff.errors import DataError, Notes
from diffdiff.estimators.regression.base import Regression
from diffdiff.estimators.regression.cautions import Sides
from diffdiff.estimators.regression.cohorts import CohortTable
from diffdiff.ols.blocks import Block, by_row
from diffdiff.ols.model import Model
from diffdiff.results.decomposition import BaconResults
from diffdiff.results.regression import RegressionResults


@estimator
class TwoWayFixedEffects(Regression[RegressionResults]):
    """The coefficient on a treatment, with a fixed effect for each unit and each period.

    It is the average effect where all units start together, or where the effect is the same throughout.
    Otherwise it can mislead, and `decompose` shows how.

    Parameters
    ----------
    treatment : str, optional
        Column with each row's treatment: any number, which may switch off. Give this, or `first_treat`,
        or `treated` with `post`.
    time : str, optional
        Column with each row's period. With `treated` and `post`, it defaults to `post`.

    Attributes
    ----------
    results_ : RegressionResults
        `att`, `se`, `coefficients`, `r_squared`, `notes` and more.
    residuals_, fitted_ : Series
        Indexed like the rows that were used. They add up to the outcome less the fixed effects.

    Examples
    --------
    >>> import diffdiff as dd
    >>> df = dd.datasets.make_two_group(effect=2.0, random_state=0)
    >>> est = dd.TwoWayFixedEffects(outcome="outcome", unit="unit", time="time", treatment="treatment")
    >>> round(est.fit(df).results_.att)
    2
    """

    _rules: ClassVar[Mapping[str, p.Rule]] = {"time": p.optional(p.COLUMN)}

    treatment: str | None = None
    first_treat: str | None = None
    treated: str | None = None
    post: str | None = None
    bootstrap_weights: str = "rademacher"
    _rows_: Callable[[str], pd.Series] = field(init=False)

    @cached_property
    def residuals_(self) -> pd.Series:
        check_is_fitted(self)
        return self._rows_("residual")

    @cached_property
    def fitted_(self) -> pd.Series:
        check_is_fitted(self)
        return self._rows_("fitted")

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the two Series, and not what they are computed from on first use."""
        rows = {"residuals_": self.residuals_, "fitted_": self.fitted_} if "_rows_" in vars(self) else {}
        return {name: value for name, value in super().__getstate__().items() if name != "_rows_"} | rows

    def decompose(self, df: Any) -> BaconResults:
        """Split the coefficient into the comparisons that it averages, with `BaconDecomposition`.

        The estimator need not be fitted. The treatment must be 0 or 1, and stay on.
        """
        from diffdiff.diagnostics.bacon import decompose_like

        return decompose_like(self, df)

    def _fit(self, df: Any, notes: Notes) -> RegressionResults:
        reader, data = self._observations(df, notes)
        treatment = data.terms[0]
        fitted = self._regress(Model(data), _sides(data, notes), partial(refuse_constant, treatment), notes)
        results = fitted.single_effect(notes, **self._fields(fitted, ("Treatment", treatment.label)))
        self._rows_ = partial(_series, fitted.fit.blocks(), fitted.fit.explained, reader.index(data))
        return results

    def _observations(self, df: Any, notes: Notes) -> tuple[Reader, Observations]:
        roles, clusters = self._roles(), self._clusters()
        reader = Reader(read_columns(df, roles, self.missing, notes, dose=True), notes)
        data = reader.observations(
            [self._treatment(reader), *reader.covariates()], reader.two_way(), clusters
        )
        return reader, self._without_singletons(data, notes)

    def _roles(self) -> Roles:
        roles = Roles.of(self)
        roles.timing("first_treat", "treatment", "treated")
        return roles

    def _treatment(self, reader: Reader) -> Term:
        if self.treatment is not None:
            return Term(self.treatment, f"[{self.treatment}]", "effect", reader.values("treatment"))
        if self.treated is not None:
            product = reader.values("treated") * reader.values("post")
            return Term("treatment", f"[{self.treated}] × [{self.post}]", "effect", product)
        table = CohortTable(
            Observations(reader.values("outcome"), None, [], reader.two_way()[0], [], [], reader.timing())
        )
        table.late(0, reader.notes)
        return Term(
            "treatment", f"1 from [{self.first_treat}] on", "effect", table.is_treated().astype(float)
        )


def refuse_constant(treatment: Term, _: Bools) -> NoReturn:
    raise DataError(
        f"The treatment ({treatment.label}) does not vary beyond the fixed effects, so its effect cannot be "
        "identified. Some units must change their treatment in a period in which others do not."
    )


def _series(blocks: list[Block], explained: Floats, index: pd.Index, name: str) -> pd.Series:
    return pd.Series(by_row(blocks, explained if name == "fitted" else None), index, name=name, copy=False)


def _sides(data: Observations, notes: Notes) -> Sides:
    """Who is treated, with a warning if they start at different times."""
    (unit, time), dose = data.absorbed[:2], data.terms[0].values
    treated = dose != 0
    if treated.all():  # a dose with a baseline of its own
        treated = dose > dose.min()
    # Where rows come unit after unit, the first few units usually settle it.
    head = [slice(unit.runs[:1_000].sum())] if unit.runs is not None else []
    for rows in [*head, slice(None)]:
        if (controls := _controls(unit.codes[rows], time.codes[rows], treated[rows])) is None:
            notes.warn(
                "Units start treatment in different periods, so this coefficient uses treated units as "
                "controls, and is biased if effects change over time. BaconDecomposition (or `decompose`) "
                "shows by how much, and CallawaySantAnna avoids it."
            )
            break
    return Sides(treated, controls)


def _controls(unit: Ints, time: Ints, treated: Bools) -> Bools | None:
    """The never treated's rows; or None if some unit is seen before its own start, but after another's."""
    period, never = time.astype(np.int16), np.int16(MAX_PERIODS)  # short integers are quicker
    starts = np.full(unit.max() + 1, never)
    np.minimum.at(starts, unit, never + (period - never) * treated)
    start = starts.take(unit)
    return None if ((starts.min() <= period) & (period < start) & (start < never)).any() else start == never
