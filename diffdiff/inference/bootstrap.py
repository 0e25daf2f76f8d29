"""The multiplier bootstrap: Σ v S over clusters, with a random multiplier v for each cluster and draw."""

from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from diffdiff.arrays import CACHED, Floats, Keys, Sparse, blocks
from diffdiff.errors import Notes
from diffdiff.parameters import RandomState, generator

MULTIPLIERS = ("rademacher", "mammen", "webb")

_NORMAL_IQR = 1.3489795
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
        total = np.zeros((scores.shape[0], self.n_draws))
        size = max(CACHED // self.n_draws, min(len(total), 512))
        for batch in blocks(0, len(keys), 16 * size):
            bits = self._bits(keys[batch])
            for part in blocks(0, len(bits), size):
                clusters = slice(batch.start + part.start, batch.start + part.stop)
                total += scores[:, clusters] @ self._look_up(bits[part])
        return total

    def multipliers(self, keys: Keys) -> Floats:
        """(clusters, draws)."""
        return self._look_up(self._bits(keys))

    def _bits(self, keys: Keys) -> Any:
        """Random positions in the table of multipliers, enough for every draw of each cluster."""
        table = _table(self.weights)
        index = np.dtype("<u1" if len(table) == 2**8 else "<u2")
        n_words = -(-self.n_draws * index.itemsize // (8 * table.shape[1]))
        streams = _mix(_mix(keys + _GOLDEN) ^ np.uint64(self.seed))
        words = _mix(np.add.outer(streams, np.arange(1, n_words + 1, dtype=np.uint64) * _GOLDEN))
        return words.astype("<u8", copy=False).view(index)

    def _look_up(self, bits: Any) -> Floats:
        return _table(self.weights).take(bits, axis=0, mode="clip").reshape(len(bits), -1)[:, : self.n_draws]


def _mix(z: Keys) -> Keys:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014), with Stafford's constants."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@cache
def _table(weights: str) -> Floats:
    """The multipliers that each pattern of bits stands for: eight signs to a byte, or one value to two."""
    if weights == "rademacher":
        return np.unpackbits(np.arange(2**8, dtype=np.uint8)[:, None], axis=1) * 2.0 - 1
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
