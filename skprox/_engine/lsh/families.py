"""Locality-sensitive hash families: near rows get equal values more often than far ones.

A metric's entry in the table names its family. This module draws functions from a family, applies
them, and predicts how often they collide.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels import hashing
from ..._kernels.hashing import POOL_SIZE
from ..._kernels.simd.isa import LANES
from ..metrics.definition import HashFamily
from ..metrics.metric import COSINE, Metric
from ..metrics.table import MAX_HASHED_POWER, compiled_in_words
from ..runtime.memory import frozen, round_up
from ..storage.records import Record, SavedAs
from ..storage.rows import Rows
from .sketches import SEED_LIMIT, Entries, entries, random_sums, scrambled, stable_pool, value_words

HASHED_METRICS = compiled_in_words(lambda entry: entry.hash_family, MAX_HASHED_POWER)


LARGEST_WIDTH = 1e300  # of a bucket, so that it stays finite
ORIGIN_SAMPLE = 31  # rows whose median is the origin; it need only lie amid the data
_FURTHEST = 2.0**21  # in bucket widths; float32 tells no buckets apart beyond it
_LAST_BUCKET = 1e18  # that fits in int64
_N_QUANTILES = 64  # that stand for the stable distribution in a collision rate


def collision_rate(metric: Metric, distances: NDArray[np.float64], width: float) -> NDArray[Any]:
    """The chance that one function gives equal values to two rows this far apart."""
    family = metric.hash_family
    if family is HashFamily.HYPERPLANES:
        angles = np.arccos(np.clip(1 - distances, -1, 1))
        return 1 - angles / np.pi
    if not family.has_width:  # the distance is the share of columns, or of members, that differ
        return 1 - distances
    lengths = metric.as_length(distances) / width
    if family is HashFamily.GRID:
        # The product over columns of 1 - difference / width, where no column dominates.
        return np.exp(-lengths)
    lengths_on_line = lengths[..., None] * _typical_draws(metric.power or 2)
    return np.maximum(1 - lengths_on_line, 0).mean(axis=-1)


@functools.lru_cache(16)
def _typical_draws(power: float) -> NDArray[np.float64]:
    """Evenly spaced quantiles of the magnitude of a draw from the p-stable distribution."""
    draws = np.abs(stable_pool(power, 0, np.random.default_rng(0)))
    return frozen(np.quantile(draws, (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES))


class HashFunctions(Record):
    """Independent functions from the family of a metric."""

    metric: Metric
    count: int
    width: float  # of a bucket on a line or in a grid
    # Is subtracted from dense rows, so that an offset of the data costs no precision.
    origin: NDArray[np.float64] | None
    seed: int  # of the columns' keys
    salts: NDArray[np.int32]  # a random word for each function, padded to whole SIMD vectors
    pool: NDArray[np.float32] | None  # of random numbers, for a family that projects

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
        """Draw ``count`` functions. The first rows of ``sample`` place their origin."""
        family = metric.hash_family
        origin = None
        if family.has_width and isinstance(sample, np.ndarray):
            ordered = np.sort(metric.map_rows(sample[:ORIGIN_SAMPLE]), axis=0)
            origin = ordered[len(ordered) // 2].astype(np.float64)
        pool = stable_pool(metric.power or 2, count, rng) if family.projects else None
        salts = rng.integers(-(2**31), 2**31, round_up(count, LANES), np.int32)
        seed = int(rng.integers(SEED_LIMIT))
        return cls(
            metric=metric,
            count=count,
            width=width,
            origin=origin,
            seed=seed,
            salts=salts,
            pool=pool,
        )

    @classmethod
    def through_middle_of(
        cls, points: NDArray[Any], count: int, rng: np.random.Generator
    ) -> "HashFunctions":
        """Draw ``count`` hyperplanes that pass through the mean of these points, and not zero."""
        functions = cls.draw(COSINE, count, 1.0, points, rng)
        return functions.replace(origin=points.mean(axis=0, dtype=np.float64))

    def first(self, count: int) -> "HashFunctions":
        """Only the first ``count`` of the functions."""
        padded = round_up(count, LANES)
        pool = None if self.pool is None else self.pool[: POOL_SIZE + padded]
        return self.replace(count=count, salts=self.salts[:padded], pool=pool)

    def __call__(self, rows: Rows) -> NDArray[np.uint64]:
        """The value of each function on each row, of shape (rows, functions)."""
        with np.errstate(over="ignore"):
            if self.origin is not None and self.metric.is_angular:
                rows = rows - self.origin
            rows = self.metric.map_rows(rows)
        return _APPLY[self.metric.hash_family](self, rows)

    def bits(self, rows: Rows, are_binary: bool) -> NDArray[np.bool_]:
        """One bit for each row and function.

        Functions that ``are_binary`` give their own value, as a random bit for each of two values
        would be constant half the time. Any other value gives a bit of its seeded hash, so a bucket
        that only a query falls in has one too.
        """
        values = self(rows)
        if are_binary:
            return values != 0
        salts = self.salts[: self.count].astype(np.uint64)
        top_bits = scrambled(scrambled(values) + salts) >> np.uint64(63)
        return top_bits != 0

    def keys(self, rows: Rows, n_tables: int, tables: range | None = None) -> NDArray[np.uint64]:
        """For each row and table, a 32-bit hash of the values of that table's functions.

        With ``tables``, only those are computed.
        """
        tables = range(n_tables) if tables is None else tables
        key_length = self.count // n_tables
        start, stop = tables.start * key_length, tables.stop * key_length
        n_skipped = start - start % LANES  # whole SIMD vectors, so that the padding still fits
        values = self.first(stop)._after(n_skipped)(rows)[:, start - n_skipped :]
        salts = scrambled(self.salts[start:stop].astype(np.uint64))
        keys = np.empty((rows.shape[0], len(tables)), np.uint64)
        hashing.table_keys(frozen(values), salts, keys)
        return keys

    def _after(self, count: int) -> "HashFunctions":
        pool = None if self.pool is None else self.pool[count:]
        return self.replace(count=self.count - count, salts=self.salts[count:], pool=pool)

    def check_against(self, n_columns: int) -> None:
        """Raise if loaded functions cannot hash rows of this width."""
        self.require(self.metric.definition.hash_family, "the metric has no hash family")
        self.expect("salts", np.int32, round_up(self.count, LANES))
        if self.metric.hash_family.projects:
            self.expect("pool", np.float32, POOL_SIZE + len(self.salts))
        if self.origin is not None:
            self.expect("origin", np.float64, n_columns)

    # One method for each family. They take rows that the metric has mapped.

    def _sampled_values(self, rows: Rows) -> NDArray[np.uint64]:
        columns = self._unsigned_salts() % rows.shape[1]
        return value_words(rows[:, columns])

    def _min_hashes(self, rows: Rows) -> NDArray[np.uint64]:
        members = entries(rows, self.seed)
        out = np.empty((rows.shape[0], len(self.salts)), np.int32)
        hashing.min_hashes(members.starts, members.keys, self.salts, out)
        return out[:, : self.count].astype(np.uint64)

    def _grid_cells(self, rows: Rows) -> NDArray[np.uint64]:
        starts, keys, values = self._clipped_entries(self._in_bucket_widths(rows))
        out = np.empty((rows.shape[0], len(self.salts)), np.int32)
        hashing.grid_cells(starts, keys, values, self.salts, out)
        return out[:, : self.count].astype(np.uint64)

    def _buckets_on_lines(self, rows: Rows) -> NDArray[np.uint64]:
        shifts = self._unsigned_salts() / 2**32  # uniform within one bucket
        buckets = np.floor(self._projected(self._in_bucket_widths(rows)) + shifts)
        return buckets.clip(-_LAST_BUCKET, _LAST_BUCKET).astype(np.int64).view(np.uint64)

    def _sides_of_hyperplanes(self, rows: Rows) -> NDArray[np.uint64]:
        return (self._projected(rows) > 0).astype(np.uint64)

    # Steps that families share.

    def _unsigned_salts(self) -> NDArray[np.uint32]:
        return self.salts[: self.count].view(np.uint32)

    def _in_bucket_widths(self, rows: Rows) -> Rows:
        with np.errstate(over="ignore"):
            shifted = rows.astype(np.float64) if self.origin is None else rows - self.origin
            return shifted / self.width

    def _clipped_entries(self, rows: Rows) -> Entries:
        starts, keys, values = entries(rows, self.seed)
        return Entries(starts, keys, np.clip(values, -_FURTHEST, _FURTHEST).astype(np.float32))

    def _projected(self, rows: Rows) -> NDArray[np.float32]:
        pool: Any = self.pool  # a family that projects has one
        return random_sums(self._clipped_entries(rows), pool)[:, : self.count]


_APPLY = {
    HashFamily.LINES: HashFunctions._buckets_on_lines,
    HashFamily.HYPERPLANES: HashFunctions._sides_of_hyperplanes,
    HashFamily.GRID: HashFunctions._grid_cells,
    HashFamily.SAMPLING: HashFunctions._sampled_values,
    HashFamily.MINHASH: HashFunctions._min_hashes,
}
