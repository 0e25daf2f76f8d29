"""Names for the array types that pass between layers, and small helpers on them."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Keys: TypeAlias = NDArray[np.uint64]
Sparse: TypeAlias = Any  # a scipy.sparse array; scipy ships no annotations

# Work on long arrays is cut into blocks of about this many numbers, to bound its memory.
BLOCK = 2**20


def blocks(start: int, stop: int, size: int) -> Iterator[slice]:
    """Cut a range into consecutive slices of at most `size` (and at least one) items."""
    size = max(size, 1)
    return (slice(first, min(first + size, stop)) for first in range(start, stop, size))


def ratio(numerator: Floats | Ints | float, denominator: Floats | Ints) -> Floats:
    """Divide by a total weight, with 0 where there is no weight."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def elapsed(time: Floats | float, since: Floats | float) -> Floats:
    """Subtract periods, rounding so that equal distances between fractional periods are equal."""
    return np.asarray(time - since, dtype=np.float64).round(9)
