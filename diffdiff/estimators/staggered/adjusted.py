"""Cells in general: with covariates, gaps in the panel, or weights that change. Each has its own scores."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from diffdiff.arrays import BLOCK, blocks, ratio
from diffdiff.data.covariates import report_redundant
from diffdiff.data.layouts import Chunk
from diffdiff.errors import Notes, count
from diffdiff.estimators.staggered.cells import NO_ROWS, CellEstimates, Cells
from diffdiff.estimators.staggered.comparisons import CONTROL, TREATED, Comparison, Part, batch_cells
from diffdiff.estimators.staggered.propensity import NO_OVERLAP, TRIM, Propensity, fit_propensities
from diffdiff.estimators.staggered.regressions import Regressions, fit_regressions, sum_moments
from diffdiff.estimators.staggered.sample import Sample
from diffdiff.estimators.staggered.two_period import TwoPeriodFit, solve
from diffdiff.inference.scores import Scores


def estimate_by_comparisons(
    sample: Sample, cells: Cells, method: str, rank_deficient_action: str, notes: Notes
) -> CellEstimates:
    method = method if sample.terms else "reg"  # without covariates they all agree, and nothing is trimmed
    comparisons = batch_cells(sample, cells)
    moments = sample.chunks.sum_each(sum_moments, comparisons, label="Regressions")
    regressions = [fit_regressions(each, method) for each in moments]

    def by_cell(values: Sequence[Any]) -> Any:
        """Put values for each comparison's cells, or for its weightings, in the order of all cells."""
        result = np.empty((len(cells), *values[0].shape[1:]), dtype=values[0].dtype)
        for comparison, value in zip(comparisons, values, strict=True):
            result[comparison.cells] = value
        return result

    n_dropped = by_cell([~each.usable & ~each.empty[:, None] for each in regressions]).sum(axis=0)[1:]
    if n_dropped.any():
        where = (
            f"in {'every cell' if n == len(cells) else count(n, 'cell')}" for n in n_dropped[n_dropped > 0]
        )
        terms = map("{} {}".format, np.array(sample.terms)[n_dropped > 0], where)
        report_redundant(", ".join(terms), rank_deficient_action, notes)

    propensities: Sequence[Propensity | None] = [None] * len(comparisons)
    if method != "reg":
        propensities = fit_propensities(sample.chunks, comparisons, regressions)
    failure = by_cell(list(map(partial(_failure, sample.terms), regressions, propensities)))
    if method != "reg":
        _note_trimming(by_cell([p.reweighted.n_trimmed for p in propensities if p])[failure == ""], notes)

    fits = list(map(solve, regressions, propensities))
    n_cohorts = len(sample.starts)
    loadings = sparse.eye_array(len(cells), n_cohorts + len(cells), k=n_cohorts, format="csr")
    scores = partial(_scores, comparisons=comparisons, fits=fits)
    return CellEstimates(by_cell([fit.estimate for fit in fits]), failure, loadings, scores)


def _scores(chunk: Chunk, comparisons: list[Comparison], fits: list[TwoPeriodFit]) -> Iterator[Scores]:
    """Go through the units cohort by cohort, with their influence on every cell that they take part in."""
    own, first_control, time, base = np.array(
        [(c.cohort, c.first_control, *c.wave_periods) for c in comparisons]
    ).T
    for cohort, period, group in chunk.groups():
        takes_part = (own == cohort) | (first_control <= cohort)
        if period is not None:
            takes_part &= (time == period) | (base == period)
        involved = np.flatnonzero(takes_part).tolist()
        columns = np.concatenate([[cohort], *(chunk.n_cohorts + comparisons[i].cells for i in involved)])
        for rows in blocks(group.start, group.stop, max(BLOCK // len(columns), len(columns))):
            values = np.empty((len(columns), rows.stop - rows.start))
            values[0], stop = chunk.size[rows], 1
            for i in involved:
                comparison = comparisons[i]
                part = Part(TREATED if own[i] == cohort else CONTROL, int(period == base[i]), rows)
                phi = fits[i].influence(
                    part, *comparison.design(chunk, rows), comparison.outcome(chunk, rows)
                )
                values[stop : (stop := stop + len(phi))] = phi
            yield Scores(rows, columns, values)


def _failure(terms: list[str], regressions: Regressions, propensity: Propensity | None) -> NDArray[Any]:
    """Why each weighting's cells cannot be estimated, or "". The first cause that applies is given."""
    names = np.array(["the intercept", *terms], dtype=object)
    lacking, first_lacking = (
        np.asarray(regressions.lacking.any(axis=2)),
        names[regressions.lacking.argmax(axis=2)],
    )
    causes: list[tuple[Any, Any]] = [
        (regressions.empty, NO_ROWS),
        (
            lacking[CONTROL],
            "the controls lack the cohort's variation in the covariate " + first_lacking[CONTROL],
        ),
        (
            lacking[TREATED],
            "in one period the cohort lacks variation in the covariate " + first_lacking[TREATED],
        ),
    ]
    if propensity is not None:
        reweighted, strongest = propensity.reweighted, names[_strongest_term(regressions, propensity)]
        separated = (reweighted.n_without_overlap > 0) | (reweighted.moments.weight[CONTROL] == 0).any(axis=0)
        causes += [
            (
                separated,
                f"there is no overlap (propensities reach {NO_OVERLAP}), chiefly in the covariate "
                + strongest,
            ),
            (
                ~propensity.converged,
                "the propensity model does not converge, chiefly in the covariate " + strongest,
            ),
        ]
    failure = np.full(len(regressions.empty), "", dtype=object)
    for applies, cause in reversed(causes):
        failure = np.where(applies, cause, failure)
    return failure


def _strongest_term(regressions: Regressions, propensity: Propensity) -> Any:
    """The covariate whose standard deviation moves the log odds most."""
    xx = regressions.moments.xx.sum(axis=(0, 1))
    xx = ratio(xx, xx[:, :1, :1])
    variance = np.diagonal(xx, axis1=1, axis2=2) - xx[:, 0] ** 2
    return 1 + (propensity.coefficients**2 * variance)[:, 1:].argmax(axis=1)


def _note_trimming(n_trimmed: Any, notes: Notes) -> None:
    if n_trimmed.any():
        notes.warn(
            f"Gave no weight to controls with a propensity of {TRIM} or more: up to {n_trimmed.max():,} "
            f"in each of {count((n_trimmed > 0).sum(), 'cell')}. Check how well the covariates overlap."
        )
