"""The rules on units and covariates that the estimators of a wide panel share."""

from dataclasses import replace
from typing import Any

import numpy as np

from diffdiff.arrays import Floats, elapsed
from diffdiff.data.adoption import nothing_to_compare
from diffdiff.data.wide import WidePanel
from diffdiff.errors import Notes, count
from diffdiff.linalg.least_squares import FLAT, RANK_TOLERANCE, Inverse, invert


def adopting_inside(panel: WidePanel, anticipation: float, notes: Notes) -> WidePanel:
    """Those that start after the last period are never treated, unless they may already respond."""
    lead = elapsed(panel.start, panel.periods[-1])
    if (responding := (lead > 0) & (lead <= anticipation)).any():
        notes.warn(
            f"Dropped {panel.describe_cohorts(responding)}, after the last period: they have no effect to "
            "estimate, and `anticipation` keeps them from being controls."
        )
    if (late := panel.adopts & (lead > anticipation)).any():
        notes.add(f"Counted {panel.describe_cohorts(late)}, after the last period, as never treated.")
    return keeping(replace(panel, start=np.where(late, np.inf, panel.start)), ~responding)


def with_earlier_period(panel: WidePanel, anticipation: float, notes: Notes) -> WidePanel:
    """Drop the cohorts that have none. That may empty a period, so it goes on until it drops no more."""
    while (early := elapsed(panel.start, panel.periods[0]) <= anticipation).any():
        notes.warn(
            f"Dropped {panel.describe_cohorts(early)} ({count(panel.seen[early].sum(), 'row')}): they have "
            f"no period before adoption{' and anticipation' if anticipation else ''}."
        )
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
