"""Take out of the outcome what covariates predict, by a regression on each baseline's unchanged units."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from diffdiff.arrays import Bools, Floats, Ints, ratio, renumber
from diffdiff.data.design import condition
from diffdiff.estimators.switching.comparison import Comparison
from diffdiff.estimators.switching.panel import SwitchPanel
from diffdiff.linalg.least_squares import RANK_TOLERANCE, Inverse, invert
from diffdiff.linalg.matrices import one_a_row

_FLAT = 1e-11  # a covariate whose changes vary by this share of its own spread has none


@dataclass(frozen=True)
class Adjustment:
    panel: SwitchPanel  # with Y − θ'X as its outcome
    theta: Floats  # (baselines, terms)
    influence: Floats  # (units, terms) of each unit on the θ of its own baseline
    kept: Bools  # (baselines, terms)

    @classmethod
    def of(cls, panel: SwitchPanel) -> Self:
        x = np.concatenate([panel.seen[None], np.where(panel.seen, panel.x, 0)])
        if panel.seen.any():
            condition(x, panel.seen)
        x, n_bases = x[1:], int(panel.base.max()) + 1
        before, unit = np.nonzero(panel.seen[:-1] & panel.seen[1:] & panel.unchanged[1:])
        changes = np.vstack([a[..., before + 1, unit] - a[..., before, unit] for a in (x, panel.y)])
        w, base, date = panel.w[before + 1, unit], panel.base[unit], before + panel.date[unit]

        within_strata = _demeaned(changes, w, date * panel.n_strata + panel.stratum[unit])[0]
        theta, inverse = _regress(within_strata, w, base, n_bases)
        # The residuals are those of the same regression with an effect for each period alone.
        within_periods, n = _demeaned(changes, w, date * n_bases + base)
        slopes = _regress(within_periods, w, base, n_bases)[0]
        residual = within_periods[-1] - np.einsum("ik,ki->i", slopes[base], within_periods[:-1])
        scores = _sums(
            within_strata[:-1] * (w * np.sqrt(n / np.maximum(n - 1, 1)) * residual), unit, len(panel)
        )
        influence = _solve_each(inverse, panel.base, scores)

        y = panel.y - np.einsum("gk,ktg->tg", theta[panel.base], x)
        return cls(replace(panel, y=y, x=x), theta, influence, inverse.kept)

    def error(self, comparison: Comparison) -> Floats:
        """(units,) what estimating θ takes from the scores of Σ a Z."""
        panel = self.panel
        m = _sums(comparison.a * comparison.difference(panel.x), panel.base[comparison.unit], len(self.theta))
        return np.einsum("gk,gk->g", m[panel.base], self.influence) - (m * self.theta).sum() / panel.n_counted


def with_baseline_trends(panel: SwitchPanel, degree: int) -> SwitchPanel:
    """Add 1{t ≥ j} b^k for each period j but the first, and each power k. Centring b changes no estimate."""
    b = panel.baseline - np.median(panel.baseline)
    powers = ratio(b, abs(b).max()) ** np.arange(1, degree + 1)[:, None]
    dates = np.arange(panel.n_periods)[:, None] + panel.date
    steps = dates >= np.arange(1, dates.max() + 1)[:, None, None]
    return replace(panel, x=np.concatenate([panel.x, *(steps * power for power in powers)]))


def _sums(values: Floats, code: Ints, n: int) -> Floats:
    """(n, columns), from (columns, cells)."""
    return one_a_row(code, n).T @ values.T


def _demeaned(values: Floats, w: Floats, group: Ints) -> tuple[Floats, Ints]:
    """Less their weighted means by group, with the size of each cell's group."""
    groups, group = renumber(group, int(group.max(initial=0)) + 1)
    means = _sums(values * w, group, len(groups)) / np.bincount(group, w)[:, None]
    return values - means[group].T, np.bincount(group)[group]


def _regress(values: Floats, w: Floats, base: Ints, n_bases: int) -> tuple[Floats, Inverse]:
    """The last column on the others, for each baseline."""
    weighted = one_a_row(base, n_bases, w).T
    products = np.stack([weighted @ (values * column).T for column in values[:-1]], axis=1)
    grams, weight = products[..., :-1], weighted.sum(axis=1)[:, None]
    floor = np.maximum(RANK_TOLERANCE * np.diagonal(grams, axis1=1, axis2=2), weight * _FLAT**2)
    inverse = invert(grams, floor=floor)
    return inverse.solve(products[..., -1]), inverse


def _solve_each(inverse: Inverse, base: Ints, scores: Floats) -> Floats:
    """H⁻¹ times each unit's (terms,) scores, with the H of its baseline."""
    half = inverse.half
    inner = np.column_stack([np.einsum("gi,gi->g", half[base, :, j], scores) for j in range(scores.shape[1])])
    return np.column_stack([np.einsum("gj,gj->g", half[base, i], inner) for i in range(scores.shape[1])])
