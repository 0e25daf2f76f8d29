"""From the cells' estimates and scores to the effects that results hold."""

import numpy as np
from scipy import sparse

from diffdiff.estimators.staggered.cells import CellEstimates, Cells
from diffdiff.estimators.staggered.sample import Sample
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
    scale = np.repeat([np.sqrt(sample.census.sum_of_squares / sample.n_obs), 0], [len(cells), n_cohorts])
    sums = sample.chunks.sum(
        lambda chunk: variance.sums(estimates.scores(chunk), chunk, n_columns), "Standard errors"
    )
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
