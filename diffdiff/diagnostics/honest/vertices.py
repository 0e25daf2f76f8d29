"""The vertices of {γ ≥ 0, Σγ = 1, γ'A_post ∝ l'}, for rows of A that are scaled to unit variance.

Each vertex averages the moments so that no effect is left in them but the target. The test statistic η is the
largest such average. Where vertices are too many to list, linear programs find the ones that matter.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import linalg, optimize

from diffdiff.arrays import CACHED, Floats, Ints, blocks
from diffdiff.linalg.simplex import Polytope

MOST_BASES = 50_000
ROUNDING = 1e-9
EMPTY = (np.nan, np.nan)
_FAR = 40  # standard deviations, beyond which a normal has no mass


class Vertices(ABC):
    """Moments y have the shape (values of θ, rows)."""

    @abstractmethod
    def best(self, y: Floats) -> Floats:
        """g, the vertex with the largest γ'y."""

    @abstractmethod
    def limits(self, y: Floats, eta: Floats, direction: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest x for which g is the best at y + direction × (x − η)."""

    @abstractmethod
    def within(self, y: Floats, slope: Floats, bound: float) -> tuple[float, float]:
        """The ends of the θ for which η, at y − slope × θ, is at most the bound."""

    @abstractmethod
    def largest(self, root: Floats, normals: Floats) -> Floats:
        """η at each of the moments root × (dimensions, draws) normals."""


@dataclass(frozen=True)
class Listed(Vertices):
    vertices: Floats  # (vertices, rows)

    def best(self, y: Floats) -> Floats:
        return self.vertices[(y @ self.vertices.T).argmax(axis=1)]

    def limits(self, y: Floats, eta: Floats, direction: Floats, sd: Floats) -> tuple[Floats, Floats]:
        k = 1 - self.vertices @ direction.T
        edges = eta - (eta - self.vertices @ y.T) / np.where(k == 0, 1, k)
        lo, hi = np.where(k > ROUNDING, edges, -np.inf), np.where(k < -ROUNDING, edges, np.inf)
        return lo.max(axis=0), hi.min(axis=0)

    def within(self, y: Floats, slope: Floats, bound: float) -> tuple[float, float]:
        excess, slopes = self.vertices @ y - bound, self.vertices @ slope
        flat = np.abs(slopes) <= ROUNDING * (self.vertices @ np.abs(slope)).clip(np.abs(slope).max() * 1e-4)
        crossings = excess / np.where(flat, 1, slopes)
        ends = np.array([crossings[~flat & (slopes > 0)].max(), crossings[~flat & (slopes < 0)].min()])
        if (excess - slopes * ends.mean()).max() > ROUNDING * (1 + np.abs(y).max()):
            return EMPTY
        return float(ends.min()), float(ends.max())

    def largest(self, root: Floats, normals: Floats) -> Floats:
        loadings, parts = self.vertices @ root, blocks(0, normals.shape[1], CACHED // len(self.vertices))
        return np.concatenate([(loadings @ normals[:, part]).max(axis=0) for part in parts])


@dataclass(frozen=True)
class Programmed(Vertices):
    polytope: Polytope
    nuisance: Floats  # (rows, Q − 1) what the effects beside the target do to the moments

    def best(self, y: Floats) -> Floats:
        return self.polytope.maximisers(y)

    def limits(self, y: Floats, eta: Floats, direction: Floats, sd: Floats) -> tuple[Floats, Floats]:
        return self._edge(y, eta, direction, -_FAR * sd), self._edge(y, eta, direction, _FAR * sd)

    def within(self, y: Floats, slope: Floats, bound: float) -> tuple[float, float]:
        scale = np.abs(slope).max()
        rows, ends = -np.column_stack([slope / scale, self.nuisance]), []
        for side in (1, -1):
            solved = optimize.linprog(side * np.eye(rows.shape[1])[0], rows, bound - y, bounds=(None, None))
            if solved.status == 2:  # infeasible
                return EMPTY
            if not solved.success:
                raise np.linalg.LinAlgError(solved.message)
            ends.append(float(solved.x[0] / scale))
        return min(ends), max(ends)

    def largest(self, root: Floats, normals: Floats) -> Floats:
        y = normals.T @ root.T
        return (self.best(y) * y).sum(axis=1)

    def _edge(self, y: Floats, eta: Floats, direction: Floats, step: Floats) -> Floats:
        """Start a step away from η, and move back to where the winner ties with g, until g wins."""
        moving = np.arange(len(y))
        while len(moving):
            winner = self.best(y[moving] + direction[moving] * step[moving, None])
            k = 1 - (winner * direction[moving]).sum(axis=1)
            behind = (eta[moving] - (winner * y[moving]).sum(axis=1)).clip(0)
            wins = (-k * step[moving] > behind + ROUNDING) & (np.abs(k) > ROUNDING)
            moving = moving[wins]
            step[moving] = -behind[wins] / k[wins]
        return eta + step


@dataclass(frozen=True)
class Cone:
    """The γ ≥ 0 with γ'A_post ∝ l'. It is the same for every polyhedron and every m."""

    post: Floats  # (rows, Q) A_post
    target: Floats
    chain: Floats

    def vertices(self, sd: Floats) -> Vertices:
        """For moments with these standard deviations."""
        if self.rays is not None:
            scaled = self.rays * sd
            return Listed(scaled / scaled.sum(axis=1, keepdims=True))
        nuisance = self._nuisance * (np.median(sd) / sd[:, None])
        return Programmed(Polytope.of(*_equations(nuisance), self._chained(1)), nuisance)

    @cached_property
    def rays(self) -> Floats | None:
        """(vertices, rows) before any scaling; None if they are too many."""
        n_rows, q = self.post.shape
        if n_rows == 2 * q:
            chained = np.zeros((2, n_rows))
            chained[0, self._chained(1)] = chained[1, self._chained(-1)] = np.abs(self.chain)
            return np.vstack([chained, np.tile(np.eye(q), 2)])
        if math.comb(n_rows, q) > MOST_BASES:
            return None
        matrix, right = _equations(self._nuisance)
        bases = np.array(list(combinations(range(n_rows), q)))
        squares = matrix[:, bases].swapaxes(0, 1)
        regular = np.abs(np.linalg.det(squares)) > ROUNDING
        solved = np.linalg.solve(squares[regular], right[None, :, None])[..., 0]
        rays = np.zeros((len(solved), n_rows))
        np.put_along_axis(rays, bases[regular], np.where(np.abs(solved) > 1e-12, solved, 0), axis=1)
        rays = rays[(rays >= 0).all(axis=1)]
        return rays[np.unique(rays > 0, axis=0, return_index=True)[1]]

    @cached_property
    def _nuisance(self) -> Floats:
        return self.post @ linalg.null_space(self.target[None])

    def _chained(self, side: int) -> Ints:
        """For each post period, the plus or the minus row: whichever has the sign of side × c."""
        return np.arange(len(self.chain)) + len(self.chain) * (side * self.chain < 0)


def _equations(nuisance: Floats) -> tuple[Floats, Floats]:
    """M γ = r says that γ removes the nuisance, and adds up to 1."""
    return np.vstack([nuisance.T, np.ones(len(nuisance))]), np.eye(nuisance.shape[1] + 1)[-1]
