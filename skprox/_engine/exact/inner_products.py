"""Scores for exhaustive search by inner product."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.space import Space
from ..metrics.row_math import ScaledQueries, on_used_columns, safe_scale
from ..storage.rows import Rows
from .bounds import (
    BLURRED_ERRORS,
    BLURRED_SHARE,
    FLOAT32_HIGH,
    FLOAT32_LOW,
    FLOAT32_MAX_COLUMNS,
    Block,
    PairwiseBounds,
)

_EXTRA_ROUNDINGS = 16  # for the steps around a sum


class InnerProductBounds(PairwiseBounds):
    """The negated products themselves, by one matrix product, with each query at a safe scale.

    A query's magnitudes add up to 1. So no sum of its terms exceeds the largest value of any row,
    and one bound on the rounding error holds for all pairs. Rows of float32 are multiplied as they
    are, unless ``precise`` is set or the values need float64.
    """

    def __init__(self, space: Space, queries: Rows, precise: bool) -> None:
        self.space = space
        self.are_distances = False
        self.unit: Any = 1.0  # that rows are multiplied by
        if not FLOAT32_LOW < space.peak < FLOAT32_HIGH:
            self.unit = safe_scale(space.peak)
            precise = True

        n_terms = space.rows.shape[1]
        needs_float64 = precise or space.is_sparse or n_terms > FLOAT32_MAX_COLUMNS
        self.dtype: np.dtype[Any] = np.dtype(np.float64 if needs_float64 else np.float32)
        self.can_be_finer = not needs_float64
        self.scaled = ScaledQueries.of(queries, self.unit)
        self.queries = -self.scaled.weights.astype(self.dtype, copy=False)
        # The true distance is rounded too, which the whole ``eps`` for each term allows for.
        relative_error = float(np.finfo(self.dtype).eps) * (n_terms + _EXTRA_ROUNDINGS)
        self.errors = relative_error * (space.peak * self.unit) + self.scaled.underflows

    def scores(self, block: Block) -> NDArray[Any]:
        rows = self.space.rows[block].astype(self.dtype, copy=False)
        if self.unit != 1:
            rows = rows * self.unit
        if self.space.is_sparse:
            queries, rows = on_used_columns(self.queries, rows)
            return (queries @ rows.T).toarray()
        return self.queries @ rows.T

    def limit_for_score(self, scores: NDArray[Any]) -> NDArray[Any]:
        return scores + 2 * self.errors

    def limit_for_radius(self, radii: NDArray[np.float64]) -> NDArray[Any]:
        return self.scaled.in_units(radii) + self.errors

    def too_coarse_for(self, limits: NDArray[Any]) -> bool:
        is_blurred = BLURRED_ERRORS * self.errors > np.abs(limits)
        return self.can_be_finer and bool(np.mean(is_blurred) > BLURRED_SHARE)
