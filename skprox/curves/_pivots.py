"""Curves as vectors: their distances to a few fitted curves."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.projection.embedding import Embedding
from .._engine.runtime.threads import Workers, chunks
from .._engine.storage.records import SavedAs
from ._curves import Curves
from ._space import CurveSpace

_N_PIVOTS, _N_AXES, _SAMPLE_SIZE = 96, 48, 2048
# Distances to all pivots mostly rise and fall together. Shrinking each axis by this power of its
# spread cuts the candidates needed to a third.
_WHITENING = 0.5


class Pivots(Embedding):
    _: dataclasses.KW_ONLY
    curves: Curves
    axes: NDArray[np.float64]  # (pivots, width)

    saved_as = SavedAs("pivots", curves="curves", axes="axes")

    @classmethod
    def drawn_from(cls, space: CurveSpace, rng: np.random.Generator, workers: Workers) -> "Pivots":
        shuffled = rng.permutation(len(space))
        curves = space.rows[shuffled[: min(_N_PIVOTS, len(space) // 4)]]
        raw = cls(space.metric, curves=curves, axes=np.eye(len(curves)))
        among_pivots = raw._distances(curves)
        ordinary = np.sort(among_pivots[(among_pivots > 0) & (among_pivots < np.inf)])
        raw = raw.replace(unit=float(ordinary[len(ordinary) // 2]) if len(ordinary) else 1.0)
        sample = raw.in_chunks(space.rows[shuffled[-_SAMPLE_SIZE:]], workers)
        sample = np.minimum(sample, 8)  # or an outlier would claim an axis
        _, spreads, axes = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)
        scales = np.maximum(spreads / (spreads[0] or 1), 1e-4) ** -_WHITENING
        return raw.replace(axes=(axes.T * scales)[:, :_N_AXES].copy())

    def width(self, n_columns: int) -> int:
        return self.axes.shape[1]

    def __call__(self, rows: Curves) -> NDArray[Any]:
        images = np.empty((len(rows), self.axes.shape[1]))
        for part in chunks(len(rows), 32):
            with np.errstate(over="ignore"):
                distances = np.minimum(self._distances(rows[part]) / self.unit, 1e12)
            # A matrix product would round differently from batch to batch.
            images[part] = (distances[:, :, None] * self.axes).sum(axis=1)
        return images

    def in_chunks(self, rows: Curves, workers: Workers) -> NDArray[Any]:
        parts = workers.split(len(rows), 2**20 // rows.longest**2 + 1, smallest=1)
        return np.vstack(workers.map(lambda part: self(rows[part]), parts, "embedding"))

    def _distances(self, rows: Curves) -> NDArray[np.float64]:
        owners, ids = np.indices((len(rows), len(self.curves))).reshape(2, -1)
        pivots = CurveSpace.of(self.curves, self.metric)
        return pivots.measure(rows, owners, ids).reshape(len(rows), -1)

    def check(self) -> None:
        CurveSpace.of(self.curves, self.metric).check()
        self.expect("axes", np.float64, len(self.curves), None)
