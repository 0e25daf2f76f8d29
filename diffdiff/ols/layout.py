"""Cut a model's rows into chunks of whole clusters, and those into blocks of whole levels."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from diffdiff.arrays import CACHED, Ints, blocks, is_sorted, one_for_each, sorting
from diffdiff.data import reshape
from diffdiff.data.factors import Factor
from diffdiff.linalg.matrices import crosstab, scale_rows
from diffdiff.ols.blocks import Block, Chunk, Coded, Levels
from diffdiff.ols.model import Model


def lay_out(model: Model) -> list[Chunk]:
    if (effect := model.demeaned) is None:
        return [[_block(model, rows, None) for rows in blocks(0, len(model.data), CACHED)]]
    group = _group_of_level(model, effect)
    chunk = _chunk_of_level(model, effect, group)
    key = chunk * (group.max() + 1) + group
    counts, level = effect.counts, effect.codes
    if not is_sorted(key):
        by_key = sorting(key)
        key, chunk, counts, level = key[by_key], chunk[by_key], counts[by_key], _ranks(by_key).take(level)
    order = (
        None if (effect.runs is not None and level is effect.codes) or is_sorted(level) else sorting(level)
    )
    edges = np.concatenate([[0], np.cumsum(counts)])

    chunks: dict[int, Chunk] = {}
    for first, stop in _runs(key, edges):
        rows = slice(edges[first], edges[stop])
        levels = Levels(
            counts[first:stop], edges[first:stop] - edges[first], counts[first:stop].astype(float)
        )
        chunks.setdefault(chunk[first], []).append(
            _block(model, rows if order is None else order[rows], levels)
        )
    return list(chunks.values())


def _chunk_of_level(model: Model, effect: Factor, group: Ints) -> Ints:
    """Clusters that cross one another, or the levels, keep the data in one chunk."""
    n_chunks, clusters = -(-len(model.data) // reshape.CHUNK_ROWS), model.data.clusters
    if n_chunks == 1 or len(clusters) > 1 or (clusters and not model.nested):
        return np.zeros(effect.n_levels, dtype=np.int64)
    cluster = model.holders[0] if clusters and clusters[0] is not effect else None
    if cluster is None:  # any cut will do, and this one keeps groups together
        cluster = _ranks(sorting(group))
    return cluster * n_chunks // (cluster.max() + 1)


def _group_of_level(model: Model, effect: Factor) -> Ints:
    if model.dummies is None or model.dummies.group is None:
        return np.zeros(effect.n_levels, dtype=np.int64)
    return one_for_each(effect.codes, effect.n_levels, model.dummies.group)


def _ranks(order: Ints) -> Ints:
    return one_for_each(order, len(order))


def _runs(key: Ints, edges: Ints) -> Iterator[tuple[int, int]]:
    """Ranges of levels with one key and about a cacheful of rows."""
    full = np.searchsorted(edges, np.arange(0, edges[-1], CACHED))
    cuts = np.unique(np.concatenate([full, np.flatnonzero(key[1:] != key[:-1]) + 1, [len(key)]]))
    return pairwise(cuts.tolist())


def _block(model: Model, rows: slice | Ints, levels: Levels | None) -> Block:
    data = model.data
    w = None if data.weights is None else data.weights[rows]
    x = np.empty((len(model.centres), rows.stop - rows.start if isinstance(rows, slice) else len(rows)))
    if levels is not None and w is not None:
        levels = levels._replace(weight=levels.sums(w))
    moments = np.empty((2, len(x)))
    for j, (column, values, centre) in enumerate(zip(x, model.numeric, model.centres, strict=True)):
        np.subtract(values[rows], centre, out=column)
        weighted = column if w is None else column * w
        sums = weighted if levels is None else levels.sums(weighted)
        moments[:, j] = sums.sum(), weighted @ column
        if levels is not None:
            column -= levels.spread(sums / levels.weight)

    coded, columns = [], []
    for first, all_codes in model.coded:
        assert levels is not None
        codes = all_codes[rows]
        lowest, width = (lowest := int(codes.min())), int(codes.max()) - lowest + 1
        codes = codes - lowest if lowest else codes
        totals = crosstab(codes, width, levels.codes, len(levels.starts), w).T  # the long axis is contiguous
        coded.append(Coded(codes, width, scale_rows(totals, 1 / levels.weight)))
        columns.append(first + lowest + np.arange(width))
    columns.append(np.arange(model.n_columns - len(x), model.n_columns))
    clusters = tuple(cluster.codes[rows] for cluster in data.clusters)
    return Block(rows, np.concatenate(columns), tuple(coded), x, w, levels, clusters, moments)
