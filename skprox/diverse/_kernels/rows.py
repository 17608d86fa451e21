"""Measuring the rows of a store where they lie, so that its segments need not be joined.

Layout
------
Positions count through three segments, with any empty ones last. The later two have one dtype,
which may be wider than that of the first.

Overflow
--------
No arithmetic of its own; the bounds are those of ``measure``.

Source
------
Our own.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.distances import EUCLIDEAN, fetch, measure
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import index, inline, shared
from ..._kernels.simd.lanes import prefetch


class Point(NamedTuple):
    """A row that distances are measured from. As float64, it compiles no code for each dtype."""

    padded: NDArray[np.float64]  # one line, of whole SIMD vectors
    table: NDArray[np.float64]  # a read-only view of that, as wide as the rows


class StoredRows(NamedTuple):
    """Dense rows under their metric, and the scratch for measuring the longest list of them.

    A ``_view`` is a read-only view of the field before it. ``measure`` is compiled for read-only
    inputs, and writable ones would have it compiled once more.
    """

    first: NDArray[Any]
    second: NDArray[Any]
    third: NDArray[Any]
    metric: int
    work: NDArray[np.float64]
    first_bytes: NDArray[np.uint8]  # the ``query_bytes`` of ``measure``, for the first segment
    later_bytes: NDArray[np.uint8]  # and for the others
    owners: NDArray[np.int64]  # zeros
    local: NDArray[np.int32]  # where in one segment each row lies, or -1
    local_view: NDArray[np.int32]
    measured: NDArray[np.float64]


@inline
def locate_later(rows: StoredRows, position: int) -> tuple[NDArray[Any], int]:
    """The segment that holds a row beyond the first segment, and the row's place in it."""
    row = position - len(rows.first)
    if row < len(rows.second):
        return rows.second, row
    return rows.third, row - len(rows.second)


@inline
def prefetch_row(rows: StoredRows, position: int) -> None:
    """Start loading a row, if it lies in the first segment, as most do."""
    width = rows.first.shape[1]
    for column in range(0, width, LANES):
        prefetch(rows.first, position * width + column)


@inline
def copy_to_point(table: NDArray[Any], row: int, point: Point) -> None:
    """Make the point a copy of a row of any table."""
    fetch(table, row, index(EUCLIDEAN), point.padded, index(0))  # which leaves its values unchanged


@inline
def copy_stored_to_point(rows: StoredRows, position: int, point: Point) -> None:
    """Make the point a copy of the row at this position."""
    if position < len(rows.first):
        copy_to_point(rows.first, position, point)
    else:
        segment, row = locate_later(rows, position)
        copy_to_point(segment, row, point)


@shared
def _measure_in_segment(
    rows: StoredRows,
    segment: NDArray[Any],
    start: int,
    query_bytes: NDArray[np.uint8],
    point: Point,
    positions: NDArray[np.int32],
    out: NDArray[np.float64],
) -> None:
    """Fill those places of ``out`` whose rows lie in the segment that begins at ``start``."""
    for place in range(len(positions)):
        row = positions[place] - start
        rows.local[place] = row if 0 <= row < len(segment) else -1  # which is passed over
    local = rows.local_view[: len(positions)]
    measured = rows.measured
    measure(segment, point.table, rows.metric, rows.owners, local, rows.work, query_bytes, measured)
    for place in range(len(positions)):
        out[place] = measured[place] if local[place] >= 0 else out[place]


@inline
def measure_from(
    rows: StoredRows, point: Point, positions: NDArray[np.int32], out: NDArray[np.float64]
) -> None:
    """Set ``out[i]`` to the true distance from the point to the row at ``positions[i]``."""
    second_start = len(rows.first)
    third_start = second_start + len(rows.second)
    _measure_in_segment(rows, rows.first, index(0), rows.first_bytes, point, positions, out)
    if not len(rows.second):
        return
    _measure_in_segment(rows, rows.second, second_start, rows.later_bytes, point, positions, out)
    _measure_in_segment(rows, rows.third, third_start, rows.later_bytes, point, positions, out)
