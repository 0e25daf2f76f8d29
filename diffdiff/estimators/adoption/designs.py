"""Which of the three designs the doses of the first treated period suit, and what each assumes."""

import numpy as np

from diffdiff.arrays import Floats
from diffdiff.errors import Notes, count

DESIGNS = "auto", "at_zero", "at_minimum", "mass_point"
NEAR_ZERO = 0.01  # of the median dose
MASS = 0.02  # of the units
FEW_UNITS = 100


def qug(doses: Floats) -> tuple[float, float]:
    """The statistic and p-value of the test that doses reach down to 0. NaN if the two least are tied."""
    positive = doses[doses > 0]
    least, second = np.partition(positive, 1)[:2] if len(positive) > 1 else (0, 0)
    statistic = least / (second - least) if second > least else np.nan
    return statistic, 1 / (1 + statistic)


def choose_design(asked: str, doses: Floats, alpha: float, notes: Notes) -> str:
    least, design = doses.min(), asked
    n_least = int((doses == least).sum())
    has_mass = n_least > max(MASS * len(doses), 1)
    if asked == "auto":
        near_zero = least == 0 or least < NEAR_ZERO * np.median(doses)
        design = "at_zero" if near_zero else "mass_point" if has_mass else "at_minimum"
    p_value = qug(doses)[1]
    at_least = f"{n_least:,} of {count(len(doses), 'unit')} have the least dose, {least:.4g}"
    if design == "at_zero" and p_value < alpha:
        notes.warn(
            f"The QUG test rejects that doses reach down to 0 (p-value {p_value:.2g}), which "
            "design='at_zero' assumes. Consider 'at_minimum' or 'mass_point'."
        )
    if design == "at_minimum" and has_mass:
        notes.warn(f"design='at_minimum' assumes no mass point, but {at_least}. Consider 'mass_point'.")
    if design == "mass_point" and not has_mass:
        notes.warn(
            f"design='mass_point' assumes many units at the least dose, but {at_least}. Consider "
            "'at_minimum'."
        )
    if design == "at_minimum" and asked == "auto":
        notes.add(
            f"The least dose, {least:.4g}, is not near 0, so the design is 'at_minimum'. 'at_zero' is open "
            f"to you if the QUG test does not reject; its p-value is {p_value:.2g}."
        )
    if design != "at_zero" and least > 0:
        notes.warn(
            f"Under design={design!r} the slope is measured from the least dose, {least:.4g}, and not from "
            "0. To read it as the slope from 0 takes an assumption that no test can check: Assumption 5 of "
            "de Chaisemartin, Ciccia, D'Haultfœuille and Knau for its sign, and 6 for its value."
        )
    return design
