"""Evenly spread random points, which integrate far more precisely than independent ones."""

import numpy as np

from diffdiff.arrays import Floats

_BITS = 30


def sobol_points(dimensions: int, n_points: int, seed: int) -> Floats:
    """(dimensions, points) scrambled Sobol points, strictly between 0 and 1. `n_points` is a power of 2."""
    from scipy.stats import qmc

    if dimensions == 0:
        return np.empty((0, n_points))
    corners = qmc.Sobol(dimensions, bits=_BITS, seed=seed).random(n_points)
    return np.add(corners.T, 0.5 / 2**_BITS, order="C")
