"""What runs on the workers: fitting, changing and searching a shard, and merging answers.

A *shard* is an ordinary fitted neighbour estimator, whose ids start at 0. The *template* is the
unfitted estimator that shards are cloned from, and that carries the current query settings.
"""

import contextlib
import copy
import threading
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from distributed import get_worker
from numpy.typing import NDArray
from sklearn.base import clone

from .._base.graphs import as_ragged
from .._base.model import Model
from .._base.queries import NeighborQueries
from .._base.validation import check_enough_rows
from .._base.wrapping import with_query_settings
from .._engine.core.results import Neighbors, Pairs
from .._engine.runtime.threads import count_threads
from .._engine.storage.rows import Rows

_N_IDS_QUOTED = 10  # in an error message

# By the worker's address, as several workers may share a process. None stands for no worker.
_WORKER_LOCKS: dict[str | None, threading.Lock] = {}
# The models from which a changed one has been made, which may use the spare room of their buffers.
_SUCCEEDED: weakref.WeakSet[Model] = weakref.WeakSet()


class RadiusAnswer(NamedTuple):
    """The pairs that a batch of radius queries found, ordered by owner and then id."""

    pairs: Pairs
    n_queries: int  # which the pairs do not tell, as the last queries may have none


class Demand(NamedTuple):
    """What a call asks of the merged nearest rows."""

    k: int
    allow_fewer: bool
    # Whether a fitted row that has not found itself has found duplicates instead. As in
    # scikit-learn, it then drops its first neighbour, and otherwise its last.
    duplicates_displace_own: bool
    n_queries: int  # of the whole call; this and the next are for messages
    n_ids: int


@contextlib.contextmanager
def worker_threads(n_jobs: int | None) -> Iterator[int | None]:
    """Wait for this task's turn on its worker, and give the ``n_jobs`` that it may use.

    Our tasks on one worker run one at a time, each with up to all of the worker's threads.
    """
    try:
        worker = get_worker()
    except ValueError:  # on the local scheduler
        address = None
    else:
        address = worker.address
        n_threads = worker.state.nthreads
        n_jobs = n_threads if n_jobs is None else min(count_threads(n_jobs), n_threads)
    with _WORKER_LOCKS.setdefault(address, threading.Lock()):
        yield n_jobs


@contextlib.contextmanager
def _in_turn(shard: NeighborQueries, template: NeighborQueries) -> Iterator[Any]:
    """Wait for the worker's threads, and give a view of the shard with the template's settings."""
    with worker_threads(template.n_jobs) as n_jobs:
        view = with_query_settings(shard, template)
        view.n_jobs = n_jobs
        yield view


def _has_no_rows(chunk: Any) -> bool:
    """Whether a chunk is an empty array, which Dask allows and an estimator would refuse."""
    return getattr(chunk, "shape", ())[:1] == (0,)


# Fitting.


def fit_shard(
    template: NeighborQueries, method: str, seed: int, chunk: Any, **params: Any
) -> NeighborQueries | None:
    """A clone of the template fitted on one chunk by this method, or None if the chunk is empty.

    The seed makes a shard that is lost come back the same.
    """
    if _has_no_rows(chunk):
        return None
    with worker_threads(template.n_jobs) as n_jobs:
        shard = clone(template).set_params(n_jobs=n_jobs, random_state=seed)
        return getattr(shard, method)(chunk, **params)


def unfitted_like(shard: NeighborQueries, template: NeighborQueries) -> NeighborQueries:
    """A template with the parameters of a fitted shard, and the settings of this template."""
    return clone(with_query_settings(shard, template))


# Changing one shard. Each function returns a new estimator, and leaves the old one as it was.


@contextlib.contextmanager
def _changing(shard: NeighborQueries, template: NeighborQueries) -> Iterator[Any]:
    """Give an estimator to change in place of the shard.

    It shares the shard's arrays, and may append to them. Only one successor can do that, so any
    other starts from a copy with buffers of its own. There is another when a call has failed on
    some other shard, when Dask runs a task again, and after ``copy.copy``.
    """
    with _in_turn(shard, template) as view:
        yield copy.copy(view) if shard._model in _SUCCEEDED else view
        _SUCCEEDED.add(shard._model)


def add_rows(
    shard: NeighborQueries, template: NeighborQueries, X: Any, **params: Any
) -> NeighborQueries:
    """The shard with more rows."""
    with _changing(shard, template) as draft:
        return draft.partial_fit(X, **params)


def update_rows(
    shard: NeighborQueries,
    template: NeighborQueries,
    first_id: int,
    ids: NDArray[np.int64],
    X: Any,
    labels: NDArray[Any] | None,
) -> NeighborQueries:
    """The shard with new values under these ids, which count from ``first_id``."""
    with _changing(shard, template) as draft:
        return draft.update(_own_ids(shard, first_id, ids), X, labels=labels)


def remove_rows(
    shard: NeighborQueries, template: NeighborQueries, first_id: int, ids: NDArray[np.int64]
) -> NeighborQueries:
    """The shard without these ids, which count from ``first_id``."""
    with _changing(shard, template) as draft:
        return draft.remove(_own_ids(shard, first_id, ids))


def _own_ids(shard: NeighborQueries, first_id: int, ids: NDArray[np.int64]) -> NDArray[np.int64]:
    """The ids as the shard counts them. Its own error would quote those, so this checks them."""
    own_ids = ids - first_id
    require_ids(ids, shard._model.holds(own_ids), "A removed row can return only under a new id.")
    return own_ids


def require_ids(ids: NDArray[np.int64], are_held: NDArray[np.bool_], hint: str) -> None:
    """Raise for the ids that are not held, with a last sentence that helps."""
    if not are_held.all():
        quoted = ids[~are_held][:_N_IDS_QUOTED].tolist()
        raise ValueError(f"The ids {quoted} are unknown or already removed. {hint}")


# Searching one shard.


def own_rows(shard: NeighborQueries, first_id: int, part: slice) -> tuple[Rows, NDArray[np.int64]]:
    """Some of a shard's remaining rows, to serve as queries, and their ids from ``first_id``."""
    rows, ids = shard._model.remaining_rows(part)
    return rows, ids + first_id


def nearest(
    shard: NeighborQueries,
    template: NeighborQueries,
    first_id: int,
    queries: Any,
    k: int,
    **options: Any,
) -> Neighbors:
    """Up to ``k`` nearest rows of one shard for each query, with ids counted from ``first_id``."""
    if _has_no_rows(queries):
        return Neighbors.empty(0, k)
    with _in_turn(shard, template) as view:
        distances, ids = view.kneighbors(queries, k, allow_fewer=True, **options)
    return Neighbors(distances, np.where(ids < 0, ids, ids + first_id))


def within(
    shard: NeighborQueries,
    template: NeighborQueries,
    first_id: int,
    queries: Any,
    radius: float | NDArray[np.float64],
    **options: Any,
) -> RadiusAnswer:
    """The rows of one shard within each query's radius, with ids counted from ``first_id``."""
    if _has_no_rows(queries):
        return RadiusAnswer(Pairs.empty(), 0)
    with _in_turn(shard, template) as view:
        graph = view.radius_neighbors_graph(queries, radius, "distance", **options)
    n_queries = graph.shape[0]
    owners = np.repeat(np.arange(n_queries), np.diff(graph.indptr))
    ids = graph.indices.astype(np.int64) + first_id
    return RadiusAnswer(Pairs(owners, ids, graph.data), n_queries)


# Merging the answers of several shards to one batch.


def merge_nearest(k: int, *answers: Neighbors) -> Neighbors:
    """Each query's ``k`` nearest rows among all these answers."""
    distances = np.hstack([answer.distances for answer in answers])
    ids = np.hstack([answer.ids for answer in answers])
    return Neighbors.best_of(distances, ids, k)


def merge_within(*answers: RadiusAnswer) -> RadiusAnswer:
    """All pairs of these answers, which must come in the order of their shards."""
    pairs = Pairs.join(answer.pairs for answer in answers)
    by_owner = np.argsort(pairs.owners, kind="stable")  # keeps each owner's ids ascending
    return RadiusAnswer(pairs.take(by_owner), answers[0].n_queries)


def finish_nearest(
    found: Neighbors, demand: Demand, rows: slice | None, own_ids: NDArray[np.int64] | None
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The distances and ids to return. Queries that are the fitted rows ``own_ids`` skip those.

    ``rows`` is the place of the batch among all queries, if that is known.
    """
    if own_ids is None:
        found = found.widened(demand.k)
    else:
        found = found.widened(demand.k + 1)
        is_full = found.ids[:, -1] >= 0
        found = found.without(own_ids, drops_first=is_full & demand.duplicates_displace_own)
    if not demand.allow_fewer and (found.ids[:, -1] < 0).any():
        _refuse_short(found, demand, rows)
    return found.distances, found.ids


def _refuse_short(found: Neighbors, demand: Demand, rows: slice | None) -> None:
    """Raise for the query to which the filters have left the fewest rows in all shards."""
    n_found = np.count_nonzero(found.ids >= 0, axis=1)
    worst = int(np.argmin(n_found))
    query = f"{worst} of a chunk" if rows is None else (rows.start or 0) + worst
    hint = f" Query {query} has so few. With allow_fewer=True, kneighbors pads such answers."
    check_enough_rows(demand.k, demand.n_queries, False, int(n_found[worst]), demand.n_ids, hint)


def finish_within(
    found: RadiusAnswer, own_ids: NDArray[np.int64] | None, by_distance: bool
) -> tuple[NDArray[np.object_], NDArray[np.object_]]:
    """Each query's distances and ids. Queries that are the fitted rows ``own_ids`` skip those."""
    pairs = found.pairs
    if own_ids is not None:
        pairs = pairs.take(pairs.ids != own_ids[pairs.owners])
    if by_distance:
        pairs = pairs.by_distance()
    bounds = pairs.bounds(found.n_queries)
    return as_ragged(pairs.distances, bounds), as_ragged(pairs.ids, bounds)
