"""Rows times a random matrix that is never formed, and the seeded hashes that it rests on.

Kernels take a row as a run of entries, each keyed by a seeded hash of its column. The random
numbers of a column are looked up by that key in a *pool* of fixed size, so dense and sparse rows
share the kernels, and nothing grows with the number of columns.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels import hashing
from ..._kernels.hashing import POOL_SIZE
from ..._kernels.simd.isa import LANES
from ..runtime.memory import frozen, round_up
from ..storage.rows import Rows

SEED_LIMIT = 2**62  # seeds are drawn below it
_LARGEST_VALUE = 1e15  # that is summed, which leaves room in float32 even for the sums' squares


def scrambled(words: NDArray[Any]) -> NDArray[np.uint64]:
    """Well-mixed bits of 64-bit words (the finaliser of SplitMix64)."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def value_words(values: NDArray[Any]) -> NDArray[np.uint64]:
    """64-bit words that are equal where values are, whatever their dtype."""
    return (values.astype(np.float64) + 0.0).view(np.uint64)  # the sum turns -0.0 into 0.0


class Entries(NamedTuple):
    """Rows as the hashing kernels take them: like CSR, with keys in place of columns."""

    starts: NDArray[np.int64]
    keys: NDArray[np.int32]
    values: NDArray[Any]


def entries(rows: Rows, seed: int, by_value: bool = False) -> Entries:
    """The stored entries of sparse rows, or all values of dense ones, keyed by their columns.

    With ``by_value``, dense rows are one-hot encoded: each column and value has a key of its own.
    """

    def keys_of(words: NDArray[np.uint64]) -> NDArray[np.int32]:
        return scrambled(words + np.uint64(seed)).astype(np.int32)

    if not isinstance(rows, np.ndarray):
        starts = frozen(rows.indptr.astype(np.int64))
        return Entries(starts, keys_of(rows.indices.astype(np.uint64)), rows.data)

    starts = frozen(np.arange(len(rows) + 1) * rows.shape[1])
    columns = np.arange(rows.shape[1], dtype=np.uint64)
    if by_value:
        keys = keys_of(scrambled(value_words(rows)) + columns)
        return Entries(starts, keys.ravel(), np.ones(rows.size))
    return Entries(starts, np.tile(keys_of(columns), len(rows)), rows.ravel())


def random_sums(rows: Entries, pool: NDArray[np.float32]) -> NDArray[np.float32]:
    """Rows times a random matrix of ``len(pool) - POOL_SIZE`` columns, drawn from the pool."""
    values = np.clip(rows.values, -_LARGEST_VALUE, _LARGEST_VALUE).astype(np.float32)
    out = np.empty((len(rows.starts) - 1, len(pool) - POOL_SIZE), np.float32)
    hashing.random_sums(rows.starts, rows.keys, values, pool, out)
    return out


def stable_pool(power: float, n_sums: int, rng: np.random.Generator) -> NDArray[np.float32]:
    """A pool for ``n_sums`` sums, from the p-stable distribution.

    A weighted sum of such draws is distributed as one draw times the p-norm of the weights.
    """
    size = POOL_SIZE + round_up(n_sums, LANES)
    if power == 2:
        return rng.standard_normal(size, np.float32)
    # The method of Chambers, Mallows and Stuck.
    angles = rng.uniform(-np.pi / 2, np.pi / 2, size)
    exponentials = rng.exponential(size=size)
    draws = np.sin(power * angles) / np.cos(angles) ** (1 / power)
    factors = (np.cos((1 - power) * angles) / exponentials) ** (1 / power - 1)
    return (draws * factors).astype(np.float32)
