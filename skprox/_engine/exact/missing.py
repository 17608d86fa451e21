"""Scores for exhaustive search in rows with missing values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.space import Space
from ..metrics.formulas import is_missing
from ..metrics.row_math import peak, safe_scale
from ..storage.rows import Rows
from .bounds import ROUNDING_MARGIN, Block, PairwiseBounds


class MissingValueBounds(PairwiseBounds):
    """The mean squared difference over the columns that both rows have, less its worst error.

    With zeros for missing values and ``m`` for the mask of present ones, the sum of squares is
    ``q^2 . m_x + m_q . x^2 - 2 q . x``, which is one matrix product. Its terms cancel where values
    are large beside their differences. Centring the columns makes that rare, and the error term
    makes it harmless.
    """

    def __init__(self, space: Space, queries: Rows) -> None:
        self.space = space
        self.are_distances = False
        self.width = space.row_size
        self.unit = safe_scale(max(space.peak, peak(queries)))
        self.origin = np.nan_to_num(space.centre.astype(np.float64)) * self.unit
        precision = np.finfo(np.float64)
        # A score's rounding error, as a share of the squares: the product has three terms a column.
        self.error = float(precision.eps) * (3 * self.width + 16)
        self.underflow = float(precision.tiny) * (self.width + 16) ** 2

        values, self.present = self._prepare(queries)
        squares = np.square(values)
        self.squares = squares.sum(axis=1)
        kept = 1 - self.error
        self.terms = np.hstack([kept * squares, kept * self.present, -2 * values])

    def _prepare(self, rows: Rows) -> tuple[NDArray[Any], NDArray[Any]]:
        """Centred values with zeros for the missing ones; and a mask, as floats, of the others."""
        is_absent = is_missing(rows, self.space.metric.params)
        values = np.where(is_absent, 0, rows.astype(np.float64) * self.unit - self.origin)
        return values, (~is_absent).astype(np.float64)

    def scores(self, block: Block) -> NDArray[Any]:
        values, present = self._prepare(self.space.rows[block])
        sums = self.terms @ np.hstack([present, np.square(values), values]).T
        n_shared = self.present @ present.T
        scores = np.full(sums.shape, np.inf)
        return np.divide(sums, n_shared, out=scores, where=n_shared > 0)

    def limit_for_score(self, scores: NDArray[Any]) -> NDArray[Any]:
        # A sum is too low by at most 2 e (|q|^2 + |x|^2), and |x|^2 <= 2 |q|^2 + 2 distance^2.
        # Dividing by the number of shared columns only shrinks that error.
        most = scores + 5 * self.error * self.squares + self.underflow
        return most / (1 - 5 * self.error) + self.underflow

    def limit_for_radius(self, radii: NDArray[np.float64]) -> NDArray[Any]:
        with np.errstate(over="ignore"):
            squares = (self.space.metric.as_length(radii) * self.unit) ** 2
            return squares / self.width * ROUNDING_MARGIN + self.underflow
