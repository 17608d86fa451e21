"""Dask's collections as chunks of rows, and computing them where they live."""

import collections
import math
from collections.abc import Iterable, Iterator
from typing import Any

import dask
import dask.array as da
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph

_BATCHES_IN_FLIGHT = 4


def as_data(value: Any) -> Any:
    """A node of a graph, which Dask neither hashes nor looks into."""
    return dask.delayed(value, traverse=False, pure=False)


def blocks_of(X: Any) -> list[Any]:
    """The chunks of a Dask array as whole rows, delayed. Anything else is one chunk."""
    if not isinstance(X, da.Array):
        return [as_data(X)]
    return list(X.rechunk(dict.fromkeys(range(1, X.ndim), -1)).to_delayed().ravel())


def computed(tasks: Iterable[Any], client: Any) -> Iterator[Any]:
    """The results in order, with a few tasks under way at a time."""
    if client is None:
        for task in tasks:
            try:
                yield task.compute(scheduler="threads")
            except ValueError as error:
                if not str(error).startswith("Missing dependency"):
                    raise
                raise ValueError(
                    "The array is on a cluster. Pass its client as client=."
                ) from error
        return
    running: collections.deque[Any] = collections.deque()
    for task in tasks:
        running.append(client.compute(task))
        if len(running) == _BATCHES_IN_FLIGHT:
            yield running.popleft().result()
    yield from (future.result() for future in running)


def as_array(X: Any) -> Any:
    """A Dask frame or series as a Dask array. Anything else stays as it is."""
    return X.to_dask_array() if hasattr(X, "to_dask_array") else X


def in_memory(values: Any, client: Any) -> Any:
    return next(computed([values], client)) if dask.is_dask_collection(values) else values


def with_known_sizes(X: Any, client: Any) -> Any:
    """An array whose chunks know their rows, which after a filter or from a frame takes a pass."""
    if not (isinstance(X, da.Array) and math.isnan(X.shape[0])):
        return X
    sizes = in_memory(dask.delayed([dask.delayed(len)(block) for block in blocks_of(X)]), client)
    return da.Array(X.dask, X.name, (tuple(sizes), *X.chunks[1:]), dtype=X.dtype)


def _culled(graph: Any, keys: Any, **options: Any) -> Any:
    return graph.cull(set(flatten([keys]))) if isinstance(graph, HighLevelGraph) else graph


class PinnedArray(da.Array):
    """A lazy answer whose tasks stay on the workers that hold their shards.

    Dask optimises a plain array by fusing its tasks, which drops the workers that they name.
    """

    __dask_optimize__ = staticmethod(_culled)

    @classmethod
    def of(cls, blocks: list[da.Array]) -> "PinnedArray":
        whole = da.concatenate(blocks)
        return cls(whole.dask, whole.name, whole.chunks, dtype=whole.dtype)
