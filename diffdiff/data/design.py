"""Recombine a design's columns so that their cross-products keep their digits.

The columns span the same space afterwards, each with those before it. So no estimate changes, and
neither does the choice of the columns that are dropped as redundant.
"""

import numpy as np

from diffdiff.arrays import Bools, Floats

_SAMPLE = 1_000  # rows that are enough to find a centre or a near dependence
_ROUNDING = 1e-12  # a column that varies by this share of its size is a constant
# A column is nearly redundant when those before it leave this much of its length. Less is rounding.
_NEARLY_REDUNDANT = 1e-6, 1e-3


def condition(x: Floats, seen: Bools | None = None, recombine: bool = True) -> None:
    """Change x (terms, ...), whose first term is 1, in place. Places that are not `seen` become 0.

    Unless they may be `recombine`d, the terms are only centred and scaled.
    """
    if len(x) == 1:
        return
    places = np.arange(x[0].size) if seen is None else np.flatnonzero(seen)
    sample = np.unravel_index(places[:: len(places) // max(_SAMPLE, 10 * len(x)) + 1], x[0].shape)

    def sampled(columns: Floats) -> Floats:
        return np.array([column[sample] for column in columns])

    for column in x[1:]:
        centre = np.median(column[sample])  # a mean would be dragged off by an outlier
        column -= centre
        if seen is not None:
            column *= seen
        _scale(column, floor=_ROUNDING * abs(centre))
    if seen is not None:
        x[0] = seen
    # Powers of a year are nearly redundant. What is new in each takes its place.
    for j in _nearly_redundant(sampled(x)) if recombine else []:
        known = np.linalg.lstsq(sampled(x[:j]).T, x[j][sample], rcond=_NEARLY_REDUNDANT[0])[0]
        x[j] -= np.tensordot(known, x[:j], 1)
        _scale(x[j], floor=0)


def _scale(column: Floats, floor: float) -> None:
    spread = max(column.max(), -column.min())
    column /= spread if spread > floor else np.inf


def _nearly_redundant(x: Floats) -> list[int]:
    left = np.abs(np.diagonal(np.linalg.qr(x.T, mode="r")))
    least, most = np.outer(_NEARLY_REDUNDANT, np.linalg.norm(x[: len(left)], axis=1))
    return np.flatnonzero((least < left) & (left < most)).tolist()
