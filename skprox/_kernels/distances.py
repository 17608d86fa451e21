"""True Euclidean distances and angles between dense rows, in float64."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .simd.isa import LANES
from .simd.jit import index, inline, kernel
from .simd.lanes import (
    ROUNDER,
    absolute,
    add_byte_squares,
    bit_patterns,
    convert,
    largest,
    load,
    load_some,
    maximum,
    prefetch,
    splat,
    store,
    total,
)

EUCLIDEAN, SQEUCLIDEAN, COSINE, CORRELATION, MANHATTAN, MINKOWSKI, HAMMING, JACCARD = range(8)

# A sum of squares in this range has lost nothing, and the product of two stays finite.
SAFE_LOW, SAFE_HIGH = 1e-140, 1e140
# Below this cosine distance ``1 - cos`` has lost half of its digits, so directions are subtracted.
SMALL_ANGLE = 1e-8
PARALLEL = 1e-28  # a cosine distance that rounding alone can put between parallel rows
WIDEST_BYTES = 2**18  # whose squared gaps fit in int32 lanes
_PAGES_AHEAD = 12  # rows whose ends are touched early, so that address translations overlap
_BYTES_AHEAD = 4096  # of rows being fetched while one is measured


@inline
def rescale(work: NDArray[np.float64], line: int, width: int) -> float:
    """Bring a line's largest value near 1 by a power of two, and return the divisor."""
    start, stop, peak = line * work.shape[1], line * work.shape[1] + width, splat(0.0)
    for at in range(start, stop, LANES):
        peak = maximum(peak, absolute(load(work, at)))
    exponent = min(max(math.frexp(largest(peak))[1], -1000), 1000)
    factor = math.ldexp(1.0, -exponent)
    for at in range(start, stop, LANES):
        store(work, at, load(work, at) * factor)
    return 1.0 / factor


@inline
def _centre(work: NDArray[np.float64], line: int, width: int) -> None:
    # Subtracting the first value first leaves a constant row exactly zero.
    start, first, sums = line * work.shape[1], work[line, 0], splat(0.0)
    for column in range(width):
        work[line, column] -= first
    for at in range(start, start + width, LANES):
        sums += load(work, at)
    mean = total(sums) / width
    for column in range(width):
        work[line, column] -= mean


@inline
def fetch(rows: NDArray[Any], row: int, metric: int, work: NDArray[np.float64], line: int) -> None:
    """Copy a row to a zero-padded line of ``work``. For angles, scale it to a safe size."""
    width, start = rows.shape[1], line * work.shape[1]
    for column in range(0, width, LANES):
        values = load_some(rows, row * width + column, width - column)
        store(work, start + column, convert(values, np.float64))
    if metric in (COSINE, CORRELATION):
        rescale(work, line, width)
    if metric == CORRELATION:
        _centre(work, line, width)


@inline
def line_product(work: NDArray[np.float64], left: int, right: int, width: int) -> float:
    stride, sums = work.shape[1], splat(0.0)
    for column in range(0, width, LANES):
        sums += load(work, left * stride + column) * load(work, right * stride + column)
    return total(sums)


@inline
def _angle(product: float, squares: float) -> float:
    return min(max(1.0 - product / math.sqrt(squares), 0.0), 2.0) if squares else 1.0


@inline
def _angle_between(work: NDArray[np.float64], width: int) -> float:
    """The cosine distance between two lines of a safe size, however nearly parallel they are."""
    left_square = line_product(work, index(0), index(0), width)
    right_square = line_product(work, index(1), index(1), width)
    distance = _angle(line_product(work, index(0), index(1), width), left_square * right_square)
    if distance >= SMALL_ANGLE:
        return distance
    left_scale = 1 / math.sqrt(left_square)
    right_scale = 1 / math.sqrt(right_square)
    squares = splat(0.0)
    for at in range(0, width, LANES):
        gaps = load(work, at) * left_scale - load(work, work.shape[1] + at) * right_scale
        squares += gaps * gaps
    distance = total(squares) / 2
    return distance if distance > PARALLEL else 0.0


@inline
def euclidean_between(work: NDArray[np.float64], width: int, metric: int) -> float:
    """The distance between two lines, at any scale. Line 1 is overwritten."""
    if metric in (COSINE, CORRELATION):
        return _angle_between(work, width)
    one = index(1)
    for at in range(0, width, LANES):
        store(work, work.shape[1] + at, load(work, work.shape[1] + at) - load(work, at))
    unit = rescale(work, one, width)
    square = line_product(work, one, one, width)
    return math.sqrt(square) * unit if metric == EUCLIDEAN else square * unit * unit


@inline
def as_bytes(work: NDArray[np.float64], octets: NDArray[np.uint8]) -> bool:
    """Copy line 0 of ``work`` to ``octets``, and tell whether that lost nothing."""
    errors = splat(0.0)
    for column in range(0, work.shape[1], LANES):
        values = load(work, column)
        rounded = convert(bit_patterns(convert(values, np.float32) + ROUNDER), np.uint8)
        store(octets, column, rounded)
        errors = maximum(errors, absolute(values - convert(rounded, np.float64)))
    return largest(errors) == 0


@inline
def _byte_square(rows: NDArray[Any], row: int, octets: NDArray[np.uint8], ahead: int) -> float:
    """A squared distance in integers: the same value as in float64, several times sooner."""
    width, sums, rest = rows.shape[1], splat(np.int32(0)), 0
    whole = width - width % (2 * LANES)
    for column in range(0, whole, 2 * LANES):
        prefetch(rows, ahead + column)
        sums = add_byte_squares(sums, rows, row * width + column, octets, column)
    for column in range(whole, width, LANES):
        values = convert(load_some(rows, row * width + column, width - column), np.float32)
        gaps = values - convert(load(octets, column), np.float32)
        rest += index(total(gaps * gaps))
    return total(convert(sums, np.float64)) + rest


@kernel
def measure(
    rows: NDArray[Any],
    queries: NDArray[Any],
    metric: int,
    owners: NDArray[np.int64],
    ids: NDArray[np.int32],
    work: NDArray[np.float64],
    octets: NDArray[np.uint8],
    out: NDArray[np.float64],
) -> None:
    """Set ``out[i]`` to the distance from ``queries[owners[i]]`` to ``rows[ids[i]]``.

    A negative id gives infinity. ``work`` has two lines, padded to whole lanes. ``octets`` is one
    such line if the rows are unsigned bytes, and else empty. This loop waits on memory, so each
    row's arithmetic is interleaved with the fetching of a later row.
    """
    width, owner, query_square, in_bytes = rows.shape[1], -1, 0.0, False
    is_euclidean = metric in (EUCLIDEAN, SQEUCLIDEAN)
    lead, last = min(_BYTES_AHEAD // (width * rows.itemsize), 15), len(ids) - 1
    for pair in range(len(ids)):
        row = index(ids[pair])
        if row < 0:
            out[pair] = np.inf
            continue
        lead = min(lead + 1, last)
        while lead < last and ids[lead] < 0:
            lead += 1
        ahead = ids[lead] * width
        prefetch(rows, ids[min(pair + _PAGES_AHEAD, last)] * width)
        prefetch(rows, ids[min(pair + _PAGES_AHEAD, last)] * width + width - 1)
        if owners[pair] != owner:
            owner = owners[pair]
            fetch(queries, owner, metric, work, index(0))
            turn = pair
            while turn < min(pair + 64, last) and owners[turn] == owner:
                turn += 1
            for column in range(0, width, LANES):
                prefetch(queries, owners[turn] * width + column)
            if not is_euclidean:
                query_square = line_product(work, index(0), index(0), width)
            elif len(octets) and width <= WIDEST_BYTES:
                in_bytes = as_bytes(work, octets)
        squares = products = splat(0.0)
        if in_bytes:
            square = _byte_square(rows, row, octets, ahead)
            out[pair] = math.sqrt(square) if metric == EUCLIDEAN else square
            continue
        if is_euclidean:
            for column in range(0, width, LANES):
                prefetch(rows, ahead + column)
                values = load_some(rows, row * width + column, width - column)
                gaps = convert(values, np.float64) - load(work, column)
                squares += gaps * gaps
        else:
            for column in range(0, width, LANES):
                prefetch(rows, ahead + column)
                values = convert(load_some(rows, row * width + column, width - column), np.float64)
                squares += values * values
                products += values * load(work, column)
        square = total(squares)
        is_precise = metric != CORRELATION and SAFE_LOW < square < SAFE_HIGH
        if metric == COSINE:
            out[pair] = _angle(total(products), square * query_square)
            is_precise = is_precise and out[pair] >= SMALL_ANGLE
        else:
            out[pair] = math.sqrt(square) if metric == EUCLIDEAN else square
        if not is_precise:
            fetch(rows, row, metric, work, index(1))
            out[pair] = euclidean_between(work, width, metric)
