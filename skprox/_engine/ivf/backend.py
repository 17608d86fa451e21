"""The backend of an IVF index: it picks the search for each call, exact ones included."""

import functools
import math
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..calibration.backend import CalibratedBackend
from ..calibration.long_rows import LongRows
from ..calibration.radii import BallPlanner
from ..calibration.schedule import Look, Schedule
from ..calibration.state import Memo
from ..calibration.sweep import Sweep
from ..calibration.validation import ValidationSet
from ..core.backend import Backend, Request, SingleMaskedQuerySearch, SingleQuerySearch
from ..core.results import Neighbors, Pairs
from ..core.row_filter import RowFilter
from ..core.space import Space
from ..runtime import costs
from ..runtime.blas import serial_blas
from ..runtime.threads import Workers
from ..storage.records import SavedAs
from ..storage.rows import Rows
from .encoder import NewRows
from .filter_plan import HIGHEST_RECALL
from .filtered import FilteredSearch, also_measuring
from .filtered_single import SingleMaskedSearch
from .fused import SingleSearch, fused_search
from .index import IVFIndex
from .lists import Assignments
from .look import Remoteness, first_look, usual_remoteness
from .nearest import approximate_nearest, exact_nearest, mean_rows_measured
from .quantizer import CentroidQuantizer
from .radius import BallProbing, radius_search
from .recall_sweep import Sweeper
from .reranker import DistanceReranker, Reranker
from .truth import settled_nearest

Self = TypeVar("Self", bound="IVFBackend")

_N_CACHED_FILTERED_SEARCHES = 8
_PRUNING_K = 64  # at which the work of exact search in the lists is measured
_BALL_LOOK_DEPTH = 16  # one look serves balls of all sizes
_MOST_WASTED_PER_PROBE = 3  # probes of depleted lists, which may as well lie elsewhere
_N_REMOTENESS_QUERIES = 600  # held-out rows, whose distances from their centroids count as usual


class IVFBackend(CalibratedBackend):
    """A calibrated IVF index.

    If its encoder is Euclidean, scores are lower bounds. Radius queries then scan for a range, and
    exact search may prune in the lists. Otherwise both go the ways of ``CalibratedBackend``.
    """

    reranker: ClassVar[type[Reranker]] = DistanceReranker

    index: IVFIndex
    # The rows that exact search in the lists measures for ``_PRUNING_K`` neighbours. It is unused
    # unless the encoder is Euclidean.
    n_unpruned: float = math.inf

    saved_as = SavedAs("cell_index", index="search", n_unpruned="survivors")

    @classmethod
    def uncalibrated(
        cls: type[Self],
        index: IVFIndex,
        exact: Backend,
        space: Space,
        queries: Rows,
        workers: Workers,
    ) -> Self:
        """A backend that only searches exactly. A few queries tell how well the lists prune."""
        reach = index.encoder.limited_to
        long_rows = None if reach is None else LongRows.of(space, reach)
        backend = cls(calibration=None, exact=exact, index=index, long_rows=long_rows)
        if not index.encoder.is_euclidean:
            return backend
        k = min(_PRUNING_K, len(space))
        return backend.replace(n_unpruned=mean_rows_measured(index, space, queries, k, workers))

    @property
    def n_components(self) -> int:
        return self.index.encoder.projection.n_components

    # Approximate search.

    def search(
        self, space: Space, queries: Rows, k: int, schedule: Schedule, workers: Workers
    ) -> Neighbors:
        return approximate_nearest(self.index, space, queries, k, schedule, workers, self.reranker)

    def schedule_for(self, space: Space, k: int, request: Request) -> Schedule | None:
        schedule = super().schedule_for(space, k, request)
        if schedule is None or space.alive is None or not self.index.encoder.scores_products:
            return schedule
        # Most queries probe the lists of the longest rows first, even once those are removed.
        n_depleted = np.count_nonzero(self.index.lists.are_depleted)
        n_wasted = np.minimum(n_depleted, _MOST_WASTED_PER_PROBE * schedule.n_probes)
        return schedule.replace(n_probes=schedule.n_probes + n_wasted) if n_depleted else schedule

    def single_search(
        self, space: Space, k: int, request: Request, dtype: np.dtype[Any]
    ) -> SingleQuerySearch | None:
        schedule = None if self.long_rows else self.schedule_for(space, k, request)
        search = None if schedule is None else fused_search(self.index, space, schedule, dtype)
        return None if search is None else SingleSearch(search, space.row_size, k, dtype)

    # Filters.

    def filters_in_scan(self, request: Request) -> bool:
        # A number of candidates that the user has set leaves no room to search further.
        is_free = request.n_candidates is None
        return is_free and self.index.holds_points and self.reranker is DistanceReranker

    def scan_allowed(
        self, space: Space, queries: Rows, k: int, request: Request, allowed: RowFilter
    ) -> Neighbors | None:
        search = self._filtered_search(space, k, request)
        found = None if search is None else search.run(queries, allowed, request.workers)
        if found is None or not self.long_rows:
            return found
        return also_measuring(self.long_rows.ids, found, space, queries, allowed)

    def single_masked_search(
        self, space: Space, k: int, request: Request, dtype: np.dtype[Any]
    ) -> SingleMaskedQuerySearch | None:
        is_served = self.filters_in_scan(request) and self.index.encoder.reads_dense_rows
        search = self._filtered_search(space, k, request) if is_served else None
        return None if search is None or self.long_rows else SingleMaskedSearch(search, dtype)

    def _filtered_search(self, space: Space, k: int, request: Request) -> FilteredSearch | None:
        """The search for such queries, or None if they are to be exact."""
        if request.recall > HIGHEST_RECALL:
            return None

        def new_search() -> FilteredSearch | None:
            schedule = self._cached_schedule_for(space, k, request)
            if schedule is None:
                return None
            return FilteredSearch(self.index, space, k, schedule, request)

        key = space, k, request.recall, request.may_leave_index
        return self._filtered_searches.get(key, new_search)

    @functools.cached_property
    def _filtered_searches(self) -> Memo:
        """Not in the index's cache, which outlives ``calibrate`` and would keep old schedules."""
        return Memo(_N_CACHED_FILTERED_SEARCHES)

    # Calibration.

    def sweep(self, space: Space, sets: list[ValidationSet], depth: int, workers: Workers) -> Sweep:
        assert self.calibration is not None
        sweeper = Sweeper(self.index, space, self._first_look(space, depth), depth)
        return sweeper.sweep(sets, self.calibration.candidate_cost, workers)

    @property
    def has_quick_truth(self) -> bool:
        # In other lists than those of k-means, a search settles no sooner than an exact one ends.
        return self.index.encoder.is_euclidean and isinstance(
            self.index.quantizer, CentroidQuantizer
        )

    def true_neighbors(self, space: Space, queries: Rows, k: int, workers: Workers) -> Neighbors:
        if not self.has_quick_truth:
            return super().true_neighbors(space, queries, k, workers)
        found, left = settled_nearest(self.index, space, queries, k, workers)
        if len(left):
            found.put(left, super().true_neighbors(space, queries[left], k, workers))
        return found

    def _first_look(self, space: Space, depth: int) -> Look:
        calibration = self.calibration
        assert calibration is not None

        def measured_remoteness() -> Remoteness:
            rows = calibration.query_rows(calibration.snapshot(space))[:_N_REMOTENESS_QUERIES]
            return usual_remoteness(self.index, self.queries_at(space, rows))

        remoteness = calibration.cache.remoteness.get(None, measured_remoteness)
        return first_look(self.index, calibration.n_alive, remoteness, depth)

    def showing(self: Self, space: Space, workers: Workers) -> Self:
        return self.replace(index=self.index.showing(space, workers))

    def candidate_cost(self, space: Space) -> float:
        return space.rerank_cost + costs.shortlist(self.index.n_assignments)

    # Exact search.

    def exact_cost(self, space: Space, k: int, n_allowed: int) -> float:
        brute_force_cost = self.exact.cost(space, n_allowed)
        if not self.index.encoder.is_euclidean:
            return brute_force_cost
        return min(self._pruning_cost(space, k), brute_force_cost)

    def exact_nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        index = self._index_to_prune(space, queries.shape[0], k, request)
        if index is None:
            return self.exact.nearest(space, queries, k, request)
        brute_force_cost = self.exact.cost(space, request.n_allowed(space))
        most_measured = brute_force_cost / space.rerank_cost
        found, left = exact_nearest(index, space, queries, k, most_measured, request.workers)
        if len(left):
            found.put(left, self.exact.nearest(space, queries[left], k, request))
        return found

    def _pruning_cost(self, space: Space, k: int) -> float:
        """The cost of one exact query in the lists: scanning all, and measuring what passes."""
        lists = self.index.lists
        n_measured = max(self.n_unpruned * math.sqrt(k / _PRUNING_K), k)
        scan_cost = costs.scan(np.count_nonzero(lists.primary_sizes), len(space), lists.width)
        return float(scan_cost + n_measured * space.rerank_cost)

    def _index_to_prune(
        self, space: Space, n_queries: int, k: int, request: Request
    ) -> IVFIndex | None:
        """The index of the allowed rows, or None if ``exact`` is to answer so many queries."""
        if not self.index.encoder.is_euclidean:
            return None
        is_forced = request.mask is None and not request.may_leave_index
        if is_forced and self.calibration is not None:
            return self.index
        brute_force_cost = self.exact.cost(space, request.n_allowed(space))
        batch_cost = (n_queries + costs.BRUTE_SETUP) * brute_force_cost
        if batch_cost < n_queries * self._pruning_cost(space, k):
            return None
        return self.index if request.mask is None else self.index.restricted(request.mask)

    # Radius queries.

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        if not self.index.encoder.is_euclidean:
            return super().within(space, queries, radii, request)
        if self.calibration is not None and not request.is_exact and request.mask is None:
            probing = self.ball_probing(space, request)
            return radius_search(self.index, space, queries, radii, request.workers, probing)
        index = self._index_to_prune(space, queries.shape[0], 1, request)
        if index is None:
            return self.exact.within(space, queries, radii, request)
        return radius_search(index, space, queries, radii, request.workers)

    def ball_probing(self, space: Space, request: Request) -> BallProbing:
        """How far this request probes for its balls."""
        calibration = self.calibration
        assert calibration is not None
        look = self._first_look(space, _BALL_LOOK_DEPTH)
        workers = Workers(request.workers.n_jobs)  # the query's own progress bar is showing

        is_strict = self.needs_exact_truth(request.recall)

        def swept(depth: int) -> Sweep:
            backend, snapshot = self.at_snapshot(space, workers)
            with serial_blas:
                sets = backend.validation_sets(snapshot, depth, is_strict, workers)
                return Sweeper(backend.index, snapshot, look, depth).sweep(sets, None, workers)

        def sweep_to(depth: int) -> Sweep:
            return calibration.cache.sweeps.get(("ball", depth, is_strict), lambda: swept(depth))

        planner = BallPlanner(sweep_to, calibration.cache, calibration.n_alive, request.recall)
        return BallProbing(look, planner)

    # Updates.

    def extended(self: Self, space: Space, first: int, workers: Workers) -> Self:
        return self._with_rows(NewRows(space, first), workers)

    def _with_rows(
        self: Self, new: NewRows, workers: Workers, assignments: Assignments | None = None
    ) -> Self:
        """With the rows added to the index and to ``exact``. They may be assigned already."""
        index = self.index.add(new, workers, assignments)
        return super().extended(new.space, new.first, workers).replace(index=index)

    def without(self: Self, space: Space) -> Self:
        assert space.alive is not None
        return super().without(space).replace(index=self.index.restricted(space.alive))

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.index.check_against(space)
        has_measured_pruning = self.n_unpruned < math.inf
        is_consistent = has_measured_pruning == self.index.encoder.is_euclidean
        self.require(is_consistent, "the encoder and its bounds disagree")
