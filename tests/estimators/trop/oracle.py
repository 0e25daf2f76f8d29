"""TROP with dummy matrices, whole singular value decompositions and a gradient method."""

import numpy as np


def errors(y, w, x, penalty):
    """Y less its fit, in every cell."""
    n, n_periods = y.shape
    dummies = np.repeat(np.eye(n), n_periods, axis=0), np.tile(np.eye(n_periods), (n, 1))
    design, root = np.column_stack([*dummies, *(each.ravel() for each in x)]), np.sqrt(w.ravel())
    hat = design @ np.linalg.pinv(root[:, None] * design, 1e-12) * root

    def residuals(z):
        return z - (hat @ z.ravel()).reshape(y.shape)

    low, ahead, age = np.zeros_like(y), np.zeros_like(y), 0
    while np.isfinite(penalty):
        u, s, v = np.linalg.svd(ahead + w * residuals(y - ahead), full_matrices=False)
        new = u * np.maximum(s - penalty / 2, 0) @ v
        if abs(new - ahead).max() < 1e-11:
            break
        age = 0 if np.vdot(ahead - new, new - low) > 0 else age + 1
        low, ahead = new, new + age / (age + 3) * (new - low)
    return residuals(y - low)


def weights(distance, time, usable, lambdas):
    by_unit = np.nan_to_num(np.exp(-lambdas[0] * distance)) if lambdas[0] else np.ones(len(usable))
    return usable * np.outer(by_unit, np.exp(-lambdas[1] * time))


def distances(y, path):
    """Over the periods in which both are known."""
    squares = (y - path) ** 2
    n = np.isfinite(squares).sum(axis=1)
    return np.sqrt(np.nansum(squares, axis=1) / np.where(n > 0, n, np.nan))


def one_cell(y, d, x, i, t, lambdas):
    """Absent rows are NaN in y."""
    untreated = np.where(d, np.nan, y)
    untreated[i, t] = np.nan
    w = weights(
        distances(untreated, untreated[i]), abs(np.arange(y.shape[1]) - t), np.isfinite(untreated), lambdas
    )
    return errors(np.nan_to_num(y), w, np.nan_to_num(x), lambdas[2])[i, t]


def local(y, d, x, lambdas):
    effects = np.full(y.shape, np.nan)
    for i, t in np.argwhere(d & np.isfinite(y)):
        effects[i, t] = one_cell(y, d, x, i, t, lambdas)
    return effects


def one_fit(y, d, x, lambdas):
    n_periods, first = y.shape[1], d.any(axis=0).argmax()
    distance = distances(
        y[:, :first], np.ma.masked_invalid(y[d.any(axis=1), :first]).mean(axis=0).filled(np.nan)
    )
    time = abs(np.arange(n_periods) - (n_periods - (n_periods - first) / 2))
    w = weights(distance, time, ~d & np.isfinite(y), lambdas)
    return np.where(d & np.isfinite(y), errors(np.nan_to_num(y), w, np.nan_to_num(x), lambdas[2]), np.nan)
