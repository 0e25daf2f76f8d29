"""The two-period estimators of Sant'Anna and Zhao (2020), and their influence functions.

Panel or cross-sections, and all three methods, are one formula. In each wave,

    θ = x̄'(β₁ − β₀) − η,    η = Σ c (y − x'β₀),

where x̄ is the mean of x over all treated rows, β₁ and β₀ are the regressions of the treated and of the
controls, and c is the controls' propensity weights, scaled to sum to 1. "reg" has c = 0, and "ipw" has
regressions on the intercept alone. The effect is θ in a panel, and θ_t − θ_b in cross-sections.
"""

from typing import NamedTuple

import numpy as np

from diffdiff.arrays import Floats, ratio
from diffdiff.estimators.staggered.comparisons import CONTROL, TREATED, Part
from diffdiff.estimators.staggered.propensity import Propensity, control_weights, fitted_odds
from diffdiff.estimators.staggered.regressions import Regressions
from diffdiff.linalg.least_squares import invert

_SIGN = np.array([1.0, -1.0])  # of each wave


class _Correction(NamedTuple):
    """The term η, by which the reweighted controls correct the regressions."""

    coefficients: Floats  # (weightings, terms) of the logit
    total: Floats  # (waves, weightings, 1) of the weights, before scaling
    x_mean: Floats  # (waves, weightings, terms) Σ c x
    eta: Floats  # (waves, cells, 1)
    by_logit: Floats  # (cells, terms) H⁻¹ ∂η/∂coefficients, over the waves


class TwoPeriodFit(NamedTuple):
    estimate: Floats  # (cells,)
    beta: Floats  # (sides, waves, cells, terms)
    by_regression: Floats  # (sides, waves, weightings, terms) (Σ w x x')⁻¹ ∂effect/∂β
    by_mean: Floats  # (cells, terms) what a treated row does through x̄ is w x' times this
    correction: _Correction | None

    def influence(self, part: Part, x: Floats, w: Floats, y: Floats) -> Floats:
        """φ = w ∂effect/∂w for each cell and row of one part. Uses up `y`."""
        side, wave, _ = part
        residual = y
        residual -= self.beta[side, wave] @ x
        phi = residual * (w * (self.by_regression[side, wave] @ x))
        if side == TREATED:
            phi += w * (self.by_mean @ x)
        if (correction := self.correction) is not None:
            treatment_odds = fitted_odds(correction.coefficients, x)
            p = treatment_odds / (1 + treatment_odds)
            phi -= (w * (side - p)) * (correction.by_logit @ x)
            if side == CONTROL:
                c = control_weights(w, treatment_odds) * ratio(_SIGN[wave], correction.total[wave])
                residual -= correction.eta[wave]
                phi -= c * residual
        return phi


def solve(regressions: Regressions, propensity: Propensity | None) -> TwoPeriodFit:
    beta = regressions.beta
    sign = _SIGN[: beta.shape[1], None, None]
    x_total = regressions.moments.xx[TREATED, ..., 0].sum(axis=0)
    treated_weight = x_total[:, :1]
    x_mean = ratio(x_total, treated_weight)
    gap = (sign * (beta[TREATED] - beta[CONTROL])).sum(axis=0)
    estimate = (x_mean * gap).sum(axis=1)

    by_mean = gap.copy()
    by_mean[:, 0] -= estimate  # x'gap − x̄'gap, as x starts with 1
    by_beta = np.stack([-sign * x_mean, sign * x_mean])
    correction = None if propensity is None else _correct(regressions, propensity, sign)
    if correction is not None:
        estimate = estimate - (sign * correction.eta).sum(axis=0)[:, 0]
        by_beta[CONTROL] += sign * correction.x_mean
    by_regression = regressions.inverse.solve(by_beta)
    return TwoPeriodFit(estimate, beta, by_regression, ratio(by_mean, treated_weight), correction)


def _correct(regressions: Regressions, propensity: Propensity, sign: Floats) -> _Correction:
    moments, information, *_ = propensity.reweighted
    total = moments.weight[CONTROL, ..., None]
    xx, xy = ratio(moments.xx[CONTROL], total[..., None]), ratio(moments.xy[CONTROL], total)
    x_residual = xy - np.einsum("...ij,...j->...i", xx, regressions.beta[CONTROL])  # Σ c x e
    x_mean, eta = xx[..., 0], x_residual[..., :1]
    gradient = (sign * (x_residual - eta * x_mean)).sum(axis=0)
    by_logit = invert(information, regressions.usable).solve(gradient)
    return _Correction(propensity.coefficients, total, x_mean, eta, by_logit)
