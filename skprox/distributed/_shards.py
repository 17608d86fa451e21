"""The fitted shards, in this process or on a cluster, and the batches of queries sent to them."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.sizeof import sizeof
from distributed import Client
from numpy.typing import NDArray
from scipy import sparse

from .._base.queries import NeighborQueries
from .._engine.runtime.threads import chunks
from .._engine.storage.records import NOT_SAVED, Record, SavedAs
from . import _tasks
from ._arrays import as_data, blocks_of, in_memory

_BATCH_BYTES = 2**23  # of queries; Dask warns of a graph that holds more
_BATCH_ROWS = 2**14  # bounds the size of a batch's answers, however short the queries are


class Batch(NamedTuple):
    """Some consecutive queries, which go to every shard together."""

    queries: Delayed
    rows: slice | None  # their place among all queries; None if the sizes of chunks are unknown
    own_ids: range | None = None  # their ids, if they are the fitted rows


class Shards(Record):
    """One fitted estimator for each chunk of rows. Ids count through the shards in order."""

    members: list[Any]  # the estimators, or with a client their futures
    bounds: NDArray[np.int64]  # the first id of each shard, and then the number of rows
    client: Client | None = None

    saved_as = SavedAs("shards", members="members", bounds="bounds", client=NOT_SAVED)

    @classmethod
    def fitted(
        cls, fits: list[Delayed], client: Client | None
    ) -> tuple["Shards", list[dict[str, Any]]]:
        """Run the tasks that fit the shards. Return the shards and each one's fitted attributes.

        Empty chunks give no shard. A cluster keeps each task, to run it again if a worker is lost.
        """
        if client is None:
            members = in_memory(dask.delayed(fits), None)
            descriptions = [_tasks.describe(member) for member in members]
        else:
            members = client.compute(fits)
            descriptions = client.gather(client.map(_tasks.describe, members, pure=False))
        has_rows = [bool(description) for description in descriptions]
        members = list(itertools.compress(members, has_rows))
        descriptions = list(itertools.compress(descriptions, has_rows))
        sizes = [description["n_samples_fit_"] for description in descriptions]
        bounds = np.cumsum([0, *sizes], dtype=np.int64)
        return cls(members, bounds, client), descriptions

    def gathered(self) -> "Shards":
        """The shards as estimators in this process, fetched from the cluster if they are on one."""
        if self.client is None:
            return self
        return Shards([future.result() for future in self.members], self.bounds)

    def with_ids(self) -> Iterator[tuple[Any, range]]:
        """Yield each member, and the ids of its rows."""
        id_ranges = itertools.starmap(range, itertools.pairwise(self.bounds.tolist()))
        return zip(self.members, id_ranges, strict=True)

    def batches(self, X: Any) -> Iterator[Batch]:
        """The queries in batches. If ``X`` is None, the queries are the fitted rows."""
        if X is None:
            return self._batches_of_fitted_rows()
        if isinstance(X, da.Array):
            return _batches_of_dask_array(X)
        return _batches_of_local_data(X)

    def _batches_of_fitted_rows(self) -> Iterator[Batch]:
        """Yield the rows of each shard, which tasks read where the shard is."""
        for member, ids in self.with_ids():
            for part in chunks(len(ids), _BATCH_ROWS):
                queries = dask.delayed(_tasks.own_rows)(member, part)
                own_ids = ids[part]
                yield Batch(queries, slice(own_ids.start, own_ids.stop), own_ids)

    def check(self) -> None:
        self.expect("bounds", np.int64, len(self.members) + 1)
        are_indexes = all(isinstance(member, NeighborQueries) for member in self.members)
        self.require(are_indexes, "one is no index")
        sizes = [member.n_samples_fit_ for member in self.members]
        bounds_match = np.array_equal(np.cumsum([0, *sizes]), self.bounds)
        self.require(bounds_match, "the ids disagree with the rows")


def _batches_of_dask_array(X: da.Array) -> Iterator[Batch]:
    """Yield one batch for each chunk of rows."""
    sizes = X.chunks[0]
    for block, size, stop in zip(blocks_of(X), sizes, np.cumsum(sizes), strict=True):
        rows = None if math.isnan(stop) else slice(int(stop - size), int(stop))
        yield Batch(block, rows)


def _batches_of_local_data(X: Any) -> Iterator[Batch]:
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
    n_rows_that_fit = n_rows * _BATCH_BYTES // max(n_bytes, 1)
    for part in chunks(n_rows, min(n_rows_that_fit, _BATCH_ROWS)):
        yield Batch(as_data(X[part]), part)
