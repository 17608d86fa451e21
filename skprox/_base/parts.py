"""Searching a model whose changes are still waiting, or whose ids are out of order.

The backend knows the settled rows by position. These functions drop the retired rows from its
answers, turn positions into ids, and merge in the answers of the recent rows.
"""

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Request
from .._engine.core.filtered import nearest_allowed, within_allowed
from .._engine.core.ids import places_in
from .._engine.core.results import Neighbors, Pairs
from .._engine.metrics.row_math import row_peaks
from .._engine.runtime.threads import chunks
from .._engine.storage.rows import Rows, take
from .filters import NO_FILTER, Filter
from .model import Model

_PAIRS_AT_ONCE = 2**22


def settled_depth(model: Model, k: int) -> int:
    """How many settled rows to search for. One more tells whether the last place is tied."""
    return k if model.id_order is None else k + 1


def nearest(
    model: Model,
    queries: Rows,
    k: int,
    request: Request,
    selection: Filter = NO_FILTER,
    settled: Neighbors | None = None,
) -> Neighbors:
    """The distances and ids of each query's ``k`` nearest rows, or of all if it has fewer.

    ``settled`` is the backend's answer at ``settled_depth``, if the caller has that already.
    """
    if settled is None:
        settled = _search_backend(model, queries, settled_depth(model, k), request, selection)
    found = _by_id(model, queries, k, request, selection, settled)
    if model.recent is None:
        return found
    recent = nearest(model.recent, queries, k, request, selection)
    return Neighbors.best_of(*found.beside(recent), k)


def within(
    model: Model, queries: Rows, radii: NDArray[np.float64], request: Request, selection: Filter
) -> Pairs:
    """The pairs of each query and the ids within its radius, ordered by query and id."""
    space = model.space
    if not space.n_alive:
        pairs = Pairs.empty()
    elif selection is NO_FILTER:
        pairs = model.backend.within(space, queries, radii, request)
    else:
        allowed = selection.over(model, len(radii))
        pairs = within_allowed(model.backend, space, queries, radii, request, allowed)

    if model.retired is not None:
        pairs = pairs.take(places_in(model.retired, pairs.ids) < 0)
    pairs = pairs._replace(ids=model.ids_at(pairs.ids))
    if model.recent is not None:
        pairs = Pairs.join([pairs, within(model.recent, queries, radii, request, selection)])
    return pairs if model.is_plain else pairs.by_id()


def _search_backend(
    model: Model, queries: Rows, k: int, request: Request, selection: Filter
) -> Neighbors:
    """The nearest positions, retired ones included."""
    space = model.space
    n_queries = queries.shape[0]
    depth = min(k, space.n_alive)
    if not depth:
        return Neighbors.unfilled(n_queries, k)
    if selection is NO_FILTER:
        return model.backend.nearest(space, queries, depth, request).widened(k)
    allowed = selection.over(model, n_queries)
    return nearest_allowed(model.backend, space, queries, depth, request, allowed).widened(k)


def _by_id(
    model: Model, queries: Rows, k: int, request: Request, selection: Filter, found: Neighbors
) -> Neighbors:
    """From the backend's answer, the ``k`` nearest ids among the settled rows that remain."""
    if model.retired is not None:
        _replace_retired(model, queries, request, selection, found)
    result = Neighbors(found.distances, model.ids_at(found.ids))
    if model.id_order is None:
        return result

    # The backend breaks ties by position, so it may have left out a tied row with a lower id.
    result = Neighbors.best_of(*result, k)
    is_tied = (found.distances[:, -1] == result.distances[:, -1]) & (found.ids[:, -1] >= 0)
    tied = np.flatnonzero(is_tied)
    if len(tied) and not model.backend.answers_exactly(request):
        # An index owes that only to duplicates, and to a query that ties with all rows.
        metric = model.space.metric
        has_no_direction = row_peaks(take(queries, tied).astype(np.float64)) == 0
        ties_with_all = has_no_direction & (metric.is_angular or metric.is_product)
        tied = tied[ties_with_all | (result.distances[tied, -1] == 0)]
        request = Request(request.workers)
    if len(tied):
        some = take(queries, tied)
        result.put(tied, _with_ties(model, some, request, selection.take(tied), result.take(tied)))
    return result


def _with_ties(
    model: Model, queries: Rows, request: Request, selection: Filter, found: Neighbors
) -> Neighbors:
    """The answers, with each last place given to the lowest id that ties for it.

    A row that has been passed over comes after a row with a higher id. So only those are searched.
    """
    assert model.ids is not None
    is_displaced = model.ids < np.maximum.accumulate(model.ids)
    if model.alive is not None:
        is_displaced &= model.alive
    k = found.ids.shape[1]
    by_last_id = np.argsort(found.ids[:, -1])

    for part in chunks(len(by_last_id), _PAIRS_AT_ONCE // (int(is_displaced.sum()) + 1)):
        owners = by_last_id[part]
        distances, ids = theirs = found.take(owners)
        rivals = is_displaced & (model.ids < ids[-1, -1])
        allowed = selection.take(owners).over(model, len(owners))._replace(alive=rivals)
        some = take(queries, owners)
        radii = distances[:, -1].copy()
        pairs = within_allowed(model.backend, model.space, some, radii, request, allowed)
        pairs = pairs._replace(ids=model.ids_at(pairs.ids))
        found.put(owners, Pairs.join([Pairs.of(theirs), pairs]).nearest(len(owners), k))
    return found


def _replace_retired(
    model: Model, queries: Rows, request: Request, selection: Filter, found: Neighbors
) -> None:
    """Search again, with the retired rows filtered out, for the few queries that found any."""
    assert model.retired is not None
    stale = np.flatnonzero((places_in(model.retired, found.ids) >= 0).any(axis=1))
    if len(stale):
        allowed = selection.take(stale).over(model, len(stale))._replace(alive=model.alive)
        some = take(queries, stale)
        k = found.ids.shape[1]
        found.put(stale, nearest_allowed(model.backend, model.space, some, k, request, allowed))
