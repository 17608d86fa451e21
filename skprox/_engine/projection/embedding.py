"""Dense vectors whose Euclidean distances roughly follow another metric's.

They let the byte scan propose candidates for any rows. They bound nothing: recall rests on
calibration, and exact search does without them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.hashing import POOL_SIZE
from ..._kernels.simd.isa import LANES
from ..core.space import Space
from ..lsh.families import entries, random_sums, stable_pool
from ..metrics.metric import Metric, members, unit_vectors
from ..storage.records import Record, SavedAs
from ..storage.rows import Rows

_SKETCH_WIDTH = 384


class Embedding(Record):
    """Numbers and bits stand for themselves. Sparse rows and categories are sketched at random."""

    metric: Metric
    unit: float = 1.0
    seed: int = 0
    pool: NDArray[np.float32] | None = None

    saved_as = SavedAs("embedding", metric="metric", unit="unit", seed="seed", pool="pool")

    @classmethod
    def for_space(cls, space: Space, rng: np.random.Generator) -> "Embedding | None":
        """None where rows need none."""
        metric = space.metric
        if not space.is_sparse and not (metric.name == "hamming" and space.rows.dtype != bool):
            return None if metric.is_euclidean else cls(metric)
        values = np.abs(space.rows.table.data[:10_000]) if space.is_sparse else np.ones(1)
        unit = float(np.median(values[values > 0])) if values.any() else 1.0
        return cls(metric, unit, int(rng.integers(2**62)), stable_pool(2, _SKETCH_WIDTH, rng))

    @property
    def image_metric(self) -> Metric:
        return Metric("cosine" if self.metric.name in ("cosine", "jaccard") else "euclidean")

    def width(self, n_columns: int) -> int:
        return n_columns if self.pool is None else len(self.pool) - POOL_SIZE

    def __call__(self, rows: Rows) -> NDArray[Any]:
        name = self.metric.name
        if self.pool is None:
            return rows != 0 if name == "jaccard" else rows
        if name in ("jaccard", "cosine"):
            rows = members(rows) if name == "jaccard" else unit_vectors(rows, self.metric)
        elif name != "hamming":
            with np.errstate(over="ignore"):
                rows = rows.astype(np.float64) / self.unit
        return random_sums(*entries(rows, self.seed, by_value=name == "hamming"), self.pool)

    def check(self) -> None:
        if self.pool is not None:
            self.expect("pool", np.float32, None)
            self.require(
                len(self.pool) > POOL_SIZE and not len(self.pool) % LANES, "the pool is cut"
            )
