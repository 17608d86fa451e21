"""The fitted rows under their metric."""

import functools
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..metrics import distances
from ..metrics.metric import Metric
from ..metrics.row_math import peak
from ..runtime.interrupts import check_stop
from ..runtime.threads import Workers, chunks
from ..storage.bits import Bits
from ..storage.records import Record, SavedAs
from ..storage.rows import HALF, ROW_DTYPES, PackedRows, Rows, RowStore, Where, store_of, take

_CENTRE_SAMPLE = 32  # rows; the centre need only lie amid them
# Values that NumPy measures at once: dense ones stay in the cache, and SciPy has a cost per call.
_DENSE_VALUES_AT_ONCE = 2**16
_SPARSE_VALUES_AT_ONCE = 2**20


class Space(Record):
    """A row store, a metric, and which of the rows have been removed.

    Rows are named by position. Removed rows stay in the store until ``compacted`` drops them.
    """

    # Whether its kernels read one table, for which segments are joined and a map is copied.
    needs_one_table: ClassVar[bool] = False

    rows: RowStore
    metric: Metric
    alive: NDArray[np.bool_] | None = None  # None while no row is removed
    # Whether kernels measure distances, and not NumPy. The two may differ in the last bit, so a
    # model keeps to one, and a pair always gets the same value.
    compiled: bool = False

    saved_as = SavedAs("space", rows="rows", metric="metric", alive="alive", compiled="compiled")

    @classmethod
    def of(cls, rows: Rows, metric: Metric, compiled: bool = False, **fields: Any) -> Any:
        """The space of a validated table, which is not copied."""
        return cls(store_of(rows), metric, compiled=compiled, **fields)

    def __len__(self) -> int:
        return len(self.rows)

    @functools.cached_property
    def n_alive(self) -> int:
        return len(self) if self.alive is None else int(np.count_nonzero(self.alive))

    def remaining(self) -> NDArray[np.int64]:
        """The positions of the rows that are not removed."""
        return np.arange(len(self)) if self.alive is None else np.flatnonzero(self.alive)

    @functools.cached_property
    def peak(self) -> float:
        """The largest magnitude of any value."""
        return max(map(stored_peak, self.rows.segments))

    @property
    def stays_on_disk(self) -> bool:
        """Whether its first rows lie in a file from which no update is to copy them."""
        return self.rows.is_on_disk and not self.needs_one_table

    @functools.cached_property
    def centre(self) -> NDArray[Any]:
        """A point amid dense rows. It is a median, which no outlier draws away."""
        sample = np.sort(self.rows[:: len(self) // _CENTRE_SAMPLE + 1], axis=0)
        return sample[len(sample) // 2]

    @property
    def is_sparse(self) -> bool:
        return self.rows.is_sparse

    @property
    def row_size(self) -> int:
        """Values stored per row."""
        return self.rows.row_size

    @functools.cached_property
    def rerank_cost(self) -> float:
        """The cost of measuring one row that is fetched at random, in the units of ``costs``."""
        return distances.measuring_cost(self.rows, self.metric).at_random

    def contents(self, where: Where) -> Rows:
        """A table whose rows are equal only where the fitted items are."""
        return self.rows[where]

    def measure(self, queries: Rows, owners: NDArray[np.int64], ids: NDArray[Any]) -> NDArray[Any]:
        """The true distance from each ``queries[owners[i]]`` to the row ``ids[i]``.

        It is fastest with each query's pairs side by side. A compiled space takes the id -1, and
        gives it an infinite distance.
        """
        check_stop()
        if self.compiled:
            return distances.measure(self.rows, self.metric, queries, owners, ids)
        return self._measure_in_numpy(queries, owners, ids)

    def measure_table(self, queries: Rows, ids: NDArray[Any]) -> NDArray[np.float64]:
        """The true distances from each query to the rows in its row of the table ``ids``."""
        owners = np.arange(len(ids), dtype=np.int64).repeat(ids.shape[1])
        return self.measure(queries, owners, ids.ravel()).reshape(ids.shape)

    def measure_among(self, ids: NDArray[np.int64], others: NDArray[Any]) -> NDArray[np.float64]:
        """As ``measure_table``, with the fitted rows ``ids`` as the queries."""
        return self.measure_table(self.rows[ids], others)

    def _measure_in_numpy(
        self, queries: Rows, owners: NDArray[np.int64], ids: NDArray[Any]
    ) -> NDArray[np.float64]:
        out = np.empty(len(ids))
        n_values = _SPARSE_VALUES_AT_ONCE if self.is_sparse else _DENSE_VALUES_AT_ONCE
        for part in chunks(len(ids), n_values // self.row_size):
            out[part] = self.metric.measure(take(queries, owners[part]), self.rows[ids[part]])
        return out

    def extended(self, rows: Rows) -> "Space":
        """With a copy of more rows, at the next positions."""
        if self.rows.is_packed and self.metric.compares_sets:
            rows = rows != 0
        alive = self.alive
        if alive is not None:
            alive = np.r_[alive, np.ones(rows.shape[0], bool)]
        longer = self.replace(rows=self.rows.appended(rows), alive=alive)
        if "peak" in vars(self) and self.rows.dtype == longer.rows.dtype:
            vars(longer)["peak"] = max(self.peak, peak(rows))  # or a query would read all rows
        return longer

    def copied(self) -> "Space":
        """With rows that share no memory with the caller's."""
        return self.replace(rows=self.rows.copied())

    def without(self, positions: NDArray[np.int64]) -> "Space":
        """With these rows marked as removed."""
        alive = np.ones(len(self), bool) if self.alive is None else self.alive.copy()
        alive[positions] = False
        fewer = self.replace(alive=alive)
        if "peak" in vars(self):
            vars(fewer)["peak"] = self.peak
        return fewer

    def subset(self, positions: NDArray[np.int64]) -> "Space":
        """These rows alone, stored and measured in the same way."""
        return self.replace(rows=self.rows.subset(positions), alive=None)

    def between(self, start: int, stop: int) -> "Space":
        """These consecutive rows alone. Dense ones are mostly not copied."""
        is_whole = (start, stop) == (0, len(self))
        return self if is_whole else self.replace(rows=store_of(self.rows[start:stop]), alive=None)

    def packed(self) -> "Space":
        """With dense rows stored as ``Bits``, if they are bits to a metric that can read those."""
        are_bits = self.metric.compares_sets or self.rows.dtype == bool
        if not (are_bits and self._has_packed_kernel) or self.is_sparse or self.rows.is_packed:
            return self
        return self.replace(rows=PackedRows(Bits.of(self.rows)))

    @property
    def _has_packed_kernel(self) -> bool:
        kernels = self.metric.definition.kernels
        return kernels is not None and kernels.packed is not None

    def uncompiled(self) -> "Space":
        """Measured in NumPy, which cannot read packed rows."""
        rows = self.rows.unpacked() if isinstance(self.rows, PackedRows) else self.rows
        return self.replace(rows=rows, compiled=False)

    def in_bytes(self, workers: Workers) -> "Space":
        """With the rows as uint8, if that changes no value."""
        rows = self.rows.in_bytes(workers)
        return self if rows is self.rows else self.replace(rows=rows)

    def saved_fields(self) -> dict[str, Any]:
        return super().saved_fields() | {"rows": self.rows.saved()}

    @classmethod
    def from_saved_fields(cls, fields: dict[str, Any]) -> Any:
        return super().from_saved_fields(fields | {"rows": store_of(fields.get("rows"))})

    def check(self) -> None:
        dtypes = {segment.dtype for segment in self.rows.segments}
        is_table = len(self.rows.shape) == 2 and dtypes <= {*ROW_DTYPES, HALF}
        self.require(is_table, "the rows are no table")
        has_kernel = self.metric.has_kernel(self.is_sparse)
        if self.rows.is_packed:
            has_kernel = self._has_packed_kernel
        self.require(has_kernel or not self.compiled, "the metric has no kernel")
        if self.alive is not None:
            self.expect("alive", bool, len(self))


def stored_peak(rows: Rows) -> float:
    """The largest magnitude in a segment. For float16 it is NaN if any value is.

    NumPy compares float16 slowly, so that is done on its bits. As signed integers, the largest is
    the largest positive value; and as unsigned ones, the negative value of the largest magnitude.
    """
    if rows.dtype != HALF:
        return peak(rows)
    extremes = [rows.view(kind).max(initial=0) for kind in (np.int16, np.uint16)]
    return float(np.abs(np.array(extremes, np.uint16).view(HALF)).max())
