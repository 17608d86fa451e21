"""Dense vectors whose Euclidean distances roughly follow another metric's.

They let the IVF index propose candidates for any rows. They bound nothing: recall rests on
calibration, and exact search does without them. The embedding follows from what the metric sees:

==================================== ==========================================================
Dense numbers, and bits              The rows themselves.
Dense sets                           Their indicator vectors, compared by angle.
Sparse rows, and dense categories    A Gaussian sketch; by angle for directions and for sets.
==================================== ==========================================================
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.hashing import POOL_SIZE
from ..._kernels.simd.isa import LANES
from ..core.space import Space
from ..lsh.sketches import SEED_LIMIT, entries, random_sums, stable_pool
from ..metrics.definition import RowsAre
from ..metrics.metric import COSINE, EUCLIDEAN, Metric
from ..storage.records import Record, SavedAs
from ..storage.rows import Rows

_SKETCH_WIDTH = 384  # columns, which the projection then reduces like any others
_UNIT_SAMPLE = 10_000  # stored values whose median magnitude is the unit


class Embedding(Record):
    """A map from a metric's rows to dense vectors: a random sketch if it has a pool."""

    metric: Metric
    unit: float = 1.0  # a typical magnitude, which numbers are divided by to suit float32
    seed: int = 0  # of the columns' keys
    pool: NDArray[np.float32] | None = None  # the sketch's random numbers

    saved_as = SavedAs("embedding", metric="metric", unit="unit", seed="seed", pool="pool")

    @classmethod
    def for_space(cls, space: Space, rng: np.random.Generator) -> "Embedding | None":
        """The embedding that suits a space, or None if its rows are Euclidean vectors already."""
        metric = space.metric
        are_categories = metric.definition.rows_are is RowsAre.CATEGORIES
        needs_sketch = space.is_sparse or (are_categories and space.rows.dtype != bool)
        if not needs_sketch:
            return None if metric.is_euclidean or metric.is_product else cls(metric)
        unit = _typical_magnitude(space.rows.table) if space.is_sparse else 1.0
        seed = int(rng.integers(SEED_LIMIT))
        return cls(metric, unit=unit, seed=seed, pool=stable_pool(2, _SKETCH_WIDTH, rng))

    @property
    def embedded_metric(self) -> Metric:
        """The metric under which embedded rows are compared. A sketch keeps inner products too."""
        if self.metric.is_product:
            return self.metric
        return COSINE if self._is_by_angle else EUCLIDEAN

    @property
    def _is_by_angle(self) -> bool:
        return self.metric.is_angular or self.metric.compares_sets

    @property
    def stretch(self) -> float:
        """By how much a sketch of numbers lengthens a row, on average."""
        return math.sqrt(self.width(0)) / self.unit

    def width(self, n_columns: int) -> int:
        """The number of columns that rows of this width have once they are embedded."""
        return n_columns if self.pool is None else len(self.pool) - POOL_SIZE

    def __call__(self, rows: Rows) -> NDArray[Any]:
        """Embed rows or queries."""
        metric = self.metric
        if self.pool is None:
            # The map of sets gives sparse rows, and the projection takes dense ones.
            return rows != 0 if metric.compares_sets else metric.map_rows(rows)
        rows = metric.map_rows(rows)
        are_categories = metric.definition.rows_are is RowsAre.CATEGORIES
        if not (self._is_by_angle or are_categories):
            with np.errstate(over="ignore"):
                rows = rows.astype(np.float64) / self.unit
        return random_sums(entries(rows, self.seed, by_value=are_categories), self.pool)

    def check(self) -> None:
        if self.pool is not None:
            self.expect("pool", np.float32, None)
            is_whole = len(self.pool) > POOL_SIZE and len(self.pool) % LANES == 0
            self.require(is_whole, "the pool is cut")


def _typical_magnitude(rows: Rows) -> float:
    """The median magnitude of the first stored values of sparse rows that are not zero, or 1."""
    magnitudes = np.abs(rows.data[:_UNIT_SAMPLE])
    return float(np.median(magnitudes[magnitudes > 0])) if magnitudes.any() else 1.0
