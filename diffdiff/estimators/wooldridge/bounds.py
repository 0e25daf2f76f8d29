"""Outcomes beyond the range of a logit or Poisson mean, or at its end in a whole cell."""

import numpy as np

from diffdiff.arrays import Bools, Floats
from diffdiff.errors import DataError, Notes, count, examples
from diffdiff.estimators.links import Link
from diffdiff.estimators.regression.cohorts import CohortTable


def refuse_outside(y: Floats, link: Link, outcome: object) -> None:
    allowed, upper = ("between 0 and 1", 1) if 1 in link.ends else ("at least 0", np.inf)
    if len(outside := y[(y < 0) | (y > upper)]):
        raise DataError(
            f"With model={link.name!r} the outcome [{outcome}] must be {allowed}, but it is not in "
            f"{count(len(outside), 'row')}: {examples(np.unique(outside))}. Recode it, or pass model='ols'."
        )


def limits(table: CohortTable, cells: Bools, link: Link, outcome: object, notes: Notes) -> Floats:
    """(cohorts, periods): the end of the range at which all of a treated cell lies; NaN elsewhere."""
    limit, controls = np.full(cells.shape, np.nan), (table.rows > 0) & ~cells
    for end in link.ends:
        elsewhere = table.timing.table((table.data.y != end).astype(float)) > 0
        _refuse_stuck_controls(table, controls, elsewhere, f"The outcome [{outcome}] is {end}", link)
        if (stuck := cells & ~elsewhere).any():
            limit[stuck] = end
            notes.warn(
                f"The outcome is {end} in every row of (group, time) {examples(table.cell_labels(stuck))}. "
                f"The effect there is the limit of the fit, and leaves out the cell's own noise. In "
                f"{link.units} it is infinite, so `link_effects` is NaN there, which its `overall` and "
                "`pretrend_test` leave out."
            )
    return limit


def _refuse_stuck_controls(
    table: CohortTable, controls: Bools, elsewhere: Bools, what: str, link: Link
) -> None:
    periods, cohorts = (controls.any(axis) & ((controls & elsewhere).sum(axis) == 0) for axis in (0, 1))
    if periods.any():
        where = f"the periods {examples(table.timing.timeline.labels[periods])}"
    elif cohorts.any():
        where = "the never treated" if cohorts[-1] else f"the cohorts {examples(table.labels(cohorts))}"
    else:
        return
    raise DataError(
        f"{what} in every control row of {where}, so their {link.units} are infinite. Leave them out, or "
        "pass model='ols'."
    )
