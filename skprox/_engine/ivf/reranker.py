"""The reranker: from each query's candidates to its answer, by true distance."""

import sys
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from ..._kernels import selection
from ..core.results import Neighbors
from ..core.space import Space
from ..runtime.memory import frozen
from ..storage.rows import Rows, take

WIDEST_COUNTED = 160  # candidates; beyond, sorting them is quicker than counting their places


class Reranker:
    """The last step of one search. It writes each query's answer to its row of ``result``."""

    needs_order: ClassVar[bool] = False  # whether candidates must come sorted by score
    fewest_queries: ClassVar[int] = 32  # that are worth a thread
    finds_nearest: ClassVar[bool] = True  # whether an answer is the nearest candidates, in order

    def __init__(self, space: Space, queries: Rows, result: Neighbors) -> None:
        self.space = space
        self.queries = queries
        self.result = result

    def most_queries(self, n_candidates: int) -> int:
        """The most queries to hand to ``rerank`` at once, if the scan's own limit is too high."""
        return sys.maxsize

    def leave_empty(self, owners: NDArray[np.int64]) -> None:
        """Give no answer to the queries at these positions."""
        self.result.distances[owners] = np.inf
        self.result.ids[owners] = -1

    def rerank(self, owners: NDArray[np.int64], candidates: NDArray[np.int32]) -> None:
        """Answer the queries at these positions, given a row of distinct ids or -1 for each.

        Several threads call it at once, with different queries.
        """
        raise NotImplementedError


class DistanceReranker(Reranker):
    """Measures every candidate and keeps the nearest. Places that none fills get inf and -1."""

    def rerank(self, owners: NDArray[np.int64], candidates: NDArray[np.int32]) -> None:
        width = candidates.shape[1]
        queries = self.queries
        places = owners
        if queries.dtype.kind != "f":  # kernels take floats, so convert just these queries
            queries = take(queries, owners)
            places = np.arange(len(owners), dtype=np.int64)
        distances = self.space.measure(queries, places.repeat(width), candidates.ravel())
        keep_nearest(candidates, distances.reshape(-1, width), owners, self.result)


def keep_nearest(
    candidates: NDArray[np.int32],
    distances: NDArray[np.float64],
    owners: NDArray[np.int64],
    result: Neighbors,
) -> None:
    """Write the nearest of each owner's measured candidates to its row of the result."""
    if candidates.shape[1] <= WIDEST_COUNTED:
        selection.keep_nearest(candidates, distances, frozen(owners), *result)
    else:
        result.put(owners, Neighbors.best_of(distances, candidates, k=result.ids.shape[1]))
