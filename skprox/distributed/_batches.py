"""Queries in batches, each of which goes to every shard."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.sizeof import sizeof
from scipy import sparse

from .._engine.runtime.threads import chunks
from . import _tasks
from ._arrays import as_data, blocks_of
from ._shards import Shards

_BATCH_BYTES = 2**23  # of queries and their masks; Dask warns of a graph that holds more
_BATCH_ROWS = 2**14  # bounds the size of a batch's answers, however short the queries are


class Batch(NamedTuple):
    """Some consecutive queries, which go to every shard together."""

    queries: Delayed
    rows: slice | None  # their place among all queries; None if the sizes of chunks are unknown
    own_ids: Delayed | None = None  # their ids, if they are fitted rows


def batches(X: Any, shards: Shards, mask: Any = None) -> Iterator[Batch]:
    """The queries in batches. If ``X`` is None, the queries are the remaining fitted rows.

    A mask with a row for each query travels with the batches, and so makes them smaller.
    """
    if isinstance(X, da.Array):
        return _batches_of_dask_array(X)
    is_per_query = mask is not None and mask.ndim == 2
    mask_bytes = sizeof(mask) // max(mask.shape[0], 1) if is_per_query else 0
    if X is None:
        return _batches_of_fitted_rows(shards, _batch_size(mask_bytes))
    return _batches_of_local_data(X, mask_bytes)


def _batch_size(bytes_per_query: int) -> int:
    return min(_BATCH_BYTES // max(bytes_per_query, 1), _BATCH_ROWS)


def _batches_of_fitted_rows(shards: Shards, size: int) -> Iterator[Batch]:
    """Yield the remaining rows of each shard, which tasks read where the shard is."""
    n_before = 0
    for shard in shards.located():
        for part in chunks(shard.n_remaining, size):
            rows_and_ids = shard.task(_tasks.own_rows, shard.ids.start, part)
            rows = slice(n_before + part.start, n_before + part.stop)
            yield Batch(rows_and_ids[0], rows, rows_and_ids[1])
        n_before += shard.n_remaining


def _batches_of_dask_array(X: da.Array) -> Iterator[Batch]:
    """Yield one batch for each chunk of rows."""
    sizes = X.chunks[0]
    for block, size, stop in zip(blocks_of(X), sizes, np.cumsum(sizes), strict=True):
        rows = None if math.isnan(stop) else slice(int(stop - size), int(stop))
        yield Batch(block, rows)


def _batches_of_local_data(X: Any, mask_bytes: int) -> Iterator[Batch]:
    """Yield queries that this process holds, in batches small enough for a task graph.

    Anything but a table of several rows goes as it is, for the shards to accept or to refuse.
    """
    if sparse.issparse(X):
        X = X.tocsr()
    is_array = sparse.issparse(X) or isinstance(X, np.ndarray)
    if isinstance(X, list | tuple) and len(X) > 1:
        n_rows = len(X)
        n_bytes = n_rows * sizeof(X[0])
    elif is_array and X.ndim and X.shape[0] > 1:
        n_rows = X.shape[0]
        n_bytes = sizeof(X)
    else:
        yield Batch(as_data(X), slice(None))
        return
    for part in chunks(n_rows, _batch_size(n_bytes // n_rows + mask_bytes)):
        yield Batch(as_data(X[part]), part)
