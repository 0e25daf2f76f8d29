"""The tests of Stute and of Yatchew: is the mean change linear in the dose, or for a placebo constant?"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from diffdiff.arrays import Floats, Ints
from diffdiff.estimators.adoption.sample import Regression

_EXACT = 1e-12  # residuals up to this share of the outcome's size are rounding error


@dataclass(frozen=True)
class NullFit:
    """The regression under the null, on units that are sorted by dose and then by label."""

    units: Ints
    y: Floats
    w: Floats  # with mean 1
    basis: Floats  # (1 or 2, units) orthonormal under w
    e: Floats
    last: Ints  # (distinct doses,) the last unit with each

    @classmethod
    def of(cls, regression: Regression, weight: Floats, rank: Ints, scale: float) -> Self:
        """`weight` and the `rank` of the labels are those of all units. `scale` is the outcome's size."""
        order = np.lexsort((rank[regression.units], regression.dose))
        units, y, dose = regression.units[order], regression.y[order], regression.dose[order]
        w = weight[units] / weight[units].mean()
        basis = np.array(
            [np.ones(len(y)), dose - np.average(dose, weights=w)][: 1 + (regression.event_time >= 0)]
        )
        basis /= np.sqrt(basis**2 @ w)[:, None]
        e = y - (basis @ (w * y)) @ basis
        last = np.flatnonzero(np.diff(dose, append=np.inf))
        return cls(units, y, w, basis, e * (abs(e).max() > _EXACT * scale), last)

    def stute(self, multipliers: Floats | None = None) -> Floats:
        """S; or that under each of the (units, draws) multipliers, after taking residuals again."""
        errors = (self.w * self.e)[:, None] * (1 if multipliers is None else multipliers)
        coefficients = self.basis @ errors
        running = np.cumsum(errors, axis=0, out=errors)
        running = running if len(self.last) == len(self.y) else running[self.last]
        running -= self._running_basis @ coefficients
        return self._weight_by_dose @ np.square(running, out=running) / len(self.y) ** 2

    def yatchew(self) -> tuple[float, float]:
        """The statistic that is robust to heteroskedasticity, and its p-value."""
        n, squares = len(self.y), self.e**2
        linear, differenced = squares.sum() / (n - 1), (np.diff(self.y) ** 2).sum() / (2 * (n - 1))
        if (fourth := squares[1:] @ squares[:-1] / (n - 1)) == 0:
            return np.nan, np.nan if self.e.any() else 1.0
        statistic = np.sqrt(n) * (linear - differenced) / np.sqrt(fourth)
        return statistic, special.ndtr(-statistic)

    @cached_property
    def _running_basis(self) -> Floats:
        return np.cumsum((self.basis * self.w).T, axis=0)[self.last]

    @cached_property
    def _weight_by_dose(self) -> Floats:
        return np.add.reduceat(self.w, np.append(0, self.last[:-1] + 1))
