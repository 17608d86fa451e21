"""What runs on the workers."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from distributed import get_worker
from numpy.typing import NDArray
from sklearn.base import clone

from .._base.containers import as_table, require_exact_integers
from .._base.graphs import as_ragged
from .._base.queries import NeighborQueries
from .._base.wrapping import INPUT_ATTRIBUTES, with_query_settings
from .._engine.core.results import Neighbors, Pairs
from .._engine.runtime.threads import count_threads
from .._engine.storage.records import to_plain

_TURNS: dict[str | None, threading.Lock] = {}  # by worker, as several may share a process


@sizeof.register(NeighborQueries)
def _shard_size(shard: Any) -> int:
    """Dask must know that a shard is large, to send queries to it and not the reverse."""
    return _bytes_in(to_plain(vars(shard).get("_model"))) + 1000


def _bytes_in(state: Any) -> int:
    if isinstance(state, dict | tuple):
        return sum(map(_bytes_in, state.values() if isinstance(state, dict) else state))
    return getattr(state, "nbytes", 0)


@contextlib.contextmanager
def _threads(n_jobs: int | None) -> Iterator[int | None]:
    """The threads for one task. Our tasks on a worker take turns, each with all that it has."""
    try:
        worker = get_worker()
    except ValueError:
        address = None
    else:
        address, limit = worker.address, worker.state.nthreads
        n_jobs = limit if n_jobs is None else min(count_threads(n_jobs), limit)
    with _TURNS.setdefault(address, threading.Lock()):
        yield n_jobs


def without_names(frame: Any) -> Any:
    """The values of a frame that is held here, as a shard would read them."""
    X = as_table(frame)
    if X is frame:
        require_exact_integers(frame, "X")  # mixed columns are about to become floats
    return np.asarray(X)


def fit_shard(template: Any, seed: int, chunk: Any, **params: Any) -> Any:
    """None for an empty chunk. The seed makes a shard that is lost come back the same."""
    if getattr(chunk, "shape", ())[:1] == (0,):
        return None
    with _threads(template.n_jobs) as n_jobs:
        return clone(template).set_params(n_jobs=n_jobs, random_state=seed).fit(chunk, **params)


def describe(shard: Any) -> dict[str, Any]:
    names = *INPUT_ATTRIBUTES, "n_samples_fit_", "recall_"
    return {name: getattr(shard, name) for name in names if hasattr(shard, name)}


def own_rows(shard: Any, part: slice) -> Any:
    return shard._model.space.rows[part]


@contextlib.contextmanager
def _searching(shard: Any, template: Any) -> Iterator[Any]:
    with _threads(template.n_jobs) as n_jobs:
        view = with_query_settings(shard, template)
        view.n_jobs = n_jobs
        yield view


def nearest(shard: Any, template: Any, first_id: int, queries: Any, k: int, **options: Any) -> Any:
    if getattr(queries, "shape", ())[:1] == (0,):
        return Neighbors.empty(0, k)
    with _searching(shard, template) as view:
        distances, ids = view.kneighbors(queries, k, **options)
    return Neighbors(distances, ids + first_id)


def within(
    shard: Any, template: Any, first_id: int, queries: Any, radius: Any, **options: Any
) -> Any:
    """The pairs, and the number of queries."""
    if getattr(queries, "shape", ())[:1] == (0,):
        return Pairs.join([]), 0
    with _searching(shard, template) as view:
        graph = view.radius_neighbors_graph(queries, radius, "distance", **options)
    owners = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    return Pairs(owners, graph.indices.astype(np.int64) + first_id, graph.data), graph.shape[0]


def merge_nearest(k: int, *parts: Neighbors) -> Neighbors:
    distances, ids = (np.hstack(tables) for tables in zip(*parts, strict=True))
    return Neighbors.best_of(distances, ids, k)


def merge_within(*parts: tuple[Pairs, int]) -> tuple[Pairs, int]:
    """The parts are in the order of their ids, which a stable sort keeps."""
    pairs = Pairs.join(pairs for pairs, _ in parts)
    return pairs.take(np.argsort(pairs.owners, kind="stable")), parts[0][1]


def finish_nearest(found: Neighbors, own: range | None, mask: Any) -> tuple[Any, Any]:
    found = found if own is None else found.without_own(np.array(own), mask)
    return found.distances, found.ids


def finish_within(
    found: tuple[Pairs, int], own: range | None, by_distance: bool
) -> tuple[NDArray[Any], NDArray[Any]]:
    pairs, n_queries = found
    pairs = pairs if own is None else pairs.take(pairs.ids != pairs.owners + own.start)
    pairs = pairs.by_distance() if by_distance else pairs
    bounds = pairs.bounds(n_queries)
    return as_ragged(pairs.distances, bounds), as_ragged(pairs.ids, bounds)
