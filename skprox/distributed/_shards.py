"""The fitted shards, wherever they live, and the graphs of tasks that reach them."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.sizeof import sizeof
from numpy.typing import NDArray
from scipy import sparse

from .._base.queries import NeighborQueries
from .._engine.runtime.threads import chunks
from .._engine.storage.records import NOT_SAVED, Record, SavedAs
from . import _tasks
from ._arrays import as_data, blocks_of, computed

_BATCH_BYTES = 2**23  # of queries; Dask warns of a graph that holds more
_BATCH_ROWS = 2**14
_MERGED_AT_ONCE = 16


class Batch(NamedTuple):
    queries: Any  # delayed
    rows: Any  # a slice of all queries, or None where their number is unknown


class Shards(Record):
    members: list[Any]  # fitted estimators, or with a client their futures
    bounds: NDArray[np.int64]  # the first id of each, and then the number of rows
    client: Any = None

    saved_as = SavedAs("shards", members="members", bounds="bounds", client=NOT_SAVED)

    @classmethod
    def fitted(cls, fits: list[Any], client: Any) -> tuple["Shards", list[dict[str, Any]]]:
        """The shards and their descriptions. A cluster keeps the recipe of each, to replace it."""
        if client is None:
            members = next(computed([dask.delayed(fits)], None))
            facts = list(map(_tasks.describe, members))
        else:
            members = client.compute(fits)
            facts = client.gather(client.map(_tasks.describe, members, pure=False))
        members = [member for member, known in zip(members, facts, strict=True) if known]
        facts = [known for known in facts if known]
        bounds = np.cumsum([0, *(known["n_samples_fit_"] for known in facts)], dtype=np.int64)
        return cls(members, bounds, client), facts

    def gathered(self) -> "Shards":
        if self.client is None:
            return self
        return Shards([future.result() for future in self.members], self.bounds)

    def batches(self, X: Any) -> Iterator[Batch]:
        """Chunks of the queries, or for None of the fitted rows."""
        if X is None:
            for member, first, last in zip(
                self.members, self.bounds, self.bounds[1:], strict=False
            ):
                for part in chunks(int(last - first), _BATCH_ROWS):
                    rows = dask.delayed(_tasks.own_rows)(member, part)
                    yield Batch(rows, slice(first + part.start, first + part.stop))
        elif isinstance(X, da.Array):
            stops = np.cumsum(X.chunks[0])
            for block, size, stop in zip(blocks_of(X), X.chunks[0], stops, strict=True):
                yield Batch(block, None if math.isnan(stop) else slice(int(stop - size), int(stop)))
        else:
            X = X.tocsr() if sparse.issparse(X) else X
            for part in _parts_of(X):
                yield Batch(as_data(X if part == slice(None) else X[part]), part)

    def searches(self, mask: Any) -> Callable[..., Any]:
        """``search(ask, merge)`` merges each shard's ``ask(member, first_id, n_rows, mask)``."""
        homes = {} if self.client is None else self.client.who_has(self.members)
        plans = []
        for member, first, last in zip(self.members, self.bounds, self.bounds[1:], strict=False):
            own_mask = None if mask is None else mask[first:last]
            n_allowed = int(last - first if own_mask is None else own_mask.sum())
            workers = homes.get(getattr(member, "key", None))
            place = {"workers": list(workers), "allow_other_workers": True} if workers else {}
            plans.append((place, (member, int(first), n_allowed, own_mask)))

        def search(ask: Callable[..., Any], merge: Callable[..., Any]) -> Any:
            parts = []
            for place, arguments in [plan for plan in plans if plan[1][2]] or plans[:1]:
                with dask.annotate(**place):
                    parts.append(ask(*arguments))
            while len(parts) > 1:
                groups = chunks(len(parts), _MERGED_AT_ONCE)
                parts = [dask.delayed(merge)(*parts[group]) for group in groups]
            return parts[0]

        return search

    def check(self) -> None:
        self.expect("bounds", np.int64, len(self.members) + 1)
        self.require(all(isinstance(m, NeighborQueries) for m in self.members), "one is no index")
        sizes = [0, *(member.n_samples_fit_ for member in self.members)]
        self.require(
            np.array_equal(np.cumsum(sizes), self.bounds), "the ids disagree with the rows"
        )


def _parts_of(X: Any) -> list[slice]:
    """Batches of queries that are held here. What is no table stays whole: a shard refuses it."""
    if isinstance(X, list | tuple) and len(X) > 1:
        count, n_bytes = len(X), len(X) * sizeof(X[0])
    elif (sparse.issparse(X) or isinstance(X, np.ndarray)) and X.ndim and X.shape[0] > 1:
        count, n_bytes = X.shape[0], sizeof(X)
    else:
        return [slice(None)]
    return chunks(count, min(count * _BATCH_BYTES // max(n_bytes, 1), _BATCH_ROWS))
