"""Scores for all pairs of some queries and a block of rows, for exhaustive search.

A score grows with the pair's true distance, and errs by at most a known amount. So scores can rule
rows out with certainty, and only the rest need measuring.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise_distances

from ..core.space import Space
from ..metrics.definition import PostingForm
from ..metrics.formulas import CHORD_ROUNDING
from ..metrics.metric import Metric
from ..metrics.row_math import on_used_columns, peak, safe_scale, squared_lengths
from ..storage.rows import Rows

Block = slice | NDArray[np.int64]  # positions of rows

ROUNDING_MARGIN = 1 + 1e-9  # by which two float64 computations of one distance may differ
_SAFE_IN_FORMS = 1e100  # values whose quadratic form cannot overflow
_LOST_POWER = 1e-290  # a power below this may underflow

# Float32 products serve values of these magnitudes, in rows of up to so many columns.
FLOAT32_LOW = 1e-10
FLOAT32_HIGH = 1e10
FLOAT32_MAX_COLUMNS = 10**5
# Float64 is quicker once, for this share of the queries, the limit is within so many errors of 0.
BLURRED_SHARE = 0.25
BLURRED_ERRORS = 40


def true_distances(space: Space, queries: Rows, block: Block) -> NDArray[np.float64]:
    """The distances from queries to a block of rows, of shape (queries, rows)."""
    if not (space.compiled or space.metric.has_formula):
        return PairwiseBounds(space, queries).scores(block)
    ids = np.arange(block.start, block.stop) if isinstance(block, slice) else block
    n_queries = queries.shape[0]
    owners = np.arange(n_queries).repeat(len(ids))
    all_ids = np.tile(ids.astype(np.int32), n_queries)
    return space.measure(queries, owners, all_ids).reshape(n_queries, -1)


class PairwiseBounds:
    """Scores for any metric: its distances, from our own code, SciPy or scikit-learn.

    It is also the interface of the quicker scores that some metrics have.
    """

    can_be_finer = False  # whether slower scores exist that err less

    def __init__(self, space: Space, queries: Rows) -> None:
        self.space = space
        self.queries = queries
        metric = space.metric
        has_only_formula = metric.has_formula and metric.definition.scipy_name is None
        self._is_measured_by_us = space.compiled or has_only_formula
        # Whether scores are final. Where we have a formula, SciPy's rounding is not the last word.
        self.are_distances = self._is_measured_by_us or not metric.has_formula
        self.tolerance = 1.0 if self.are_distances else ROUNDING_MARGIN
        self.underflow = 0.0  # a score may be too low by this much

    def scores(self, block: Block) -> NDArray[Any]:
        """The scores against a block of rows, of shape (queries, rows)."""
        space = self.space
        metric = space.metric
        definition = metric.definition
        if metric.is_precomputed:
            return self.queries[:, block].astype(np.float64)
        if self._is_measured_by_us:
            return true_distances(space, self.queries, block)

        queries = self.queries
        rows = space.rows[block]
        if space.is_sparse and definition.postings is PostingForm.SETS:
            return _sparse_jaccard(metric.map_queries(queries), metric.map_rows(rows))
        if space.is_sparse and not definition.is_function:  # which must see every column
            queries, rows = on_used_columns(queries, rows)
        queries = _for_libraries(queries)
        rows = _for_libraries(rows)
        if definition.raises_powers and metric.power is not None:
            return self._scaled_minkowski(queries, rows, metric.power)
        with metric.call_lock:
            return _library_distances(queries, rows, metric)

    def _scaled_minkowski(self, queries: Rows, rows: Rows, power: float) -> NDArray[np.float64]:
        """SciPy's Minkowski distances, on values scaled below 1 so that no power overflows."""
        largest = max(peak(queries), peak(rows)) or 1.0
        unit = float(np.ldexp(1.0, np.frexp(largest)[1]))
        self.underflow = max(self.underflow, unit * (_LOST_POWER * rows.shape[1]) ** (1 / power))
        return unit * cdist(queries / unit, rows / unit, "minkowski", p=power)

    def limit_for_score(self, scores: NDArray[Any]) -> NDArray[Any]:
        """For each query, the highest score of a row that may be as near as one with this score."""
        return scores * self.tolerance + self.underflow

    def limit_for_radius(self, radii: NDArray[np.float64]) -> NDArray[Any]:
        """For each query, the highest score of a row that may lie within this radius."""
        return radii * self.tolerance

    def too_coarse_for(self, limits: NDArray[Any]) -> bool:
        """Whether rounding would let so many rows through that finer scores are quicker."""
        return False


def _for_libraries(rows: Rows) -> Rows:
    return rows if rows.dtype == bool else rows.astype(np.float64)


def _library_distances(queries: Rows, rows: Rows, metric: Metric) -> NDArray[np.float64]:
    """All distances from SciPy, or from scikit-learn where SciPy has none. None is NaN."""
    definition = metric.definition
    if definition.scipy_name is None or sparse.issparse(rows):
        table = pairwise_distances(queries, rows, metric=metric.name, **metric.params)
        return np.where(np.isnan(table), np.inf, table)
    if metric.compares_sets:
        queries = queries != 0
        rows = rows != 0
    table = cdist(queries, rows, definition.scipy_name, **metric.params)
    # Under a singular form, a square of zero may round to a negative number, whose root is NaN.
    is_rounding = definition.is_quadratic_form and max(peak(queries), peak(rows)) < _SAFE_IN_FORMS
    table[np.isnan(table)] = 0 if is_rounding or definition.is_ratio else np.inf
    return table


def _sparse_jaccard(queries: Rows, rows: Rows) -> NDArray[np.float64]:
    """All Jaccard distances between sparse indicator vectors."""
    queries, rows = on_used_columns(queries, rows)
    n_shared = (queries @ rows.T).toarray()
    n_members = np.diff(queries.indptr)[:, None] + np.diff(rows.indptr)
    n_in_either = n_members - n_shared.astype(np.float64)
    return (n_in_either - n_shared) / np.maximum(n_in_either, 1)


class ChordBounds(PairwiseBounds):
    """Scores for arcs on a sphere: the chords between the points that the metric maps rows to."""

    def __init__(self, space: Space, queries: Rows) -> None:
        self.space = space
        self.queries = space.metric.map_queries(queries)
        self.are_distances = False
        self.tolerance = ROUNDING_MARGIN
        self.underflow = 2 * CHORD_ROUNDING

    def scores(self, block: Block) -> NDArray[Any]:
        return cdist(self.queries, self.space.metric.map_rows(self.space.rows[block]))

    def limit_for_radius(self, radii: NDArray[np.float64]) -> NDArray[Any]:
        return self.space.metric.as_length(radii) * self.tolerance


class ProductBounds(PairwiseBounds):
    """Scores for the Euclidean family: ``|x|^2 - 2 q.x`` by a matrix product, less its worst error.

    Dense rows get one more column, which holds ``|x|^2`` and meets a 1 in each query, so that the
    product is the whole score. They are centred first, as the error grows with their norms.
    Products are in float32 unless ``precise`` is set or the values need float64.
    """

    def __init__(self, space: Space, queries: Rows, precise: bool) -> None:
        self.space = space
        self.are_distances = False
        self.unit: Any = 1.0  # that values are multiplied by
        self.origin: NDArray[Any] | None = None
        if not space.metric.is_angular:
            largest = max(space.peak, peak(queries))
            if not FLOAT32_LOW < largest < FLOAT32_HIGH:
                self.unit = safe_scale(largest)
                precise = True
            if not space.is_sparse:
                self.origin = space.centre

        n_terms = space.rows.shape[1]
        needs_float64 = precise or space.is_sparse or n_terms > FLOAT32_MAX_COLUMNS
        self.dtype: np.dtype[Any] = np.dtype(np.float64 if needs_float64 else np.float32)
        self.can_be_finer = not needs_float64
        precision = np.finfo(self.dtype)
        # A score's rounding error, as a share of |q|^2 + |x|^2: that of its sums, and of a few
        # steps around them.
        self.error = float(precision.eps) * (1.5 * n_terms + 16)
        self.underflow = float(precision.tiny) * (n_terms + 16)

        self.queries, squares = self._prepare(queries, are_queries=True)
        self.squares = squares.astype(np.float64)
        if not space.is_sparse:
            self.queries[:, -1] = -0.5  # which the next line makes 1
        self.queries *= -2

    def _prepare(self, rows: Rows, are_queries: bool = False) -> tuple[Rows, NDArray[Any]]:
        """Rows made safe to multiply, dense ones with a spare column; and their squared norms."""
        metric = self.space.metric
        is_sparse = self.space.is_sparse
        if metric.is_angular:
            rows = metric.map_queries(rows) if are_queries else metric.map_rows(rows)
        elif self.unit != 1 or is_sparse:
            rows = rows.astype(np.float64) * self.unit
        table = rows if is_sparse else self._centred_with_spare_column(rows)
        if metric.is_angular:
            # A row with no direction is at distance 1 from all, as if it were orthogonal to them.
            return table, np.ones(rows.shape[0])
        return table, squared_lengths(table if is_sparse else table[:, :-1])

    def _centred_with_spare_column(self, rows: NDArray[Any]) -> NDArray[Any]:
        table = np.empty((rows.shape[0], rows.shape[1] + 1), self.dtype)
        if self.origin is None:
            table[:, :-1] = rows
            return table
        origin = self.origin if self.unit == 1 else self.origin * np.float64(self.unit)
        widest = np.result_type(rows, origin, self.dtype)  # so that only the difference is rounded
        np.subtract(rows, origin, out=table[:, :-1], dtype=widest, casting="same_kind")
        return table

    def scores(self, block: Block) -> NDArray[Any]:
        table, squares = self._prepare(self.space.rows[block])
        least_squares = squares * (1 - self.error)
        if self.space.is_sparse:
            queries, table = on_used_columns(self.queries, table)
            return (queries @ table.T).toarray() + least_squares
        table[:, -1] = least_squares
        return self.queries @ table.T

    def _limit(self, squared_distances: NDArray[np.float64]) -> NDArray[np.float64]:
        """For each query, the highest score of a row at this squared distance."""
        return squared_distances - (1 - self.error) * self.squares + self.underflow

    def limit_for_score(self, scores: NDArray[Any]) -> NDArray[Any]:
        # A score is too low by at most 2 e (|q|^2 + |x|^2), and |x|^2 <= 2 |q|^2 + 2 distance^2.
        most = scores + (1 + 5 * self.error) * self.squares + self.underflow
        return self._limit(most / (1 - 4 * self.error))

    def limit_for_radius(self, radii: NDArray[np.float64]) -> NDArray[Any]:
        with np.errstate(over="ignore"):
            lengths = self.space.metric.as_length(radii) * self.unit
            return self._limit(lengths**2 * ROUNDING_MARGIN)

    def too_coarse_for(self, limits: NDArray[Any]) -> bool:
        is_blurred = BLURRED_ERRORS * self.error * self.squares > limits + self.squares
        return self.can_be_finer and bool(np.mean(is_blurred) > BLURRED_SHARE)
