"""Scores for all pairs of some queries and a block of rows, for exhaustive search.

A score never exceeds what the pair's true distance stands for, and errs by a known amount. So
scores can rule rows out with certainty, and only the rest need measuring.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise_distances

from ..core.space import Space
from ..metrics.metric import (
    BOOLEAN,
    CHORD_ROUNDING,
    Metric,
    members,
    on_unit_sphere,
    on_used_columns,
    peak,
    squared_lengths,
    unit_vectors,
)
from ..storage.rows import Rows

Block = slice | NDArray[np.int64]

# These give NaN only for 0 / 0, between two rows of zeros.
_RATIOS = "braycurtis", "dice", "sokalsneath"
_SAFE_IN_PRODUCTS = 1e100  # values whose quadratic form cannot overflow


def true_distances(space: Space, queries: Rows, block: Block) -> NDArray[np.float64]:
    """The table of distances from queries to a block of rows."""
    if not (space.compiled or space.metric.has_formula):
        return PairwiseBounds(space, queries).scores(block)
    ids = np.arange(block.start, block.stop) if isinstance(block, slice) else block
    owners = np.arange(queries.shape[0])
    pairs = owners.repeat(len(ids)), np.tile(ids.astype(np.int32), len(owners))
    return space.measure(queries, *pairs).reshape(len(owners), -1)


class PairwiseBounds:
    """For any metric: the distances themselves, from our kernels, SciPy or scikit-learn."""

    def __init__(self, space: Space, queries: Rows) -> None:
        self.space, self.queries = space, queries
        self.are_distances = space.compiled or not space.metric.has_formula
        self.tolerance = 1.0 if self.are_distances else 1 + 1e-9
        self.underflow = 0.0  # a score may be too low by this much

    def scores(self, block: Block) -> NDArray[Any]:
        metric = self.space.metric
        if metric.name == "precomputed":
            return self.queries[:, block].astype(np.float64)
        if self.space.compiled:
            return true_distances(self.space, self.queries, block)
        queries, rows = self.queries, self.space.rows[block]
        if self.space.is_sparse and metric.name == "jaccard":
            return _sparse_jaccard(*on_used_columns(members(queries), members(rows)))
        if self.space.is_sparse and not callable(metric.name):
            queries, rows = on_used_columns(queries, rows)
        queries, rows = (x if x.dtype == bool else x.astype(np.float64) for x in (queries, rows))
        if metric.has_formula and metric.name == "minkowski":
            return self._safe_minkowski(queries, rows)
        with metric.call_lock:
            return _library_distances(queries, rows, metric)

    def _safe_minkowski(self, queries: Rows, rows: Rows) -> NDArray[np.float64]:
        unit = max(peak(queries), peak(rows)) or 1.0  # high powers overflow readily
        unit = float(np.ldexp(1.0, np.frexp(unit)[1]))
        power = self.space.metric.power or 2.0
        self.underflow = max(self.underflow, unit * (1e-290 * rows.shape[1]) ** (1 / power))
        return unit * cdist(queries / unit, rows / unit, "minkowski", p=power)

    def limit_for_score(self, scores: NDArray[Any]) -> NDArray[Any]:
        """The highest score of a row that may be as near as one with this score."""
        return scores * self.tolerance + self.underflow

    def limit_for_radius(self, radii: NDArray[np.float64]) -> NDArray[Any]:
        """The highest score of a row that may lie within this radius."""
        return radii * self.tolerance

    def too_coarse_for(self, limits: NDArray[Any]) -> bool:
        """Whether rounding would let so many rows through that float64 is quicker."""
        return False


def _library_distances(queries: Rows, rows: Rows, metric: Metric) -> NDArray[np.float64]:
    """The table of distances, without NaN."""
    name = metric.name
    if callable(name) or sparse.issparse(rows) or name == "euclidean":
        table = pairwise_distances(queries, rows, metric=name, **metric.params)
        return np.where(np.isnan(table), np.inf, table)
    if name in BOOLEAN:
        queries, rows = queries != 0, rows != 0
    table = cdist(queries, rows, "cityblock" if name == "manhattan" else name, **metric.params)
    # Under a singular form, a square of zero may round to a negative number.
    is_rounding = name == "mahalanobis" and max(peak(queries), peak(rows)) < _SAFE_IN_PRODUCTS
    table[np.isnan(table)] = 0 if is_rounding or name in _RATIOS else np.inf
    return table


class ChordBounds(PairwiseBounds):
    """For haversine distance: the chords between points on the unit sphere."""

    def __init__(self, space: Space, queries: Rows) -> None:
        super().__init__(space, on_unit_sphere(queries))
        self.underflow = 2 * CHORD_ROUNDING

    def scores(self, block: Block) -> NDArray[Any]:
        return cdist(self.queries, on_unit_sphere(self.space.rows[block]))

    def limit_for_radius(self, radii: NDArray[np.float64]) -> NDArray[Any]:
        return self.space.metric.as_length(radii) * self.tolerance


def _sparse_jaccard(queries: Rows, rows: Rows) -> NDArray[np.float64]:
    shared = (queries @ rows.T).toarray()
    either = np.diff(queries.indptr)[:, None] + np.diff(rows.indptr) - shared.astype(np.float64)
    return (either - shared) / np.maximum(either, 1)


class ProductBounds(PairwiseBounds):
    """For the Euclidean family: ``|x|^2 - 2 q.x`` by one matrix product, less its worst error."""

    def __init__(self, space: Space, queries: Rows, precise: bool) -> None:
        self.space, self.are_distances, self.unit = space, False, 1.0
        self.origin: NDArray[Any] | None = None
        if not space.metric.is_angular:
            largest = max(space.peak, peak(queries))
            if not 1e-10 < largest < 1e10:
                self.unit, precise = np.ldexp(1.0, -max(np.frexp(largest)[1], -1000)), True
            if not space.is_sparse:
                self.origin = space.centre
        n_terms = space.rows.shape[1]
        self.dtype = np.dtype("f8" if precise or space.is_sparse or n_terms > 10**5 else "f4")
        self.error = float(np.finfo(self.dtype).eps) * (1.5 * n_terms + 16)
        self.underflow = float(np.finfo(self.dtype).tiny) * (n_terms + 16)
        self.queries, squares = self._prepare(queries)
        self.squares = squares.astype(np.float64)
        if not space.is_sparse:
            self.queries[:, -1] = -0.5
        self.queries *= -2

    def _prepare(self, rows: Rows) -> tuple[Rows, NDArray[Any]]:
        """Rows made safe to multiply, dense ones with a spare column; and their squared lengths."""
        metric = self.space.metric
        if metric.is_angular:
            rows = unit_vectors(rows, metric)
        elif self.unit != 1 or self.space.is_sparse:
            rows = rows.astype(np.float64) * self.unit
        if self.space.is_sparse:
            table = values = rows
        else:
            table = np.empty((rows.shape[0], rows.shape[1] + 1), self.dtype)
            values = table[:, :-1]
            if self.origin is None:
                values[...] = rows
            else:
                origin = self.origin if self.unit == 1 else self.origin * np.float64(self.unit)
                exact = np.result_type(rows, origin, self.dtype)
                np.subtract(rows, origin, out=values, dtype=exact, casting="same_kind")
        # A row with no direction is at distance 1 from all, as if it were orthogonal to them.
        return table, np.ones(rows.shape[0]) if metric.is_angular else squared_lengths(values)

    def scores(self, block: Block) -> NDArray[Any]:
        table, squares = self._prepare(self.space.rows[block])
        if sparse.issparse(table):
            queries, table = on_used_columns(self.queries, table)
            return (queries @ table.T).toarray() + squares * (1 - self.error)
        table[:, -1] = squares * (1 - self.error)
        return self.queries @ table.T

    def _limit(self, squared_distances: NDArray[np.float64]) -> NDArray[np.float64]:
        return squared_distances - (1 - self.error) * self.squares + self.underflow

    def limit_for_score(self, scores: NDArray[Any]) -> NDArray[Any]:
        # A score is too low by at most 2 e (|q|^2 + |x|^2), and |x|^2 <= 2 |q|^2 + 2 distance^2.
        most = scores + (1 + 5 * self.error) * self.squares + self.underflow
        return self._limit(most / (1 - 4 * self.error))

    def limit_for_radius(self, radii: NDArray[np.float64]) -> NDArray[Any]:
        with np.errstate(over="ignore"):
            return self._limit((self.space.metric.as_length(radii) * self.unit) ** 2 * (1 + 1e-9))

    def too_coarse_for(self, limits: NDArray[Any]) -> bool:
        blurred = 40 * self.error * self.squares > limits + self.squares
        return self.dtype == np.float32 and bool(np.mean(blurred) > 0.25)
