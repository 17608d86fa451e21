"""Scores for exhaustive search under ``nan_euclidean``, as ``bounds`` describes them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.space import Space
from ..metrics.metric import peak
from ..storage.rows import Rows
from .bounds import Block, PairwiseBounds


class MissingValueBounds(PairwiseBounds):
    """Squared distances over the columns that both rows have, by products, less their worst error.

    Products cancel where values are large beside their gaps. Centring the columns makes that rare,
    and the error term makes it harmless.
    """

    def __init__(self, space: Space, queries: Rows) -> None:
        self.space = space
        self.are_distances = False
        self.width = space.row_size
        largest = max(space.peak, peak(queries))
        self.unit = np.ldexp(1.0, -max(np.frexp(largest)[1], -1000))
        self.origin = np.nan_to_num(space.centre.astype(np.float64)) * self.unit
        self.error = float(np.finfo(np.float64).eps) * (3 * self.width + 16)
        self.underflow = float(np.finfo(np.float64).tiny) * (self.width + 16) ** 2
        values, self.present = self._prepare(queries)
        self.squares = np.square(values).sum(axis=1)
        kept = 1 - self.error
        self.terms = np.hstack([kept * np.square(values), kept * self.present, -2 * values])

    def _prepare(self, rows: Rows) -> tuple[NDArray[Any], NDArray[Any]]:
        """Centred values with zeros for the missing ones, and ones for the others."""
        is_missing = self.space.metric.is_missing(rows)
        values = np.where(is_missing, 0, rows.astype(np.float64) * self.unit - self.origin)
        return values, 1.0 - is_missing

    def scores(self, block: Block) -> NDArray[Any]:
        values, present = self._prepare(self.space.rows[block])
        sums = self.terms @ np.hstack([present, np.square(values), values]).T
        n_shared = self.present @ present.T
        scores = np.full(sums.shape, np.inf)
        return np.divide(sums, n_shared, out=scores, where=n_shared > 0)

    def limit_for_score(self, scores: NDArray[Any]) -> NDArray[Any]:
        # As in ``ProductBounds``. Dividing by the shared columns only shrinks the error.
        most = scores + 5 * self.error * self.squares + self.underflow
        return most / (1 - 5 * self.error) + self.underflow

    def limit_for_radius(self, radii: NDArray[np.float64]) -> NDArray[Any]:
        with np.errstate(over="ignore"):
            squares = (self.space.metric.as_length(radii) * self.unit) ** 2
            return squares / self.width * (1 + 1e-9) + self.underflow
