"""Locality-sensitive hash families: near rows get equal values more often than far ones."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels import hashing
from ..._kernels.hashing import POOL_SIZE
from ..._kernels.simd.isa import LANES
from ..metrics.distances import has_kernel
from ..metrics.metric import Metric, members, unit_vectors
from ..runtime.memory import frozen, round_up
from ..storage.records import Record, SavedAs
from ..storage.rows import Rows

FAMILIES: dict[Any, str] = {
    "euclidean": "lines",
    "sqeuclidean": "lines",
    "minkowski": "lines",
    "cosine": "hyperplanes",
    "correlation": "hyperplanes",
    "manhattan": "grid",
    "hamming": "sampling",
    "jaccard": "minhash",
}
HASHED_METRICS = (
    "the euclidean, sqeuclidean, cosine, manhattan, minkowski (1 < p < 2) and jaccard metrics, "
    "and on dense rows also hamming and correlation"
)
_FURTHEST = 2.0**21  # in bucket widths; float32 tells no buckets apart beyond it


def has_family(metric: Metric, is_sparse: bool) -> bool:
    return has_kernel(metric, is_sparse) and (metric.power or 2) <= 2


def scrambled(words: NDArray[Any]) -> NDArray[np.uint64]:
    """Well-mixed bits of 64-bit words (the finaliser of SplitMix64)."""
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return words ^ words >> np.uint64(31)


def value_words(values: NDArray[Any]) -> NDArray[np.uint64]:
    """Words that are equal where values are, whatever their dtype."""
    return (values.astype(np.float64) + 0.0).view(np.uint64)


def entries(rows: Rows, seed: int, by_value: bool = False) -> tuple[Any, Any, Any]:
    """Rows as kernels take them: starts, keys and values. ``by_value`` keys categories."""

    def keys_of(words: NDArray[np.uint64]) -> NDArray[np.int32]:
        return scrambled(words + np.uint64(seed)).astype(np.int32)

    if not isinstance(rows, np.ndarray):
        return (
            frozen(rows.indptr.astype(np.int64)),
            keys_of(rows.indices.astype(np.uint64)),
            rows.data,
        )
    starts, columns = (
        frozen(np.arange(len(rows) + 1) * rows.shape[1]),
        np.arange(rows.shape[1], dtype=np.uint64),
    )
    if by_value:
        return starts, keys_of(scrambled(value_words(rows)) + columns).ravel(), np.ones(rows.size)
    return starts, np.tile(keys_of(columns), len(rows)), rows.ravel()


def random_sums(
    starts: Any, keys: Any, values: Any, pool: NDArray[np.float32]
) -> NDArray[np.float32]:
    """Entries times a random matrix, which is as wide as the pool is longer than its size."""
    out = np.empty((len(starts) - 1, len(pool) - POOL_SIZE), np.float32)
    hashing.random_sums(starts, keys, np.clip(values, -1e15, 1e15).astype(np.float32), pool, out)
    return out


def stable_pool(power: float, n_sums: int, rng: np.random.Generator) -> NDArray[np.float32]:
    """Draws whose weighted sums are distributed as one draw times the weights' p-norm."""
    size = POOL_SIZE + round_up(n_sums, LANES)
    if power == 2:
        return rng.standard_normal(size, np.float32)
    # The method of Chambers, Mallows and Stuck.
    angles, waits = rng.uniform(-np.pi / 2, np.pi / 2, size), rng.exponential(size=size)
    draws = np.sin(power * angles) / np.cos(angles) ** (1 / power)
    return (draws * (np.cos((1 - power) * angles) / waits) ** (1 / power - 1)).astype(np.float32)


def collision_rate(metric: Metric, distances: NDArray[np.float64], width: float) -> NDArray[Any]:
    """The chance that one function gives equal values to two rows this far apart."""
    family = FAMILIES[metric.name]
    if family == "hyperplanes":
        return 1 - np.arccos(np.clip(1 - distances, -1, 1)) / np.pi
    if family in ("sampling", "minhash"):
        return 1 - distances
    lengths = metric.as_length(distances) / width
    if family == "grid":  # the product over columns of 1 - gap / width, when no gap dominates
        return np.exp(-lengths)
    return np.maximum(1 - lengths[..., None] * _typical_draws(metric.power or 2), 0).mean(axis=-1)


@functools.lru_cache(16)
def _typical_draws(power: float) -> NDArray[np.float64]:
    """Evenly spaced quantiles of the size of a draw from the stable law."""
    draws = np.abs(stable_pool(power, 0, np.random.default_rng(0)))
    return frozen(np.quantile(draws, (np.arange(64) + 0.5) / 64))


class HashFunctions(Record):
    """Independent functions from the family of a metric."""

    metric: Metric
    count: int
    width: float  # of a bucket on a line or in a grid
    origin: (
        NDArray[np.float64] | None
    )  # taken from dense rows, so that an offset costs no precision
    seed: int
    salts: NDArray[np.int32]  # one per function, padded to whole lanes
    pool: NDArray[np.float32] | None

    saved_as = SavedAs(
        "hash_functions",
        metric="metric",
        count="count",
        width="width",
        origin="origin",
        seed="seed",
        salts="salts",
        pool="pool",
    )

    @classmethod
    def draw(
        cls, metric: Metric, count: int, width: float, sample: Rows, rng: np.random.Generator
    ) -> "HashFunctions":
        family, origin, pool = FAMILIES[metric.name], None, None
        if family in ("lines", "grid") and isinstance(sample, np.ndarray):
            origin = np.sort(sample[:31], axis=0)[min(len(sample), 31) // 2].astype(np.float64)
        if family in ("lines", "hyperplanes"):
            pool = stable_pool(metric.power or 2, count, rng)
        salts = rng.integers(-(2**31), 2**31, round_up(count, LANES), np.int32)
        return cls(metric, count, width, origin, int(rng.integers(2**62)), salts, pool)

    def first(self, count: int) -> "HashFunctions":
        """Only so many of the functions."""
        padded = round_up(count, LANES)
        pool = None if self.pool is None else self.pool[: POOL_SIZE + padded]
        return self.replace(count=count, salts=self.salts[:padded], pool=pool)

    def __call__(self, rows: Rows) -> NDArray[np.uint64]:
        """The value of each function on each row."""
        family, salts = FAMILIES[self.metric.name], self.salts[: self.count].view(np.uint32)
        if family == "sampling":
            return value_words(rows[:, salts % rows.shape[1]])
        if family == "minhash":
            out = np.empty((rows.shape[0], len(self.salts)), np.int32)
            hashing.min_hashes(*entries(members(rows), self.seed)[:2], self.salts, out)
            return out[:, : self.count].astype(np.uint64)
        with np.errstate(over="ignore"):
            if family == "hyperplanes":
                rows = unit_vectors(rows, self.metric)
            else:
                rows = (
                    rows.astype(np.float64) if self.origin is None else rows - self.origin
                ) / self.width
        starts, keys, values = entries(rows, self.seed)
        values = np.clip(values, -_FURTHEST, _FURTHEST).astype(np.float32)
        if self.pool is None:
            out = np.empty((rows.shape[0], len(self.salts)), np.int32)
            hashing.grid_cells(starts, keys, values, self.salts, out)
            return out[:, : self.count].astype(np.uint64)
        sums = random_sums(starts, keys, values, self.pool)[:, : self.count]
        buckets = (
            sums > 0
            if family == "hyperplanes"
            else np.floor(sums + salts / 2**32).clip(-1e18, 1e18)
        )
        return buckets.astype(np.int64).view(np.uint64)

    def bits(self, rows: Rows, are_binary: bool) -> NDArray[np.bool_]:
        """One bit per function. Two-valued functions are kept: a coin would make half constant.

        Any other value gets the bit of a seeded hash, so a bucket first met by a query has one too.
        """
        values = self(rows)
        if are_binary:
            return values != 0
        salts = self.salts[: self.count].astype(np.uint64)
        return scrambled(scrambled(values) + salts) >> np.uint64(63) != 0

    def keys(self, rows: Rows, n_tables: int) -> NDArray[np.uint64]:
        """For each table, a 32-bit name for the values of its share of the functions."""
        salts = scrambled(self.salts[: self.count].astype(np.uint64))
        words = scrambled(self(rows) + salts).reshape(rows.shape[0], n_tables, -1)
        return words.sum(axis=2) >> np.uint64(32)

    def check_against(self, n_columns: int) -> None:
        self.expect("salts", np.int32, round_up(self.count, LANES))
        if FAMILIES[self.metric.name] in ("lines", "hyperplanes"):
            self.expect("pool", np.float32, POOL_SIZE + len(self.salts))
        if self.origin is not None:
            self.expect("origin", np.float64, n_columns)
