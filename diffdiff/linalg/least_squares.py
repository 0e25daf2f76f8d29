"""Weighted least squares from cross-products, with rank detection, for many problems at once."""

from typing import NamedTuple

import numpy as np

from diffdiff.arrays import Bools, Floats

# A column is redundant when the columns before it leave at most this share of its sum of squares.
RANK_TOLERANCE = 1e-10


def gram(x: Floats, w: Floats) -> Floats:
    """Σ w x x' for each row of weights: (k, n) and (m, n) give (m, k, k)."""
    if len(x) == 1:
        return (w @ x[0] ** 2)[:, None, None]
    return np.stack([(x * row) @ x.T for row in w])


class Inverse(NamedTuple):
    """A generalised inverse P P' of each Gram matrix, which gives dropped columns the coefficient 0.

    Applying the two triangular halves in turn loses half as many digits as their product would.
    """

    half: Floats  # P: (..., k, k)
    kept: Bools  # (..., k)

    def solve(self, b: Floats) -> Floats:
        """(..., k) to (..., k)."""
        return np.einsum("...ij,...j->...i", self.half, np.einsum("...ji,...j->...i", self.half, b))


def invert(grams: Floats, usable: Bools | bool = True, floor: Floats | None = None) -> Inverse:
    """Factorise (..., k, k) Gram matrices by Cholesky's method, in the order of their columns.

    A column is dropped if it is not `usable`, or if those before it leave no more of its sum of squares
    than `floor`. LAPACK either stops at such a column or reorders them all, and takes one matrix at a time.
    """
    k = grams.shape[-1]
    left = grams.copy()
    floor = RANK_TOLERANCE * np.diagonal(grams, axis1=-2, axis2=-1) if floor is None else floor
    half = np.broadcast_to(np.eye(k), grams.shape).copy()
    kept = np.broadcast_to(usable, floor.shape).copy()
    for j in range(k):
        kept[..., j] &= left[..., j, j] > floor[..., j]
        norm = np.sqrt(np.where(kept[..., j], left[..., j, j], np.inf))[..., None]
        overlap = left[..., j, j + 1 :] / norm
        half[..., j] /= norm
        half[..., j + 1 :] -= half[..., j, None] * overlap[..., None, :]
        left[..., j + 1 :, j + 1 :] -= overlap[..., None] * overlap[..., None, :]
    return Inverse(half, kept)
