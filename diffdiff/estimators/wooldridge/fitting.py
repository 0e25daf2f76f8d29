"""From a design to the cells' effects, and what the rows leave unidentified."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from diffdiff.arrays import Bools, Floats
from diffdiff.engines.chunks import Chunks
from diffdiff.errors import DataError, Notes, examples
from diffdiff.estimators.regression.cohorts import CohortTable
from diffdiff.estimators.wooldridge.design import Design
from diffdiff.estimators.wooldridge.effects import CellFit, Contrasts, Means, in_the_index, in_the_mean
from diffdiff.estimators.wooldridge.links import Link
from diffdiff.estimators.wooldridge.newton import Newton
from diffdiff.ols.blocks import Chunk
from diffdiff.ols.equations import INVOLVED, add_up_all
from diffdiff.ols.fit import with_residuals
from diffdiff.ols.mapped import Mapped


@dataclass(frozen=True)
class Fitting:
    table: CohortTable
    design: Design
    chunks: Chunks[Chunk]
    rank_deficient_action: str
    notes: Notes

    @cached_property
    def means(self) -> Means:
        return Means.of(self.design, self.chunks)

    def linear(self) -> CellFit:
        design = self.design
        equations = design.solve(add_up_all(self.chunks, design.model.n_columns))
        effects = in_the_index(design, self.means, equations.coefficients).identified(equations)
        self._report_rank(equations, effects)
        chunks = with_residuals(self.chunks, equations.residual)
        return CellFit(chunks, design, equations, [effects], design.n_terms(equations), linear=True)

    def nonlinear(self, link: Link, limit: Floats) -> CellFit:
        """The effects on the mean, and then on the index. Cells at a `limit` still count in N and K."""
        design, newton = self.design, Newton(self.design, link, self.table, limit, self.chunks)
        coefficients, equations = newton.solve(start := newton.start())
        effects = [
            in_the_mean(design, self.chunks, link, self.means.size, coefficients, limit[design.cells]),
            in_the_index(design, self.means, coefficients),
        ]
        effects = [each.identified(equations) for each in effects]
        self._report_rank(start, effects[0])
        chunks = newton.linearised(coefficients)
        return CellFit(chunks, design, equations, effects, design.n_terms(start), linear=False)

    def _report_rank(self, equations: Mapped, effects: Contrasts) -> None:
        in_relation = (
            abs(equations.probes(equations.dropped)[self.design.is_treatment]).max(axis=1) > INVOLVED
        )
        redundant, lost = (
            in_relation.reshape(-1, len(self.means.size)).any(axis=0),
            np.isnan(effects.estimate),
        )
        if redundant.any() and self.rank_deficient_action == "error":
            raise DataError(
                f"There are redundant treatment terms in {self._named(redundant)}. Use fewer covariates, or "
                "pass rank_deficient_action='warn'."
            )
        if (harmless := redundant & ~lost).any():
            (self.notes.warn if self.rank_deficient_action == "warn" else self.notes.add)(
                f"Dropped redundant treatment terms in {self._named(harmless)}, where the covariates are "
                "constant or collinear. The effects there do not depend on which were dropped."
            )
        if lost.any():
            self.notes.warn(
                f"The effects in {self._named(lost)} are not identified: the control rows cannot predict "
                "these rows, with their units, periods and covariates. They are NaN, and the averages are "
                "over the other cells."
            )

    def _named(self, chosen: Bools) -> str:
        cells = self.design.cells.copy()
        cells[self.design.cells] = chosen
        return f"(group, time) {examples(self.table.cell_labels(cells), 12)}"
