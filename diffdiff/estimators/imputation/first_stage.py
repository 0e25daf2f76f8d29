"""The regression on the untreated rows, and the rows that it cannot predict."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from diffdiff.arrays import Bools, Floats, dense
from diffdiff.engines.chunks import Chunks
from diffdiff.estimators.regression.cohorts import CohortTable
from diffdiff.linalg.least_squares import RANK_TOLERANCE
from diffdiff.ols.blocks import Chunk, by_row
from diffdiff.ols.cells import CellModel
from diffdiff.ols.equations import INVOLVED, add_up_all
from diffdiff.ols.fit import with_residuals
from diffdiff.ols.layout import lay_out
from diffdiff.ols.mapped import Mapped, Parameters


@dataclass(frozen=True)
class FirstStage:
    """The exposed rows are in the blocks with no weight, so they get a residual r too: their effect."""

    table: CohortTable
    untreated: Bools  # (cohorts, periods)
    model: CellModel
    equations: Mapped  # the leads are among its parameters, but have not been added
    chunks: Chunks[Chunk]  # with r in the outcome's place
    lead_times: Floats  # the event times of the untreated rows of adopters, the last first

    @classmethod
    def fit(cls, table: CohortTable, untreated: Bools, panel: bool, n_jobs: int | None) -> Self:
        data = (table.data if panel else table.data.with_cohort_effects()).clustered().conditioned()
        model, before = CellModel.of(data, fitted=untreated), table.adopting & untreated
        distances, lead = np.unique(-table.event_time[before], return_inverse=True)
        leads = np.full(before.shape, -1)
        leads[before] = lead
        parameters = Parameters.of(
            {
                "absorbed": [model.untied(model.absorbed_columns)],
                "two-way": [model.by_period()] if panel else [model.by_cohort(), model.by_period()],
                "covariates": [model.untied(model.term_columns)],
                "leads": [model.tied(leads, among=before)],
            }
        )
        chunks = Chunks(lay_out(model), n_jobs)
        equations = (
            Mapped.of(add_up_all(chunks, model.n_columns), parameters)
            .plus(parameters.named("absorbed"))
            .plus(parameters.named("two-way"))
            .plus_in_order(parameters.named("covariates"))
        )
        return cls(table, untreated, model, equations, with_residuals(chunks, equations.residual), -distances)

    @property
    def n_covariates(self) -> int:
        """Those that were kept."""
        return len(np.setdiff1d(self.equations.parameters.named("covariates"), self.equations.dropped))

    def unlinked(self) -> Bools | None:
        """The rows whose fixed effects are no combination of the untreated rows'; None if there are none."""
        equations = self.equations
        dropped = np.intersect1d(equations.dropped, equations.parameters.named("absorbed", "two-way"))
        # One constant always moves freely between the effects, and changes no prediction.
        if len(dropped := dropped[equations.squares[dropped] > 0]) <= 1:
            return None
        return np.any([abs(self._by_row(probe)) > INVOLVED for probe in equations.probes(dropped).T], axis=0)

    def needing_covariates(self, apart_from: Bools | None) -> tuple[list[tuple[str, Bools]], list[str]]:
        """The dropped covariates: each that some exposed rows need, with those rows; and the redundant."""
        equations, needed, redundant = self.equations, [], []
        for term, j in zip(self.model.terms, equations.parameters.named("covariates"), strict=True):
            if j in equations.dropped:
                left = self._by_row(dense(equations.basis.residual(np.array([j])))[:, 0])
                dropped_at = np.sqrt(RANK_TOLERANCE * equations.squares[j] / equations.sums.total_weight)
                rows = (abs(left) > 10 * dropped_at + RANK_TOLERANCE) & self.table.by_row(~self.untreated)
                if (rows := rows if apart_from is None else rows & ~apart_from).any():
                    needed.append((term.label, rows))
                else:
                    redundant.append(term.label)
        return needed, redundant

    def _by_row(self, parameters: Floats) -> Floats:
        blocks = [block for chunk in self.chunks.chunks for block in chunk]
        return by_row(blocks, self.equations.parameters.mapping @ parameters)
