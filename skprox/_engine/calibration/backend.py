"""What every calibrated index shares: from a recall to an answer, with an exact fallback."""

import functools
import math
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Backend, Request
from ..core.results import Neighbors, Pairs
from ..core.space import Space
from ..runtime.threads import Workers
from ..storage.records import SavedAs
from ..storage.rows import Rows, take
from .balls import KnnSearch, balls_by_growing_k
from .filtering import overfetch_depth, post_filtered
from .table import CalibrationTable, SearchParams
from .validation import MAX_DUPLICATES, MAX_K, ValidationSet, without_own_rows

Self = TypeVar("Self", bound="CalibratedBackend")

_WORTH_AN_INDEX = 0.8  # the most that its query may cost, as a share of brute force's
_STANDARD_ERRORS = 2.5  # by which recall must miss its target to count as having fallen short
_FIRST_LOOK = SearchParams(n_probes=1, n_candidates=2)  # often enough to find any one near row


class _LastLookup:
    """A cache of one look-up. Key and value change together, so threads need no lock."""

    entry: tuple[Any, SearchParams | None] = None, None


class CalibratedBackend(Backend):
    """An approximate index that has measured its own recall.

    A subclass gives ``search``, at given parameters, and ``sweep_recall``, which measures that.
    This class picks the parameters for each call, and leaves to ``exact`` whatever they cannot
    answer, or only at a higher cost.
    """

    algorithm = "index"
    stays_mapped = True
    # Rows are duplicates if they are within this share of a far neighbour's distance.
    duplicate_share: ClassVar[float] = 0.0

    calibration: CalibrationTable | None  # without one, every search is exact
    exact: Backend

    saved_as = SavedAs(calibration="calibration", exact="exact")

    # For subclasses to give.

    def search(
        self, space: Space, queries: Rows, k: int, params: SearchParams, workers: Workers
    ) -> Neighbors:
        """The best ``k`` rows that these parameters find. Places that stay empty hold -1."""
        raise NotImplementedError

    def sweep_recall(
        self, space: Space, validation: ValidationSet, workers: Workers
    ) -> CalibrationTable:
        """The recall of ``search`` on these queries, for a grid of k and of parameters."""
        raise NotImplementedError

    # For subclasses to change.

    def exact_nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        return self.exact.nearest(space, queries, k, request)

    def exact_cost(self, space: Space, k: int, n_allowed: int) -> float:
        return self.exact.cost(space, n_allowed)

    def params_for_count(
        self, table: CalibrationTable, space: Space, k: int, count: int
    ) -> SearchParams:
        """The parameters for a number of candidates that the user has set."""
        return table.with_candidates(k, count)

    def queries_at(self, space: Space, ids: NDArray[np.int64]) -> Rows:
        """Queries at distance 0 from these fitted rows."""
        return space.rows[ids]

    # Choosing the parameters.

    def params_for(self, space: Space, k: int, request: Request) -> SearchParams | None:
        """The parameters of a query without a mask, or None if it is to be exact."""
        if self.calibration is None or request.is_exact:
            return None
        if request.n_candidates is not None:
            if request.n_candidates >= space.n_alive:
                return None
            return self.params_for_count(self.calibration, space, k, request.n_candidates)
        params = self.calibration.cheapest(k_before_removals(space, k), request.recall)
        if params is None or params.n_candidates >= space.n_alive:
            return None
        if request.may_leave_index and params.cost > self.exact_cost(space, k, len(space)):
            return None
        return params

    @functools.cached_property
    def _last_lookup(self) -> _LastLookup:
        return _LastLookup()

    def _cached_params_for(self, space: Space, k: int, request: Request) -> SearchParams | None:
        """``params_for`` takes as long as a single query, so its last answer is cached."""
        key = space, k, request.recall, request.n_candidates, request.may_leave_index
        last_key, params = self._last_lookup.entry
        if key != last_key:
            params = self.params_for(space, k, request)
            self._last_lookup.entry = key, params
        return params

    def expected_recall(self, space: Space, k: int, request: Request) -> float:
        params = self.params_for(space, k, request)
        return 1.0 if params is None else params.recall

    def beats_brute_force(self, space: Space, k: int, request: Request) -> bool:
        params = self.params_for(space, k, request)
        cost = self.exact_cost(space, k, len(space)) if params is None else params.cost
        return cost < _WORTH_AN_INDEX * self.exact.cost(space, len(space))

    # Queries.

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        if request.mask is not None:
            found = self._search_filtered(space, queries, k, request.mask, request)
        elif params := self._cached_params_for(space, k, request):
            found = self.search(space, queries, k, params, request.workers)
        else:
            found = None
        if found is None:
            return self.exact_nearest(space, queries, k, request)
        if -1 in found.ids[:, -1].tolist():  # for one query, quicker than any NumPy reduction
            short = np.flatnonzero(found.ids[:, -1] < 0)
            found.put(short, self.exact_nearest(space, take(queries, short), k, request))
        return found

    def _search_filtered(
        self, space: Space, queries: Rows, k: int, mask: NDArray[np.bool_], request: Request
    ) -> Neighbors | None:
        """The nearest rows of the mask, or None if exact search among those is cheaper."""
        n_allowed = int(np.count_nonzero(mask))
        depth = overfetch_depth(k, kept_share=n_allowed / space.n_alive)
        params = self.params_for(space, depth, request) if depth <= space.n_alive else None
        if params is None:
            return None
        if n_allowed < space.n_alive and params.cost > self.exact_cost(space, k, n_allowed):
            return None
        fetch = self._knn_search(space, depth, params, request.workers)
        return post_filtered(fetch, depth, queries, k, mask)

    def _knn_search(
        self, space: Space, k: int, params: SearchParams, workers: Workers
    ) -> KnnSearch:
        return lambda queries: self.search(space, queries, k, params, workers)

    def any_within(
        self, space: Space, queries: Rows, radii: NDArray[Any], request: Request
    ) -> Neighbors:
        if request.mask is not None:
            return self.nearest(space, queries, 1, request)
        found = self.search(space, queries, 1, _FIRST_LOOK, request.workers)
        unsettled = np.flatnonzero((found.distances[:, 0] > radii) | (found.ids[:, 0] < 0))
        if len(unsettled):
            found.put(unsettled, self.nearest(space, take(queries, unsettled), 1, request))
        return found

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        def search_for(k: int) -> KnnSearch | None:
            if request.mask is not None or k >= space.n_alive:
                return None
            params = self.params_for(space, k, request._replace(n_candidates=None))
            return None if params is None else self._knn_search(space, k, params, request.workers)

        found, unsettled = balls_by_growing_k(search_for, queries, radii)
        if len(unsettled):
            rest = self.exact.within(space, take(queries, unsettled), radii[unsettled], request)
            found.append(rest.owned_by(unsettled))
        return Pairs.join(found).by_id()

    # Calibration.

    def validation_set(self, space: Space, queries: Rows, workers: Workers) -> ValidationSet:
        """New queries with their exact neighbours."""
        truth = self.exact_nearest(space, queries, min(MAX_K, space.n_alive), Request(workers)).ids
        return ValidationSet(queries, truth, hidden=truth[:, :0])

    def validation_set_at(
        self, space: Space, ids: NDArray[np.int64], workers: Workers
    ) -> ValidationSet:
        """Fitted rows as queries, with their exact neighbours other than themselves."""
        queries = self.queries_at(space, ids)
        depth = min(MAX_K + MAX_DUPLICATES, space.n_alive)
        exact = self.exact_nearest(space, queries, depth, Request(workers))
        return without_own_rows(queries, ids, exact, self.duplicate_share)

    def calibrated_on(
        self: Self, space: Space, validation: ValidationSet, workers: Workers
    ) -> Self:
        """With a new calibration table, measured on these queries."""
        return self.replace(calibration=self.sweep_recall(space, validation, workers))

    def calibrate(self: Self, space: Space, queries: Rows, workers: Workers) -> Self:
        return self.calibrated_on(space, self.validation_set(space, queries, workers), workers)

    def also_calibrate(self: Self, space: Space, ids: NDArray[np.int64], workers: Workers) -> Self:
        assert self.calibration is not None, "without one, recall cannot have fallen short"
        table = self.sweep_recall(space, self.validation_set_at(space, ids, workers), workers)
        return self.replace(calibration=table.no_better_than(self.calibration))

    def falls_short(self, space: Space, ids: NDArray[np.int64], k: int, request: Request) -> bool:
        params = self.params_for(space, k, request)
        if params is None or k >= space.n_alive or not len(ids):
            return False
        # Each row finds itself first, so it gets one more neighbour and one more candidate.
        queries = self.queries_at(space, ids)
        params = params._replace(n_candidates=params.n_candidates + 1)
        found = self.search(space, queries, k + 1, params, request.workers).distances
        exact = self.exact_nearest(space, queries, k + 1, request).distances
        recalls = np.mean(found[:, 1:] <= exact[:, -1:], axis=1)
        margin = _STANDARD_ERRORS * recalls.std() / math.sqrt(len(ids))
        return bool(recalls.mean() + margin < request.recall)

    # Updates.

    def extended(self: Self, space: Space, first: int, workers: Workers) -> Self:
        return self.replace(exact=self.exact.extended(space, first, workers))

    def without(self: Self, space: Space) -> Self:
        return self.replace(exact=self.exact.without(space))

    def check_against(self, space: Space) -> None:
        self.require(space.compiled, "its rows are measured in another way")
        self.exact.check_against(space)


def k_before_removals(space: Space, k: int) -> int:
    """The k that reaches as far among all rows as this one does among those not removed.

    The table was measured before rows were removed, so this is the k to look up.
    """
    return k if space.alive is None else round(k * len(space) / max(space.n_alive, 1))
