"""The regression's parameters. Each cohort, period and treated cell has a constant and a slope on each x."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from diffdiff.arrays import Bools, Floats, Ints
from diffdiff.data.observations import Observations
from diffdiff.linalg.matrices import Matrix, compact, one_a_row
from diffdiff.ols.cells import CellModel
from diffdiff.ols.equations import Sums
from diffdiff.ols.mapped import Mapped, Parameters


@dataclass(frozen=True)
class Design:
    model: CellModel
    cells: Bools  # (cohorts, periods) those that have treatment terms
    parameters: Parameters

    @classmethod
    def of(cls, data: Observations, cells: Bools) -> Self:
        model = CellModel.of(replace(data, terms=[]), [term.values for term in data.terms])
        slopes = range(1, 1 + len(data.terms))
        groups = {
            "cohort": [model.by_cohort()],
            "period": [model.by_period()],
            "cohort slopes": [model.by_cohort(j) for j in slopes],
            "period slopes": [model.by_period(j) for j in slopes],
            "treatment": [model.by_cell(cells, j) for j in (0, *slopes)],
        }
        return cls(model, cells, Parameters.of(groups))

    def solve(self, sums: Sums) -> Mapped:
        """A cohort's own parameters meet no other cohort's. They go first, which keeps the factor sparse."""
        own = self.parameters.named("cohort", "cohort slopes", "treatment")
        return (
            Mapped.of(sums, self.parameters).plus(own).plus(self.parameters.named("period", "period slopes"))
        )

    def n_terms(self, equations: Mapped) -> int:
        """The columns that are kept, other than the fixed effects."""
        effects = Mapped.of(equations.sums, self.parameters).plus(self.parameters.named("cohort", "period"))
        return equations.basis.rank - effects.basis.rank

    @cached_property
    def is_treatment(self) -> Bools:
        """(parameters + 1,)."""
        return np.isin(np.arange(len(self.parameters)), self.parameters.named("treatment"))

    @cached_property
    def _columns(self) -> Ints:
        """(cells, 1 + covariates)."""
        return np.add.outer(np.flatnonzero(self.cells), [each.columns.start for each in self.model.coded])

    def of_cells(self, totals: Floats) -> Floats:
        """(columns,) to the entries of the treated cells' constants."""
        return totals[self._columns[:, 0]]

    def rows(self, totals: Floats) -> Matrix:
        """(cells, parameters + 1): Σ v z in each treated cell, from its totals on the design's columns."""
        each = (one_a_row(columns, len(totals), totals[columns]) for columns in self._columns.T)
        return compact(sum(each) @ self.parameters.mapping)
