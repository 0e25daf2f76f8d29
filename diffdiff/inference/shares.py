"""The sampling variance of the weight in each of a regression's dummies, by which effects are averaged.

An average θ = Σ n δ / Σ n has ∂θ/∂n = (δ − θ) / Σ n. So the covariance of the weights n gives it the term
Σ ψ_j², with ψ_j = Σ n_j (δ − θ) / Σ n, of Proposition 6 in Sun and Abraham (2021).
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from diffdiff.arrays import Ints, dense, renumber
from diffdiff.inference.scores import Root, Scores, ScoreSums
from diffdiff.ols.blocks import Block, Chunk
from diffdiff.ols.fit import Fit
from diffdiff.ols.model import Model


def weight_roots(fit: Fit) -> tuple[Root, ...]:
    """Of Σ n_j n_j', with n_j the weight of cluster j in each dummy. Without clusters, each level is one."""
    return fit.chunks.sum(partial(_sums, fit.model), "Shares").roots()


def _sums(model: Model, chunk: Chunk) -> ScoreSums:
    assert model.dummies is not None
    by_level = not model.data.clusters or model.data.clusters[0] is model.demeaned
    members = [_members(block, by_level) for block in chunk]

    def scores() -> Iterator[Scores]:
        stop = 0
        for block, (present, member) in zip(chunk, members, strict=True):
            weights = dense(block.coded[0].by_group(block.w, member, len(present))).T
            yield Scores(slice(stop, stop := stop + len(present)), block.columns[: len(weights)], weights)

    cluster = np.concatenate([present for present, _ in members])
    return ScoreSums.of(scores(), None if by_level else cluster, len(cluster), len(model.dummies.estimated))


def _members(block: Block, by_level: bool) -> tuple[Ints, Ints]:
    """The clusters in a block, and each row's position among them."""
    codes = block.levels.codes if by_level and block.levels else block.clusters[0]
    return renumber(codes, int(codes.max()) + 1)
