"""The pairs of points within a cutoff, a bounded number at a time."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from diffdiff.arrays import BLOCK, Floats, Ints, blocks
from diffdiff.data.conley import Conley
from diffdiff.data.places import unit_vectors
from diffdiff.errors import ParameterError

MOST_PAIRS = BLOCK  # in a block, unless one point has more
MOST_POINTS = 2**13
WIDER = 1 + 1e-9  # the tree looks a little too far, and the exact distance decides
METRIC_TOLERANCE = 1e-10


class Pairs(NamedTuple):
    """Of some points with all the points, themselves included."""

    block: Ints  # those points
    own: Ints  # (pairs,) position in the block
    other: Ints  # (pairs,) among all the points
    distance: Floats


def neighbours(points: Floats, conley: Conley) -> Iterator[Pairs]:
    if conley.metric is not None:
        return _by_metric(points, conley.metric, conley.cutoff)
    if not conley._on_sphere:
        return _by_tree(points, conley.cutoff, _euclidean(points), conley.cutoff)
    chord = 2 * np.sin(min(conley.cutoff / conley.earth_radius, np.pi) / 2) + 1e-15
    return _by_tree(unit_vectors(points), chord, _great_circle(points, conley.earth_radius), conley.cutoff)


def _euclidean(points: Floats) -> Callable[[Ints, Ints], Floats]:
    x, y = np.ascontiguousarray(points.T)
    return lambda i, j: np.sqrt((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2)


def _great_circle(points: Floats, radius: float) -> Callable[[Ints, Ints], Floats]:
    lat, lon = np.radians(np.ascontiguousarray(points.T))
    cosine = np.cos(lat)

    def distance(i: Ints, j: Ints) -> Floats:
        haversine = (
            np.sin((lat[i] - lat[j]) / 2) ** 2 + cosine[i] * cosine[j] * np.sin((lon[i] - lon[j]) / 2) ** 2
        )
        return 2 * radius * np.arcsin(np.sqrt(np.minimum(haversine, 1)))

    return distance


def _by_tree(
    coordinates: Floats, radius: float, distance: Callable[[Ints, Ints], Floats], cutoff: float
) -> Iterator[Pairs]:
    from scipy.spatial import KDTree

    tree, radius = KDTree(coordinates), radius * WIDER
    waiting = [tree.indices[part] for part in blocks(0, len(coordinates), MOST_POINTS)]  # near one another
    while waiting:
        near = KDTree(coordinates[block := waiting.pop()])
        if len(block) > 1 and (n_pairs := near.count_neighbors(tree, radius)) > MOST_PAIRS:
            waiting += np.array_split(block, min(2 * n_pairs // MOST_PAIRS, len(block)))
            continue
        found = near.sparse_distance_matrix(tree, radius, output_type="ndarray")
        own, other = found["i"], found["j"]
        within = (exact := distance(block[own], other)) <= cutoff
        yield Pairs(block, own[within], other[within], exact[within])


def _by_metric(points: Floats, metric: Callable[[Floats, Floats], Any], cutoff: float) -> Iterator[Pairs]:
    def measure(a: Floats, b: Floats) -> Floats:
        distances = np.asarray(metric(a.copy(), b.copy()), dtype=float)
        if distances.shape != (len(a), len(b)):
            raise ParameterError(
                f"`metric` must return the shape (m, n) for m and n points: {(len(a), len(b))}, not "
                f"{distances.shape}."
            )
        if not np.isfinite(distances).all():
            raise ParameterError("`metric` must return finite distances, but some are NaN or infinite.")
        if distances.min() < 0:
            raise ParameterError(f"`metric` must not return negative distances; got {distances.min():g}.")
        return distances

    for part in blocks(0, len(points), MOST_PAIRS // len(points)):
        distances, block = measure(points[part], points), np.arange(part.start, part.stop)
        if (itself := distances[:, part].diagonal().max()) > METRIC_TOLERANCE:
            raise ParameterError(
                f"`metric` must be 0 on the diagonal, from a point to itself; got {itself:g}."
            )
        if (abs(distances - measure(points, points[part]).T) > METRIC_TOLERANCE * (1 + distances)).any():
            raise ParameterError("`metric` must be symmetric: as far from a to b as from b to a.")
        own, other = np.nonzero(distances <= cutoff)
        yield Pairs(block, own, other, distances[own, other])
