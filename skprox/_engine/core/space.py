"""The fitted rows under their metric, and the interface of everything that searches them."""

import functools
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..metrics import distances
from ..metrics.metric import Metric, Rows, peak
from ..runtime.interrupts import check_stop
from ..runtime.memory import aligned_empty, thawed
from ..runtime.threads import SERIAL, Workers, chunks
from ..storage.bits import Bits
from ..storage.records import NOT_SAVED, Record, SavedAs
from .results import Neighbors, Pairs

ROW_DTYPES = tuple(np.dtype(name) for name in ("bool", "uint8", "int8", "float32", "float64"))


def storage_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The smallest dtype that rows are stored in and that holds this one's values."""
    return next((kind for kind in ROW_DTYPES if np.can_cast(dtype, kind)), ROW_DTYPES[-1])


class Space(Record):
    """Rows are named by position. Removed rows stay until ``compacted`` drops them."""

    rows: Rows
    metric: Metric
    alive: NDArray[np.bool_] | None = None  # None while no row is removed
    compiled: bool = False  # one model measures in one way, so a pair always gets the same value
    buffer: NDArray[Any] | None = None  # ours to append to; ``rows`` is its start

    saved_as = SavedAs(
        "space", rows="rows", metric="metric", alive="alive", compiled="compiled", buffer=NOT_SAVED
    )

    def __len__(self) -> int:
        return int(self.rows.shape[0])

    @functools.cached_property
    def n_alive(self) -> int:
        return len(self) if self.alive is None else int(np.count_nonzero(self.alive))

    @functools.cached_property
    def peak(self) -> float:
        return peak(self.rows)

    @functools.cached_property
    def centre(self) -> NDArray[Any]:
        """A point amid dense rows. A median is not drawn away by an outlier."""
        sample = np.sort(self.rows[:: len(self) // 32 + 1], axis=0)
        return sample[len(sample) // 2]

    @property
    def is_sparse(self) -> bool:
        return bool(sparse.issparse(self.rows))

    @property
    def row_size(self) -> int:
        """Values stored per row."""
        return self.rows.nnz // max(len(self), 1) + 1 if self.is_sparse else self.rows.shape[1]

    @functools.cached_property
    def rerank_cost(self) -> float:
        return distances.measuring_cost(self.rows, self.metric)[0]

    def contents(self, where: NDArray[Any] | slice) -> Rows:
        """A table whose rows are equal only where the fitted items are."""
        return take(self.rows, where)

    def measure(self, queries: Rows, owners: NDArray[np.int64], ids: NDArray[Any]) -> NDArray[Any]:
        """The true distance of each pair. Fastest with each owner's pairs side by side."""
        check_stop()
        if self.compiled:
            return distances.measure(self.rows, self.metric, queries, owners, ids)
        out = np.empty(len(ids))
        for part in chunks(len(ids), 2 ** (20 if self.is_sparse else 16) // self.row_size):
            out[part] = self.metric.measure(take(queries, owners[part]), take(self.rows, ids[part]))
        return out

    def extended(self, rows: Rows) -> "Space":
        """With more rows, at amortised cost. The caller's arrays are never written to."""
        old, new = len(self), len(self) + rows.shape[0]
        alive = None if self.alive is None else np.r_[self.alive, np.ones(new - old, bool)]
        if self.is_sparse:
            return self.replace(rows=stacked(self.rows, rows), alive=alive)
        buffer, dtype = self.buffer, self.rows.dtype
        if isinstance(self.rows, Bits) and (
            self.metric.name == "jaccard" or holds_exactly(dtype, rows)
        ):
            return self.replace(rows=self.rows.extended(rows), alive=alive)
        if not holds_exactly(dtype, rows):
            dtype = storage_dtype(np.promote_types(dtype, rows.dtype))
        if buffer is None or len(buffer) < new or buffer.dtype != dtype:
            buffer = aligned_empty((new + new // 4, rows.shape[1]), dtype)
            buffer[:old] = self.rows[:]
        thawed(buffer)[old:new] = rows
        return self.replace(rows=buffer[:new], alive=alive, buffer=buffer)

    def copied(self) -> "Space":
        """With rows that share no memory with the caller's."""
        return self.replace(rows=self.rows.copy())

    def without(self, positions: NDArray[np.int64]) -> "Space":
        alive = np.ones(len(self), bool) if self.alive is None else self.alive.copy()
        alive[positions] = False
        return self.replace(alive=alive)

    def compacted(self) -> "Space":
        """Without the removed rows, which renumbers the rest."""
        if self.alive is None:
            return self
        return self.replace(
            rows=take(self.rows, np.flatnonzero(self.alive)), alive=None, buffer=None
        )

    def subset(self, positions: NDArray[np.int64]) -> "Space":
        """These rows alone, stored and measured in the same way."""
        space = Space(take(self.rows, positions), self.metric, compiled=self.compiled)
        return space.packed() if isinstance(self.rows, Bits) else space

    def packed(self) -> "Space":
        """With rows of bits or of sets stored as ``Bits``."""
        name, rows = self.metric.name, self.rows
        are_bits = name == "jaccard" or (name == "hamming" and rows.dtype == bool)
        if are_bits and isinstance(rows, np.ndarray):
            return self.replace(rows=Bits.of(rows), buffer=None)
        return self

    def uncompiled(self) -> "Space":
        rows = self.rows[:] if isinstance(self.rows, Bits) else self.rows
        return self.replace(rows=rows, compiled=False)

    def in_bytes(self, workers: Workers) -> "Space":
        """The same values as bytes, if they all are, as pixels often are: less to fetch."""
        if self.is_sparse or self.rows.itemsize == 1:
            return self
        if not holds_exactly(np.dtype(np.uint8), self.rows[:16]):
            return self
        packed = aligned_empty(self.rows.shape, np.uint8)

        def pack(part: slice) -> bool:
            with np.errstate(invalid="ignore"):
                packed[part] = self.rows[part]
            return np.array_equal(packed[part], self.rows[part])

        is_exact = all(workers.map(pack, chunks(len(self), 2**18 // self.row_size)))
        return self.replace(rows=packed, buffer=None) if is_exact else self

    def check(self) -> None:
        self.require(self.rows.ndim == 2 and self.rows.dtype in ROW_DTYPES, "rows are no table")
        has_kernel = distances.has_kernel(self.metric, self.is_sparse)
        self.require(has_kernel or not self.compiled, "the metric has no kernel")
        if self.alive is not None:
            self.expect("alive", bool, len(self))


def take(rows: Rows, where: NDArray[Any] | slice) -> Rows:
    if isinstance(rows, np.ndarray) and not isinstance(where, slice):
        return rows.take(where, axis=0)  # several times faster than indexing, for short rows
    return rows[where]


def stacked(upper: Rows, lower: Rows) -> Rows:
    """Dense or sparse rows, one set below the other, in a storage dtype that holds both."""
    if sparse.issparse(upper):
        return sparse.vstack([upper, lower], format="csr")
    return np.vstack([upper, lower], dtype=storage_dtype(np.result_type(upper, lower)))


def holds_exactly(dtype: np.dtype[Any], rows: NDArray[Any]) -> bool:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.can_cast(rows.dtype, dtype) or np.array_equal(rows.astype(dtype), rows)


class Request(NamedTuple):
    """The settings of one call."""

    workers: Workers = SERIAL
    recall: float = 1.0
    n_candidates: int | None = None  # replaces ``recall``
    mask: NDArray[np.bool_] | None = None  # the rows to search, all of them alive
    may_leave_index: bool = True  # for being slower than exact search

    @property
    def is_exact(self) -> bool:
        return self.recall == 1 and self.n_candidates is None

    def n_allowed(self, space: Space) -> int:
        return space.n_alive if self.mask is None else int(np.count_nonzero(self.mask))

    def allowed(self, space: Space) -> NDArray[np.bool_] | None:
        return space.alive if self.mask is None else self.mask


class Backend(Record):
    """A way to search a space. The defaults suit exact methods that store nothing."""

    algorithm: ClassVar[str]  # what ``algorithm_`` reports

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        """Exactly ``k`` distinct rows per query. At least so many are allowed."""
        raise NotImplementedError

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        """Rows no further than each query's radius, ordered by owner and then id."""
        raise NotImplementedError

    def witness(
        self, space: Space, queries: Rows, radii: NDArray[Any], request: Request
    ) -> Neighbors:
        """One row per query: any within its radius, or else the nearest found."""
        return self.nearest(space, queries, 1, request)

    def cost(self, space: Space, n_allowed: int) -> float:
        """Of an exact query among so many rows, in the units of ``costs``."""
        return n_allowed * distances.measuring_cost(space.rows, space.metric)[1]

    def expected_recall(self, space: Space, k: int, request: Request) -> float:
        return 1.0

    def extended(self, space: Space, first: int, workers: Workers) -> "Backend":
        """A searcher that also knows the rows of ``space`` from ``first`` on."""
        return self.replace()

    def without(self, space: Space) -> "Backend":
        """A searcher that knows of the rows removed from ``space``."""
        return self.replace()

    def check_against(self, space: Space) -> None:
        """Raise if a loaded searcher does not belong to this space."""
