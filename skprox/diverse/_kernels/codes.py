"""16-bit codes of rows, for bounding the distances between them cheaply.

A code is a row's difference from an *origin* amid the rows, scaled and rounded to int16. For cosine
and correlation distance, both are first given unit length: the distance is then half the squared
Euclidean one. The squared distance between two codes takes one integer product, and bounds the true
distance from both sides.

Layout
------
``Codes.values`` has one int16 row for each *slot*, zero-padded to a multiple of ``2 * LANES``.
While rows are coded, the two lines of ``work`` hold the origin and the current row.

Overflow
--------
A code counts only if the scaled difference is no longer than ``SHORT_LENGTH``, which is 32,000. So
every value fits in int16. Rounding adds at most ``sqrt(width) / 2`` to the length of a code, so by
Cauchy-Schwarz no sum of products reaches ``2**31`` at any width up to ``2**29``. The caller allows
far less. Squared distances are put together from those products in int64.

Source
------
Our own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.distances import CORRELATION, COSINE, EUCLIDEAN, SQEUCLIDEAN, fetch, work_product
from ..._kernels.projection import SHORT_LENGTH
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import index, inline, kernel, shared
from ..._kernels.simd.lanes import (
    ROUNDER,
    Lanes,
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
from .rows import Point, StoredRows, locate_later

CODES_AT_ONCE = 2 * LANES  # values that one SIMD product takes; rows of codes are padded to it
UNCODED = -1  # as the square of a row whose code tells nothing

# The distance between two codes is off by at most the lengths of both rounding errors. These two
# are margins for the float32 arithmetic.
_ERROR_FACTOR = 1.05
_ERROR_CONSTANT = 0.5
# A row that is given unit length in float32 may be off by so many steps of its code, which for two
# rows stays within ``_ERROR_CONSTANT``.
_MOST_NORMALISING_ERROR = 0.2
_FLOAT32_ROUNDING = 2.0**-24
_N_OTHER_ROUNDINGS = 12  # that bear on a squared length, beside those of each lane's sum

_ROWS_AHEAD = 3  # how far ahead of the row being coded the prefetch runs
_COSINE_ROUNDING = 1e-14  # added to a squared chord, as ``1 - cos`` is only that precise
_SMALLEST_LENGTH = 1e-136  # a smaller one has lost its precision
# Numbers between these two are well inside float32's range.
_SAFE_FLOAT32_LOW = 1e-30
_SAFE_FLOAT32_HIGH = 1e30

# The lines of ``work``.
_ORIGIN_LINE = 0
_CURRENT_LINE = 1


class Codes(NamedTuple):
    """The codes of some rows, all around one origin."""

    values: NDArray[np.int16]  # the padding must be zero, as it is never written
    squares: NDArray[np.int64]  # the squared length of each code, or ``UNCODED``


class Origin(NamedTuple):
    """The point that rows are coded around."""

    point: Point
    narrow: NDArray[np.float32]  # scratch, as long as a code


class Precision(NamedTuple):
    """What some codes tell of true distances."""

    metric: int
    step: float  # the Euclidean length of one unit of a code; 0 if the codes tell nothing
    error: float  # the most by which the distance between two codes is off, in steps


@inline
def distance_of(precision: Precision, n_steps: float) -> float:
    """The distance under the metric that a difference of so many steps stands for."""
    length = n_steps * precision.step
    if precision.metric == EUCLIDEAN:
        return length
    return length * length * (1.0 if precision.metric == SQEUCLIDEAN else 0.5)


@inline
def distance_bounds(precision: Precision, square: int) -> tuple[float, float]:
    """The least and the most that a true distance can be, given the square of the coded one."""
    n_steps = math.sqrt(square)
    least = distance_of(precision, max(n_steps - precision.error, 0.0))
    return least, distance_of(precision, n_steps + precision.error)


@inline
def _length_of(metric: int, distance: float) -> float:
    """The most that the Euclidean length of a difference is, at this distance under the metric."""
    if metric in (COSINE, CORRELATION):
        return math.sqrt(2 * distance + _COSINE_ROUNDING)
    return math.sqrt(distance) if metric == SQEUCLIDEAN else distance


@inline
def code_product(left: Codes, left_slot: int, right: Codes, right_slot: int) -> int:
    """The inner product of two codes, which is exact."""
    width = left.values.shape[1]
    left_at = left_slot * width
    right_at = right_slot * width
    sums = splat(np.int32(0))
    for at in range(0, width, CODES_AT_ONCE):
        sums = add_short_products(sums, left.values, left_at + at, right.values, right_at + at)
    return index(total(sums))


@inline
def _is_float32_enough(rows: StoredRows, origin: Origin, scale: float) -> bool:
    """Whether rows that float32 holds can be coded in it at this scale, which is far quicker."""
    width = rows.first.shape[1]
    if rows.metric == CORRELATION:
        return False
    if rows.metric == COSINE:
        length_error = (width / LANES + _N_OTHER_ROUNDINGS) / 2 * _FLOAT32_ROUNDING
        return scale * length_error < _MOST_NORMALISING_ERROR
    n_inexact = 0
    for column in range(width):
        n_inexact += origin.narrow[column] != origin.point.table[0, column]
    return not n_inexact and _SAFE_FLOAT32_LOW < scale < _SAFE_FLOAT32_HIGH


@inline
def _fetch_with_normaliser(rows: StoredRows, table: NDArray[Any], row: int, line: int) -> float:
    """Copy a row to a line of ``work``. Returns the factor by which the metric compares it.

    Under an angular metric that gives the copy unit length, or is 0 if the row has no direction.
    """
    fetch(table, row, rows.metric, rows.work, line)
    if rows.metric not in (COSINE, CORRELATION):
        return 1.0
    square = work_product(rows.work, line, line, table.shape[1])
    return 1 / math.sqrt(square) if square else 0.0


@inline
def _float32_lanes(segment: NDArray[Any], row: int, column: int) -> Lanes:
    """A row's values from this column on, and zeros beyond its end."""
    width = segment.shape[1]
    return convert(load_some(segment, row * width + column, width - column), np.float32)


@inline
def _float32_normaliser(metric: int, segment: NDArray[Any], row: int) -> float:
    """The factor by which the metric compares a row, or 0 if float32 cannot tell."""
    if segment.itemsize > 4:
        return 0.0
    if metric != COSINE:
        return 1.0
    squares = splat(np.float32(0))
    for column in range(0, segment.shape[1], LANES):
        values = _float32_lanes(segment, row, column)
        squares += values * values
    square = np.float64(total(squares))
    return 1 / math.sqrt(square) if _SAFE_FLOAT32_LOW < square < _SAFE_FLOAT32_HIGH else 0.0


@inline
def _store_rounded(codes: Codes, slot: int, column: int, scaled: Lanes) -> Lanes:
    """Write some values of a code, and return the squares of what rounding has changed."""
    shifted = scaled + ROUNDER
    rounded = convert(bit_patterns(shifted), np.int16)
    store(codes.values, slot * codes.values.shape[1] + column, rounded)
    errors = (shifted - ROUNDER) - scaled
    return errors * errors


@shared
def _encode_row(
    rows: StoredRows,
    segment: NDArray[Any],
    row: int,
    ahead: int,
    origin: Origin,
    scale: float,
    in_float32: bool,
    codes: Codes,
    slot: int,
) -> float:
    """Write one code and its square. Returns its squared rounding error, or 0 if it is ``UNCODED``.

    Meanwhile it prefetches the row of the first segment that starts at the flat position ``ahead``.
    """
    work = rows.work
    squares = splat(np.float32(0))
    errors = squares
    normaliser = _float32_normaliser(rows.metric, segment, row) if in_float32 else 0.0
    if normaliser:
        for column in range(0, segment.shape[1], LANES):
            prefetch(rows.first, ahead + column)
            narrow = _float32_lanes(segment, row, column) * normaliser
            scaled = (narrow - load(origin.narrow, column)) * scale
            squares += scaled * scaled
            errors += _store_rounded(codes, slot, column, scaled)
    else:
        normaliser = _fetch_with_normaliser(rows, segment, row, index(_CURRENT_LINE))
        for column in range(0, segment.shape[1], LANES):
            prefetch(rows.first, ahead + column)
            wide = load(work, work.shape[1] + column) * normaliser - load(work, column)
            scaled = convert(wide * scale, np.float32)
            squares += scaled * scaled
            errors += _store_rounded(codes, slot, column, scaled)

    is_coded = normaliser > 0 and total(squares) <= SHORT_LENGTH**2
    codes.squares[slot] = code_product(codes, slot, codes, slot) if is_coded else UNCODED
    return np.float64(total(errors)) if is_coded else 0.0


@kernel
def encode(
    rows: StoredRows,
    positions: NDArray[np.int32],
    origin: Origin,
    radius: float,
    headroom: float,
    codes: Codes,
) -> tuple[float, float]:
    """Code these rows in the first slots. Returns the step and the error of their ``Precision``.

    The codes reach ``headroom`` times as far from the origin as a row at the distance ``radius``
    lies. A row beyond is ``UNCODED``. So is one without a direction under an angular metric, for it
    is at distance 1 from all others. An origin without one stays at zero.
    """
    width = rows.first.shape[1]
    work = rows.work
    reach = headroom * _length_of(rows.metric, radius)
    if not _SMALLEST_LENGTH < reach < np.inf:
        return 0.0, 0.0
    normaliser = _fetch_with_normaliser(rows, origin.point.table, index(0), index(_ORIGIN_LINE))
    for column in range(0, width, LANES):
        store(work, column, load(work, column) * normaliser)
        store(origin.narrow, column, convert(load(work, column), np.float32))

    scale = SHORT_LENGTH / reach
    in_float32 = _is_float32_enough(rows, origin, scale)
    worst_loss = 0.0
    for slot in range(len(positions)):
        row = index(positions[slot])
        ahead = positions[min(slot + _ROWS_AHEAD, len(positions) - 1)] * width
        if row < len(rows.first):
            loss = _encode_row(rows, rows.first, row, ahead, origin, scale, in_float32, codes, slot)
        else:
            segment, row = locate_later(rows, row)
            loss = _encode_row(rows, segment, row, ahead, origin, scale, in_float32, codes, slot)
        worst_loss = max(worst_loss, loss)
    return 1 / scale, 2 * _ERROR_FACTOR * math.sqrt(worst_loss) + _ERROR_CONSTANT
