"""What every calibrated index shares: from a recall to an answer, with masks and fallbacks."""

import math
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Backend, Request
from ..core.results import Neighbors, PairBudget, Pairs
from ..core.space import Space
from ..runtime.threads import Workers, chunks
from ..storage.records import SavedAs
from ..storage.rows import Rows, take
from .table import CalibrationTable, SearchParams

Self = TypeVar("Self", bound="CalibratedBackend")

K_MAX = 112  # of the calibration table
_FIRST_BALL = 12  # neighbours that a radius query first asks for
_MAX_TWINS = 16  # that are dropped from a fitted row's neighbours


def held_out_count(space: Space) -> int:
    """Rows that calibrate, and so must not shape an index. Fewer where exact search is dear."""
    count = min(1500 if space.metric.is_euclidean or space.is_sparse else 750, len(space) // 8)
    return count if count >= 8 else 0


class ValidationSet(NamedTuple):
    """Queries with their exact neighbours."""

    queries: Rows
    truth: NDArray[np.int64]  # (queries, k): what a search should find
    ignored: NDArray[np.int64]  # (queries, any): rows that count as absent, or -1


class CalibratedBackend(Backend):
    """Subclasses search at a given effort, and tabulate that against exact search."""

    algorithm = "index"
    twin_share: ClassVar[float] = 0.0  # of a far neighbour's distance, below which rows are twins

    calibration: CalibrationTable | None  # without one, every search is exact
    exact: Backend

    saved_as = SavedAs(calibration="calibration", exact="exact")

    def approximate(
        self, space: Space, queries: Rows, k: int, effort: SearchParams, workers: Workers
    ) -> Neighbors:
        """The best ``k`` rows met at this effort. May leave places empty."""
        raise NotImplementedError

    def exact_nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        return self.exact.nearest(space, queries, k, request)

    def exact_cost(self, space: Space, k: int, n_allowed: int) -> float:
        return self.exact.cost(space, n_allowed)

    def fixed_effort(
        self, table: CalibrationTable, space: Space, k: int, count: int
    ) -> SearchParams:
        """The effort for a number of candidates that the user has set."""
        return table.with_candidates(k, count)

    def tabulate(self, space: Space, trial: ValidationSet, workers: Workers) -> CalibrationTable:
        raise NotImplementedError

    def trial(self, space: Space, queries: Rows, workers: Workers) -> ValidationSet:
        k = min(K_MAX, space.n_alive)
        truth = self.exact_nearest(space, queries, k, Request(workers)).ids
        return ValidationSet(queries, truth, truth[:, :0])

    def queries_at(self, space: Space, ids: NDArray[np.int64]) -> Rows:
        """Queries at distance 0 from these fitted rows."""
        return space.rows[ids]

    def trial_on_rows(
        self, space: Space, ids: NDArray[np.int64], workers: Workers
    ) -> ValidationSet:
        """Fitted rows as queries. Each ignores itself and its twins, as a new query has none."""
        queries, depth = self.queries_at(space, ids), min(K_MAX + _MAX_TWINS, space.n_alive)
        distances, found = self.exact_nearest(space, queries, depth, Request(workers))
        n_spare = min(_MAX_TWINS, depth // 2)
        is_zero = distances <= self.twin_share * np.nan_to_num(distances[:, -1:])
        is_twin = is_zero[:, :n_spare] | (found[:, :n_spare] == ids[:, None])
        is_twin = np.logical_or.accumulate(is_twin[:, ::-1], axis=1)[:, ::-1]
        columns = is_twin.sum(axis=1, keepdims=True) + np.arange(depth - n_spare)
        ignored = np.where(is_twin, found[:, :n_spare], -1)
        # A row in a crowd of twins is an easy query, and would hide the losses of the others.
        kept = np.flatnonzero(~is_zero[:, n_spare])
        kept = kept if len(kept) >= min(len(ids), 64) else np.arange(len(ids))
        truth = np.take_along_axis(found, columns, axis=1)
        return ValidationSet(take(queries, kept), truth[kept], ignored[kept])

    def calibrated(self: Self, space: Space, trial: ValidationSet, workers: Workers) -> Self:
        return self.replace(calibration=self.tabulate(space, trial, workers))

    def calibrate(self: Self, space: Space, queries: Rows, workers: Workers) -> Self:
        return self.calibrated(space, self.trial(space, queries, workers), workers)

    def also_calibrate(self: Self, space: Space, ids: NDArray[np.int64], workers: Workers) -> Self:
        assert self.calibration is not None
        table = self.tabulate(space, self.trial_on_rows(space, ids, workers), workers)
        return self.replace(calibration=table.no_better_than(self.calibration))

    @staticmethod
    def as_calibrated(space: Space, k: int) -> int:
        """The k that reaches as far among all rows as this one does among those not removed."""
        return k if space.alive is None else round(k * len(space) / max(space.n_alive, 1))

    def effort(self, space: Space, k: int, request: Request) -> SearchParams | None:
        """The effort for an unmasked query, or None for exact search."""
        if self.calibration is None or request.is_exact:
            return None
        if request.n_candidates is not None:
            if request.n_candidates >= space.n_alive:
                return None
            return self.fixed_effort(self.calibration, space, k, request.n_candidates)
        effort = self.calibration.cheapest(self.as_calibrated(space, k), request.recall)
        if effort is None or effort.n_candidates >= space.n_alive:
            return None
        is_slower = request.may_leave_index and effort.cost > self.exact_cost(space, k, len(space))
        return None if is_slower else effort

    def _remembered_effort(self, space: Space, k: int, request: Request) -> SearchParams | None:
        """``effort``, which costs as much as a single query, kept from the last call."""
        key, last = (space, k, request[1:]), vars(self).get("_last_effort")
        if last is None or last[0] != key:
            last = vars(self)["_last_effort"] = key, self.effort(space, k, request)
        return last[1]

    def expected_recall(self, space: Space, k: int, request: Request) -> float:
        effort = self.effort(space, k, request)
        return 1.0 if effort is None else effort.recall

    def beats_scan(self, space: Space, k: int, request: Request) -> bool:
        """Whether the index, searched exactly if need be, is quicker than having none."""
        effort = self.effort(space, k, request)
        cost = self.exact_cost(space, k, len(space)) if effort is None else effort.cost
        return cost < 0.8 * self.exact.cost(space, len(space))

    def falls_short(self, space: Space, ids: NDArray[np.int64], k: int, request: Request) -> bool:
        """Whether recall around these fitted rows is below the request's, beyond doubt."""
        effort = self.effort(space, k, request)
        if effort is None or k >= space.n_alive or not len(ids):
            return False
        queries = self.queries_at(space, ids)
        effort = effort._replace(n_candidates=effort.n_candidates + 1)
        found = self.approximate(space, queries, k + 1, effort, request.workers).distances
        exact = self.exact_nearest(space, queries, k + 1, request).distances
        recalls = np.mean(found[:, 1:] <= exact[:, -1:], axis=1)  # a row finds itself first
        return bool(recalls.mean() + 2.5 * recalls.std() / math.sqrt(len(ids)) < request.recall)

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        if request.mask is not None:
            found = self._filtered(space, queries, k, request.mask, request)
        elif effort := self._remembered_effort(space, k, request):
            found = self.approximate(space, queries, k, effort, request.workers)
        else:
            found = None
        if found is None:
            return self.exact_nearest(space, queries, k, request)
        if -1 in found.ids[:, -1].tolist():
            short = np.flatnonzero(found.ids[:, -1] < 0)
            found.put(short, self.exact_nearest(space, take(queries, short), k, request))
        return found

    def _filtered(
        self, space: Space, queries: Rows, k: int, mask: NDArray[np.bool_], request: Request
    ) -> Neighbors | None:
        """Search all rows for more neighbours, and keep those of the mask.

        The calibration then holds whatever the mask looks like. A query that ends up with too few
        is left empty, and None means that exact search is cheaper for all.
        """
        n_allowed = int(np.count_nonzero(mask))
        share = n_allowed / space.n_alive
        depth = math.ceil((k + (3 * math.sqrt(k) + 2) * math.sqrt(1 - share)) / share)
        effort = self.effort(space, depth, request) if depth <= space.n_alive else None
        if effort is None or (share < 1 and effort.cost > self.exact_cost(space, k, n_allowed)):
            return None
        result, n_queries = Neighbors.empty(queries.shape[0], k), queries.shape[0]
        for start in range(0, n_queries, size := 2**22 // depth + 1):
            part = slice(start, start + size)
            distances, ids = self.approximate(space, queries[part], depth, effort, request.workers)
            ids[~mask[ids]] = -1
            order = np.argsort(ids < 0, axis=1, kind="stable")[:, :k]
            result.put(part, Neighbors(distances, ids).in_order(order))
        return result

    def any_within(
        self, space: Space, queries: Rows, radii: NDArray[Any], request: Request
    ) -> Neighbors:
        if request.mask is not None:
            return self.nearest(space, queries, 1, request)
        found = self.approximate(space, queries, 1, SearchParams(1, 2), request.workers)
        unsettled = np.flatnonzero((found.distances[:, 0] > radii) | (found.ids[:, 0] < 0))
        if len(unsettled):
            found.put(unsettled, self.nearest(space, take(queries, unsettled), 1, request))
        return found

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        """Ask for ever more neighbours, until the furthest lies outside the radius."""
        budget, found, k = PairBudget(), [], _FIRST_BALL
        unsettled = np.arange(len(radii))
        while len(unsettled) and request.mask is None and k < space.n_alive:
            effort, overfull = self.effort(space, k, request._replace(n_candidates=None)), []
            if effort is None:
                break
            for part in chunks(len(unsettled), 2**22 // k):
                owners = unsettled[part]
                distances, ids = self.approximate(
                    space, take(queries, owners), k, effort, request.workers
                )
                # Half the list must be spare, as its far end is found less surely than the mean.
                is_full = distances[:, k // 2] <= radii[owners]
                inside = (distances <= radii[owners, None]) & ~is_full[:, None] & (ids >= 0)
                found.append(Pairs(owners[np.nonzero(inside)[0]], ids[inside], distances[inside]))
                budget.spend(len(found[-1].ids))
                overfull.append(owners[is_full | (ids[:, 0] < 0)])
            unsettled, k = np.concatenate(overfull), 4 * k
        if len(unsettled):
            rest = self.exact.within(space, take(queries, unsettled), radii[unsettled], request)
            found.append(rest.owned_by(unsettled))
        return Pairs.join(found).by_id()

    def extended(self: Self, space: Space, first: int, workers: Workers) -> Self:
        return self.replace(exact=self.exact.extended(space, first, workers))

    def without(self: Self, space: Space) -> Self:
        return self.replace(exact=self.exact.without(space))

    def check_against(self, space: Space) -> None:
        self.require(space.compiled, "its rows are measured in another way")
        self.exact.check_against(space)
