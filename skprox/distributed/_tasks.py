"""The functions that run on the workers: fitting a shard, searching it, and merging answers.

A *shard* is an ordinary fitted neighbour estimator, whose ids start at 0. The *template* is the
unfitted estimator that shards are cloned from, and that carries the current query settings.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from dask.sizeof import sizeof
from distributed import get_worker
from numpy.typing import NDArray
from sklearn.base import clone

from .._base.graphs import as_ragged
from .._base.queries import NeighborQueries
from .._base.wrapping import INPUT_ATTRIBUTES, with_query_settings
from .._engine.core.results import Neighbors, Pairs
from .._engine.runtime.threads import count_threads
from .._engine.storage.records import to_plain
from .._engine.storage.rows import Rows

_BYTES_BESIDE_ARRAYS = 1000  # a nominal size for a shard's parameters and other scalars

# By the worker's address, as several workers may share a process. None stands for no worker.
_WORKER_LOCKS: dict[str | None, threading.Lock] = {}


class RadiusAnswer(NamedTuple):
    """The pairs that a batch of radius queries found, ordered by owner and then id."""

    pairs: Pairs
    n_queries: int  # which the pairs do not tell, as the last queries may have none


@sizeof.register(NeighborQueries)
def _shard_size(shard: NeighborQueries) -> int:
    """A shard's bytes. Dask must know them, to move queries to a shard and not the reverse."""
    model = vars(shard).get("_model")
    return _bytes_in(to_plain(model)) + _BYTES_BESIDE_ARRAYS


def _bytes_in(state: object) -> int:
    """The bytes of all arrays in nested dictionaries and tuples."""
    if isinstance(state, dict):
        return sum(map(_bytes_in, state.values()))
    if isinstance(state, tuple):
        return sum(map(_bytes_in, state))
    return getattr(state, "nbytes", 0)


@contextlib.contextmanager
def _worker_threads(n_jobs: int | None) -> Iterator[int | None]:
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


def _has_no_rows(chunk: Any) -> bool:
    """Whether a chunk is an empty array, which Dask allows and an estimator would refuse."""
    return getattr(chunk, "shape", ())[:1] == (0,)


# Fitting.


def fit_shard(
    template: NeighborQueries, seed: int, chunk: Any, **params: Any
) -> NeighborQueries | None:
    """A clone of the template fitted on one chunk, or None if the chunk is empty.

    The seed makes a shard that is lost come back the same.
    """
    if _has_no_rows(chunk):
        return None
    with _worker_threads(template.n_jobs) as n_jobs:
        shard = clone(template).set_params(n_jobs=n_jobs, random_state=seed)
        return shard.fit(chunk, **params)


def describe(shard: NeighborQueries | None) -> dict[str, Any]:
    """The fitted attributes of a shard that the caller needs. None has none."""
    names = (*INPUT_ATTRIBUTES, "n_samples_fit_", "recall_")
    return {name: getattr(shard, name) for name in names if hasattr(shard, name)}


# Searching one shard.


def own_rows(shard: NeighborQueries, part: slice) -> Rows:
    """Some of a shard's fitted rows, to serve as queries."""
    return shard._model.space.rows[part]


@contextlib.contextmanager
def _searching(shard: NeighborQueries, template: NeighborQueries) -> Iterator[NeighborQueries]:
    """Wait for the worker's threads, and give a view of the shard with the template's settings."""
    with _worker_threads(template.n_jobs) as n_jobs:
        view = with_query_settings(shard, template)
        view.n_jobs = n_jobs
        yield view


def nearest(
    shard: NeighborQueries,
    template: NeighborQueries,
    first_id: int,
    queries: Any,
    k: int,
    **options: Any,
) -> Neighbors:
    """Each query's ``k`` nearest rows in one shard, with ids counted from ``first_id``."""
    if _has_no_rows(queries):
        return Neighbors.empty(0, k)
    with _searching(shard, template) as view:
        distances, ids = view.kneighbors(queries, k, **options)
    return Neighbors(distances, ids + first_id)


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
    with _searching(shard, template) as view:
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
    found: Neighbors, own_ids: range | None, mask: NDArray[np.bool_] | None
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The distances and ids to return. Queries that are the fitted rows ``own_ids`` skip those."""
    if own_ids is not None:
        found = found.without_own(np.array(own_ids), mask)
    return found.distances, found.ids


def finish_within(
    found: RadiusAnswer, own_ids: range | None, by_distance: bool
) -> tuple[NDArray[np.object_], NDArray[np.object_]]:
    """Each query's distances and ids. Queries that are the fitted rows ``own_ids`` skip those."""
    pairs = found.pairs
    if own_ids is not None:
        pairs = pairs.take(pairs.ids != pairs.owners + own_ids.start)
    if by_distance:
        pairs = pairs.by_distance()
    bounds = pairs.bounds(found.n_queries)
    return as_ragged(pairs.distances, bounds), as_ragged(pairs.ids, bounds)
