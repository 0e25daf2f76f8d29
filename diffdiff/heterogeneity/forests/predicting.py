"""A forest's estimate at some points, and its variance from the little bags. No n × n weights are formed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from diffdiff.arrays import BLOCK, Floats, Ints, blocks
from diffdiff.engines.chunks import each_task
from diffdiff.heterogeneity.forests.trees import Trees

_CANCELLED = 1e-10  # a denominator that is this share of its two terms is 0, but for rounding


class OutOfBag(NamedTuple):
    cluster: Ints  # (points,)
    drawn: NDArray[np.uint8]  # (trees, a bit for each cluster)


def predict(
    trees: Trees,
    ranks: NDArray[np.float32],
    n_jobs: int | None,
    out_of_bag: OutOfBag | None = None,
    se: bool = False,
) -> Floats:
    """(2, points): the estimates, and their standard errors if asked for. NaN where there are none."""
    from diffdiff.heterogeneity.forests import walking

    cluster, drawn = out_of_bag or (np.full(len(ranks), -1), np.zeros((0, 0), dtype=np.uint8))

    def of_block(points: slice) -> Floats:
        where = trees.roots, trees.splits, trees.first_split, trees.first_leaf
        leaves = walking.find_leaves(*where, ranks[points], cluster[points], drawn)
        estimate, gradient = _solve(walking.average_leaves(leaves, trees.means).T)
        variance = np.full(len(estimate), np.nan)
        if se and trees.bag_size > 1:
            spread = walking.spread_of_bags(leaves, trees.means, gradient.T.copy(), trees.bag_size)
            variance = _variance(spread, trees.bag_size)
        return np.array([estimate, np.sqrt(variance)])

    parts = list(blocks(0, len(ranks), 4 * BLOCK // len(trees.roots)))
    return np.hstack(each_task(of_block, parts, n_jobs, "Predicting"))


def _solve(averages: Floats) -> tuple[Floats, Floats]:
    """From the (moments, points) averages over trees: τ, and the weights that make ψ of a leaf's moments."""
    if len(averages) == 2:  # a regression forest, whose variance nobody asks for
        return averages[1] / averages[0], averages
    a, a_y, a_x, a_q, a_qy, a_qx = averages
    d = a_qx * a - a_q * a_x
    d = np.where(abs(d) > _CANCELLED * (abs(a_qx * a) + abs(a_q * a_x)), d, np.nan)
    tau = (a_qy * a - a_q * a_y) / d
    mu = (a_y - tau * a_x) / a
    return tau, np.array([a_q * mu, -a_q, a_q * tau, -a * mu, a, -a * tau]) / d


def _variance(spread: Floats, bag_size: int) -> Floats:
    """The spread b between bags, less the part v that comes from having few trees in each.

    That difference can be negative. This is its posterior mean, under a flat prior on the positive numbers.
    """
    n_bags, between, total = spread
    n_bags = np.where(n_bags > 0, n_bags, np.nan)
    b, v = between / n_bags, (total - between) / n_bags / (bag_size - 1)
    s = np.maximum(b, v) * np.sqrt(2 / n_bags)
    s = np.where(s > 0, s, np.nan)
    return b - v + s * np.sqrt(2 / np.pi) / special.erfcx((v - b) / s / np.sqrt(2))
