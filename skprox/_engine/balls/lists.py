"""Balls in inverted lists, whose projection is only as wide as the radius needs.

Lists and routes are those of the graph builder. Scores are lower bounds, so a range scan misses
nothing in the lists that it probes.
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from ..._kernels.probes import LIST_SHIFT
from ..core.listed import nearest_of_one
from ..core.results import Neighbors, Pairs, distinct_pairs, nearest_of_batches
from ..core.space import Space
from ..graph.index import JOINED_LISTS_PER_ROOT, routed_rows, trained_lists
from ..graph.routes import Routes, ranked_lists
from ..ivf.encoder import NewRows, PointEncoder
from ..ivf.index import IVFIndex
from ..ivf.scanner import Hits, RangeScanner, TopKScanner
from ..ivf.search import EVERY_LIST, Search
from ..ivf.train import TrainingSample
from ..projection.projection import Projection
from ..projection.quick import quick_projection
from ..runtime.threads import Workers
from ..storage.records import SavedAs
from ..storage.rows import Rows, take
from .index import Ball, BallIndex, Batch, Ids
from .joined_net import measured_pairs, within_budget
from .rim import n_rim_pairs, rim_threshold

DISCARDED_WEIGHT = 0.5  # the middle of its range, as there is no time to tune it
N_GUESS_PROBES = 3
_N_GUESSED = 2  # candidates that a guess measures
_CHUNK_RANGE = 256, 2048  # queries

# Times the root of the rows. These lists are often scanned whole, so they are fewer than a join's.
_SEARCHED_LISTS_PER_ROOT = 0.4
_TYPICAL_PROBES = 24  # of a row in a join, for which the width is chosen

# Costs, in the units of ``costs``.
_ROUTING_COST = 2000  # of ranking a row's lists
_RIM_PAIR_COST = 10_000  # of one sampled pair, while the probes are planned
# Probes that cost no more than indexing a row does are made whether or not the recall needs them.
_LEAST_PROBING_COST = 5000
_WORTH_PROBING = 0.5  # the most that it may cost, as a share of scanning all lists

# The true distances from queries to rows, given both as positions. The row -1 is infinitely far.
Measure = Callable[[Ids, NDArray[np.integer]], NDArray[np.float64]]


def best_guess(search: Search, n_probes: int, measure: Measure) -> Neighbors:
    """For each query, a row of its first lists that is probably the nearest."""
    n_queries = len(search.projected.vectors)
    ids = _guessed_ids(search, n_probes)
    distances = measure(np.arange(n_queries).repeat(_N_GUESSED), ids.ravel()).reshape(ids.shape)
    candidates = Neighbors(distances, ids.astype(np.int64))
    return candidates.in_order(distances.argmin(axis=1, keepdims=True))


def _guessed_ids(search: Search, n_probes: int) -> NDArray[np.int32]:
    scanner = TopKScanner(search.index.lists.penalised, len(search.projected.vectors), _N_GUESSED)
    return search.run_round(scanner, n_probes).best()


def range_hits(
    search: Search, radii: NDArray[np.float64], probes: NDArray[np.int64] | None = None
) -> Iterator[Hits]:
    """Yield what no bound rules out: in these packed probes, or else in all lists."""
    index = search.index
    projected_radii = index.encoder.projection.projected_radii(search.projected, radii)
    scanner = RangeScanner(index.lists.plain, projected_radii)
    if probes is None:
        return search.run_round(scanner, EVERY_LIST)
    return scanner.hits(search.projected.vectors, probes)


def query_chunks(index: IVFIndex, n_queries: int, workers: Workers) -> list[slice]:
    least, most = _CHUNK_RANGE
    return workers.split(n_queries, min(RangeScanner.most_queries(index.n_lists), most), least)


def _training_sample(
    space: Space, projection: Projection, rng: np.random.Generator, workers: Workers
) -> TrainingSample:
    encoder = PointEncoder(projection, DISCARDED_WEIGHT)
    sample = TrainingSample(NewRows(space), rng.permutation(len(space)), 0, encoder)
    return sample.with_vectors(workers)


def _whole_scan_cost(index: IVFIndex) -> float:
    return float(index.lists.scan_cost(index.n_lists, index.lists.sizes.sum()))


class _Probing:
    """Projected rows, and the lists that each of them is to probe.

    The recall needs ``n_needed`` probes of a row, which cost ``needed_share`` of a scan of all.
    """

    def __init__(
        self,
        routes: Routes,
        search: Search,
        space: Space,
        ball: Ball,
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        self.routes = routes
        self.vectors = search.projected.vectors
        needed = rim_threshold(routes, search, space, ball, rng, Workers(workers.n_jobs))
        self.n_needed = routes.mean_probes(needed)
        self.needed_share = routes.cost(needed) / _whole_scan_cost(routes.index)
        self.threshold = max(needed, routes.threshold_costing(_LEAST_PROBING_COST))

    def probes(self, ids: Ids) -> NDArray[np.int64]:
        n_probes = self.routes.n_probes(ids, self.threshold)
        return self.routes.probes(ids, self.vectors[ids], np.zeros_like(n_probes), n_probes)


class BallLists(BallIndex):
    """Dense Euclidean rows as byte codes. A large batch probes, and any other scans all lists."""

    index: IVFIndex

    saved_as = SavedAs("ball_lists", index="index")

    @classmethod
    def build(
        cls, space: Space, projection: Projection, rng: np.random.Generator, workers: Workers
    ) -> "BallLists":
        """Index a compiled space."""
        sample = _training_sample(space, projection, rng, workers)
        n_lists = math.ceil(_SEARCHED_LISTS_PER_ROOT * math.sqrt(len(space)))
        return cls(trained_lists(sample, n_lists, workers).add(sample.rows, workers))

    def __len__(self) -> int:
        return len(self.index.fingerprints)

    @property
    def projection(self) -> Projection:
        return self.index.encoder.projection

    def search(
        self,
        space: Space,
        batch: Batch,
        ball: Ball,
        near_enough: float,
        rng: np.random.Generator,
        workers: Workers,
    ) -> Neighbors:
        assert batch.projected is not None
        search = Search(self.index, batch.space.rows.table, batch.projected)
        probing = self._probing(space, search, ball, rng, workers)
        return self._nearest(space, search, ball.radius, near_enough, probing, workers)

    def exact_search(
        self, space: Space, queries: Rows, radius: float, near_enough: float, workers: Workers
    ) -> Neighbors:
        """``search`` at full recall."""
        if len(queries) == 1:
            return self._nearest_of_one(space, queries, radius, near_enough)
        search = Search(self.index, queries, self.projection.in_chunks(queries, None, workers))
        return self._nearest(space, search, radius, near_enough, None, workers)

    def _nearest_of_one(
        self, space: Space, query: Rows, radius: float, near_enough: float
    ) -> Neighbors:
        """``_nearest`` without the bookkeeping of a batch, which for one query rivals the scan."""
        search = Search.project(self.index, query, for_bounds=True)
        guess = nearest_of_one(space, query, _guessed_ids(search, N_GUESS_PROBES)[0], 1)
        if guess.distances[0, 0] <= near_enough:
            return guess
        radii = np.minimum(guess.distances[0], radius)
        every_list = np.arange(self.index.n_lists, dtype=np.int64) << LIST_SHIFT
        passed = [ids.copy() for _, ids in range_hits(search, radii, every_list)]
        return nearest_of_one(space, query, np.sort(np.concatenate(passed)), 1)

    def _nearest(
        self,
        space: Space,
        search: Search,
        radius: float,
        near_enough: float,
        probing: _Probing | None,
        workers: Workers,
    ) -> Neighbors:
        """Guess, and where that is not near enough, scan for all rows that may be nearer."""
        queries = search.queries
        result = Neighbors.empty(len(queries), 1)

        def improved(owners: Ids, guess: Neighbors) -> Neighbors:
            some = take(queries, owners)
            radii = np.minimum(guess.distances[:, 0], radius)
            probes = None if probing is None else probing.probes(owners)
            hits = range_hits(search.subset(owners), radii, probes)
            candidates = (distinct_pairs(*each) for each in hits)
            batches = (Pairs(*pairs, space.measure(some, *pairs)) for pairs in candidates)
            return nearest_of_batches(batches, len(owners), 1, so_far=guess)

        def find(part: slice) -> None:
            owners = np.arange(part.start, part.stop)
            measure = functools.partial(space.measure, queries[part])
            result.put(part, best_guess(search.subset(owners), N_GUESS_PROBES, measure))
            unsettled = owners[result.distances[part, 0] > near_enough]
            if len(unsettled):
                result.put(unsettled, improved(unsettled, result.take(unsettled)))

        workers.map(find, query_chunks(self.index, len(queries), workers), "search")
        return result

    def _probing(
        self,
        space: Space,
        search: Search,
        ball: Ball,
        rng: np.random.Generator,
        workers: Workers,
    ) -> _Probing | None:
        """How far these queries probe, or None if they are to scan all lists."""
        vectors = search.projected.vectors
        planning_cost = n_rim_pairs(ball) * _RIM_PAIR_COST / len(vectors)
        affordable = _WORTH_PROBING * _whole_scan_cost(self.index)
        if planning_cost + _ROUTING_COST + _LEAST_PROBING_COST > affordable:
            return None
        routes = Routes(self.index, *ranked_lists(vectors, self.index, workers))
        probing = _Probing(routes, search, space, ball, rng, workers)
        return probing if probing.needed_share < _WORTH_PROBING else None

    def exact_cost(self, space: Space, queries: Rows, radius: float) -> float:
        """What ``exact_search`` costs for each of some queries like these, at the most."""
        search = Search.project(self.index, queries, for_bounds=True)
        guess = best_guess(search, N_GUESS_PROBES, functools.partial(space.measure, queries))
        radii = np.minimum(guess.distances[:, 0], radius)
        n_passed = sum(len(ids) for _, ids in range_hits(search, radii))
        return _whole_scan_cost(self.index) + space.rerank_cost * n_passed / len(radii)

    def extended(self, space: Space, workers: Workers, new: Batch | None = None) -> "BallLists":
        new = new or Batch.of(space.between(len(self), len(space)), self.projection, workers)
        return self.replace(index=self.index.add(NewRows(space, len(self), new.projected), workers))

    def check_against(self, space: Space) -> None:
        self.require(self.index.encoder.is_euclidean, "its scores are no bounds")
        self.require(self.projection.n_passes == 2, "its projection is too coarse for bounds")
        self.index.check_against(space)


class ListJoin:
    """The self-join of dense Euclidean rows: a pair is found if either probes the other's list."""

    def __init__(
        self, space: Space, ball: Ball, rng: np.random.Generator, workers: Workers
    ) -> None:
        n_lists = math.ceil(JOINED_LISTS_PER_ROOT * math.sqrt(len(space)))
        scanned_share = min(_TYPICAL_PROBES / n_lists, 1)
        projection = quick_projection(space, rng, workers, ball.covering_radius, scanned_share)
        sample = _training_sample(space, projection, rng, workers)
        assert sample.rows.projected is not None
        self.projected = sample.rows.projected
        self.routes = routed_rows(sample, n_lists, workers)
        search = Search(self.routes.index, space.rows, self.projected)
        self.probing = _Probing(self.routes, search, space, ball, rng, workers)
        self.space = space
        self.radius = ball.covering_radius
        self.workers = Workers(workers.n_jobs)

    def pairs(self, ids: Ids, is_shown: NDArray[np.bool_], budget: float) -> Pairs | None:
        index = self.routes.index
        search = Search(index.replace(lists=index.lists.restricted(is_shown)), None, self.projected)
        list_by_list = ids[np.argsort(self.routes.lists[ids, 0], kind="stable")]

        def candidates(part: slice) -> Iterator[tuple[Ids, Ids]]:
            some = list_by_list[part]
            radii = np.full(len(some), self.radius)
            for owners, others in range_hits(search.subset(some), radii, self.probing.probes(some)):
                yield some[owners], others.astype(np.int64)

        parts = query_chunks(index, len(ids), self.workers)
        found = within_budget(candidates, parts, budget, self.workers)
        if found is None:
            return None
        return measured_pairs(self.space, *found, self.radius, self.workers)
