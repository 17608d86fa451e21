"""The neighbours of a table's rows among themselves, for the functions that fit no estimator."""

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Backend, Request
from .._engine.core.duplicates import search_each_once
from .._engine.core.results import Neighbors, Pairs
from .._engine.core.space import Space
from .._engine.exact.choice import exhaustive_backend
from .._engine.graph.index import GraphIndex
from .._engine.graph.nearest import nearest_graph
from .._engine.graph.radius import radius_graph
from .._engine.lsh.families import HASHED_METRICS
from .._engine.runtime.blas import serial_blas
from .._engine.runtime.threads import Workers
from .._engine.storage.rows import Rows
from .._kernels.simd.jit import CAN_COMPILE
from .metrics import exact_search
from .searching import check_pairs_fit
from .subsets import has_codes, tree_beats_codes

MIN_JOINED_ROWS = 10_000  # under "auto", fewer are searched exactly, which compiles nothing

_LEAF_SIZE = 30
_LEAST_SKETCHED_COST = 50_000  # per sparse row; exact search that costs less beats sketching it


class OwnNeighbors:
    """The rows of a space, ready to be searched for each other: exactly, or by the graph builder.

    ``k`` is about how many neighbours a graph will have per row. ``algorithm`` is ``"auto"``,
    ``"index"`` or ``"brute"``.

    Attributes
    ----------
    space : Space
        The rows, stored and measured as suits the search.
    backend : Backend
        What answers queries that are not a whole graph.
    index : GraphIndex or None
        None if every search is exact.
    """

    space: Space
    backend: Backend

    def __init__(
        self,
        space: Space,
        k: int,
        rng: np.random.Generator,
        workers: Workers,
        algorithm: str = "auto",
    ) -> None:
        self.workers = workers
        self.index = None
        if algorithm == "index" and not _can_join(space):
            raise ValueError(
                f"algorithm='index' serves {HASHED_METRICS}. Got metric {space.metric}. "
                "Use algorithm='auto' for exact answers under any metric."
            )
        if algorithm == "brute" or (algorithm == "auto" and not _is_worth_joining(space)):
            self.space, self.backend = exact_search(space, algorithm, _LEAF_SIZE)
            return

        self.space = space.packed().replace(compiled=True)
        self.backend = exhaustive_backend(self.space)
        has_quick_postings = self.backend.cost(self.space, len(space)) < _LEAST_SKETCHED_COST
        if algorithm == "auto" and space.is_sparse and has_quick_postings:
            return
        with serial_blas:
            index = GraphIndex.build(self.space, self.backend, k, rng, workers)
        self.index = index._replace(always_joins=algorithm == "index")
        self.space = index.space
        self.backend = index.backend

    @property
    def is_exact(self) -> bool:
        return self.index is None

    # Whole graphs.

    def nearest_graph(self, k: int, recall: float, with_own: bool = False) -> Neighbors:
        """Each row's ``k`` nearest other rows; or ``with_own``, its nearest rows."""
        own = np.arange(len(self.space))
        if self.index is None or (with_own and k == 1):
            depth = k if with_own else k + 1
            found = self.nearest(self.space.rows[:], depth, recall)
            return found if with_own else found.without_own(own, mask=None)
        n_others = k - 1 if with_own else k
        with serial_blas:
            others = nearest_graph(self.index, n_others, recall)
        if not with_own:
            return others
        to_own = self._own_distances()
        return Neighbors(np.c_[to_own, others.distances], np.c_[own, others.ids])

    def radius_graph(self, radius: float, recall: float, with_own: bool = False) -> Pairs:
        """Each row's other rows within the radius, and ``with_own`` itself; by owner and id."""
        space = self.space
        radius = float(space.metric.unbounded_if_whole(radius))
        radii = np.full(len(space), radius, np.float64)
        check_pairs_fit(space, self.backend, space.rows, radii, Request(self.workers))
        if self.index is None:
            pairs = self.within(space.rows[:], radii)
            return pairs if with_own else pairs.take(pairs.ids != pairs.owners)
        with serial_blas:
            pairs = radius_graph(self.index, radius, recall)
        if not with_own:
            return pairs
        own = np.arange(len(space))
        return Pairs.join([pairs, Pairs(own, own, self._own_distances()).within(radii)]).by_id()

    def _own_distances(self) -> NDArray[np.float64]:
        """From each row to itself. That is zero, unless the metric is an angle and it has none."""
        assert self.index is not None
        own = np.arange(len(self.space))
        if not self.space.metric.is_angular:
            return np.zeros(len(own))
        distances = np.empty(len(own))
        for part in self.index.query_chunks(len(own)):
            distances[part] = self.space.measure_among(own[part], own[part, None]).ravel()
        return distances

    # Queries.

    def nearest(
        self, queries: Rows, k: int, recall: float, mask: NDArray[np.bool_] | None = None
    ) -> Neighbors:
        """The ``k`` nearest rows that the mask keeps. The first call at a recall calibrates it."""
        request = Request(self.workers, recall, mask=mask)
        return search_each_once(
            queries, lambda distinct: self.backend.nearest(self.space, distinct, k, request)
        )

    def within(
        self, queries: Rows, radii: NDArray[np.float64], mask: NDArray[np.bool_] | None = None
    ) -> Pairs:
        """All rows that the mask keeps within each query's radius."""
        radii = self.space.metric.unbounded_if_whole(radii)
        return self.backend.within(self.space, queries, radii, Request(self.workers, mask=mask))


def _can_join(space: Space) -> bool:
    return has_codes(space) or space.metric.can_be_hashed(space.is_sparse)


def _is_worth_joining(space: Space) -> bool:
    is_large = CAN_COMPILE and len(space) >= MIN_JOINED_ROWS
    return is_large and _can_join(space) and not tree_beats_codes(space)
