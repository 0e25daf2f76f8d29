"""From the cells' estimates and scores to the effects that results hold."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from diffdiff.arrays import Floats
from diffdiff.data.layouts import Chunk
from diffdiff.estimators.staggered.cells import CellEstimates, Cells
from diffdiff.estimators.staggered.sample import Sample
from diffdiff.inference.scores import Scores, ScoreSums
from diffdiff.inference.variance import Variance
from diffdiff.results.aggregation import CellEffects
from diffdiff.results.effects import Reporting


def cell_effects(
    sample: Sample, cells: Cells, estimates: CellEstimates, variance: Variance, reporting: Reporting
) -> CellEffects:
    """Put the reference cells and the cohorts' sizes beside the estimates, with their joint covariance."""
    n_cohorts, n_columns = len(sample.starts), estimates.loadings.shape[1]
    failed, compared = estimates.failure != "", np.flatnonzero(~cells.reference)
    estimate = np.zeros(len(cells))
    estimate[compared] = np.where(failed, np.nan, estimates.estimate)
    placed = sparse.eye_array(len(cells), format="csc")[:, compared[~failed]] @ estimates.loadings[~failed]
    loadings = sparse.vstack([placed, sparse.eye_array(n_cohorts, n_columns)], format="csr")
    # What rounding is relative to: the outcome for a cell, while the sizes are exact.
    scale = np.repeat([outcome_scale(sample), 0], [len(cells), n_cohorts])
    sums = score_sums(sample, estimates, variance, "Standard errors")
    return CellEffects(
        cohort=cells.cohort,
        period=cells.time,
        estimate=estimate,
        reference=cells.reference,
        size=sample.census.size,
        covariance=variance.covariance(sums, loadings, scale),
        starts=sample.starts,
        periods=sample.periods,
        cohort_labels=sample.cohort_labels[:-1],
        period_labels=sample.period_labels,
        reporting=reporting,
    )


def score_sums(sample: Sample, estimates: CellEstimates, variance: Variance, label: str) -> ScoreSums:
    """The pass for the scores."""
    n_columns = estimates.loadings.shape[1]
    return sample.chunks.sum(lambda chunk: variance.sums(estimates.scores(chunk), chunk, n_columns), label)


def outcome_scale(sample: Sample) -> float:
    return float(np.sqrt(sample.census.sum_of_squares / sample.n_obs))


def with_own_scores(
    sample: Sample,
    estimate: Floats,
    failure: NDArray[Any],
    influence: Callable[[Chunk], Iterator[tuple[slice, Floats]]],
) -> CellEstimates:
    """Cells in which any unit may take part. `influence` gives some units at a time, with their φ."""
    cohorts = np.arange(len(sample.starts))
    columns = np.arange(len(cohorts) + len(estimate))

    def scores(chunk: Chunk) -> Iterator[Scores]:
        for units, phi in influence(chunk):
            sizes = (chunk.cohort[units] == cohorts[:, None]) * chunk.size[units]
            yield Scores(units, columns, np.vstack([sizes, phi]))

    loadings = sparse.eye_array(len(estimate), len(columns), k=len(cohorts), format="csr")
    return CellEstimates(estimate, failure, loadings, scores)
