"""Pivot embedding: a curve becomes the vector of its distances to a few fitted curves.

Curves that are near each other tend to lie at similar distances from the pivots, so an index of
these vectors can propose candidates. DTW has no triangle inequality, and the vectors bound nothing:
recall rests on calibration.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.projection.embedding import Embedding
from .._engine.runtime.threads import Workers, chunks
from .._engine.storage.records import SavedAs
from ._curves import Curves
from ._space import CurveSpace

_MAX_PIVOTS = 96  # every query is warped against each of them
_MIN_CURVES_PER_PIVOT = 4
_MAX_AXES = 48
_SAMPLE_SIZE = 2048  # curves that the axes are fitted on

# Distances to all pivots mostly rise and fall together. Shrinking each axis by this power of its
# spread cuts the candidates needed to a third.
_WHITENING = 0.5
_MIN_RELATIVE_SPREAD = 1e-4  # so that whitening does not blow up an axis of mere rounding

# Caps on distances, in units of the median distance between pivots.
_MAX_SAMPLE_DISTANCE = 8  # or an outlier would claim an axis
_MAX_DISTANCE = 1e12  # keeps the vectors finite

_CURVES_AT_ONCE = 32  # each takes a temporary array of pivots times axes
_CELLS_PER_TASK = 2**20  # of cost matrices, for each pivot


class Pivots(Embedding):
    """Maps curves to their distances from the pivots, on partly whitened principal axes.

    Distances are divided by the inherited ``unit``, which is the median one between pivots.
    """

    _: dataclasses.KW_ONLY
    curves: Curves  # the pivots
    axes: NDArray[np.float64]  # (pivots, width)

    saved_as = SavedAs("pivots", curves="curves", axes="axes")

    @classmethod
    def drawn_from(cls, space: CurveSpace, rng: np.random.Generator, workers: Workers) -> "Pivots":
        """Pick pivots at random among the space's curves, and fit the axes on a sample of them."""
        shuffled = rng.permutation(len(space))
        n_pivots = min(_MAX_PIVOTS, len(space) // _MIN_CURVES_PER_PIVOT)
        pivots = space.rows[shuffled[:n_pivots]]
        unrotated = cls(space.metric, curves=pivots, axes=np.eye(n_pivots))
        unrotated = unrotated.replace(unit=_median_distance(unrotated._distances(pivots)))
        sample = unrotated.in_chunks(space.rows[shuffled[-_SAMPLE_SIZE:]], workers)
        return unrotated.replace(axes=_whitened_axes(sample))

    def width(self, n_columns: int) -> int:
        """The number of coordinates of a vector, whatever the dimension of the curves."""
        return self.axes.shape[1]

    def __call__(self, rows: Curves) -> NDArray[Any]:
        """The vectors of these curves. Each is the same, bit for bit, in any batch."""
        vectors = np.empty((len(rows), self.axes.shape[1]))
        for part in chunks(len(rows), _CURVES_AT_ONCE):
            with np.errstate(over="ignore"):
                distances = np.minimum(self._distances(rows[part]) / self.unit, _MAX_DISTANCE)
            # A matrix product would round differently from batch to batch.
            vectors[part] = (distances[:, :, None] * self.axes).sum(axis=1)
        return vectors

    def in_chunks(self, rows: Curves, workers: Workers) -> NDArray[Any]:
        """The vectors of many curves, computed on all the workers' threads."""
        curves_per_task = _CELLS_PER_TASK // rows.longest**2 + 1
        parts = workers.split(len(rows), curves_per_task, smallest=1)
        return np.vstack(workers.map(lambda part: self(rows[part]), parts, "embedding"))

    def _distances(self, rows: Curves) -> NDArray[np.float64]:
        """The distance from each curve to each pivot, with shape ``(curves, pivots)``."""
        owners, ids = np.indices((len(rows), len(self.curves))).reshape(2, -1)
        return self._space.measure(rows, owners, ids).reshape(len(rows), -1)

    @functools.cached_property
    def _space(self) -> CurveSpace:
        return CurveSpace.of(self.curves, self.metric)

    def check(self) -> None:
        self._space.check()
        self.expect("axes", np.float64, len(self.curves), None)


def _median_distance(distances: NDArray[np.float64]) -> float:
    """The upper median of the distances that are positive and finite, or 1 if there are none."""
    usable = np.sort(distances[(distances > 0) & (distances < np.inf)])
    return float(usable[len(usable) // 2]) if len(usable) else 1.0


def _whitened_axes(distances: NDArray[np.float64]) -> NDArray[np.float64]:
    """The leading principal axes of these rows of distances, as columns, scaled by whitening."""
    capped = np.minimum(distances, _MAX_SAMPLE_DISTANCE)
    _, spreads, axes = np.linalg.svd(capped - capped.mean(axis=0), full_matrices=False)
    widest = spreads[0] or 1
    scales = np.maximum(spreads / widest, _MIN_RELATIVE_SPREAD) ** -_WHITENING
    return (axes.T * scales)[:, :_MAX_AXES].copy()
