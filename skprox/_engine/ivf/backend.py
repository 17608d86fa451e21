"""The backend of an IVF index: it picks the search for each call, exact ones included."""

import functools
import math
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..calibration.backend import CalibratedBackend, k_before_removals
from ..calibration.table import CalibrationTable, SearchParams
from ..calibration.validation import MAX_K, ValidationSet
from ..core.backend import Backend, Request
from ..core.results import Neighbors, Pairs
from ..core.space import Space
from ..runtime import costs
from ..runtime.threads import Workers
from ..storage.records import SavedAs
from ..storage.rows import Rows
from .encoder import NewRows
from .index import IVFIndex
from .lists import Assignments
from .nearest import approximate_nearest, exact_nearest, mean_rows_measured
from .radius import radius_search
from .recall_sweep import sweep_recall
from .reranker import DistanceReranker, Reranker

Self = TypeVar("Self", bound="IVFBackend")

_PRUNING_K = 64  # at which the work of exact search in the lists is measured
_FEWEST_SWEPT_PROBES = 4
_SCANNED_PER_BALL_ROW = 3  # at the least, on average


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
        backend = cls(calibration=None, exact=exact, index=index)
        if not index.encoder.is_euclidean:
            return backend
        k = min(_PRUNING_K, len(space))
        return backend.replace(n_unpruned=mean_rows_measured(index, space, queries, k, workers))

    @property
    def n_components(self) -> int:
        return self.index.encoder.projection.n_components

    # Approximate search.

    def search(
        self, space: Space, queries: Rows, k: int, params: SearchParams, workers: Workers
    ) -> Neighbors:
        return approximate_nearest(self.index, space, queries, k, params, workers, self.reranker)

    def sweep_recall(
        self, space: Space, validation: ValidationSet, workers: Workers
    ) -> CalibrationTable:
        # No shorter than the present table, with which it may be merged.
        table = self.calibration
        min_probes = _FEWEST_SWEPT_PROBES if table is None else int(table.probe_counts[-1])
        return sweep_recall(self.index, space, validation, min_probes, workers)

    def params_for(self, space: Space, k: int, request: Request) -> SearchParams | None:
        params = super().params_for(space, k, request)
        if params is None or (k <= MAX_K and request.n_candidates is None):
            return params
        # Beyond the table, still probe enough lists to hold the candidates.
        to_hold_candidates = params.n_candidates * self.index.n_lists // len(space)
        return params._replace(n_probes=max(to_hold_candidates, params.n_probes))

    # Exact search.

    def exact_cost(self, space: Space, k: int, n_allowed: int) -> float:
        brute_force_cost = self.exact.cost(space, n_allowed)
        if not self.index.encoder.is_euclidean:
            return brute_force_cost
        return min(self._pruning_cost(space, k), brute_force_cost)

    def exact_nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        index = self._index_to_prune(space, k, request)
        if index is None:
            return self.exact.nearest(space, queries, k, request)
        return exact_nearest(index, space, queries, k, request.workers)

    def _pruning_cost(self, space: Space, k: int) -> float:
        """The cost of one exact query in the lists: scanning all, and measuring what passes."""
        lists = self.index.lists
        n_measured = max(self.n_unpruned * math.sqrt(k / _PRUNING_K), k)
        scan_cost = costs.scan(np.count_nonzero(lists.primary_sizes), len(space), lists.width)
        return float(scan_cost + n_measured * space.rerank_cost)

    def _index_to_prune(self, space: Space, k: int, request: Request) -> IVFIndex | None:
        """The index of the allowed rows, or None if ``exact`` is to answer an exact query."""
        if not self.index.encoder.is_euclidean:
            return None
        is_forced = request.mask is None and not request.may_leave_index
        if is_forced and self.calibration is not None:
            return self.index
        if self.exact.cost(space, request.n_allowed(space)) < self._pruning_cost(space, k):
            return None
        return self.index if request.mask is None else self.index.restricted(request.mask)

    # Radius queries.

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        if not self.index.encoder.is_euclidean:
            return super().within(space, queries, radii, request)
        if self.calibration is not None and not request.is_exact and request.mask is None:
            probes_for_ball = functools.partial(self.probes_for_ball, space, request.recall)
            return radius_search(
                self.index, space, queries, radii, request.workers, probes_for_ball
            )
        index = self._index_to_prune(space, 1, request)
        if index is None:
            return self.exact.within(space, queries, radii, request)
        return radius_search(index, space, queries, radii, request.workers)

    def probes_for_ball(self, space: Space, recall: float, n_rows: int) -> int:
        """The probes that reach this share of a ball of so many rows."""
        assert self.calibration is not None
        n_lists = self.index.n_lists
        calibrated = self.calibration.probes_for_ball(k_before_removals(space, n_rows), recall)
        to_hold_ball = _SCANNED_PER_BALL_ROW * n_rows * n_lists // len(space)
        return max(calibrated or n_lists, to_hold_ball)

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
