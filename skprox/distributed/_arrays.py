"""Dask's collections as chunks of whole rows, and computing them with or without a cluster.

Wherever a function takes a ``client``, None means Dask's threaded scheduler in this process.
"""

import collections
import math
from collections.abc import Iterable, Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from distributed import Client, Future

from .._base.containers import as_table

# Tasks that are submitted ahead: enough to keep workers busy, without sending all queries at once.
_TASKS_IN_FLIGHT = 4


def as_data(value: Any) -> Delayed:
    """A value of this process as a node of a task graph. Dask neither hashes nor looks into it."""
    return dask.delayed(value, traverse=False, pure=False)


def as_array(X: Any) -> Any:
    """A Dask frame or series as a Dask array. Anything else stays as it is."""
    if not hasattr(X, "to_dask_array"):
        return X
    if X.ndim == 1 and not isinstance(X.dtype, np.dtype):
        X = X.astype(object)  # as Dask would do for strings and categories, but with a warning
    return X.to_dask_array()


def blocks_of(X: Any) -> list[Delayed]:
    """The chunks of a Dask array, joined into whole rows. Anything else is one chunk."""
    if not isinstance(X, da.Array):
        return [as_data(X)]
    one_chunk_per_other_axis = dict.fromkeys(range(1, X.ndim), -1)
    return list(X.rechunk(one_chunk_per_other_axis).to_delayed().ravel())


def blocks_like(X: Any, values: Any, name: str, client: Client | None) -> list[Delayed | None]:
    """Cut ``values``, which has a row for each of ``X``, into the same chunks of rows.

    ``name`` is what errors call it. None gives None for each chunk.
    """
    if not isinstance(X, da.Array):
        return [as_data(in_memory(values, client))]
    if values is None:
        return [None] * X.numblocks[0]
    if not isinstance(values, da.Array):
        values = da.from_array(np.asarray(as_table(values, name)))
    values = with_known_sizes(values, client)
    if values.shape[:1] != X.shape[:1]:
        raise ValueError(f"{name} must have a row for each of X, {X.shape}. Got {values.shape}.")
    return list(blocks_of(values.rechunk({0: X.chunks[0]})))


def with_known_sizes(X: Any, client: Client | None) -> Any:
    """``X``, with the number of rows in each chunk counted if Dask does not know it.

    That is so after a filter, or for an array from a frame. Counting takes a pass over the data.
    """
    if not (isinstance(X, da.Array) and math.isnan(X.shape[0])):
        return X
    lazy_sizes = [dask.delayed(len)(block) for block in blocks_of(X)]
    sizes = in_memory(dask.delayed(lazy_sizes), client)
    known_chunks = (tuple(sizes), *X.chunks[1:])
    return da.Array(X.dask, X.name, known_chunks, dtype=X.dtype)


def in_memory(values: Any, client: Client | None) -> Any:
    """A Dask collection, computed and brought to this process. Anything else stays as it is."""
    return next(computed([values], client)) if dask.is_dask_collection(values) else values


def held(task: Delayed, client: Client | None) -> Delayed:
    """A task that is computed once for all that use it. On a cluster, its result stays there."""
    return as_data(in_memory(task, None)) if client is None else client.persist(task)


def computed(
    tasks: Iterable[Any], client: Client | None, n_in_flight: int = _TASKS_IN_FLIGHT
) -> Iterator[Any]:
    """Yield the results of Dask collections in order. On a cluster, a few run at a time."""
    if client is None:
        yield from map(_computed_locally, tasks)
        return
    running: collections.deque[Future] = collections.deque()
    for task in tasks:
        running.append(client.compute(task))
        if len(running) >= n_in_flight:
            yield running.popleft().result()
    for future in running:
        yield future.result()


def _computed_locally(task: Any) -> Any:
    """The result of a Dask collection, or a clear error if its data is held by a cluster."""
    try:
        return task.compute(scheduler="threads")
    except ValueError as error:
        if not str(error).startswith("Missing dependency"):
            raise
        raise ValueError("The array is on a cluster. Pass its client as client=.") from error


def _only_cull(graph: Any, keys: Any, **options: Any) -> Any:
    """A Dask optimiser that drops the tasks which ``keys`` do not need, and fuses nothing."""
    if not isinstance(graph, HighLevelGraph):
        return graph
    return graph.cull(set(flatten([keys])))


class PinnedArray(da.Array):
    """A lazy answer whose tasks stay on the workers that hold their shards.

    Dask optimises a plain array by fusing its tasks, which drops the workers that they name.
    """

    __dask_optimize__ = staticmethod(_only_cull)

    @classmethod
    def of(cls, blocks: list[da.Array]) -> "PinnedArray":
        """These arrays, one below the other."""
        whole = da.concatenate(blocks)
        return cls(whole.dask, whole.name, whole.chunks, dtype=whole.dtype)
