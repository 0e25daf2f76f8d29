"""Combine a cell's triple differences, one for each comparison cohort, with the weights of least variance.

    ω = Ω⁻¹1 / (1'Ω⁻¹1),    Ω_hk = Σ φ_h φ_k over units

Ω only chooses the weights, which then count as fixed. It ignores `cluster`; the standard errors do not.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from diffdiff.arrays import Floats, Ints, Sparse, blocks, dense
from diffdiff.data.layouts import Chunk, CrossSections
from diffdiff.estimators.staggered.cells import CellEstimates
from diffdiff.estimators.staggered.sample import Sample
from diffdiff.inference.scores import Root, ScoreSums
from diffdiff.linalg.matrices import used_columns

SINGULAR = 1e-12  # an eigenvalue of Ω up to this share of the largest counts as 0
_WIDTH = 64  # columns of a root at a time: few enough to hold only a set or two, which meet few triples


def gmm_weights(sets: Sample, estimates: CellEstimates, loadings: Sparse, cell: Ints, panel: bool) -> Floats:
    """ω for some triples, from their `loadings` on the comparisons' scores and their `cell`, in order.

    In a `panel`, a unit's rows are summed even where they are compared as cross-sections.
    """
    weights = np.ones(len(cell))
    if np.bincount(cell).max(initial=0) <= 1:
        return weights

    def sums(chunk: Chunk) -> ScoreSums:
        unit = chunk.unit if panel and isinstance(chunk, CrossSections) else None
        return ScoreSums.of(estimates.scores(chunk), unit, len(chunk), loadings.shape[1])

    omega = _omega(loadings, sets.chunks.sum(sums, "Weights of the comparison cohorts").roots(), cell)
    for triples in _by_cell(cell):
        weights[triples] = _least_variance(omega[triples, : triples.shape[1]])
    return weights


def _least_variance(omega: Floats) -> Floats:
    """(cells, h, h) to (cells, h). Where Ω cannot rank the cohorts, as when it is 0, they weigh the same."""
    weights = np.linalg.pinv(omega, SINGULAR, hermitian=True).sum(axis=2)
    weights[weights.sum(axis=1) <= 0] = 1
    return weights / weights.sum(axis=1, keepdims=True)


def _omega(loadings: Sparse, roots: tuple[Root, ...], cell: Ints) -> Floats:
    """Each triple's row of its own cell's Ω, padded with zeros. Products between cells are never formed."""
    place = np.arange(len(cell)) - np.searchsorted(cell, cell)
    omega = np.zeros((len(cell), place.max() + 1))
    for involved, factor in _factors(loadings, roots):
        for members in _by_cell(cell[involved]):
            rows, f = involved[members], factor[members]
            omega[rows[:, :, None], place[rows][:, None, :]] += f @ f.swapaxes(1, 2)
    return omega


def _factors(loadings: Sparse, roots: tuple[Root, ...]) -> Iterator[tuple[Ints, Floats]]:
    """Blocks F with Σ φ φ' = Σ F F', each as the triples on which it is not 0 and its rows for them."""
    by_column = loadings.tocsc()
    for columns, values in roots:
        for part in blocks(0, values.shape[1], _WIDTH):
            used = used_columns(piece := values[:, part].T)
            entries = by_column[:, columns[used]]
            involved, row = np.unique(entries.indices, return_inverse=True)
            compact = sparse.csc_array((entries.data, row, entries.indptr), (len(involved), len(used)))
            yield involved, compact @ dense(piece[:, used]).T


def _by_cell(cell: Ints) -> Iterator[Ints]:
    """For each h that occurs, the positions (cells, h) of the cells that have h entries in a sorted list."""
    _, first, counts = np.unique(cell, return_index=True, return_counts=True)
    for h in np.unique(counts):
        yield first[counts == h, None] + np.arange(h)
