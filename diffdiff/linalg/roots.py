"""Square roots: of a covariance, and the inverse one of a symmetric B that is known only by its products."""

from collections.abc import Callable

import numpy as np

from diffdiff.arrays import Floats

SINGULAR = 1e-10  # an eigenvalue below this is 0, and stays 0
_SETTLED, _NEGLIGIBLE = 1e-11, 1e-12  # relative to the targets


def covariance_root(matrix: Floats) -> Floats:
    """R with R R' = V, for a V with positive variances, which may be singular.

    It scales the correlations' symmetric root. That is unique, so nearly equal V give nearly equal draws.
    """
    sd = np.sqrt(np.diagonal(matrix))[:, None]
    eigenvalues, vectors = np.linalg.eigh(matrix / sd / sd.T)
    return sd * (vectors * np.sqrt(np.where(eigenvalues > 1e-12, eigenvalues, 0))) @ vectors.T


def inverse_root_times(
    times: Callable[[Floats], Floats], targets: Floats, whole: bool
) -> tuple[Floats, Floats]:
    """B^(−1/2) T, and the projection of T on the range of B, for T (matrices, n, k).

    Each B is formed `whole`; or else there is one, and the root is taken in the span of T, BT, B²T, ...,
    which grows until the answer settles (block Lanczos). Where B is the identity plus a matrix of low
    rank, that span is complete after at most as many steps as that rank.
    """
    n_matrices, n, _ = targets.shape
    if whole:
        return _apply(times(np.tile(np.eye(n), (n_matrices, 1, 1))), targets)
    target, size = targets[0], np.linalg.norm(targets)
    if size == 0:
        return targets, targets
    basis, projected, answer = np.empty((n, 0)), np.empty((0, 0)), np.zeros((0, target.shape[1]))
    image, n_quiet = target / size, 0
    while n_quiet < 2 and (new := _new_directions(image, basis)).shape[1]:
        basis, image = np.hstack([basis, new]), times(new[None])[0]
        border = basis.T @ image
        projected = np.block([[projected, border[: len(projected)]], [border.T]])
        previous = np.pad(answer, ((0, new.shape[1]), (0, 0)))
        answer, kept = _apply(projected, basis.T @ target)
        n_quiet = n_quiet + 1 if np.linalg.norm(answer - previous) <= _SETTLED * size else 0
    return (basis @ answer)[None], (basis @ kept)[None]


def _apply(matrices: Floats, targets: Floats) -> tuple[Floats, Floats]:
    eigenvalues, vectors = np.linalg.eigh(matrices)
    kept = eigenvalues[..., None] >= SINGULAR
    coordinates = vectors.swapaxes(-1, -2) @ targets * kept
    return vectors @ (coordinates / np.sqrt(np.where(kept, eigenvalues[..., None], 1))), vectors @ coordinates


def _new_directions(candidates: Floats, basis: Floats) -> Floats:
    """Orthonormal columns for all that the basis leaves of the candidates.

    Cross-products show only the longer directions, and those roughly: so each set is cleaned once more,
    and the search goes on in what it leaves.
    """
    found = basis
    while np.linalg.norm(candidates := candidates - found @ (found.T @ candidates)) > _NEGLIGIBLE:
        rough = _orthonormal(candidates, least=0)
        if not (new := _orthonormal(rough - found @ (found.T @ rough), least=0.25)).shape[1]:
            break
        found = np.hstack([found, new])
    return found[:, basis.shape[1] :]


def _orthonormal(columns: Floats, least: float) -> Floats:
    squares, vectors = np.linalg.eigh(columns.T @ columns)
    clear = squares > max(least, 1e-12 * squares[-1])
    return columns @ (vectors[:, clear] / np.sqrt(squares[clear]))
