"""16-bit codes of the rows in one ball, for comparing their distances cheaply.

The rows of a ball are close to each other, so their differences from one of them, the *origin*,
lose little when they are scaled and rounded to int16. For cosine and correlation distance, rows are
first given unit length: the Euclidean distance between those orders pairs in the same way. The
squared distance between two codes then takes one integer product.

Layout
------
``codes`` has one int16 row for each candidate, zero-padded to a multiple of ``2 * LANES``. ``work``
has two float64 rows: the origin, and the row being coded.

Overflow
--------
The scale makes the ball's diameter ``SHORT_LENGTH``, which is 32,000. So every value fits in int16.
Rounding adds at most ``sqrt(width) / 2`` to the length of a code, so by Cauchy-Schwarz no sum of
products reaches ``2**31`` at any width up to ``2**29``. The caller allows far less.

Source
------
Our own.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.distances import CORRELATION, COSINE, SQEUCLIDEAN, fetch, work_product
from ..._kernels.projection import SHORT_LENGTH
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import index, inline
from ..._kernels.simd.lanes import (
    ROUNDER,
    add_short_products,
    bit_patterns,
    convert,
    load,
    load_some,
    prefetch,
    splat,
    store,
    total,
)

CODES_AT_ONCE = 2 * LANES  # values that one SIMD product takes; rows of codes are padded to it
BEYOND_ANY_SQUARE = 16 * SHORT_LENGTH**2  # more than the squared distance between any two codes

_ROWS_AHEAD = 3  # how far ahead of the row being coded the prefetch runs
_COSINE_ROUNDING = 1e-14  # added to a squared chord, as ``1 - cos`` is only that precise
_SMALLEST_RADIUS = 1e-136  # a smaller one has lost its precision
# Scales between these two are well inside float32's range.
_SMALLEST_FLOAT32_SCALE = 1e-30
_LARGEST_FLOAT32_SCALE = 1e30

# The rows of ``work``.
_ORIGIN_ROW = 0
_CURRENT_ROW = 1


@inline
def code_scale(metric: int, radius: float) -> float:
    """The factor that leaves no two rows of a ball further apart than ``SHORT_LENGTH``.

    ``radius`` is a distance under the metric. Returns 0 if it is too small to trust, or infinite.
    """
    if metric in (COSINE, CORRELATION):
        length = math.sqrt(2 * radius + _COSINE_ROUNDING)
    elif metric == SQEUCLIDEAN:
        length = math.sqrt(radius)
    else:
        length = radius
    return SHORT_LENGTH / 2 / length if length > _SMALLEST_RADIUS else 0.0


@inline
def _fetch_with_normaliser(
    rows: NDArray[Any], row: int, metric: int, work: NDArray[np.float64], work_row: int
) -> float:
    """Copy a row into ``work``. Returns the factor that gives the copy unit length, or else 0."""
    fetch(rows, row, metric, work, work_row)
    square = work_product(work, work_row, work_row, rows.shape[1])
    return 1 / math.sqrt(square) if square else 0.0


@inline
def encode(
    rows: NDArray[Any],
    ids: NDArray[np.int32],
    origin_id: int,
    metric: int,
    scale: float,
    work: NDArray[np.float64],
    codes: NDArray[np.int16],
) -> bool:
    """Set ``codes[i]`` to the rounded ``(rows[ids[i]] - rows[origin_id]) * scale``.

    Returns whether the codes stand for the rows. They do not if the scale is 0, or if under an
    angular metric some row has no direction, for such a row is at distance 1 from all others.
    """
    width = rows.shape[1]
    is_angular = metric in (COSINE, CORRELATION)
    fits_float32 = rows.itemsize <= 4 and _SMALLEST_FLOAT32_SCALE < scale < _LARGEST_FLOAT32_SCALE
    origin_normaliser = _fetch_with_normaliser(rows, origin_id, metric, work, index(_ORIGIN_ROW))
    for place in range(len(ids)):
        row = index(ids[place])
        ahead = ids[min(place + _ROWS_AHEAD, len(ids) - 1)] * width
        normaliser = 1.0
        if is_angular:
            normaliser = _fetch_with_normaliser(rows, row, metric, work, index(_CURRENT_ROW))
        if not normaliser:
            return False
        for column in range(0, width, LANES):
            prefetch(rows, ahead + column)
            at = row * width + column
            n_left = width - column
            if is_angular:
                unit_row = load(work, work.shape[1] + column) * normaliser
                unit_origin = load(work, column) * origin_normaliser
                scaled = convert((unit_row - unit_origin) * scale, np.float32)
            elif fits_float32:
                origin32 = convert(load_some(rows, origin_id * width + column, n_left), np.float32)
                row32 = convert(load_some(rows, at, n_left), np.float32)
                scaled = (row32 - origin32) * scale
            else:
                row64 = convert(load_some(rows, at, n_left), np.float64)
                scaled = convert((row64 - load(work, column)) * scale, np.float32)
            rounded = bit_patterns(scaled + ROUNDER)
            store(codes, place * codes.shape[1] + column, convert(rounded, np.int16))
    return scale > 0


@inline
def code_product(codes: NDArray[np.int16], left: int, right: int) -> int:
    """The inner product of two rows of codes, which is exact."""
    width = codes.shape[1]
    sums = splat(np.int32(0))
    for column in range(0, width, CODES_AT_ONCE):
        sums = add_short_products(sums, codes, left * width + column, codes, right * width + column)
    return index(total(sums))
