"""The covariance of estimates whose error is a sum of parts, each with scores on a regression's blocks."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from diffdiff.arrays import Floats, Ints
from diffdiff.engines.chunks import Chunks
from diffdiff.inference.covariance import Covariance
from diffdiff.inference.scores import Scores, ScoreSums
from diffdiff.inference.variance import Variance
from diffdiff.linalg.matrices import Matrix, place
from diffdiff.ols.blocks import Chunk
from diffdiff.ols.members import Members
from diffdiff.ols.model import Model

Local: TypeAlias = tuple[Ints, Floats]  # a part's columns in one block, and (those, the block's members)


class Part(NamedTuple):
    rows: Ints  # the estimates that it bears on
    loadings: Matrix  # (those, its columns)
    scores: Callable[[Chunk], Iterator[Local]]  # block after block


def covariance_of(
    parts: list[Part], model: Model, chunks: Chunks[Chunk], variance: Variance, scale: Floats
) -> Covariance:
    """`scale` is as for `Variance.covariance`."""
    edges = np.cumsum([0, *(part.loadings.shape[1] for part in parts)])

    def scores(chunk: Chunk) -> Iterator[Scores]:
        stop = 0
        for local in zip(*(part.scores(chunk) for part in parts), strict=True):
            columns = np.concatenate([first + own for first, (own, _) in zip(edges, local, strict=False)])
            values = np.concatenate([values for _, values in local])
            rows = slice(stop, stop := stop + values.shape[1])
            if len(columns):
                yield Scores(rows, columns, values)

    def run(chunk: Chunk) -> ScoreSums:
        return variance.sums(scores(chunk), Members(model, chunk), edges[-1])

    placed = [(part.rows, np.arange(edges[j], edges[j + 1]), part.loadings) for j, part in enumerate(parts)]
    loadings = sparse.csr_array(place(placed, (len(scale), edges[-1])))
    return variance.covariance(chunks.sum(run, "Standard errors"), loadings, scale)
