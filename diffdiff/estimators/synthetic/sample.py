"""A balanced panel with never-treated units, and the periods that each cohort's weights are fitted on."""

import numpy as np

from diffdiff.arrays import Ints, elapsed
from diffdiff.data.grid import Grid
from diffdiff.errors import DataError, Notes, count
from diffdiff.estimators.refitting import adopting_inside, keeping


def balanced_sample(grid: Grid, anticipation: float, missing: str, notes: Notes) -> Grid:
    """Dropping units may empty a period, so the first step is taken until it drops none."""
    while (always := elapsed(grid.start, grid.periods[0]) <= 0).any():
        notes.warn(
            f"Dropped {grid.describe_cohorts(always)} ({count(grid.seen[always].sum(), 'row')}): they have "
            "no period before adoption."
        )
        grid = keeping(grid, ~always)
    grid = _complete_units(adopting_inside(grid, anticipation, notes), missing, notes)
    if grid.adopts.all():
        raise grid.adoption.error(
            "leaves no unit that is never treated, and the synthetic control is made of those. Keep only the "
            "periods before the last cohort starts, or use TROP."
        )
    if (short := np.isin(grid.cohort, np.flatnonzero(periods_before(grid, anticipation) < 2))).any():
        raise grid.adoption.error(
            f"gives {grid.describe_cohorts(short)} fewer than 2 periods before adoption"
            f"{' and anticipation' if anticipation else ''}, which the weights need. Leave these units out."
        )
    return grid


def periods_before(grid: Grid, anticipation: float) -> Ints:
    """(cohorts,) how many lie more than this long before the start."""
    return (elapsed(grid.starts[:, None], grid.periods) > anticipation).sum(axis=1)


def _complete_units(grid: Grid, missing: str, notes: Notes) -> Grid:
    complete = np.count_nonzero(grid.seen, axis=1) == len(grid.periods)
    if complete.all():
        return grid
    problem = (
        f"{grid.describe(~complete)} of [{grid.labels.name}] miss some period of [{grid.period_labels.name}]"
    )
    advice = "Fill in their rows, keep only the periods that they have, or use TROP"
    if missing == "raise":
        raise DataError(
            f"The weights need a balanced panel, but {problem}. {advice}; or pass missing='drop'."
        )
    if len(np.unique(grid.adopts[complete])) < len(np.unique(grid.adopts)):
        raise DataError(f"Balancing the panel leaves nothing to compare: {problem}. {advice}.")
    n_rows = grid.seen[~complete].sum()
    notes.warn(
        f"The weights need a balanced panel, and {problem}. Dropped them whole ({count(n_rows, 'row')})."
    )
    return grid.take(complete)
