"""Searching any backend under a filter for each query.

A backend that applies filters as it scans answers first. Any other only knows a mask for all
queries, so those are searched in groups that have one condition. Exact search has two shortcuts,
which spare it a pass over all rows for each group:

* A narrow filter lists its rows, and each is measured.
* Queries with wide filters share a search for more neighbours, of which each drops some.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime import costs
from ..runtime.threads import Workers, chunks
from ..storage.rows import Rows, take
from . import listed
from .backend import Backend, Request
from .results import Neighbors, PairBudget, Pairs
from .row_filter import RowFilter
from .space import Space

Group = NDArray[np.int64]  # the positions of queries that have one condition

# Listing.
_CALL_COST = 3e5  # of one masked search, however small
_SORTING_COST = 40  # for each listed pair
_NUMPY_FACTOR = 4  # by which measuring is slower without a kernel

# The shared search.
_WIDE_SHARE = 0.25  # of the rows, that a filter must allow
_FEWEST_GROUPS_TO_SHARE = 4
_FETCHED_PER_NEIGHBOR = 4
_SPARE_FETCHED = 16
_FETCH_GROWTH = 8
_ROWS_PER_FETCHED = 8  # at the least; beyond, a masked search is quicker
_NEIGHBORS_AT_ONCE = 2**22


def nearest_allowed(
    backend: Backend, space: Space, queries: Rows, k: int, request: Request, allowed: RowFilter
) -> Neighbors:
    """Each query's ``k`` nearest allowed rows. Places stay unfilled only if it has fewer."""
    if not backend.filters_in_scan(request):
        return _nearest_by_groups(backend, space, queries, k, request, allowed)

    found = backend.scan_allowed(space, queries, k, request, allowed)
    if found is not None and -1 not in found.ids[:, -1].tolist():
        return found
    exact = Request(request.workers, may_leave_index=request.may_leave_index)
    if found is None:
        return _nearest_by_groups(backend, space, queries, k, exact, allowed)
    left = np.flatnonzero(found.ids[:, -1] < 0)
    some = take(queries, left)
    found.put(left, _nearest_by_groups(backend, space, some, k, exact, allowed.take(left)))
    return found


def within_allowed(
    backend: Backend,
    space: Space,
    queries: Rows,
    radii: NDArray[np.float64],
    request: Request,
    allowed: RowFilter,
) -> Pairs:
    """Each query's allowed rows within its radius, ordered by query and then position.

    They may all lie at the rim of the ball, for which nothing is calibrated. So the search is
    exact, as it is under a mask, unless the backend is one of the papers' structures.
    """
    exact = request._replace(recall=1.0, n_candidates=None)
    plan = _Plan(space, allowed, is_exact=backend.can_update)

    def batches() -> Iterator[Pairs]:
        if len(wide := plan.take_wide()):
            among_all = _among_all(space, exact, allowed)
            pairs = backend.within(space, take(queries, wide), radii[wide], among_all)
            pairs = pairs.owned_by(wide)
            yield pairs.take(allowed.allows(pairs.owners, pairs.ids))
        for batch in listed.in_batches(plan.take_listings()):
            owners, pairs = listed.measured(space, queries, batch)
            yield pairs.owned_by(owners).within(radii)
        for group, masked in plan.masked_requests(request):
            yield backend.within(space, take(queries, group), radii[group], masked).owned_by(group)

    return PairBudget().collect(batches())


def _nearest_by_groups(
    backend: Backend, space: Space, queries: Rows, k: int, request: Request, allowed: RowFilter
) -> Neighbors:
    is_exact = backend.answers_exactly(request)
    is_one_in_kernel = allowed.n_queries == 1 and is_exact and space.compiled
    if is_one_in_kernel and _is_worth_listing(space, 1, allowed.size_of(0)):
        return listed.nearest_of_one(space, queries, allowed.positions_of(0), k)

    plan = _Plan(space, allowed, is_exact)
    result = Neighbors.unfilled(allowed.n_queries, k)
    if len(wide := plan.take_wide()):
        plan.put_back(_search_together(backend, space, queries, request, allowed, wide, result))

    for batch in listed.in_batches(plan.take_listings()):
        owners, pairs = listed.measured(space, queries, batch)
        result.put(owners, pairs.nearest(len(owners), k))

    for group, masked in plan.masked_requests(request):
        depth = min(k, masked.n_allowed(space))
        result.put(group, backend.nearest(space, take(queries, group), depth, masked).widened(k))
    return result


class _Plan:
    """The groups of queries that are still to be searched. Each way of searching takes its own."""

    def __init__(self, space: Space, allowed: RowFilter, is_exact: bool) -> None:
        self.space = space
        self.allowed = allowed
        self.sizes = allowed.sizes()
        self.groups = allowed.groups()
        # A sparse matrix of distances has only some pairs, which neither shortcut knows.
        self.has_shortcuts = is_exact and not space.metric.is_precomputed

    def _take(self, is_taken: list[bool]) -> list[Group]:
        taken = [group for group, flag in zip(self.groups, is_taken, strict=True) if flag]
        self.groups = [group for group, flag in zip(self.groups, is_taken, strict=True) if not flag]
        return taken

    def take_wide(self) -> NDArray[np.int64]:
        """The queries that are to share one search, ascending."""
        is_wide = [self.sizes[group[0]] >= _WIDE_SHARE * len(self.space) for group in self.groups]
        if not self.has_shortcuts or sum(is_wide) < _FEWEST_GROUPS_TO_SHARE:
            return np.zeros(0, np.int64)
        return np.sort(np.concatenate(self._take(is_wide)))

    def put_back(self, owners: NDArray[np.int64]) -> None:
        if len(owners):
            self.groups += [owners[group] for group in self.allowed.take(owners).groups()]

    def take_listings(self) -> Iterator[listed.Listing]:
        """The groups whose rows are to be measured one by one, each with those rows."""
        space = self.space
        can_list = self.has_shortcuts and (space.compiled or space.metric.has_formula)
        is_listed = [
            can_list and _is_worth_listing(space, len(group), self.sizes[group[0]])
            for group in self.groups
        ]
        return ((group, self.allowed.positions_of(group[0])) for group in self._take(is_listed))

    def masked_requests(self, request: Request) -> Iterator[tuple[Group, Request]]:
        """Yield the other groups that have any row, each with a request that holds its mask."""
        workers = request.workers
        if len(self.groups) > 1:  # a progress bar for each would flood the screen
            workers = Workers(workers.n_jobs)
        for group in self.groups:
            mask = self.allowed.mask_of(group[0])
            if mask.any():
                yield group, request._replace(mask=mask, workers=workers)


def _is_worth_listing(space: Space, n_queries: int, n_rows: Any) -> bool:
    """Whether measuring all pairs beats a scan, which first has to gather and prepare the rows."""
    per_pair = space.rerank_cost * (1 if space.compiled else _NUMPY_FACTOR) + _SORTING_COST
    scan_cost = _CALL_COST + len(space) + n_rows * space.rerank_cost * _NUMPY_FACTOR
    scan_cost += n_queries * costs.brute(n_rows, space.row_size)
    return bool(n_queries * n_rows * per_pair <= scan_cost)


def _among_all(space: Space, request: Request, allowed: RowFilter) -> Request:
    """The request for all rows that are alive to the filter."""
    return request if allowed.alive is space.alive else request._replace(mask=allowed.alive)


def _search_together(
    backend: Backend,
    space: Space,
    queries: Rows,
    request: Request,
    allowed: RowFilter,
    owners: NDArray[np.int64],
    result: Neighbors,
) -> NDArray[np.int64]:
    """Answer these queries from ever more of their nearest rows. Returns those that stay short."""
    k = result.ids.shape[1]
    request = _among_all(space, request, allowed)
    n_alive = request.n_allowed(space)

    def short_of(some: NDArray[np.int64], depth: int) -> NDArray[np.int64]:
        found = backend.nearest(space, take(queries, some), depth, request)
        is_allowed = allowed.allows(some[:, None], found.ids)
        allowed_first = np.argsort(~is_allowed, axis=1, kind="stable")[:, :k]
        has_enough = np.count_nonzero(is_allowed, axis=1) >= k
        result.put(some[has_enough], found.in_order(allowed_first).take(has_enough))
        return some[~has_enough]

    depth = _FETCHED_PER_NEIGHBOR * k + _SPARE_FETCHED
    while len(owners) and depth * _ROWS_PER_FETCHED <= n_alive:
        parts = chunks(len(owners), _NEIGHBORS_AT_ONCE // depth)
        owners = np.concatenate([short_of(owners[part], depth) for part in parts])
        depth *= _FETCH_GROWTH
    return owners
