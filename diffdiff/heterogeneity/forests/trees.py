"""Grown trees as plain arrays, whose pickles outlast scikit-learn's, and the ranks that they split on."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from diffdiff.arrays import Floats, Ints

EMPTY = -1  # in place of a child: a leaf with no estimating row. Any other leaf is −2 − its number
MOST_RANKS = 256


class Ranks(NamedTuple):
    """Each covariate as its rank among some cuts, which the trees' single precision holds exactly."""

    cuts: tuple[Floats, ...]

    @classmethod
    def of(cls, x: Floats) -> Self:
        """Every distinct value is a cut; or, where there are more than MOST_RANKS, that many quantiles."""

        def cuts(values: Floats) -> Floats:
            distinct = np.unique(values := values[~np.isnan(values)])
            if len(distinct) <= MOST_RANKS:
                return distinct
            return np.unique(np.quantile(values, np.linspace(0, 1, MOST_RANKS), method="lower"))

        return cls(tuple(map(cuts, x.T)))

    def apply(self, x: Floats) -> NDArray[np.float32]:
        """NaN stays NaN."""
        ranks = np.column_stack(list(map(np.searchsorted, self.cuts, x.T)))
        return np.ascontiguousarray(np.where(np.isnan(x), np.nan, ranks), dtype=np.float32)


class Tree(NamedTuple):
    root: int  # coded as a child is
    splits: NDArray[np.int32]  # (splits, 5): covariate, last rank on the left; left, right and missing child
    means: Floats  # (leaves, moments)

    @classmethod
    def of(cls, fitted: Any, node: Ints, moments: Floats) -> Self:
        """From scikit-learn's tree, and the node and the (moments, rows) of the estimating rows."""
        is_split = fitted.children_left >= 0
        n_rows = np.bincount(node, minlength=len(is_split))
        filled = n_rows > 0
        code = np.where(is_split, np.cumsum(is_split) - 1, np.where(filled, -1 - np.cumsum(filled), EMPTY))
        left, right = code[fitted.children_left], code[fitted.children_right]
        last = np.nan_to_num(fitted.threshold, nan=-1, posinf=MOST_RANKS)  # where a split is on gaps alone
        splits = np.array(
            [fitted.feature, last, left, right, np.where(fitted.missing_go_to_left, left, right)]
        )
        sums = np.array([np.bincount(node, values, len(is_split)) for values in moments])
        return cls(int(code[0]), splits.T[is_split].astype(np.int32), sums.T[filled] / n_rows[filled, None])


class Trees(NamedTuple):
    """The same arrays of all trees, end to end, and bag after bag."""

    roots: Ints
    splits: NDArray[np.int32]
    means: Floats
    first_split: Ints
    first_leaf: Ints
    bag_size: int

    @classmethod
    def of(cls, trees: Sequence[Tree], bag_size: int) -> Self:
        roots, splits, means = zip(*trees, strict=True)
        first_split, first_leaf = (np.cumsum([0, *map(len, each[:-1])]) for each in (splits, means))
        all_splits, all_means = (np.ascontiguousarray(np.concatenate(each)) for each in (splits, means))
        return cls(np.array(roots), all_splits, all_means, first_split, first_leaf, bag_size)
