"""Each treated cell's effect: its mean prediction with the treatment terms, less that without them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from diffdiff.arrays import Bools, Floats, Ints, Sparse
from diffdiff.engines.chunks import Chunks
from diffdiff.estimators.regression.cohorts import CohortTable
from diffdiff.estimators.wooldridge.design import Design
from diffdiff.estimators.wooldridge.links import Link
from diffdiff.inference.covariance import Covariance
from diffdiff.linalg.matrices import Matrix, compact, diagonal, join, scale_rows, used_columns
from diffdiff.ols.blocks import Chunk
from diffdiff.ols.cells import CellModel
from diffdiff.ols.equations import INVOLVED
from diffdiff.ols.fit import Linearised
from diffdiff.ols.mapped import Mapped
from diffdiff.results.effects import Reporting
from diffdiff.results.row_means import RowMeans


class Contrasts(NamedTuple):
    estimate: Floats  # (cells,)
    jacobian: Matrix  # (cells, parameters + 1)

    def known(self, cells: Bools) -> "Contrasts":
        """NaN in the others."""
        return Contrasts(
            np.where(cells, self.estimate, np.nan), scale_rows(self.jacobian, cells.astype(float))
        )

    def identified(self, equations: Mapped) -> "Contrasts":
        """NaN where the estimate depends on which redundant columns are dropped."""
        moved = abs(self.jacobian @ equations.probes(equations.dropped)).max(axis=1)
        return self.known(moved <= INVOLVED * abs(self.jacobian).sum(axis=1))


class Means(NamedTuple):
    """Of the treated cells."""

    size: Floats  # (cells,) Σ w
    z: Matrix  # (cells, parameters + 1)

    @classmethod
    def of(cls, design: Design, chunks: Chunks[Chunk]) -> "Means":
        def add_up(chunk: Chunk) -> Floats:
            totals = np.zeros(design.model.n_columns)
            for block in chunk:
                block.add_totals(block.given, totals)
            return totals

        size = design.of_cells(totals := chunks.sum(add_up, "Effects"))
        return cls(size, scale_rows(design.rows(totals), 1 / size))


def in_the_index(design: Design, means: Means, coefficients: Floats) -> Contrasts:
    jacobian = _on(means.z, design.is_treatment)
    return Contrasts(jacobian @ coefficients, jacobian)


def in_the_mean(
    design: Design, chunks: Chunks[Chunk], link: Link, size: Floats, coefficients: Floats, limit: Floats
) -> Contrasts:
    """`limit` is (cells,): NaN, or the mean of a cell that has left the fit."""

    def predict(used: Bools) -> Contrasts:
        vector = design.parameters.mapping @ (coefficients * used)

        def add_up(chunk: Chunk) -> Floats:
            totals = np.zeros((2, len(vector)))
            for block in chunk:
                mean, slope, _ = link.at(block.e, block.column(vector))
                block.add_totals(block.weighted(mean), totals[0])
                block.add_totals(block.weighted(slope), totals[1])
            return totals

        mean, slope = chunks.sum(add_up, "Effects")
        return Contrasts(design.of_cells(mean) / size, _on(scale_rows(design.rows(slope), 1 / size), used))

    treated = predict(np.ones_like(design.is_treatment)).known(np.isnan(limit))
    untreated = predict(~design.is_treatment)
    estimate = np.where(np.isnan(limit), treated.estimate, limit) - untreated.estimate
    return Contrasts(estimate, treated.jacobian - untreated.jacobian)


def _on(matrix: Matrix, parameters: Bools) -> Matrix:
    """With 0 in the other columns."""
    return compact(matrix @ diagonal(parameters.astype(float)))


@dataclass(frozen=True)
class CellFit(Linearised):
    """Its estimates are some sets of contrasts, one after another."""

    design: Design
    equations: Mapped
    contrasts: list[Contrasts]
    n_terms: int  # the columns other than fixed effects
    linear: bool

    @property
    def model(self) -> CellModel:
        return self.design.model

    @cached_property
    def estimate(self) -> Floats:
        return np.concatenate([each.estimate for each in self.contrasts])

    @property
    def basis(self) -> Matrix:
        return self.equations.column_basis

    @cached_property
    def scored(self) -> Ints:
        return used_columns(self._on_basis)

    @cached_property
    def loadings(self) -> Sparse:
        return sparse.csr_array(self._on_basis[:, self.scored])

    @property
    def outcome_scale(self) -> float:
        sums = self.equations.sums
        return sums.outcome_scale(self.model) if self.linear else float(np.sqrt(sums.total_weight))

    def n_parameters(self, apart_from_nested: bool) -> int:
        return self.n_terms + self.model.n_absorbed(apart_from_nested and self.linear)

    @cached_property
    def _on_basis(self) -> Matrix:
        return compact(join([[each.jacobian] for each in self.contrasts]) @ self.equations.half_inverse)


def row_means(
    table: CohortTable,
    reference: Bools,
    fit: CellFit,
    covariance: Covariance,
    reporting: Reporting,
    panel: bool,
) -> Iterator[RowMeans]:
    """Each set of contrasts, beside the reference cells. The cells' sizes count as fixed."""
    shown = fit.design.cells | reference
    rows, n = np.flatnonzero(~reference[shown]), int(shown.sum())
    for own in np.arange(len(fit.estimate)).reshape(-1, len(rows)):
        placing = sparse.csr_array((np.ones(len(rows)), (rows, own)), shape=(2 * n, len(fit.estimate)))
        yield RowMeans(
            **table.cell_fields(shown),
            estimate=(placing @ fit.estimate)[:n],
            reference=reference[shown],
            size=table.timing.table(table.data.weights)[shown].astype(float),
            covariance=covariance.transform(placing),
            reporting=reporting,
            listed=np.ones(n, dtype=bool),
            cohort_weight=table.unit_weight(panel),
        )
