"""Exhaustive search among lines, by two matrix products."""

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


class LineBounds(ProductBounds):
    """The score of each line's point nearest to the centre, less what sliding from there saves."""

    space: LineSpace

    def __init__(self, space: Any, queries: Rows, precise: bool) -> None:
        super().__init__(space, queries, precise)
        self.error *= 3  # for the second product

    def scores(self, block: Block) -> NDArray[Any]:
        points, units, lows, highs = self.space.anchored_near(block, self.space.centre)
        table, squares = self._prepare(points)
        table[:, -1] = squares * (1 - self.error)
        scores = self.queries @ table.T
        table[:, -1] = -np.einsum("ij,ij->i", table[:, :-1], units)
        np.multiply(units, -0.5, out=table[:, :-1], casting="same_kind")  # queries hold -2 q
        along = self.queries @ table.T
        if self.space.extent != "line":
            with np.errstate(over="ignore"):
                ends = [(end * self.unit).astype(self.dtype) for end in (lows, highs)]
            beyond = np.clip(along, *ends)
            beyond -= along
            scores += np.square(beyond, out=beyond)
        scores -= np.square(along, out=along)
        return scores

    def _limit(self, squared_distances: NDArray[np.float64]) -> NDArray[np.float64]:
        lengths = np.sqrt(np.maximum(squared_distances, 0)) + 2 * self.space.blur * self.unit
        return super()._limit(lengths * lengths)


class LineBrute(Brute):
    saved_as = SavedAs("line_brute")

    def ever_finer_bounds(self, space: Space, queries: Rows) -> Iterator[PairwiseBounds]:
        if space.compiled and len(queries) <= _FEW_QUERIES:
            yield PairwiseBounds(space, queries)
        else:
            yield LineBounds(space, queries, precise=False)
            yield LineBounds(space, queries, precise=True)

    def cost(self, space: Space, n_allowed: int) -> float:
        return 2.5 * super().cost(space, n_allowed)

    def check_against(self, space: Space) -> None:
        self.require(isinstance(space, LineSpace), "the rows are no lines")
