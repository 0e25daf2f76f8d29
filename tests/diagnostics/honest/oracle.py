"""HonestDiD the slow way: general solvers, every polyhedron, and one test at a time."""

from itertools import combinations

import numpy as np
from scipy import optimize, stats


def differences(n_pre, n_post, order):
    columns = [np.diff(np.insert(column, n_pre, 0), order) for column in np.eye(n_pre + n_post)]
    return np.array(columns).T


def polyhedra(
    n_pre, n_post, m, restriction="relative_magnitudes", bias_sign=None, monotone=None, smoothness_bound=None
):
    """Each as a list of (row, bound), with the rows that touch no post period too."""
    first, second = differences(n_pre, n_post, 1), differences(n_pre, n_post, 2)
    added = []
    if bias_sign:
        added += [(row if bias_sign == "negative" else -row, 0) for row in np.eye(n_pre + n_post)[n_pre:]]
    if monotone:
        added += [(row if monotone == "decreasing" else -row, 0) for row in first]
    if smoothness_bound is not None:
        added += [(row, smoothness_bound) for row in [*second, *-second]]
    if restriction == "smoothness":
        return [[(row, m) for row in [*second, *-second]] + added]
    rows = first if restriction == "relative_magnitudes" else second
    pre, post = rows[:-n_post], rows[-n_post:]
    return [[(row - m * u, 0) for row in [*post, *-post]] + added for u in [*pre, *-pre]]


def identified_set(b, target, m, **restriction):
    n_pre, ends = len(b) - len(target), []
    for polyhedron in polyhedra(n_pre, len(target), m, **restriction):
        a, d = map(np.array, zip(*polyhedron, strict=True))
        for side in (1, -1):
            bounds = [(value, value) for value in b[:n_pre]] + [(None, None)] * len(target)
            solved = optimize.linprog(side * np.r_[np.zeros(n_pre), target], a, d, bounds=bounds)
            ends += [target @ (b - solved.x)[n_pre:]] if solved.success else []
    return (min(ends), max(ends)) if ends else (np.nan, np.nan)


def fixed_length(b, v, target, m, alpha):
    """(weights, half-length), by a general minimiser over the positive and negative parts of the weights."""
    second, n_free = differences(len(b) - len(target), len(target), 2), len(b) - len(target) - 1
    chain = np.linalg.solve(second[n_free:, n_free + 1 :].T, target)

    def weights(parts):
        return np.r_[parts[:n_free] - parts[n_free:], chain] @ second

    def half_length(parts):
        sd = np.sqrt(weights(parts) @ v @ weights(parts))
        t = m * (parts.sum() + np.abs(chain).sum()) / sd
        return sd * optimize.brentq(
            lambda cv: stats.norm.cdf(cv - t) - stats.norm.cdf(-cv - t) - 1 + alpha, 0, t + 9, xtol=1e-14
        )

    parts = np.zeros(2 * n_free)
    if n_free:
        options = {"ftol": 1e-14, "maxiter": 500}
        parts = optimize.minimize(
            half_length, parts, method="SLSQP", bounds=[(0, None)] * len(parts), options=options
        ).x
    return weights(parts), half_length(parts)


class Polyhedron:
    def __init__(self, rows, b, v, target):
        n_pre = len(b) - len(target)
        self.a, d = map(np.array, zip(*[each for each in rows if each[0][n_pre:].any()], strict=True))
        self.y, self.cov, self.b, self.v = self.a @ b - d, self.a @ v @ self.a.T, b, v
        # The unknowns are γ and λ, with γ'A_post = λ l' and γ's = 1.
        system = np.block([[self.a[:, n_pre:].T, -target[:, None]], [np.sqrt(np.diag(self.cov)), 0]])
        found = []
        for basis in combinations(range(len(d)), len(target)):
            columns, vertex = [*basis, len(d)], np.zeros(len(d) + 1)
            if np.linalg.cond(system[:, columns]) < 1e10:
                vertex[columns] = np.linalg.solve(system[:, columns], np.eye(len(system))[-1])
                found += [vertex] if vertex[:-1].min() > -1e-9 else []
        self.gamma, self.slope = np.array(found)[:, :-1], np.array(found)[:, -1]

    def critical(self, kappa):
        draws = np.random.default_rng(0).multivariate_normal(0 * self.b, self.v, 100_000)
        return np.quantile((self.gamma @ self.a @ draws.T).max(axis=0), 1 - kappa)

    def accepts(self, theta, level, critical=10, flci=None):
        values = self.gamma @ self.y - self.slope * theta
        eta, g = values.max(), self.gamma[values.argmax()]
        variance = g @ self.cov @ g
        if eta > critical or (flci and abs(flci[0] @ self.b - theta) > flci[1]):
            return False
        if eta <= 1e-9 or variance < 1e-12:
            return eta <= 1e-9
        k = 1 - self.gamma @ self.cov @ g / variance
        lo = max((eta - (eta - values[k > 1e-9]) / k[k > 1e-9]).tolist(), default=-np.inf)
        hi = min((eta - (eta - values[k < -1e-9]) / k[k < -1e-9]).tolist(), default=np.inf)
        hi = min(hi, critical) if critical < 10 else hi
        if flci and abs(r := g @ self.a @ self.v @ flci[0] / variance) > 1e-12:
            ends = sorted(eta + (theta - flci[0] @ self.b + side * flci[1]) / r for side in (1, -1))
            lo, hi = max(lo, ends[0]), min(hi, ends[1])
        return stats.truncnorm.sf(*np.array([eta, lo, hi]) / np.sqrt(variance)) >= level


def acceptance(b, v, target, m, interval, alpha=0.05, **restriction):
    """Whether any polyhedron's test accepts a θ."""
    kappa = 0 if interval == "conditional" else alpha / 10
    flci = fixed_length(b, v, target, m, kappa) if interval == "hybrid_flci" else None
    every = [
        Polyhedron(rows, b, v, target)
        for rows in polyhedra(len(b) - len(target), len(target), m, **restriction)
    ]
    limits = [each.critical(kappa) if interval == "hybrid_lf" else np.inf if flci else 10 for each in every]
    level = (alpha - kappa) / (1 - kappa)
    return lambda theta: any(
        each.accepts(theta, level, c, flci) for each, c in zip(every, limits, strict=True)
    )
