"""The rules on units and covariates that the estimators of a wide panel share."""

from dataclasses import replace
from typing import Any

import numpy as np

from diffdiff.arrays import FLAT, Floats
from diffdiff.data.adoption import nothing_to_compare
from diffdiff.data.wide import WidePanel
from diffdiff.errors import Notes
from diffdiff.estimators.selection import is_early, is_late, note_late, warn_of_early
from diffdiff.linalg.least_squares import RANK_TOLERANCE, Inverse, invert


def adopting_inside(panel: WidePanel, anticipation: float, notes: Notes) -> WidePanel:
    """Those that start after the last period are never treated, unless they may already respond."""
    late = is_late(panel.start, panel.periods, anticipation)
    if (responding := is_late(panel.start, panel.periods, 0) & ~late).any():
        notes.warn(
            f"Dropped {panel.describe_cohorts(responding)}, after the last period: they have no effect to "
            "estimate, and `anticipation` keeps them from being controls."
        )
    if late.any():
        note_late(panel.describe_cohorts(late), notes)
    return keeping(replace(panel, start=np.where(late, np.inf, panel.start)), ~responding)


def with_earlier_period(panel: WidePanel, anticipation: float, notes: Notes) -> WidePanel:
    """Drop the cohorts that have none. That may empty a period, so it goes on until it drops no more."""
    while (early := is_early(panel.start, panel.periods, anticipation)).any():
        warn_of_early(panel.describe_cohorts(early), panel.seen[early].sum(), anticipation, notes)
        panel = keeping(panel, ~early)
    return panel


def keeping(panel: WidePanel, units: Any) -> WidePanel:
    """Some of these units must be treated."""
    if not panel.treated[units].any():
        raise nothing_to_compare(str(panel.adoption))
    return panel if units.all() else panel.take(units)


def inverse_of(x: Floats, panel: WidePanel) -> Inverse:
    """Of the cross-products of x (terms, n), which is what a method leaves of the panel's covariates."""
    products, size = x @ x.T, panel.largest_x
    return invert(
        products, floor=np.maximum(RANK_TOLERANCE * np.diag(products), x.shape[1] * (FLAT * size) ** 2)
    )
