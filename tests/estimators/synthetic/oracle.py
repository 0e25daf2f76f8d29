"""Synthetic difference-in-differences as the formulas read: one cohort, one step and one unit at a time."""

import numpy as np


def centred(a):
    return a - a.mean(axis=0)


def step(a, b, x, zeta):
    eta = len(a) * zeta**2
    gradient = a.T @ (a @ x - b) + eta * x
    d = np.eye(len(x))[gradient.argmin()] - x
    return x + np.clip(-gradient @ d / ((a @ d) @ (a @ d) + eta * d @ d), 0, 1) * d if d.any() else x


def value(a, b, x, zeta):
    return np.mean((a @ x - b) ** 2) + zeta**2 * x @ x


def frank_wolfe(a, b, x, zeta, limit, enough):
    for sparsify, most in ((True, 100), (False, limit)):
        for t in range(most):
            before, x = value(a, b, x, zeta), step(a, b, x, zeta)
            if t and before - value(a, b, x, zeta) <= enough:
                break
        if sparsify:
            x = np.where(x <= x.max() / 4, 0, x)
            x /= x.sum()
    return x


class Cohort:
    """Tables are (layers, units, periods). The first fit settles the penalties for all later ones."""

    def __init__(self, n_before, first, differences, max_iter):
        self.n_before, self.first, self.differences, self.max_iter = n_before, first, differences, max_iter
        self.omega = self.time = self.noise = None

    def problems(self, treated, controls):
        before, centre = controls[:, : self.n_before], centred if self.differences else np.asarray
        return (
            (centre(before.T), centre(treated[: self.n_before])),
            (centred(before), centred(controls[:, self.first :].mean(axis=1))),
        )

    def fit(self, treated, w, controls, omega=None, hold=False):
        """τ in each period."""
        mean = np.average(treated, axis=1, weights=w)
        if is_first := self.noise is None:
            self.noise = np.diff(controls[0, :, : self.n_before]).std(ddof=1)
            cells = treated.shape[1] * (treated.shape[2] - self.first)
            self.zetas = (cells**0.25 if self.differences else 1e-6) * self.noise, 1e-6 * self.noise
            self.time = np.full(self.n_before, self.differences / self.n_before)
        omega = np.ones(controls.shape[1]) if omega is None or not omega.any() else omega
        xs, mix, enough = [omega / omega.sum(), self.time], np.eye(len(mean))[0], (1e-5 * self.noise) ** 2
        moving = [] if hold else [0, 1] if self.differences else [0]
        layers = [self.problems(*each) for each in zip(mean, controls, strict=True)]
        if len(mean) == 1:
            for j in moving:
                xs[j] = frank_wolfe(*layers[0][j], xs[j], self.zetas[j], self.max_iter, enough)
        total = np.inf
        for t in range(self.max_iter + 1 if len(mean) > 1 else 0):
            errors = [np.array([each[j][0] @ xs[j] - each[j][1] for each in layers]) for j in (0, 1)]
            mix[1:] -= sum(e[1:] @ (mix @ e) / e.shape[1] for e in errors) / t if t else 0
            adjusted = self.problems(mix @ mean, np.tensordot(mix, controls, 1))
            for j in moving:
                xs[j] = step(*adjusted[j], xs[j], self.zetas[j])
            before, total = total, sum(value(*adjusted[j], xs[j], self.zetas[j]) for j in (0, 1))
            if t >= 2 and abs(before - total) <= enough:
                break
        if is_first:
            self.omega, self.time = xs
        gap = mix @ (mean - xs[0] @ controls)
        return gap - gap[: self.n_before] @ xs[1]


def projected(layers, controls):
    n, n_periods = len(controls), layers.shape[2]
    dummies = [np.repeat(np.eye(n), n_periods, axis=0), np.tile(np.eye(n_periods), (n, 1))]
    y, *x = layers[:, controls].reshape(len(layers), -1)
    beta = np.linalg.lstsq(np.column_stack([*x, *dummies]), y, rcond=None)[0][: len(x)]
    return (layers[0] - np.tensordot(beta, layers[1:], 1))[None]


class Oracle:
    """Periods count from 1, and a start of 0 is never."""

    def __init__(self, layers, g, differences, max_iter, anticipation=0, project=False):
        self.layers, self.g, self.project = layers, g, project
        self.cohorts = {
            start: Cohort(start - 1 - anticipation, start - 1, differences, max_iter)
            for start in np.unique(g[g > 0])
        }

    def fit(self, units, g, w, hold=False):
        """`att`, and the (cohorts, periods) effects, on these units, which may repeat."""
        controls, total, size, effects = units[g[units] == 0], 0, 0, []
        layers = projected(self.layers, controls) if self.project else self.layers
        for start, cohort in self.cohorts.items():
            if len(own := units[g[units] == start]) == 0:
                effects.append(np.full(layers.shape[2], np.nan))
                continue
            omega = cohort.omega
            if omega is not None:
                omega = omega[np.searchsorted(np.flatnonzero(self.g == 0), controls)]
            effects.append(tau := cohort.fit(layers[:, own], w[own], layers[:, controls], omega, hold))
            total += w[own].sum() * tau[start - 1 :].sum()
            size += w[own].sum() * len(tau[start - 1 :])
        return total / size, np.array(effects)
