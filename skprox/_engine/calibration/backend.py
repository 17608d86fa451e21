"""What every calibrated index shares: from a recall to an answer, with an exact fallback."""

import functools
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Request
from ..core.results import Neighbors, Pairs
from ..core.space import Space
from ..runtime.threads import Workers
from ..storage.rows import Rows, take
from .balls import KnnSearch, balls_by_growing_k
from .calibrating import SelfCalibrating
from .confidence import clearly_misses
from .filtering import overfetch_depth, post_filtered
from .schedule import Schedule, fixed_effort
from .state import Goal, Memo

Self = TypeVar("Self", bound="CalibratedBackend")

_WORTH_AN_INDEX = 0.8  # the most that its query may cost, as a share of brute force's
# An index that the user has asked for answers even where exact search is cheaper, up to this
# multiple of a typical query's cost.
_FORCED_BUDGET = 4
# Bounds rule out few rows for a hard query, so its exact search costs so much more than is usual.
_HARD_EXACT_FACTOR = 3
_MOST_NEWLY_EXACT = 0.2  # the share of new rows that may be too hard for the index
_MOST_LONG_SHARE = 0.02  # of the rows; measuring more for every query undoes the index's gain
_N_CACHED_LOOKUPS = 16
_GLANCE = fixed_effort(n_probes=1, n_candidates=2)  # often enough to find any one near row


class CalibratedBackend(SelfCalibrating):
    """An approximate index that measures its own recall.

    A subclass gives ``search``, on a given schedule, and ``sweep``, which measures what queries
    need of that. This class picks the schedule for each call, and leaves to ``exact`` whatever it
    cannot answer, or only at a higher cost.
    """

    algorithm = "index"
    stays_mapped = True

    def search(
        self, space: Space, queries: Rows, k: int, schedule: Schedule, workers: Workers
    ) -> Neighbors:
        """The best ``k`` rows that this schedule finds. Places that stay empty hold -1."""
        raise NotImplementedError

    def with_long_rows(
        self, space: Space, queries: Rows, k: int, schedule: Schedule, workers: Workers
    ) -> Neighbors:
        """``search``, and the rows that the index cannot be trusted to find."""
        found = self.search(space, queries, k, schedule, workers)
        if not self.long_rows:
            return found
        return self.long_rows.merged_into(found, space, queries, workers)

    def exact_cost(self, space: Space, k: int, n_allowed: int) -> float:
        return self.exact.cost(space, n_allowed)

    # Choosing the schedule.

    def schedule_for(self, space: Space, k: int, request: Request) -> Schedule | None:
        """The schedule of a search without a mask, or None if it is to be exact."""
        goal = self._goal(space, k, request)
        schedule = None if goal is None else self.calibrated_for(space, goal, request.workers)
        if schedule is None or request.n_candidates is not None:
            return schedule
        if schedule.n_candidates[0] >= space.n_alive:
            return None
        budget = self.exact_cost(space, k, len(space))
        if not request.may_leave_index:
            budget = max(budget, _FORCED_BUDGET * schedule.cost)
        elif schedule.mean_cost(budget) > budget:
            return None
        brute_force_cost = self.exact.cost(space, len(space))
        budget = max(budget, min(_HARD_EXACT_FACTOR * budget, brute_force_cost))
        return schedule.within_budget(budget, self.candidate_cost(space))

    def _goal(self, space: Space, k: int, request: Request) -> Goal | None:
        """What to calibrate for, or None if the search is exact whatever that would show."""
        if self.calibration is None or request.is_exact:
            return None
        if request.n_candidates is not None:
            is_every_row = request.n_candidates >= space.n_alive
            return None if is_every_row else (int(k), None, request.n_candidates)
        least_cost = k * self.candidate_cost(space)
        if request.may_leave_index and least_cost > self.exact_cost(space, k, len(space)):
            return None
        return int(k), request.recall, None

    @functools.cached_property
    def _lookups(self) -> Memo:
        return Memo(_N_CACHED_LOOKUPS)

    def _cached_schedule_for(self, space: Space, k: int, request: Request) -> Schedule | None:
        """``schedule_for`` takes as long as a single query or update, so its answers are cached."""
        key = space, k, request.recall, request.n_candidates, request.may_leave_index
        return self._lookups.get(key, lambda: self.schedule_for(space, k, request))

    def prepared(self: Self, space: Space, k: int, request: Request) -> Self:
        goal = self._goal(space, k, request)
        return self if goal is None else self.keeping(space, goal, request.workers)

    def expected_recall(self, space: Space, k: int, request: Request) -> float:
        schedule = self._cached_schedule_for(space, k, request)
        return 1.0 if schedule is None else schedule.recall

    def beats_brute_force(self, space: Space, k: int, request: Request) -> bool:
        schedule = self.schedule_for(space, k, request)
        exact_cost = self.exact_cost(space, k, len(space))
        cost = exact_cost if schedule is None else schedule.mean_cost(exact_cost)
        return cost < _WORTH_AN_INDEX * self.exact.cost(space, len(space))

    def falls_short(self, space: Space, ids: NDArray[np.int64], k: int, request: Request) -> bool:
        schedule = self.schedule_for(space, k, request)
        if schedule is None or k >= space.n_alive or not len(ids):
            return False
        if self.long_rows and len(self.long_rows) > _MOST_LONG_SHARE * space.n_alive:
            return True
        # Each row finds itself first, so it gets one more neighbour and one more candidate.
        queries = self.queries_at(space, ids)
        schedule = schedule.replace(n_candidates=schedule.n_candidates + 1)
        found = self.with_long_rows(space, queries, k + 1, schedule, request.workers)
        is_answered = found.ids[:, -1] >= 0
        # Exact search would keep the recall, but hide that the index no longer suits these rows.
        if 1 - is_answered.mean() > schedule.exact_share + _MOST_NEWLY_EXACT:
            return True
        exact = self.exact_nearest(space, queries, k + 1, request)
        recalls = np.mean(found.distances[:, 1:] <= exact.distances[:, -1:], axis=1)
        return clearly_misses(np.where(is_answered, recalls, 1), request.recall)

    # Queries.

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        if request.mask is not None:
            found = self._search_filtered(space, queries, k, request.mask, request)
        elif schedule := self._cached_schedule_for(space, k, request):
            found = self.with_long_rows(space, queries, k, schedule, request.workers)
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
        budget = self.exact_cost(space, k, n_allowed) if n_allowed < space.n_alive else np.inf
        # The second test spares a narrow mask a calibration that could not pay.
        if depth > space.n_alive or depth * self.candidate_cost(space) > budget:
            return None
        schedule = self._cached_schedule_for(space, depth, request)
        if schedule is None or schedule.cost > budget:
            return None
        fetch = self._knn_search(space, depth, schedule, request.workers)
        return post_filtered(fetch, depth, queries, k, mask)

    def _knn_search(self, space: Space, k: int, schedule: Schedule, workers: Workers) -> KnnSearch:
        return lambda queries: self.with_long_rows(space, queries, k, schedule, workers)

    def any_within(
        self,
        space: Space,
        queries: Rows,
        radii: NDArray[Any],
        accepted: NDArray[Any],
        request: Request,
    ) -> Neighbors:
        if request.mask is not None:
            return self.nearest(space, queries, 1, request)
        found = self.search(space, queries, 1, _GLANCE, request.workers)
        unsettled = np.flatnonzero((found.distances[:, 0] > accepted) | (found.ids[:, 0] < 0))
        if len(unsettled):
            rest = take(queries, unsettled), radii[unsettled], accepted[unsettled]
            found.put(unsettled, self.beyond_glance(space, *rest, request))
        return found

    def beyond_glance(
        self,
        space: Space,
        queries: Rows,
        radii: NDArray[Any],
        accepted: NDArray[Any],
        request: Request,
    ) -> Neighbors:
        """``any_within``, for queries whose first list holds no accepted row."""
        return self.nearest(space, queries, 1, request)

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        def search_for(k: int) -> KnnSearch | None:
            if request.mask is not None or k >= space.n_alive:
                return None
            schedule = self.schedule_for(space, k, request._replace(n_candidates=None))
            if schedule is None:
                return None
            return self._knn_search(space, k, schedule, request.workers)

        found, unsettled = balls_by_growing_k(search_for, queries, radii)
        if len(unsettled):
            rest = self.exact.within(space, take(queries, unsettled), radii[unsettled], request)
            found.append(rest.owned_by(unsettled))
        return Pairs.join(found).by_id()

    # Updates.

    def extended(self: Self, space: Space, first: int, workers: Workers) -> Self:
        long_rows = None if self.long_rows is None else self.long_rows.extended(space, first)
        return self.replace(exact=self.exact.extended(space, first, workers), long_rows=long_rows)

    def without(self: Self, space: Space) -> Self:
        long_rows = None if self.long_rows is None else self.long_rows.without(space)
        return self.replace(exact=self.exact.without(space), long_rows=long_rows)

    def check_against(self, space: Space) -> None:
        self.require(space.compiled, "its rows are measured in another way")
        self.exact.check_against(space)
        if self.long_rows is not None:
            self.long_rows.check_against(space)
        if self.calibration is not None:
            self.calibration.check_against(space)
