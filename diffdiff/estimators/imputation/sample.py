"""Which treated rows can be imputed, and the first stage on the rows that are left."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from diffdiff.arrays import Bools
from diffdiff.data.covariates import report_redundant
from diffdiff.errors import DataError, Notes, count, examples, listing
from diffdiff.estimators.imputation.first_stage import FirstStage
from diffdiff.estimators.regression.cohorts import CohortTable


class Sample(NamedTuple):
    stage: FirstStage
    exposed: Bools  # (cohorts, periods) the cells from anticipation on that had rows, imputed or not


@dataclass(frozen=True)
class Selection:
    """Each step leaves out exposed rows alone, so none changes the fit."""

    anticipation: float
    panel: bool
    unidentified: str
    rank_deficient_action: str
    n_jobs: int | None
    notes: Notes

    def of(self, table: CohortTable) -> Sample:
        table = table.late_as_never(self.anticipation, self.notes)
        untreated = table.event_time < -self.anticipation
        table = self._without_always_treated(table, untreated)
        exposed = table.adopting & ~untreated
        table = self._with_untreated_periods(table, untreated)
        table = self._with_untreated_levels(table, untreated)

        stage = FirstStage.fit(table, untreated, self.panel, self.n_jobs)
        unlinked = stage.unlinked()
        needing, redundant = stage.needing_covariates(apart_from=unlinked)
        if redundant:
            report_redundant(listing(redundant, 12), self.rank_deficient_action, self.notes)
        lost = np.zeros(len(table.data), dtype=bool)
        causes = (
            [] if unlinked is None else [("no chain of untreated rows links their fixed effects", unlinked)]
        )
        causes += [
            (f"the untreated rows do not identify the coefficient of {x}", rows) for x, rows in needing
        ]
        for cause, rows in causes:
            if n_rows := (rows & ~lost).sum():
                lost |= rows
                self._lose(n_rows, cause, n_left=table.rows[~untreated].sum() - lost.sum())
        if lost.any():
            stage = FirstStage.fit(table.holding(table.data.take(~lost)), untreated, self.panel, self.n_jobs)
        return Sample(stage, exposed)

    def _without_always_treated(self, table: CohortTable, untreated: Bools) -> CohortTable:
        always = table.adopters & ~(untreated & (table.rows > 0)).any(axis=1)
        if not (table.adopting & ~untreated)[~always].any():
            raise table.nothing_to_compare()
        if not always.any():
            return table
        what = f"{table.describe(always)} ({count(table.rows[always].sum(), 'row')})"
        self._report(what, f"they have no row before adoption{' and anticipation' * bool(self.anticipation)}")
        return table.keeping(~always[:, None])

    def _with_untreated_periods(self, table: CohortTable, untreated: Bools) -> CohortTable:
        lacking = table.rows.any(axis=0) & ~(untreated & (table.rows > 0)).any(axis=0)
        if not lacking.any():
            return table
        timeline = table.timing.timeline
        cause = f"the {timeline.column} has no untreated row in {examples(timeline.labels[lacking])}"
        return self._without(table, lacking.take(table.timing.period), cause, untreated)

    def _with_untreated_levels(self, table: CohortTable, untreated: Bools) -> CohortTable:
        """Of the unit effect, and of those that the user absorbs."""
        n_own = 2 if self.panel else 1
        for j in [0] * self.panel + list(range(n_own, len(table.data.absorbed))):
            effect = table.data.absorbed[j]
            if table.is_balanced and effect is table.data.unit:
                continue
            if (lacking := np.bincount(effect.codes, table.by_row(untreated)) == 0).any():
                rows, noun = lacking.take(effect.codes), "unit" if effect is table.data.unit else "level"
                cause = f"there is no untreated row in {count(lacking.sum(), noun)} of [{effect}]"
                table = self._without(table, rows, cause, untreated)
        return table

    def _without(self, table: CohortTable, rows: Bools, cause: str, untreated: Bools) -> CohortTable:
        self._lose(rows.sum(), cause, n_left=table.rows[~untreated].sum() - rows.sum())
        return table.holding(table.data.take(~rows))

    def _lose(self, n_rows: int, cause: str, n_left: int) -> None:
        if n_left == 0:
            raise DataError(
                f"No treated row is left to impute: {cause}. Treated rows need untreated ones in their units "
                "and periods, with the same absorbed levels and a like range of covariates."
            )
        self._report(count(n_rows, "treated row"), cause)

    def _report(self, what: str, cause: str) -> None:
        if self.unidentified == "raise":
            raise DataError(f"Cannot impute {what}: {cause}. Pass unidentified='drop' to leave them out.")
        self.notes.warn(
            f"Dropped {what} that cannot be imputed: {cause}. This changes the estimand: the effects are "
            "averages over the other rows."
        )
