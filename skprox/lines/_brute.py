"""Exhaustive search among lines, by two matrix products.

For a line ``p + t u`` with ``|u| = 1``, let ``along = (q - p) . u``. The squared distance from a
query ``q`` is ``|q - p|^2 - along^2 + beyond^2``, where ``beyond`` is how far ``along`` lies
outside the range of ``t``. One product gives the first term for all pairs, as it does in a search
among points, and a second one gives ``along``. The differences cancel, so the result only rules
lines out, and the remaining ones are measured.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.space import Space
from .._engine.exact.bounds import Block, PairwiseBounds, ProductBounds
from .._engine.exact.brute import Brute
from .._engine.storage.records import SavedAs
from .._engine.storage.rows import Rows
from ._space import LineSpace

_FEW_QUERIES = 12  # for so many, measuring a line costs less than preparing it for the products
_ERROR_FACTOR = 3  # on the rounding error of one product, to cover the second and its square
_COST_FACTOR = 2.5  # of scanning a line, against scanning a point


class LineBounds(ProductBounds):
    """Lower bounds on ``distance^2 - |q|^2``, for all pairs of some queries and a block of lines.

    Coordinates are relative to the centre of the space, and each line is re-anchored where it is
    nearest to that, which keeps the terms small. ``self.queries`` holds the rows ``(-2 q, 1)``.
    """

    space: LineSpace

    def __init__(self, space: Space, queries: Rows, precise: bool) -> None:
        super().__init__(space, queries, precise)
        self.error *= _ERROR_FACTOR

    def scores(self, block: Block) -> NDArray[Any]:
        lines = self.space.anchored_near(block, self.space.centre)

        # Rows (p, |p|^2) give |q - p|^2 - |q|^2.
        table, squares = self._prepare(lines.points)
        table[:, -1] = squares * (1 - self.error)
        scores = self.queries @ table.T

        # Rows (-u / 2, -p . u), in the same memory, give (q - p) . u.
        table[:, -1] = -np.einsum("ij,ij->i", table[:, :-1], lines.units)
        np.multiply(lines.units, -0.5, out=table[:, :-1], casting="same_kind")
        along = self.queries @ table.T

        if self.space.extent != "line":
            with np.errstate(over="ignore"):
                lows = (lines.lows * self.unit).astype(self.dtype)
                highs = (lines.highs * self.unit).astype(self.dtype)
            beyond = np.clip(along, lows, highs)
            beyond -= along
            scores += np.square(beyond, out=beyond)
        scores -= np.square(along, out=along)
        return scores

    def _limit(self, squared_distances: NDArray[np.float64]) -> NDArray[np.float64]:
        """The highest score of a line within these distances, though re-anchoring has moved it."""
        # Twice, as both this line and the one that set the limit may have moved.
        margin = 2 * self.space.reanchoring_error * self.unit
        distances = np.sqrt(np.maximum(squared_distances, 0)) + margin
        return super()._limit(distances * distances)


class LineBrute(Brute):
    """The backend that scans all lines, exactly and in any dimension."""

    saved_as = SavedAs("line_brute")

    def bounds_to_try(self, space: Space, queries: Rows) -> Iterator[PairwiseBounds]:
        """Yield the ways to score the lines, the cheapest first: in float32, then in float64."""
        if space.compiled and len(queries) <= _FEW_QUERIES:
            yield PairwiseBounds(space, queries)
        else:
            yield LineBounds(space, queries, precise=False)
            yield LineBounds(space, queries, precise=True)

    def cost(self, space: Space, n_allowed: int) -> float:
        return _COST_FACTOR * super().cost(space, n_allowed)

    def check_against(self, space: Space) -> None:
        self.require(isinstance(space, LineSpace), "the rows are not lines")
