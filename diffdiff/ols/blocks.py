"""A block of a regression's rows: whole levels of the demeaned effect, few enough to stay in cache.

Its design Z is every column less its weighted mean in the row's level. Dummies stay as codes, beside
their level means, and only the columns that the block can touch are listed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from diffdiff.arrays import Floats, Ints
from diffdiff.linalg.matrices import Matrix, crosstab, diagonal, join, one_a_row, scale_rows


class Levels(NamedTuple):
    """Runs of consecutive rows."""

    counts: Ints  # of rows
    starts: Ints  # their first rows
    weight: Floats

    @property
    def codes(self) -> Ints:
        """(rows,)."""
        return self.spread(np.arange(len(self.counts)))

    def spread(self, values: Any) -> Any:
        """(..., levels) to (..., rows)."""
        return np.repeat(values, self.counts, axis=-1)

    def sums(self, values: Floats) -> Floats:
        """(..., rows) to (..., levels)."""
        return np.add.reduceat(values, self.starts, axis=-1)


class Coded(NamedTuple):
    """A set of dummies."""

    codes: Ints  # (rows,) from 0
    width: int
    means: Matrix  # (levels, width)


@dataclass(frozen=True)
class Block:
    rows: slice | Ints  # their positions in the model's data
    columns: Ints  # of the whole design: the dummies, and then the rows of x
    coded: tuple[Coded, ...]
    x: Floats  # (terms and the outcome, rows), demeaned. A fit leaves its residuals in the outcome's place
    w: Floats | None
    levels: Levels | None  # None where nothing is absorbed, and then nothing is coded
    clusters: tuple[Ints, ...]  # (rows,) for each cluster column
    moments: Floats  # (2, terms and the outcome): Σ w x and Σ w x² before demeaning

    def __len__(self) -> int:
        return self.x.shape[1]

    @property
    def e(self) -> Floats:
        return self.x[-1]

    def weighted(self, values: Floats) -> Floats:
        return values if self.w is None else values * self.w

    @property
    def total_weight(self) -> float:
        return len(self) if self.w is None else float(self.w.sum())

    def times(self, vectors: Floats) -> Floats:
        """Z v: (..., columns) to (..., rows)."""
        product = np.dot(vectors[..., -len(self.x) :], self.x)
        if self.levels is not None and self.coded:
            means: Any = 0
            for span, (codes, _, level_means) in self._spans():
                product += vectors[..., span].take(codes, axis=-1, mode="clip")
                means += (level_means @ vectors[..., span].T).T
            product -= self.levels.spread(means)
        return product

    def column(self, vector: Floats | None) -> Floats:
        """What a vector on the whole design's columns stands for; or, for None, the residuals."""
        return self.e if vector is None else self.times(vector[self.columns])

    def level_sums(self, values: Floats) -> Matrix:
        """Σ value z in each level, as (levels, columns), for values that add up to 0 in each level."""
        assert self.levels is not None
        level, n = self.levels.codes, len(self.levels.starts)
        dummies = [crosstab(level, n, codes, width, values) for codes, width, _ in self.coded]
        return join([[*dummies, self.levels.sums(self.x * values).T]])

    def sums(self, values: Floats, group: Ints, n_groups: int, whole_levels: bool) -> Matrix:
        """The same in any groups of rows. In groups of `whole_levels`, the dummies' means add nothing."""
        dummies = [crosstab(group, n_groups, codes, width, values) for codes, width, _ in self.coded]
        if self.levels is not None and self.coded and not whole_levels:
            by_level = crosstab(group, n_groups, self.levels.codes, len(self.levels.starts), values)
            dummies = [sums - by_level @ each.means for sums, each in zip(dummies, self.coded, strict=True)]
        return join([[*dummies, np.array([np.bincount(group, x * values, n_groups) for x in self.x]).T]])

    def gram(self) -> tuple[Matrix, Floats]:
        """Z'WZ, and the weight of each dummy."""
        wx, n = self.weighted(self.x), len(self.coded)
        grid: list[list[Matrix]] = [[None] * (n + 1) for _ in range(n + 1)]
        grid[n][n] = np.array([[a @ b for a in self.x] for b in wx]) if len(wx) < 5 else wx @ self.x.T
        weights = [np.zeros(0)]
        for i, (codes, width, means) in enumerate(self.coded):
            assert self.levels is not None
            totals = scale_rows(means, self.levels.weight)
            weights.append(self.levels.weight @ means)
            for j, other in enumerate(self.coded[: i + 1]):
                raw = diagonal(weights[-1]) if i == j else crosstab(codes, width, *other[:2], self.w)
                grid[i][j] = raw - totals.T @ other.means
                grid[j][i] = grid[i][j].T
            grid[n][i] = np.array([np.bincount(codes, row, width) for row in wx])
            grid[i][n] = grid[n][i].T
        return join(grid), np.concatenate(weights)

    def reweighted(self, factor: Floats) -> Self:
        """With each row's weight multiplied by a factor that is constant within a level."""
        assert self.levels is not None
        levels = self.levels._replace(weight=self.levels.weight * factor[self.levels.starts])
        return replace(self, w=self.weighted(factor), levels=levels)

    def undemeaned(self) -> Matrix:
        """(rows, columns): Z with the dummies as 0 and 1."""
        return join([[*(one_a_row(codes, width) for codes, width, _ in self.coded), self.x.T]])

    def _spans(self) -> Iterator[tuple[slice, Coded]]:
        stop = 0
        for each in self.coded:
            yield slice(stop, stop := stop + each.width), each


Chunk = list[Block]  # whole clusters


def by_row(blocks: list[Block], vector: Floats | None) -> Floats:
    """The column that a vector stands for, or else the residuals, in the order of the model's data."""
    values = np.empty(sum(map(len, blocks)))
    for block in blocks:
        values[block.rows] = block.column(vector)
    return values
