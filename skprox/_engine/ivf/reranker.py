"""The reranker: from each query's candidates to its answer, by true distance."""

import sys
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..._kernels import answers
from ..._kernels.answers import MOST_COUNTED
from ..._kernels.simd.isa import LANES
from ..core.results import Neighbors, runs
from ..core.space import Space
from ..runtime.memory import frozen
from ..storage.rows import Rows, take
from .kernels.steps import Candidates
from .search import of_similar_size

_MOST_PADDING = 1.3  # of a table of candidates: empty places delay the prefetching of the next rows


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

    def rerank(self, owners: NDArray[np.int64], candidates: Candidates) -> None:
        """Answer the queries at these positions. Several threads call it, with different ones."""
        for some in of_similar_size(np.diff(candidates.bounds) + 1, _MOST_PADDING):
            table = _as_table(candidates.ids, candidates.bounds, some, padding=-1)
            self.rerank_table(owners[some], table)

    def rerank_table(self, owners: NDArray[np.int64], candidates: NDArray[np.int32]) -> None:
        """The same, given a row of distinct ids or -1 for each query."""
        raise NotImplementedError


class DistanceReranker(Reranker):
    """Measures every candidate and keeps the nearest. Places that none fills get inf and -1."""

    def rerank(self, owners: NDArray[np.int64], candidates: Candidates) -> None:
        queries = self.queries
        places = candidates.owners
        if queries.dtype.kind != "f":  # kernels take floats, so convert just these queries
            queries = take(queries, owners)
            places = np.arange(len(owners), dtype=np.int64).repeat(np.diff(candidates.bounds))
        distances = self.space.measure(queries, places, candidates.ids)
        keep_nearest(candidates.ids, candidates.bounds, distances, owners, self.result)


def keep_nearest(
    candidates: NDArray[np.int32],
    bounds: NDArray[np.int64],
    distances: NDArray[np.float64],
    owners: NDArray[np.int64],
    result: Neighbors,
) -> None:
    """Write the nearest of each owner's measured candidates to its row of the result."""
    places = np.empty(LANES, np.int64)
    answers.keep_nearest(candidates, bounds, distances, frozen(owners), places, *result)
    counts = np.diff(bounds)
    skipped = np.flatnonzero(counts > MOST_COUNTED)
    k = result.ids.shape[1]
    for group in of_similar_size(counts[skipped]):
        some = skipped[group]
        ids = _as_table(candidates, bounds, some, padding=-1, narrowest=k)
        measured = _as_table(distances, bounds, some, padding=np.inf, narrowest=k)
        result.put(owners[some], Neighbors.best_of(measured, ids, k))


def _as_table(
    values: NDArray[Any],
    bounds: NDArray[np.int64],
    some: NDArray[np.int64],
    padding: float,
    narrowest: int = 1,
) -> NDArray[Any]:
    """The values of some queries, each in a row of its own."""
    starts = bounds[some]
    counts = bounds[some + 1] - starts
    table = np.full((len(some), counts.max(initial=narrowest)), padding, values.dtype)
    table[np.arange(table.shape[1]) < counts[:, None]] = values[runs(starts, counts)]
    return table
