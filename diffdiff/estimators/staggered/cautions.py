"""Warnings about cells that cannot be estimated, and about groups too small for their standard errors."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from diffdiff.errors import DataError, Notes, count, examples, label_text, listing
from diffdiff.estimators.staggered.cells import Cells
from diffdiff.estimators.staggered.sample import Sample

SMALL_GROUP = 5  # units, beyond one for each covariate


def report_failures(sample: Sample, cells: Cells, failure: NDArray[Any], notes: Notes) -> None:
    failed = failure != ""
    if not failed.any():
        return
    causes = []
    for cause in dict.fromkeys(failure[failed]):
        some = cells.take(failure == cause)
        pairs = zip(some.cohort, some.time, strict=True)
        causes.append(
            f"{examples(((sample.cohort_labels[g], sample.period_labels[t]) for g, t in pairs), 12)}: {cause}"
        )
    advice = "Leave out or coarsen such a covariate." if "covariate" in "".join(causes) else ""
    if failed.all():
        if sample.panel and not advice:
            advice = "If each unit is seen only once, pass panel=False."
        raise DataError(
            f"No effect can be estimated. In the cells (group, time) {'; '.join(causes)}. {advice}"
        )
    notes.warn(
        f"Could not estimate {failed.sum():,} of {count(len(cells), 'cell')}, which are NaN and left out of "
        f"every aggregate. In (group, time) {'; '.join(causes)}. {advice}".strip()
    )


def warn_of_small_groups(sample: Sample, cells: Cells, notes: Notes) -> None:
    census, least = sample.census, SMALL_GROUP + len(sample.terms)
    rows = np.minimum(census.rows, census.units[:, None])
    sizes = np.where(rows > 0, rows, rows.max()).min(axis=1)  # an empty period is a failed cell instead
    noun = "unit" if sample.panel else "row"
    per_period = "" if sample.panel and sample.n_incomplete == 0 else " in some period"

    if len(small := np.flatnonzero(sizes[:-1] < least)):
        cohorts = listing((f"{label_text(sample.cohort_labels[g])} ({sizes[g]})" for g in small), 12)
        notes.warn(
            f"Cohorts with fewer than {count(least, noun)}{per_period}: {cohorts}. Their own standard errors "
            "are too small, and that of a cohort of one unit leaves out the unit's own noise."
        )
    cohort, first = cells.cohort[:, None], cells.first_control[:, None]
    periods, from_here_on = np.column_stack([cells.time, cells.base]), np.cumsum(rows[::-1], axis=0)[::-1]
    controls = from_here_on[first, periods] - rows[cohort, periods] * (cohort >= first)
    if (fewest := controls[controls > 0].min(initial=least)) < least:
        notes.warn(
            f"The control group has as few as {count(fewest, noun)}{per_period}, "
            "so the standard errors are too small."
        )
    if len(confined := np.flatnonzero((census.clusters == 1) & (sizes >= least))):
        names = examples(sample.cohort_labels[g] for g in confined)
        notes.warn(
            f"Cohorts that lie within a single cluster: {names}. "
            "Their standard errors leave out that cluster's own noise."
        )
