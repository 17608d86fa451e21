"""Byte codes of points, relative to the origin of their cell.

Every point, and every query in every cell that it visits, has its own scale. So an outlier costs
its neighbours no precision, and a tight cluster keeps all of its own. The scale bounds the length
of each half of a code by ``HALF_LENGTH``, so that 16-bit sums of products are exact.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .projection import TINY
from .simd.isa import LANES
from .simd.jit import index, inline, kernel
from .simd.lanes import (
    ROUNDER,
    absolute,
    bit_patterns,
    convert,
    half_totals,
    largest,
    load,
    maximum,
    splat,
    store,
)
from .simd.products import QUERY_OFFSET

HALF_LENGTH = 181  # the largest whose square is below 2**15
POINT_PEAK, QUERY_PEAK = 127.0, QUERY_OFFSET - 1.0


class Tiles(NamedTuple):
    """Points grouped by cell. Slot ``s`` is point ``s % 16`` of tile ``s // 16``."""

    centroids: NDArray[np.float32]  # (cells, components)
    radii: NDArray[np.float32]  # (cells,): no point lies further from the origin
    starts: NDArray[np.int64]  # (cells + 1,): first tile
    sizes: NDArray[np.int64]  # (cells,): slots in use
    codes: NDArray[np.int32]  # (tiles, components / 4 + 1, 16); see ``products``
    steps: NDArray[np.float32]  # (slots,): the length of one unit of the code
    squares: NDArray[np.float32]  # (slots,): squared distance to the origin; inf hides a slot
    ids: NDArray[np.int32]  # (slots,)


class LineTiles(NamedTuple):
    """``Tiles`` of each line's point nearest to the origin, and how the line goes on from there."""

    centroids: NDArray[np.float32]
    radii: NDArray[np.float32]
    starts: NDArray[np.int64]
    sizes: NDArray[np.int64]
    codes: NDArray[np.int32]
    steps: NDArray[np.float32]
    squares: NDArray[np.float32]
    ids: NDArray[np.int32]
    direction_codes: NDArray[np.int32]  # of unit directions
    direction_steps: NDArray[np.float32]
    offsets: NDArray[np.float32]  # how far the point lies beyond the origin, along the direction
    lows: NDArray[np.float32]  # where the line starts and ends, from the point
    highs: NDArray[np.float32]


def rounding_slack(n_components: int) -> int:
    """The most by which rounding both codes can change their inner product."""
    error, length = 0.501 * math.sqrt(n_components), HALF_LENGTH * math.sqrt(2)
    return math.ceil(2 * error * length)


@inline
def measure_residual(
    points: NDArray[np.float32], point: int, centroids: NDArray[np.float32], cell: int, peak: float
) -> tuple[np.float32, np.float32]:
    """A point's squared distance to an origin, and the step of a code with this largest value."""
    width = points.shape[1]
    squares = peaks = splat(np.float32(0))
    for column in range(0, width, LANES):
        gaps = load(points, point * width + column) - load(centroids, cell * width + column)
        squares += gaps * gaps
        peaks = maximum(peaks, absolute(gaps))
    even, odd = half_totals(squares)
    per_length = np.float32(1 / (HALF_LENGTH - 0.501 * math.sqrt(width / 2)))  # room to round
    step = max(np.sqrt(max(even, odd)) * per_length, largest(peaks) * np.float32(1 / peak), TINY)
    return even + odd, step


@inline
def quantise(
    points: NDArray[np.float32],
    point: int,
    centroids: NDArray[np.float32],
    cell: int,
    scale: np.float32,
    offset: np.float32,
    out: NDArray[np.int8],
    line: int,
) -> None:
    """Write a point's code, plus an offset, to a line of ``out``."""
    width, rounder = points.shape[1], ROUNDER + offset
    for column in range(0, width, LANES):
        gaps = load(points, point * width + column) - load(centroids, cell * width + column)
        store(out, line * width + column, convert(bit_patterns(gaps * scale + rounder), np.int8))


@kernel
def encode(
    points: NDArray[np.float32],
    cells: NDArray[np.int32],
    slots: NDArray[np.int64],
    code: NDArray[np.int8],
    tiles: Tiles,
) -> None:
    """Write each point's code, step and square to its slot. ``code`` is one line of scratch."""
    n_groups = points.shape[1] // 4
    for point in range(len(points)):
        slot, cell = slots[point], index(cells[point])
        tiles.squares[slot], step = measure_residual(
            points, point, tiles.centroids, cell, POINT_PEAK
        )
        tiles.steps[slot], scale = step, np.float32(1) / step
        quantise(points, point, tiles.centroids, cell, scale, np.float32(0), code, index(0))
        even = odd = 0
        for group in range(n_groups):
            a, b = code[0, 4 * group], code[0, 4 * group + 1]
            c, d = code[0, 4 * group + 2], code[0, 4 * group + 3]
            even, odd = even + a + b, odd + c + d
            word = a & 0xFF | (b & 0xFF) << 8 | (c & 0xFF) << 16 | d << 24
            tiles.codes[slot // LANES, group, slot % LANES] = word
        tiles.codes[slot // LANES, n_groups, slot % LANES] = even & 0xFFFF | odd << 16
