"""The units and covariates that the fits can use."""

from dataclasses import replace

import numpy as np

from diffdiff.arrays import Floats
from diffdiff.data.covariates import report_redundant
from diffdiff.data.grid import Grid
from diffdiff.errors import Notes, count
from diffdiff.estimators.refitting import adopting_inside, inverse_of, keeping
from diffdiff.estimators.trop.model import Each, Model
from diffdiff.linalg.two_way import TwoWay


def usable_sample(grid: Grid, notes: Notes) -> Grid:
    """A unit that is treated in all its rows takes no part. One that is treated in none is a control."""
    always = np.count_nonzero(grid.untreated, axis=1) == 0
    if always.any():
        notes.warn(
            f"Dropped {grid.describe(always)} that have no untreated row. The effects in their "
            f"{count(grid.treated[always].sum(), 'cell')} are NaN."
        )
    grid = adopting_inside(keeping(grid, ~always), 0, notes)
    if (unseen := grid.adopts & ~grid.treated.any(axis=1)).any():
        notes.add(f"Counted {grid.describe_cohorts(unseen)}, with no row from then on, as never treated.")
    return replace(grid, start=np.where(unseen, np.inf, grid.start))


def model_of(grid: Grid, max_iter: int, each: Each, action: str, notes: Notes) -> Model:
    """`action` is the rule for redundant covariates."""
    untreated = grid.untreated
    left = _without_effects(np.concatenate([grid.y[None], grid.x]), untreated.astype(float)) * grid.seen
    kept = inverse_of(left[1:, untreated], grid).kept
    if not kept.all():
        report_redundant(", ".join(grid.terms[j].label for j in np.flatnonzero(~kept)), action, notes)
    size = float(np.linalg.svd(left[0] * untreated, compute_uv=False).mean())
    spread = float(grid.y[untreated].std(ddof=1)) if np.ptp(grid.y[untreated]) > 0 else 1.0
    return Model(grid.y, grid.seen, untreated, left[np.append(True, kept)], spread, size, max_iter, each)


def _without_effects(layers: Floats, w: Floats) -> Floats:
    if w.shape[0] < w.shape[1]:
        return _without_effects(layers.swapaxes(1, 2), w.T).swapaxes(1, 2)
    return TwoWay.of(w[None], np.empty((0, 1, *w.shape))).without_effects(layers[:, None])[:, 0]
