"""The backend for exact search among curves, with or without lower bounds."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Backend, Request
from .._engine.core.results import Neighbors, PairBudget, Pairs
from .._engine.runtime.threads import Workers
from .._engine.storage.records import SavedAs
from ._candidates import CandidateSearch, search_among_all
from ._curves import Curves
from ._small import small_distances
from ._space import CurveSpace
from ._summaries import CurveSummaries

# The cost model, in the units of ``costs``.
_COARSE_BOUND_COST = 5  # per curve
_SURVIVING_SHARE = 0.1  # of the curves, past the coarse bounds; a guess
_UNPRUNED_COST_FACTOR = 2  # a distance in full, against one that bounds may cut short

# Limits on a block of queries, which is one thread's task and one call of the kernel.
_MAX_BLOCK_COST = 1e8  # about 0.1 s, so that threads share the work evenly
_MAX_BLOCK_PAIRS = 2**21  # a radius search takes memory for every pair
_MAX_BLOCK_QUERIES = 256


class CurveScan(Backend):
    """Exact search that considers every curve.

    With summaries, a cascade of lower bounds spares it most distances. Without, it is brute force.
    """

    summaries: CurveSummaries | None = None

    saved_as = SavedAs("curve_scan", summaries="summaries")

    @classmethod
    def with_lower_bounds(cls, space: CurveSpace) -> "CurveScan":
        """A scan that prunes by lower bounds."""
        return cls(CurveSummaries.of(space.curves))

    @property
    def algorithm(self) -> str:  # type: ignore[override]
        return "brute" if self.summaries is None else "index"

    def nearest(self, space: Any, queries: Curves, k: int, request: Request) -> Neighbors:
        pairs = self._pairs_in_numpy(space, queries, request)
        if pairs is not None:
            return pairs.nearest(len(queries), k)
        result = Neighbors.empty(len(queries), k)

        def search_block(block: slice) -> None:
            result.put(block, self._search(space, queries[block], request).nearest(k))

        blocks = self._query_blocks(space, queries, request.workers)
        request.workers.map(search_block, blocks, "exact search")
        return result

    def within(self, space: Any, queries: Curves, radii: NDArray[Any], request: Request) -> Pairs:
        pairs = self._pairs_in_numpy(space, queries, request)
        if pairs is not None:
            return pairs.within(radii)
        budget = PairBudget()

        def search_block(block: slice) -> Pairs:
            found = self._search(space, queries[block], request).within(radii[block])
            return budget.collect([found]).owned_by(block)

        blocks = self._query_blocks(space, queries, request.workers)
        return Pairs.join(request.workers.map(search_block, blocks, "exact search"))

    def _pairs_in_numpy(self, space: CurveSpace, queries: Curves, request: Request) -> Pairs | None:
        """Every query with every allowed curve, or None if the search is to use the kernel.

        Measuring a few pairs in NumPy is quicker than compiling the kernel.
        """
        must_use_bounds = self.summaries is not None and not request.may_leave_index
        if must_use_bounds or not len(queries):
            return None
        distances = small_distances(space.curves, queries, space.warping)
        if distances is None:
            return None
        owners, ids = np.indices(distances.shape).reshape(2, -1)
        pairs = Pairs(owners, ids, distances.ravel())
        allowed = request.allowed(space)
        return pairs if allowed is None else pairs.take(allowed[ids])

    def _search(self, space: CurveSpace, queries: Curves, request: Request) -> CandidateSearch:
        """The kernel's search for these queries among all allowed curves."""
        summaries = None if self.summaries is None else self.summaries.arrays
        return search_among_all(
            space.curves, space.warping, queries, summaries, request.allowed(space)
        )

    def _query_blocks(self, space: CurveSpace, queries: Curves, workers: Workers) -> list[slice]:
        """Blocks short enough to share among threads, and for a radius search's pairs to fit."""
        most_by_cost = int(_MAX_BLOCK_COST / self.cost(space, len(space)))
        most_by_memory = _MAX_BLOCK_PAIRS // len(space)
        largest = min(most_by_cost, most_by_memory, _MAX_BLOCK_QUERIES)
        return workers.split(len(queries), max(largest, 1), smallest=1)

    def cost(self, space: Any, n_allowed: int) -> float:
        if self.summaries is None:
            return _UNPRUNED_COST_FACTOR * n_allowed * space.rerank_cost
        n_surviving = _SURVIVING_SHARE * n_allowed
        return _COARSE_BOUND_COST * len(space) + n_surviving * space.rerank_cost

    def extended(self, space: Any, first: int, workers: Workers) -> "CurveScan":
        if self.summaries is None:
            return CurveScan()
        return CurveScan(self.summaries.extended(space.curves, first))

    def check_against(self, space: Any) -> None:
        self.require(isinstance(space, CurveSpace), "the rows are no curves")
        if self.summaries is not None:
            self.summaries.check_against(space.curves)
