"""The multiplier bootstrap: Σ v S over clusters, with a random multiplier v for each cluster and draw."""

from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from diffdiff.arrays import Floats, Keys, Sparse, blocks
from diffdiff.errors import Notes
from diffdiff.parameters import RandomState, generator

MULTIPLIERS = ("rademacher", "mammen", "webb")

_NORMAL_IQR = 1.3489795
_TILE_CLUSTERS, _TILE_DRAWS = 512, 128  # multipliers made at a time: they stay in the processor's cache
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Bootstrap:
    """A cluster's multipliers depend on the seed and its own key alone.

    So the draws are the same in any order of the rows, and however the clusters fall into chunks.
    A sequential generator cannot give that, so the random bits are a hash of (seed, key, position).
    """

    n_draws: int
    weights: str
    seed: int

    @classmethod
    def requested(cls, n_draws: int, weights: str, random_state: RandomState, notes: Notes) -> Self | None:
        """The bootstrap that an estimator's parameters ask for, if any."""
        if n_draws == 0:
            if weights != MULTIPLIERS[0]:
                notes.add(f"`bootstrap_weights={weights!r}` was not used, as `n_bootstrap` is 0.")
            return None
        return cls(int(n_draws), weights, int(generator(random_state).integers(2**63)))

    def draws(self, scores: Floats | Sparse, keys: Keys) -> Floats:
        """(columns, clusters) scores give (columns, draws)."""
        table, total = _table(self.weights), np.zeros((self._n_tiles, scores.shape[0], _TILE_DRAWS))
        space = _aligned(np.empty((_TILE_CLUSTERS, _TILE_DRAWS // table.shape[1], table.shape[1])))
        for clusters in blocks(0, len(keys), _TILE_CLUSTERS):
            block, bits = scores[:, clusters], self._bits(keys[clusters])
            for tile, tile_total in enumerate(total):
                multipliers = table.take(bits[:, tile], axis=0, mode="clip", out=space[: len(bits)])
                tile_total += block @ multipliers.reshape(len(bits), _TILE_DRAWS)
        return np.hstack(tuple(total))[:, : self.n_draws]

    @property
    def _n_tiles(self) -> int:
        return -(-self.n_draws // _TILE_DRAWS)

    def _bits(self, keys: Keys) -> Any:
        """Random positions in the table of multipliers: (clusters, tiles, enough for a tile of draws)."""
        table = _table(self.weights)
        index = np.dtype("<u1" if len(table) == 2**8 else "<u2")
        n_words = self._n_tiles * _TILE_DRAWS // table.shape[1] * index.itemsize // 8
        streams = _mix(_mix(keys + _GOLDEN) ^ np.uint64(self.seed))
        words = _mix(np.add.outer(streams, np.arange(1, n_words + 1, dtype=np.uint64) * _GOLDEN))
        return words.astype("<u8", copy=False).view(index).reshape(len(keys), self._n_tiles, -1)


def _aligned(array: Floats) -> Floats:
    """A copy that starts on a 64-byte line, which vector instructions read and write much faster."""
    space = np.empty(array.size + 8)
    aligned = space[-space.ctypes.data % 64 // 8 :][: array.size].reshape(array.shape)
    aligned[:] = array
    return aligned


def _mix(z: Keys) -> Keys:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014), in place."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z ^= z >> np.uint64(shift)
        z *= np.uint64(factor)
    z ^= z >> np.uint64(31)
    return z


@cache
def _table(weights: str) -> Floats:
    """The multipliers that each pattern of bits stands for: eight signs to a byte, or one value to two."""
    if weights == "rademacher":
        return _aligned(np.unpackbits(np.arange(2**8, dtype=np.uint8)[:, None], axis=1) * 2.0 - 1)
    uniform = (np.arange(2**16)[:, None] + 0.5) / 2**16
    if weights == "mammen":
        root = np.sqrt(5)
        return np.where(uniform < (1 + root) / (2 * root), (1 - root) / 2, (1 + root) / 2)
    sizes = np.sqrt([0.5, 1, 1.5])
    return np.concatenate([-sizes, sizes])[(6 * uniform).astype(int)]


def quantile(draws: Floats, q: float) -> Floats:
    """The ⌈qB⌉-th smallest of the B draws on the last axis."""
    rank = max(int(np.ceil(round(q * draws.shape[-1], 9))), 1) - 1
    return np.partition(draws, rank, axis=-1)[..., rank]


def robust_se(draws: Floats) -> Floats:
    """The interquartile range of the draws, on the scale of a normal standard deviation."""
    return (quantile(draws, 0.75) - quantile(draws, 0.25)) / _NORMAL_IQR
