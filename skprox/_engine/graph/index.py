"""The index of a graph: an IVF index without what only later queries would need.

It has no spilled assignments, as a pair is found if either of its rows probes the other's list. Its
lists are fewer and trained on fewer rows, as each row is routed only once. It calibrates nothing,
unless it is asked for an ordinary approximate search.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..calibration.schedule import Schedule
from ..core.backend import Backend, Request
from ..core.results import Neighbors, PairBudget, Pairs
from ..core.space import Space
from ..ivf.backend import IVFBackend
from ..ivf.index import IVFIndex
from ..ivf.kmeans import train_kmeans
from ..ivf.train import FEWEST_ROWS_PER_LIST, TrainingSample, train_encoder
from ..runtime.threads import Workers, chunks
from .routes import Routes, ranked_lists

# A join scans fewer rows than a query, and keeps its candidates sorted. So it is worth a wider
# projection to need fewer of those.
_CANDIDATE_WEIGHT = 2.3
JOINED_LISTS_PER_ROOT = 1.7  # times the root of the rows
_LIST_SIZE_PER_NEIGHBOR = 4  # at the least, so that most rows find k others in their own list
# k-means is trained on a share of the rows, but within this range for each list.
_TRAINED_SHARE = 0.15
_SAMPLE_PER_LIST = 24, 96
_WORTH_A_JOIN = 0.7  # the most that probing may cost, as a share of exact search
_INSERTION_COST = 1.5  # per candidate, for each other that its table holds
_WORTH_THREADS = 5e6  # the cost of a batch; in a smaller one they mostly wait for the GIL
_VALUES_AT_ONCE = 2**24  # of the rows that are copied to serve as queries


class GraphIndex(NamedTuple):
    """The rows of a graph in inverted lists, and the threads that work on them."""

    space: Space
    backend: IVFBackend
    routes: Routes
    shuffled: NDArray[np.int64]  # all rows, in random order
    workers: Workers
    always_joins: bool = False  # even where exact search would be quicker

    @classmethod
    def build(
        cls, space: Space, exact: Backend, k: int, rng: np.random.Generator, workers: Workers
    ) -> "GraphIndex":
        """Index a compiled space, for a graph of about ``k`` neighbours per row."""
        sample = train_encoder(space, rng, workers, candidate_weight=_CANDIDATE_WEIGHT)
        sample = sample.with_vectors(workers)  # which are gone before the join needs the memory
        space = sample.space
        routes = routed_rows(sample, _list_count(len(space), k), workers)
        index = routes.index
        backend = IVFBackend.uncalibrated(index, exact, space, sample.pruning_queries, workers)
        backend = backend.holding_out(space, sample.held_out)
        return cls(space, backend, routes, sample.shuffled, workers)

    def exact_cost(self, k: int) -> float:
        """The cost of searching exactly for one row."""
        return self.backend.exact_cost(self.space, k + 1, len(self.space))

    def is_worth_joining(self, threshold: float, n_kept: int = 0) -> bool:
        """Whether to probe so far and keep so many candidates clearly beats exact search."""
        keeping_cost = n_kept * (self.space.rerank_cost + _INSERTION_COST * n_kept)
        cost = self.routes.cost(threshold) + keeping_cost
        return self.always_joins or cost < _WORTH_A_JOIN * self.exact_cost(max(n_kept, 1))

    # Searching for single rows, as for new queries.

    def search(self, ids: NDArray[np.int64], k: int, recall: float = 1.0) -> Neighbors:
        """The ``k`` nearest others of these rows."""
        request = Request(self.workers_for(len(ids)), recall)
        found = self.backend.nearest(self.space, self.space.rows[ids], k + 1, request)
        return found.without_own(ids, mask=None)

    def search_with(self, effort: Schedule, ids: NDArray[np.int64], k: int) -> Neighbors:
        """The same with a given effort, which may leave places empty."""
        queries = self.space.rows[ids]
        found = self.backend.search(self.space, queries, k + 1, effort, self.workers_for(len(ids)))
        return found.without_own(ids, mask=None)

    def fill(self, graph: Neighbors, ids: NDArray[np.int64], recall: float = 1.0) -> None:
        """Overwrite these rows of a graph with what ``search`` finds."""
        for part in self.query_chunks(len(ids)):
            graph.put(ids[part], self.search(ids[part], graph.ids.shape[1], recall))

    def balls(self, ids: NDArray[np.int64], radius: float, recall: float = 1.0) -> Pairs:
        """The others within the radius of these rows, which are the pairs' owners."""
        request = Request(self.workers_for(len(ids)), recall)
        budget = PairBudget()
        found = [Pairs.empty()]
        for part in self.query_chunks(len(ids)):
            queries = self.space.rows[ids[part]]
            radii = np.full(queries.shape[0], radius)
            pairs = self.backend.within(self.space, queries, radii, request).owned_by(ids[part])
            budget.spend(len(pairs.ids))
            found.append(pairs.take(pairs.ids != pairs.owners))
        return Pairs.join(found)

    def query_chunks(self, n_rows: int) -> list[slice]:
        """Chunks of rows that take little memory when they are copied to serve as queries."""
        return chunks(n_rows, _VALUES_AT_ONCE // self.space.row_size)

    def workers_for(self, n_queries: int) -> Workers:
        """The threads that so many queries are worth. They show no progress bar."""
        is_small = n_queries * self.exact_cost(k=1) < _WORTH_THREADS
        return Workers(1 if is_small else self.workers.count)


def trained_lists(sample: TrainingSample, n_lists: int, workers: Workers) -> IVFIndex:
    """An empty index of about so many k-means lists, in which no row will be spilled."""
    per_list = int(np.clip(_TRAINED_SHARE * len(sample.space) / n_lists, *_SAMPLE_PER_LIST))
    vectors, penalties = sample.vectors(per_list * n_lists, workers)
    centroids, quantizer = train_kmeans(vectors, penalties, n_lists, workers)
    return IVFIndex.empty(sample.encoder, quantizer, centroids)


def routed_rows(sample: TrainingSample, n_lists: int, workers: Workers) -> Routes:
    """The routes of all rows, with an index that holds them. The sample must have its vectors."""
    empty = trained_lists(sample, n_lists, workers)
    projected = sample.rows.projected
    assert projected is not None
    lists, priorities = ranked_lists(projected.vectors, empty, workers)
    index = empty.add(sample.rows, workers, lists[:, :1].astype(np.int32))
    return Routes(index, lists, priorities)


def _list_count(n_rows: int, k: int) -> int:
    balanced = round(JOINED_LISTS_PER_ROOT * math.sqrt(n_rows))
    smallest_mean_size = max(_LIST_SIZE_PER_NEIGHBOR * k, FEWEST_ROWS_PER_LIST)
    return max(min(balanced, n_rows // smallest_mean_size), 1)
