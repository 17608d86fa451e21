"""True distances from points to lines, rays and segments, in float64.

A line is the points ``anchor + t * direction``. With ``offset = query - anchor``, its nearest point
has ``t = offset . direction / |direction|^2``, clipped to the range of a ray or segment. The
distance is the length of the remainder, ``offset - t * direction``. Pythagoras' difference of two
squares would save that second pass, but it cancels when the anchor is far away.

Layout
------
Anchors and directions are two C-ordered tables of one shape, each float32 or float64. The scratch
array ``work`` has three float64 rows, zero-padded to whole SIMD vectors: the query, the offset and
the direction.

Overflow
--------
A result is trusted only if the squared lengths of the direction and of the remainder both lie
between ``SAFE_LOW`` and ``SAFE_HIGH``. Any other pair is measured again, with both vectors rescaled
by powers of two. A distance beyond the range of float64 is infinite, and never NaN.

Source
------
The textbook projection on a line; the rescaling is our own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.distances import EUCLIDEAN, SAFE_HIGH, SAFE_LOW, fetch, rescale, work_product
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import index, inline, kernel
from ..._kernels.simd.lanes import convert, load, load_some, prefetch, splat, store, total

# Up to so many dimensions, scalar arithmetic beats SIMD.
MAX_SCALAR_WIDTH = 4

# The rows of ``work``.
QUERY_ROW = 0
_OFFSET_ROW = 1
_DIRECTION_ROW = 2
N_WORK_ROWS = 3


class Lines(NamedTuple):
    """Line ``i`` is the points ``anchors[i] + t * directions[i]``, for ``low <= t <= high``."""

    anchors: NDArray[Any]
    directions: NDArray[Any]
    low: float
    high: float


@inline
def _rescaled_distance(lines: Lines, line: int, work: NDArray[np.float64]) -> float:
    """The distance from the query in ``work`` to a line, for values of any magnitude.

    It is the slow path, for the pairs whose squares would overflow or underflow.
    """
    width = lines.anchors.shape[1]
    offset_row = index(_OFFSET_ROW)
    direction_row = index(_DIRECTION_ROW)
    offset_start = _OFFSET_ROW * work.shape[1]
    direction_start = _DIRECTION_ROW * work.shape[1]

    fetch(lines.anchors, line, EUCLIDEAN, work, offset_row)
    fetch(lines.directions, line, EUCLIDEAN, work, direction_row)
    for column in range(0, width, LANES):
        anchor = load(work, offset_start + column)
        store(work, offset_start + column, load(work, column) - anchor)

    # Dividing the direction multiplies the range of t. Its low end, 0 or -inf, stays as it is.
    high = lines.high * rescale(work, direction_row, width)
    direction_square = work_product(work, direction_row, direction_row, width)
    t = 0.0
    if direction_square:
        along = work_product(work, offset_row, direction_row, width)
        t = min(max(along / direction_square, lines.low), high)

    # The remainder takes the place of the offset.
    for column in range(0, width, LANES):
        remainder = load(work, offset_start + column) - load(work, direction_start + column) * t
        store(work, offset_start + column, remainder)
    divisor = rescale(work, offset_row, width)
    distance = math.sqrt(work_product(work, offset_row, offset_row, width)) * divisor
    return distance if distance >= 0 else np.inf  # NaN comes from values beyond float64's range


@inline
def scalar_distance(lines: Lines, line: int, work: NDArray[np.float64]) -> float:
    """The distance from the query in ``work`` to a line, one column at a time."""
    width = lines.anchors.shape[1]
    along = 0.0
    direction_square = 0.0
    for column in range(width):
        direction = np.float64(lines.directions[line, column])
        offset = work[QUERY_ROW, column] - lines.anchors[line, column]
        along += offset * direction
        direction_square += direction * direction
    t = min(max(along / direction_square, lines.low), lines.high) if direction_square else 0.0

    square = 0.0
    for column in range(width):
        offset = work[QUERY_ROW, column] - lines.anchors[line, column]
        remainder = offset - t * lines.directions[line, column]
        square += remainder * remainder
    is_safe = SAFE_LOW < direction_square < SAFE_HIGH and SAFE_LOW < square < SAFE_HIGH
    return math.sqrt(square) if is_safe else _rescaled_distance(lines, line, work)


@inline
def _simd_distance(lines: Lines, line: int, next_line: int, work: NDArray[np.float64]) -> float:
    """The distance from the query in ``work`` to a line, while ``next_line`` is prefetched."""
    width = lines.anchors.shape[1]
    offset_start = _OFFSET_ROW * work.shape[1]
    direction_start = _DIRECTION_ROW * work.shape[1]

    along_sums = splat(0.0)
    direction_sums = splat(0.0)
    for column in range(0, width, LANES):
        prefetch(lines.anchors, next_line * width + column)
        prefetch(lines.directions, next_line * width + column)
        at = line * width + column
        n_left = width - column
        anchor = convert(load_some(lines.anchors, at, n_left), np.float64)
        direction = convert(load_some(lines.directions, at, n_left), np.float64)
        offset = load(work, column) - anchor
        store(work, offset_start + column, offset)
        store(work, direction_start + column, direction)
        along_sums += offset * direction
        direction_sums += direction * direction
    direction_square = total(direction_sums)
    t = 0.0
    if direction_square:
        t = min(max(total(along_sums) / direction_square, lines.low), lines.high)

    square_sums = splat(0.0)
    for column in range(0, width, LANES):
        remainder = load(work, offset_start + column) - load(work, direction_start + column) * t
        square_sums += remainder * remainder
    square = total(square_sums)
    is_safe = SAFE_LOW < direction_square < SAFE_HIGH and SAFE_LOW < square < SAFE_HIGH
    return math.sqrt(square) if is_safe else _rescaled_distance(lines, line, work)


@kernel
def measure_lines(
    lines: Lines,
    queries: NDArray[Any],
    owners: NDArray[np.int64],
    ids: NDArray[np.int32],
    work: NDArray[np.float64],
    out: NDArray[np.float64],
) -> None:
    """Set ``out[i]`` to the distance from ``queries[owners[i]]`` to the line ``ids[i]``.

    A negative id gives infinity. A query is fetched once for each run of its pairs.
    """
    owner = -1
    for pair in range(len(ids)):
        line = index(ids[pair])
        next_line = index(ids[min(pair + 1, len(ids) - 1)])
        if owners[pair] != owner:
            owner = owners[pair]
            fetch(queries, owner, EUCLIDEAN, work, index(QUERY_ROW))
        if line < 0:
            out[pair] = np.inf
        elif lines.anchors.shape[1] <= MAX_SCALAR_WIDTH:
            out[pair] = scalar_distance(lines, line, work)
        else:
            out[pair] = _simd_distance(lines, line, next_line, work)
