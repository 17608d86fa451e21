"""Search in distances that the user has computed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..core.backend import Request
from ..core.results import Neighbors, Pairs
from ..core.space import Space
from ..storage.records import SavedAs
from ..storage.rows import Rows
from .brute import Brute


class Precomputed(Brute):
    """A query is a row of distances to the fitted rows.

    Dense queries are their own scores. In sparse ones, only stored entries are neighbours.
    """

    saved_as = SavedAs("precomputed")

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        if not sparse.issparse(queries):
            return super().nearest(space, queries, k, request)
        n_queries = queries.shape[0]
        pairs = self.within(space, queries, np.full(n_queries, np.inf), request)
        fewest = np.diff(pairs.bounds(n_queries)).min()
        if fewest < k and not request.allows_fewer:
            raise ValueError(
                f"{k} neighbors per samples are required, but some samples have only {fewest} "
                "neighbors in precomputed graph matrix. Decrease number of neighbors used or "
                "recompute the graph with more neighbors."
            )
        return pairs.nearest(n_queries, k)

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        if not sparse.issparse(queries):
            return super().within(space, queries, radii, request)
        owners = np.repeat(np.arange(queries.shape[0]), np.diff(queries.indptr))
        pairs = Pairs(owners, queries.indices.astype(np.int64), queries.data.astype(np.float64))
        allowed = request.allowed(space)
        if allowed is not None:
            pairs = pairs.take(allowed[pairs.ids])
        return pairs.within(radii).by_id()
