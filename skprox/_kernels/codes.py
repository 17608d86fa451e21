"""Scalar quantization of residuals to bytes, and the layout of the inverted lists that hold them.

A point is stored as its *residual*, the vector from the centroid of its list to the point::

    point - centroid  ~  step * code        code: one signed byte for each component

faiss's scalar quantizer trains ranges that all points share. Here every point has a ``step`` of its
own, so nothing is trained, an outlier costs other points no precision, and a tight cluster keeps
all of its own. A query is encoded in the same way, anew for each list that it probes. The scheme
and its bounds are our own.

Layout
------
All lists share one array of *tiles*, each with the interleaved codes of 16 points, as drawn in
``simd.products``. A point's place is its *slot*: slot ``s`` is lane ``s % 16`` of tile ``s // 16``.
A list owns whole tiles, and may have room to grow::

                starts[0]               starts[1]   starts[2]
                v                       v           v
    codes       |  tile 0   |  tile 1   |  tile 2   |  tile 3   | ...
    slots       |###########|#####......|########...|###########| ...       # is in use
                 <-- sizes[0] -->

``steps``, ``squares`` and ``ids`` have one entry for each slot. So the scan reads
``components + 16`` bytes for a point: the code, its half sums, and those three.

Overflow
--------
Some CPUs add up byte products in two 16-bit sums, one for components 0, 1, 4, 5, ... and one for
components 2, 3, 6, 7, ... These are the low and the high *half* of a code. The step is the smallest
for which, after rounding,

* no byte exceeds ``POINT_PEAK`` or ``QUERY_PEAK`` in magnitude, and
* neither half is longer than ``HALF_LENGTH``.

By Cauchy-Schwarz, the product of two halves is then at most ``181**2 = 32761 < 2**15``. The sum of
a half is at most ``181 * sqrt(components / 2)``, which fits in 16 bits up to 65,536 components.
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
from .simd.products import BYTES_PER_GROUP, QUERY_OFFSET

HALF_LENGTH = 181  # the largest integer whose square is below 2**15
POINT_PEAK = 127.0
QUERY_PEAK = QUERY_OFFSET - 1.0  # so that a query's bytes, with the offset, have seven bits

# How far rounding moves one component, in steps: a half, and a margin for float32 arithmetic.
_ROUNDING_ERROR = 0.501


class Tiles(NamedTuple):
    """The inverted lists of an index, as the arrays that kernels read.

    The scan adds a slot's entry in ``squares`` to its score. So a caller can rank with a penalty
    for each point, by passing the squared norms plus the penalties.
    """

    centroids: NDArray[np.float32]  # (lists, components)
    radii: NDArray[np.float32]  # (lists,): no residual in the list is longer
    starts: NDArray[np.int64]  # (lists + 1,): the first tile of each list
    sizes: NDArray[np.int64]  # (lists,): slots in use
    codes: NDArray[np.int32]  # (tiles, components / 4 + 1, 16)
    steps: NDArray[np.float32]  # (slots,): the length of one unit of the code
    squares: NDArray[np.float32]  # (slots,): the residual's squared norm; inf hides a slot
    ids: NDArray[np.int32]  # (slots,)


class LineTiles(NamedTuple):
    """Inverted lists of lines: ``point + t * direction`` for ``t`` from ``low`` to ``high``.

    The first eight fields are the ``Tiles`` of the points, and a line's point is the one nearest
    to the centroid. The other fields have the shapes of ``codes`` and ``steps``.
    """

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
    offsets: NDArray[np.float32]  # the inner product of the point's residual and the direction
    lows: NDArray[np.float32]  # the value of t where the line starts
    highs: NDArray[np.float32]  # and where it ends


def rounding_slack(n_components: int) -> int:
    """The most by which rounding two codes to bytes can change their inner product.

    Each code's rounding error is multiplied by the other code, and Cauchy-Schwarz bounds both.
    """
    error_length = _ROUNDING_ERROR * math.sqrt(n_components)
    code_length = HALF_LENGTH * math.sqrt(2)
    return math.ceil(2 * error_length * code_length)


@inline
def measure_residual(
    points: NDArray[np.float32],
    point: int,
    centroids: NDArray[np.float32],
    list_id: int,
    peak: float,
) -> tuple[np.float32, np.float32]:
    """The squared norm of ``points[point] - centroids[list_id]``, and the step of its code.

    ``peak`` is the largest magnitude that a byte of the code may have.
    """
    width = points.shape[1]
    squares = splat(np.float32(0))
    magnitudes = splat(np.float32(0))
    for column in range(0, width, LANES):
        values = load(points, point * width + column)
        residual = values - load(centroids, list_id * width + column)
        squares += residual * residual
        magnitudes = maximum(magnitudes, absolute(residual))
    low_square, high_square = half_totals(squares)

    length_before_rounding = HALF_LENGTH - _ROUNDING_ERROR * math.sqrt(width / 2)
    step_per_length = np.float32(1 / length_before_rounding)
    step_for_halves = np.sqrt(max(low_square, high_square)) * step_per_length
    step_for_peak = largest(magnitudes) * np.float32(1 / peak)
    step = max(step_for_halves, step_for_peak, TINY)
    return low_square + high_square, step


@inline
def quantize(
    points: NDArray[np.float32],
    point: int,
    centroids: NDArray[np.float32],
    list_id: int,
    inverse_step: np.float32,
    offset: np.float32,
    out: NDArray[np.int8],
    out_row: int,
) -> None:
    """Set ``out[out_row]`` to ``offset`` plus the code of a point's residual in a list."""
    width = points.shape[1]
    rounder = ROUNDER + offset
    for column in range(0, width, LANES):
        values = load(points, point * width + column)
        residual = values - load(centroids, list_id * width + column)
        rounded = bit_patterns(residual * inverse_step + rounder)
        store(out, out_row * width + column, convert(rounded, np.int8))


@kernel
def encode(
    points: NDArray[np.float32],
    list_ids: NDArray[np.int32],
    slots: NDArray[np.int64],
    code: NDArray[np.int8],
    tiles: Tiles,
) -> None:
    """Encode point ``i`` relative to the centroid of list ``list_ids[i]``, in slot ``slots[i]``.

    This writes the slot's ``codes``, ``steps`` and ``squares``. ``code`` is scratch space of shape
    (1, components).
    """
    centroids = tiles.centroids
    n_groups = points.shape[1] // BYTES_PER_GROUP
    for point in range(len(points)):
        slot = slots[point]
        list_id = index(list_ids[point])
        square, step = measure_residual(points, point, centroids, list_id, POINT_PEAK)
        tiles.squares[slot] = square
        tiles.steps[slot] = step
        inverse_step = np.float32(1) / step
        no_offset = np.float32(0)
        quantize(points, point, centroids, list_id, inverse_step, no_offset, code, index(0))

        # Spread the code down its lane of the tile, one word for each group.
        tile = slot // LANES
        lane = slot % LANES
        low_sum = 0
        high_sum = 0
        for group in range(n_groups):
            byte0 = code[0, BYTES_PER_GROUP * group]
            byte1 = code[0, BYTES_PER_GROUP * group + 1]
            byte2 = code[0, BYTES_PER_GROUP * group + 2]
            byte3 = code[0, BYTES_PER_GROUP * group + 3]
            low_sum = low_sum + byte0 + byte1
            high_sum = high_sum + byte2 + byte3
            word = (byte0 & 0xFF) | ((byte1 & 0xFF) << 8) | ((byte2 & 0xFF) << 16) | (byte3 << 24)
            tiles.codes[tile, group, lane] = word
        tiles.codes[tile, n_groups, lane] = (low_sum & 0xFFFF) | (high_sum << 16)
