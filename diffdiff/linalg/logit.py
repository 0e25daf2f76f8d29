"""Weighted logit by Newton's method, for many models at once and from sums that add over chunks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from diffdiff.arrays import Bools, Floats
from diffdiff.linalg.least_squares import gram, invert

# Convergence is judged on the deviance: a level seen on one side only has no finite coefficient.
TOLERANCE = 1e-12
MAX_STEPS = 200


class LogitSums(NamedTuple):
    """Minus the log-likelihood (half the deviance), the score, and the information matrix."""

    loss: Floats  # (models,)
    score: Floats  # (models, k)
    information: Floats  # (models, k, k)


def odds(coefficients: Floats, x: Floats) -> Floats:
    """p / (1 − p): (models, k) and (k, n) give (models, n). Capped far out, to stay finite."""
    index = coefficients @ x
    return np.exp(np.minimum(index, 200.0, out=index), out=index)


def logit_sums(coefficients: Floats, x: Floats, w: Floats, success: bool) -> LogitSums:
    """The sums over rows that all have the same outcome. `w` is (models, n)."""
    sign = 1.0 if success else -1.0
    against = odds(-sign * coefficients, x)  # the odds of the outcome that did not happen
    loss = np.einsum("mn,mn->m", w, np.log1p(against))
    likelihood = 1 / (1 + against)
    miss = w * against * likelihood
    return LogitSums(loss, sign * (miss @ x.T), gram(x, miss * likelihood))


def fit_logit(
    evaluate: Callable[[Floats, Bools], LogitSums], start: Floats, usable: Bools, wanted: Bools
) -> tuple[Floats, Bools]:
    """Fit the `wanted` models on their `usable` columns. Returns the coefficients and which converged.

    `evaluate(coefficients, active)` is one pass over the data; it may skip models that are not active.
    """
    coefficients, step, active = start.copy(), np.zeros_like(start), wanted.copy()
    best, enough = np.full(len(start), np.inf), None
    for _ in range(MAX_STEPS):
        if not active.any():
            break
        loss, score, information = evaluate(coefficients, active)
        enough = TOLERANCE * loss if enough is None else enough
        overshot = loss > best + enough
        newton = invert(information, usable).solve(score)
        step = np.where(overshot[:, None], step / 2, newton)
        coefficients[active] += np.where(overshot[:, None], -step, step)[active]
        best = np.where(overshot, best, loss)
        # The step just taken lowers the loss by about half of newton · score.
        active &= overshot | ((newton * score).sum(axis=1) > 2 * enough)
    return coefficients, ~active
