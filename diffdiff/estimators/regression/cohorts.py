"""A staggered design as a table of cohorts by periods: who is used, and which event times are references."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from diffdiff.arrays import Bools, Floats, Ints, elapsed, one_for_each
from diffdiff.data.adoption import nothing_to_compare
from diffdiff.data.limits import COARSEN, check_cells, describe_cells
from diffdiff.data.observations import Observations, Reader, Timing
from diffdiff.data.reading import read_columns
from diffdiff.data.roles import Roles
from diffdiff.errors import DataError, Notes, ParameterError, count, examples, label_text, listing
from diffdiff.estimators.regression.cautions import Sides

MOST_PRODUCTS = 10**8  # of a cell's column with a period's. A fit keeps several such matrices


@dataclass(frozen=True)
class CohortTable:
    """The last cohort is the never treated, whose event time is −∞. A cohort may have no rows left."""

    data: Observations

    @property
    def timing(self) -> Timing:
        assert self.data.timing is not None
        return self.data.timing

    @cached_property
    def rows(self) -> Ints:
        """(cohorts, periods)."""
        return self.timing.table()

    @cached_property
    def weight(self) -> Floats:
        """(cohorts, periods) Σ w."""
        w = self.data.weights
        return (self.rows if w is None else self.timing.table(w)).astype(float)

    @cached_property
    def event_time(self) -> Floats:
        """(cohorts, periods)."""
        return elapsed(self.timing.timeline.values, self.timing.cohorts.starts[:, None])

    @cached_property
    def adopting(self) -> Bools:
        """(cohorts, periods): the cells of the adopting cohorts that have rows."""
        return (self.rows > 0) & np.isfinite(self.event_time)

    @property
    def adopters(self) -> Any:
        """(cohorts,): those that adopt, and have rows."""
        return self.adopting.any(axis=1)

    @cached_property
    def units(self) -> Ints:
        """(cohorts,)."""
        if (unit := self.data.unit) is None:
            return self.rows.sum(axis=1)
        cohort = one_for_each(unit.codes, unit.n_levels, self.timing.cohort)
        return np.bincount(cohort, minlength=self.timing.shape[0])

    @property
    def is_balanced(self) -> bool:
        """Of a panel: has every unit a row in each period that its cohort has?"""
        return bool(((self.rows == self.units[:, None]) | (self.rows == 0)).all())

    def unit_weight(self, panel: bool) -> Floats:
        """(cohorts,) the sum of their units' mean weights. In cross-sections each row is a unit."""
        w, unit = self.data.weights, self.data.unit if panel else None
        if w is None:
            return (self.rows.sum(axis=1) if unit is None else self.units).astype(float)
        shares = w if unit is None else w / unit.counts.take(unit.codes)
        return np.bincount(self.timing.cohort, shares, len(self.rows)).astype(float)

    def cell_fields(self, cells: Bools, n_more: int = 0) -> dict[str, Any]:
        """What `CellEffects` holds of the place of these cells, and of some more that have none."""
        timing, (cohort, period) = self.timing, np.pad(np.nonzero(cells), ((0, 0), (0, n_more)))
        return {
            "cohort": cohort,
            "period": period,
            "starts": timing.cohorts.starts,
            "periods": timing.timeline.values,
            "cohort_labels": timing.cohorts.labels[:-1],
            "period_labels": tuple(timing.timeline.labels),
        }

    def cell_labels(self, cells: Bools) -> list[tuple[Any, Any]]:
        cohorts, periods = self.timing.cohorts.labels, list(self.timing.timeline.labels)
        return [(cohorts[g], periods[t]) for g, t in zip(*np.nonzero(cells), strict=True)]

    def by_row(self, table: Any) -> Any:
        return table.ravel().take(self.timing.cell)

    def is_treated(self) -> Bools:
        """(rows,). It takes no table where that would be larger than the data."""
        timing = self.timing
        if np.prod(timing.shape) <= len(timing.period):
            return self.by_row(self.event_time >= 0)
        return elapsed(timing.timeline.values[timing.period], timing.cohorts.starts[timing.cohort]) >= 0

    def check_products(self, unit_effects: bool, n_slopes: int = 0, most: int = MOST_PRODUCTS) -> None:
        """For a regression with a column for each cell, and as many again for each slope.

        Unit effects link each cell to every period. Without them, few of the products need to be kept.
        """
        timing, most = self.timing, most if unit_effects else 10 * most
        n_cohorts, n_periods = int(self.adopters.sum()) + 1, int(self.rows.any(axis=0).sum())
        if (size := n_cohorts * (n_periods * (1 + n_slopes)) ** 2) > most:
            terms = listing((term.label for term in self.data.terms), 3)
            slopes = f", each with slopes on {terms}" if n_slopes else ""
            raise DataError(
                f"{describe_cells(n_cohorts, timing.timeline, timing.adoption)}{slopes}. That makes {size:,} "
                f"products of a cell with a period, and the limit for this fit is {most:,}. {COARSEN} "
                f"Or use {'fewer covariates, or ' if n_slopes else ''}CallawaySantAnna."
            )

    def sides(self, one_control_group: bool) -> Sides:
        never = self.timing.cohort == len(self.rows) - 1 if one_control_group else None
        return Sides(self.is_treated(), never)

    def labels(self, cohorts: Bools) -> list[Any]:
        return [self.timing.cohorts.labels[g] for g in np.flatnonzero(cohorts)]

    def describe(self, cohorts: Bools) -> str:
        cohorts, noun = cohorts & (self.units > 0), "row" if self.data.unit is None else "unit"
        return f"{count(self.units[cohorts].sum(), noun)} first treated in {examples(self.labels(cohorts))}"

    def holding(self, data: Observations) -> Self:
        return self if data is self.data else type(self)(data)

    def keeping(self, cells: Bools) -> Self:
        """With the rows of some cells, given as anything that broadcasts to (cohorts, periods)."""
        cells = np.broadcast_to(cells, self.rows.shape)
        if not self.rows[cells].any():
            raise self.nothing_to_compare()
        return self.holding(self.data.take(self.by_row(cells)))

    def as_never(self, cohorts: Bools) -> Self:
        number = np.where(cohorts, len(cohorts) - 1, np.arange(len(cohorts)))
        return self.holding(
            replace(self.data, timing=replace(self.timing, cohort=number.take(self.timing.cohort)))
        )

    def late(self, anticipation: float, notes: Notes) -> Bools:
        """The cohorts that neither adopt nor anticipate inside the sample, of which a note is made."""
        last = elapsed(self.timing.timeline.values[-1], self.timing.cohorts.starts)
        late = (last < -anticipation) & np.isfinite(last)
        if late.any():
            notes.add(f"Counted {self.describe(late)}, after the last period, as never treated.")
        return late

    def late_as_never(self, anticipation: float, notes: Notes) -> Self:
        late = self.late(anticipation, notes)
        return self.as_never(late) if late.any() else self

    def without(self, cohorts: Any, reason: str, notes: Notes) -> Self:
        if not (cohorts := cohorts & self.rows.any(axis=1)).any():
            return self
        notes.warn(f"Dropped {self.describe(cohorts)} ({count(self.rows[cohorts].sum(), 'row')}): {reason}.")
        return self.keeping(~cohorts[:, None])

    def last_cohort_as_control(self, clean: Bools, notes: Notes) -> Self:
        """Where no unit is never treated. `clean` is the cells before adoption and anticipation."""
        cohorts = np.flatnonzero(self.rows.any(axis=1))
        if len(cohorts) < 2:
            raise self.nothing_to_compare()
        last, kept = np.arange(len(clean)) == cohorts[-1], clean[cohorts[-1]]
        text = (
            f"No unit is never treated, so the last cohort ({self.describe(last)}) serves only as a control."
        )
        if n_rows := self.rows[:, ~kept].sum():
            first = self.timing.timeline.labels[kept.sum()]
            text += f" Dropped the periods from {label_text(first)} on ({count(n_rows, 'row')})."
        notes.warn(text)
        return self.as_never(last).keeping(kept)

    def nothing_to_compare(self) -> DataError:
        return nothing_to_compare(self.timing.adoption)

    def references(self, given: float | Sequence[float] | None, anticipation: float) -> Floats:
        """The event times that `reference_period` names, or else the last before anticipation."""
        occurring = np.unique(self.event_time[self.adopting])
        if not len(clean := occurring[occurring < -anticipation]):
            raise self.nothing_to_compare()
        if given is None:
            return clean[-1:]
        references = np.unique(elapsed(np.asarray(given, dtype=float)))
        for wrong in references[~np.isin(references, clean)]:
            limit = f"anticipation ({-anticipation:g})" if anticipation else "0"
            raise ParameterError(
                f"`reference_period` must be an event time below {limit} that occurs in the data "
                f"({examples(clean[::-1])}); got {label_text(wrong)}.{self._as_event_time(wrong)}"
            )
        return references

    def _as_event_time(self, value: float) -> str:
        """If the value is a calendar period, its event time in each cohort."""
        labels = self.timing.timeline.labels
        periods = [
            j
            for j, label in enumerate(labels)
            if label_text(getattr(label, "year", label)) == label_text(value)
        ]
        if len(periods) != 1:
            return ""
        cohorts = self.adopters
        pairs = zip(self.event_time[cohorts, periods[0]], self.labels(cohorts), strict=True)
        meanings = listing(f"{label_text(e)} for the start in {label_text(start)}" for e, start in pairs)
        return f" That looks like a calendar period: its event time is {meanings}."


def read_panel(df: Any, estimator: Any, clusters: list[Hashable], notes: Notes) -> tuple[CohortTable, Reader]:
    """Read a panel in which each unit adopts once, or cross-sections, by the estimator's roles."""
    roles, panel = Roles.of(estimator), getattr(estimator, "panel", None)
    if panel and roles.unit is None:
        raise DataError("A panel needs `unit`, the column of ids. For cross-sections, pass panel=False.")
    roles.timing("first_treat", "treatment")
    reader = Reader(read_columns(df, roles, estimator.missing, notes), notes)
    reader.timeline.check_lengths(anticipation=getattr(estimator, "anticipation", 0))
    return panel_table(reader, clusters, panel), reader


def panel_table(reader: Reader, clusters: list[Hashable], panel: bool | None = None) -> CohortTable:
    """`panel` is None for an estimator without that option. Cross-sections absorb the period alone."""
    effects = reader.two_way()
    if panel or panel is None:
        reader.refuse_repeats("pass panel=False" if panel else "use CallawaySantAnna with panel=False")
    else:
        effects = effects[-1:]
    timing = reader.timing()
    check_cells(len(timing.cohorts), timing.timeline, timing.adoption)
    return CohortTable(reader.observations(reader.covariates(), effects, clusters, timing))


def event_names(event_times: Floats) -> list[str]:
    return [f"event_time[{label_text(e)}]" for e in event_times]
