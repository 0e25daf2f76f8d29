"""The shortest interval of a fixed length around a linear estimator, under smoothness.

The estimators are a'D₂b, with the chain c as their post weights. The pre weights trade variance against the
worst bias m‖a‖₁, so the best ones solve a lasso, for some penalty λ.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from diffdiff.arrays import Floats

_RIDGE = 1e-12  # for a singular covariance. Any weights give a valid interval, so this can cost only length


class FixedLength(NamedTuple):
    """The interval w'b ± h."""

    weights: Floats
    half_length: float

    def around(self, estimate: Floats) -> tuple[float, float]:
        centre = float(self.weights @ estimate)
        return centre - self.half_length, centre + self.half_length


def shortest_interval(
    differences: Floats, chain: Floats, root: Floats, m: float, alpha: float
) -> FixedLength:
    """`differences` is D₂, and `root` is a root of V."""
    loadings, n_free = differences @ root, len(differences) - len(chain)
    scale = np.abs(loadings).max()
    free, fixed = loadings[:n_free].T / scale, chain @ loadings[n_free:] / scale

    def solve(penalty: float) -> tuple[Floats, float, float]:
        """a, its standard deviation and its worst bias."""
        a = np.append(_lasso(free, fixed, penalty), chain)
        return a, float(np.linalg.norm(a @ loadings)), m * float(np.abs(a).sum())

    def slope(penalty: float) -> float:
        """It has the sign of the half-length's derivative."""
        _, sd, bias = solve(penalty)
        t = bias / sd if sd > 0 else np.inf
        excess = _excess(t, alpha)
        lean = 0 if t > 20 else t * (1 - np.tanh(t * (t + excess)))
        return float(penalty * (excess + lean) - m * sd / scale**2 * np.tanh(t * (t + excess)))

    penalty = float(np.abs(free.T @ fixed).max(initial=0)) if m else 0.0  # from here on, no weight is free
    if penalty > 0 and slope(penalty) > 0:
        least = 1e-12 * penalty
        penalty = optimize.brentq(slope, least, penalty, xtol=least) if slope(least) < 0 else 0.0
    a, sd, bias = solve(penalty)
    return FixedLength(a @ differences, bias + (sd * _excess(bias / sd, alpha) if sd > 0 else 0))


def _lasso(x: Floats, t: Floats, penalty: float) -> Floats:
    """The a that minimises ‖X a + t‖² / 2 + λ‖a‖₁, from its dual: least squares in bounded subgradients."""
    gradient = x.T @ t
    if np.abs(gradient).max(initial=0) <= penalty:
        return np.zeros_like(gradient)
    if penalty == 0:
        return np.linalg.lstsq(x, -t, rcond=1e-10)[0].astype(float)
    factor = np.linalg.cholesky(x.T @ x + _RIDGE * np.eye(len(gradient)))
    whitening = linalg.solve_triangular(factor, np.eye(len(gradient)), lower=True)
    dual = optimize.lsq_linear(
        whitening, -whitening @ gradient, (-penalty, penalty), "bvls", tol=1e-14, max_iter=20 * len(gradient)
    )
    a, active = np.zeros_like(gradient), dual.active_mask != 0
    a[active] = np.linalg.lstsq(x[:, active].T @ x[:, active], -(gradient + dual.x)[active], rcond=1e-12)[0]
    return a


def _excess(t: float, alpha: float) -> float:
    """cv(t) − t, where cv(t) is the 1 − α quantile of |N(t, 1)|."""
    one_sided, two_sided = -special.ndtri([alpha, alpha / 2])
    return float(
        optimize.brentq(
            lambda x: special.ndtr(-x) + special.ndtr(-x - 2 * t) - alpha, one_sided - 1e-6, two_sided + 1e-6
        )
    )
