"""The row store: where a model keeps its rows, in whatever form they have.

The index reads fitted rows in two ways, neither of which needs them all in memory: it gathers some
(``store[ids]``), or it goes through them in chunks (``store.chunks``). Code that can only work on
one array asks for ``store.table``.

A store is a tuple of *segments*, each a table of consecutive rows. Most stores have one. Rows that
are added to a memory map, or to a large table, go to a second segment, so that the first is not
copied. The second may have a wider dtype.

Dense rows may be stored as float16. They are gathered as float32, so only code that reads
``segments`` or ``table`` meets that dtype.
"""

import bisect
import functools
import mmap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..runtime.memory import aligned_empty, frozen, thawed
from ..runtime.threads import Workers, chunks
from .bits import Bits
from .records import Record, SavedAs

# Some rows in memory, such as a batch of queries: a dense 2-D array, a CSR array with sorted
# indices and no repeats, or a type that indexes like them (``Bits``, a method's ``Curves``).
Rows = Any
Where = NDArray[Any] | slice  # positions of rows, never a boolean mask

ROW_DTYPES = tuple(np.dtype(name) for name in ("bool", "uint8", "int8", "float32", "float64"))

HALF = np.dtype(np.float16)  # in which fitted rows may be stored too, but no queries come

_SMALL_MAP_BYTES = 2**20  # a smaller map may be copied, which frees a model of its file
_HUGE_MAP_BYTES = 2**26  # below it, a model is the same as that of the rows in memory
_LARGE_TABLE_BYTES = 2**24  # a smaller one in memory is copied when rows are added to it
_SPARE_DIVISOR = 4  # a buffer grows by one part in so many, so that appending is amortised
_VALUES_IN_CACHE = 2**18  # of a chunk that is read twice in a row
_N_CHECKED_FIRST = 16  # rows that tell at once that a table does not hold bytes


def storage_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The smallest dtype that rows are stored in and that holds this one's values."""
    return next((kind for kind in ROW_DTYPES if np.can_cast(dtype, kind)), ROW_DTYPES[-1])


def holds_exactly(dtype: np.dtype[Any], rows: NDArray[Any]) -> bool:
    """Whether casting these rows to the dtype would change no value."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.can_cast(rows.dtype, dtype) or np.array_equal(rows.astype(dtype), rows)


def take(rows: Rows, where: Where | int) -> Rows:
    """The rows at these positions. For short dense rows it is far quicker than indexing."""
    if isinstance(rows, np.ndarray) and not isinstance(where, slice):
        return rows.take(where, axis=0)
    return rows[where]


def stacked(*tables: Rows) -> Rows:
    """Dense or sparse tables, one below the other, in a storage dtype that holds them all."""
    if sparse.issparse(tables[0]):
        return sparse.vstack(tables, format="csr")
    return np.vstack(tables, dtype=storage_dtype(np.result_type(*tables)))


def _is_lasting_map(array: NDArray[Any]) -> bool:
    """Whether the array is a view of a memory map.

    A small writable map does not count: its owner may mean to reuse it, like any other buffer.
    """
    is_large = array.nbytes >= _SMALL_MAP_BYTES
    while isinstance(array.base, np.ndarray):
        array = array.base
    return isinstance(array.base, mmap.mmap) and (is_large or not array.flags.writeable)


def _without_halves(rows: Rows) -> Rows:
    return rows.astype(np.float32) if isinstance(rows, np.ndarray) and rows.dtype == HALF else rows


class RowStore:
    """Rows named by position. It never changes: ``appended`` and the like return a new store.

    A subclass for each form of rows says how its tables are joined, and ``store_of`` picks it.
    """

    is_sparse = False
    is_packed = False  # whether its tables are ``Bits``

    def __init__(self, *segments: Rows) -> None:
        self.segments = segments
        self.starts = [0]  # the first position of each segment, and then the number of rows
        for segment in segments:
            self.starts.append(self.starts[-1] + segment.shape[0])
        self.shape: tuple[int, ...] = (self.starts[-1], *segments[0].shape[1:])

    def __len__(self) -> int:
        return self.starts[-1]

    @property
    def dtype(self) -> np.dtype[Any]:
        """That of the last segment, which holds the values of all."""
        return self.segments[-1].dtype

    @property
    def row_size(self) -> int:
        """Values per row, on average."""
        return self.shape[1]

    @functools.cached_property
    def longest_row(self) -> int:
        """The most values that one row stores."""
        return self.shape[1]

    @property
    def is_mapped(self) -> bool:
        """Whether the first segment is a memory map that ``appended`` can keep."""
        values = self._first_values
        return values is not None and _is_lasting_map(values)

    @property
    def is_on_disk(self) -> bool:
        """Whether it is mapped, and so large that nothing is to copy it."""
        values = self._first_values
        return values is not None and values.nbytes >= _SMALL_MAP_BYTES and self.is_mapped

    @property
    def is_short_of_memory(self) -> bool:
        """Whether its map is so large that a model should take less memory, though it be slower."""
        values = self._first_values
        return values is not None and values.nbytes >= _HUGE_MAP_BYTES and self.is_mapped

    @property
    def _first_values(self) -> NDArray[Any] | None:
        """The main array of the first segment, if the store can do without joining segments."""
        return None

    def __getitem__(self, where: Where | int) -> Rows:
        """Gather these rows into one table. A slice of one dense segment is mostly a view."""
        return _without_halves(self._gathered(where))

    def _gathered(self, where: Where | int) -> Rows:
        if len(self.segments) == 1:
            return take(self.segments[0], where)
        if isinstance(where, slice):
            first, stop, step = where.indices(len(self))
            number = bisect.bisect_right(self.starts, first) - 1
            if step == 1 and first < stop <= self.starts[number + 1]:
                start = self.starts[number]
                return self.segments[number][first - start : stop - start]
            where = np.arange(first, stop, step)
        positions = np.ravel(where) % len(self)  # as in NumPy, a negative one counts from the end
        pieces = list(self.by_segment(positions))
        tables = [take(segment, local) for segment, _, local in pieces]
        order = np.argsort(np.concatenate([places for _, places, _ in pieces]))
        return take(self._stack(tables), order.reshape(np.shape(where)))

    def by_segment(
        self, positions: NDArray[Any]
    ) -> Iterator[tuple[Rows, NDArray[np.int64], NDArray[Any]]]:
        """Yield each segment, which of the positions lie in it, and where in it they lie."""
        for segment, start in zip(self.segments, self.starts, strict=False):
            places = np.flatnonzero((positions >= start) & (positions < start + segment.shape[0]))
            yield segment, places, positions[places] - start

    def chunks(self, size: int) -> list[slice]:
        """Slices of at most ``size`` rows that cover all. Each lies within one segment."""
        return [
            slice(start + part.start, start + part.stop)
            for segment, start in zip(self.segments, self.starts, strict=False)
            for part in chunks(segment.shape[0], size)
        ]

    def joined(self) -> Rows:
        """All rows as one table, in their stored form. It is a copy if there are two segments."""
        return self.segments[0] if len(self.segments) == 1 else self._join(self.segments)

    def saved(self) -> Any:
        """What ``store_of`` makes this store of again. A large segment is not copied for it."""
        return Segments(*self.segments) if self._is_split_for_good else self.joined()

    @property
    def _is_split_for_good(self) -> bool:
        return len(self.segments) > 1 and (self.is_on_disk or self._has_large_table)

    @property
    def _has_large_table(self) -> bool:
        values = self._first_values
        return values is not None and values.nbytes >= _LARGE_TABLE_BYTES

    @functools.cached_property
    def table(self) -> Rows:
        """A cache of ``joined``, for the kernels and libraries that read rows in place."""
        return self.joined()

    def appended(self, rows: Rows) -> "RowStore":
        """With a copy of these rows at the end."""
        first, *later = self.segments
        # Once a caller has needed one table, keeping two would make it join them again and again.
        was_joined = bool(later) and "table" in vars(self)
        keeps_first = self.is_mapped or (self._has_large_table and "table" not in vars(self))
        if was_joined or not (keeps_first and self._can_follow(rows)):
            return self._grown([], self.table, rows)
        return self._grown([first], later[0] if later else self._subset(slice(0)), rows)

    def with_later_rows(self, positions: NDArray[np.int64]) -> "RowStore":
        """The first segment as it is, and then a copy of these rows of the second."""
        first = self.segments[0]
        if not len(positions):
            return type(self)(first)
        return type(self)(first, store_of(self.segments[1])._subset(positions - self.starts[1]))

    def subset(self, positions: NDArray[np.int64]) -> "RowStore":
        """These rows alone, in the same form."""
        return store_of(self._subset(positions))

    def copied(self) -> "RowStore":
        """A store that shares no memory with this one."""
        return store_of(self.joined().copy())

    def in_bytes(self, workers: Workers) -> "RowStore":
        """The same values as uint8, if all of them fit, as pixels do: there is less to fetch."""
        return self

    # What the forms of rows differ in.

    def _stack(self, tables: Sequence[Rows]) -> Rows:
        """Gathered tables as one."""
        return stacked(*tables)

    def _join(self, segments: Sequence[Rows]) -> Rows:
        """Segments as one."""
        return self._stack(segments)

    def _subset(self, where: Where) -> Rows:
        """These rows as a segment."""
        return self._gathered(where)

    def _can_follow(self, rows: Rows) -> bool:
        """Whether these rows can go to a second segment, with the first left as it is."""
        return self._keeps_form(rows)

    def _keeps_form(self, rows: Rows) -> bool:
        """Whether these rows can be stored beside the present ones without converting those."""
        return True

    def _grown(self, kept: list[Rows], last: Rows, rows: Rows) -> "RowStore":
        """A store of the kept segments, and of one more that holds ``last`` and then ``rows``."""
        return type(self)(*kept, self._join([last, rows]))


class DenseRows(RowStore):
    """C-ordered arrays in one of ``ROW_DTYPES``, or ``HALF``."""

    def __init__(self, *segments: Rows, buffer: NDArray[Any] | None = None) -> None:
        super().__init__(*map(frozen, segments))
        self._buffer = buffer  # ours to append to; the last segment is its beginning

    def in_bytes(self, workers: Workers) -> RowStore:
        if self.dtype.itemsize == 1 or self.is_short_of_memory:
            return self
        if not holds_exactly(np.dtype(np.uint8), self[:_N_CHECKED_FIRST]):
            return self
        as_bytes = aligned_empty(self.shape, np.uint8)

        def convert(part: slice) -> bool:
            rows = self[part]
            with np.errstate(invalid="ignore"):
                as_bytes[part] = rows
            return np.array_equal(as_bytes[part], rows)

        is_exact = all(workers.map(convert, self.chunks(_VALUES_IN_CACHE // self.row_size)))
        return DenseRows(as_bytes) if is_exact else self

    def _join(self, segments: Sequence[Rows]) -> Rows:
        return frozen(self._stack(segments))

    def _stack(self, tables: Sequence[Rows]) -> Rows:
        return np.vstack(tables, dtype=self.dtype)

    @property
    def _first_values(self) -> NDArray[Any]:
        return self.segments[0]

    def _can_follow(self, rows: Rows) -> bool:
        # Rows that are bits to an embedding or a hash would change their meaning with the dtype.
        return self.dtype != bool or self._keeps_form(rows)

    def _keeps_form(self, rows: Rows) -> bool:
        return holds_exactly(self.dtype, rows)

    def _grown(self, kept: list[Rows], last: Rows, rows: Rows) -> RowStore:
        dtype = self.dtype
        if not self._keeps_form(rows):
            dtype = storage_dtype(np.promote_types(dtype, rows.dtype))
            if kept:  # kernels take both segments for bytes of one kind, if both hold bytes
                dtype = np.promote_types(dtype, np.float32)
        n_rows = len(last) + len(rows)
        buffer = self._buffer if last is self.segments[-1] else None
        if buffer is None or len(buffer) < n_rows or buffer.dtype != dtype:
            buffer = aligned_empty((n_rows + n_rows // _SPARE_DIVISOR, self.shape[1]), dtype)
            buffer[: len(last)] = last
        # Beyond the end of ``last``, so a query that still reads this store sees no change.
        thawed(buffer)[len(last) : n_rows] = rows
        return DenseRows(*kept, buffer[:n_rows], buffer=buffer)


class SparseRows(RowStore):
    """CSR arrays of floats."""

    is_sparse = True

    @property
    def row_size(self) -> int:
        return sum(segment.nnz for segment in self.segments) // max(len(self), 1) + 1

    @functools.cached_property
    def longest_row(self) -> int:
        return max(int(np.diff(segment.indptr).max(initial=0)) for segment in self.segments)

    @property
    def _first_values(self) -> NDArray[Any]:
        return self.segments[0].data


class PackedRows(RowStore):
    """``Bits``, which are gathered as boolean arrays."""

    is_packed = True

    def unpacked(self) -> RowStore:
        return DenseRows(self[:])

    def _join(self, segments: Sequence[Rows]) -> Rows:
        return Bits(np.vstack([segment.words for segment in segments]), self.shape[1])

    def _subset(self, where: Where) -> Rows:
        return Bits.of(self[where])

    @property
    def _first_values(self) -> NDArray[Any]:
        return self.segments[0].words

    def _keeps_form(self, rows: Rows) -> bool:
        return holds_exactly(self.dtype, rows)

    def _grown(self, kept: list[Rows], last: Rows, rows: Rows) -> RowStore:
        if not self._keeps_form(rows):
            return self.unpacked().appended(rows)
        return super()._grown(kept, last, Bits.of(rows))


@functools.singledispatch
def store_of(rows: Any) -> RowStore:
    """A store of one table, which is not copied. A method registers its own types of rows."""
    raise TypeError(f"rows of type {type(rows).__name__} cannot be stored")


store_of.register(np.ndarray, DenseRows)
store_of.register(sparse.csr_array, SparseRows)
store_of.register(Bits, PackedRows)


class Segments(Record):
    """The saved form of a store whose two segments are too large to be joined."""

    first: Rows
    second: Rows

    saved_as = SavedAs("segments", first="first", second="second")

    def check(self) -> None:
        first, second = self.first, self.second
        are_alike = type(first) is type(second) and first.shape[1:] == second.shape[1:]
        self.require(are_alike and first.shape[0] and second.shape[0], "the segments are unlike")
        is_wider = second.dtype.kind == "f" and np.can_cast(first.dtype, second.dtype)
        self.require(is_wider or first.dtype == second.dtype, "the second segment is narrower")


@store_of.register
def _store_of_segments(saved: Segments) -> RowStore:
    return type(store_of(saved.first))(saved.first, saved.second)
