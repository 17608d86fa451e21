"""Euclidean distances, angles and inner products of dense rows: the kernel that reranks.

A pair is measured in one pass over the row, in float64, while later rows are prefetched. Where
that pass may have lost digits, the pair is measured again on rescaled copies. Rows of bytes are
measured in integers if the query holds bytes too.

Layout
------
Rows are C-ordered, in any storage dtype. ``work`` is scratch of two float64 *lines*, each
padded with zeros to whole SIMD vectors. Line 0 holds the query, and line 1 a row.

Overflow
--------
A sum of squares outside ``SAFE_LOW`` to ``SAFE_HIGH`` is computed again after scaling by a
power of two, and so is an inner product that overflows. Each int32 SIMD lane sums at most
``WIDEST_BYTES / 16`` squared byte differences, and ``2**14 * 255**2 < 2**31``.

Source
------
Our own.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .simd.isa import LANES
from .simd.jit import index, inline, kernel, shared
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

# Codes by which the metrics that share a kernel, here or in ``norms``, are told apart.
EUCLIDEAN, SQEUCLIDEAN, COSINE, CORRELATION, MANHATTAN, MINKOWSKI, HAMMING, JACCARD = range(8)
INNER_PRODUCT = 8

# A sum of squares in this range has lost nothing, and the product of two stays finite.
SAFE_LOW = 1e-140
SAFE_HIGH = 1e140
# Below this cosine distance ``1 - cos`` has lost half of its digits, so directions are subtracted.
SMALL_ANGLE = 1e-8
PARALLEL = 1e-28  # a cosine distance that rounding alone can put between parallel rows
WIDEST_BYTES = 2**18  # columns whose squared byte differences fit in int32 SIMD lanes
MAX_EXPONENT = 1000  # of a power of two to scale by, so that it and its inverse are normal floats
# With both rows scaled by this, no inner product overflows. What underflows instead is far below
# the rounding error of one that did.
SHRINKING = 2.0**-540

_PAGES_AHEAD = 24  # rows whose ends are touched early, so that address translations overlap
_BYTES_AHEAD = 8192  # of rows being prefetched while one is measured
_MAX_ROWS_AHEAD = 24  # the limit on that for short rows
_QUERY_LOOKAHEAD = 64  # pairs that are searched for the next query, to prefetch it


@shared
def rescale(work: NDArray[np.float64], line: int, width: int) -> float:
    """Bring a line's largest value near 1 by a power of two, and return the divisor."""
    start = line * work.shape[1]
    stop = start + width
    peak = splat(0.0)
    for at in range(start, stop, LANES):
        peak = maximum(peak, absolute(load(work, at)))
    exponent = min(max(math.frexp(largest(peak))[1], -MAX_EXPONENT), MAX_EXPONENT)
    factor = math.ldexp(1.0, -exponent)
    for at in range(start, stop, LANES):
        store(work, at, load(work, at) * factor)
    return 1.0 / factor


@shared
def _centre(work: NDArray[np.float64], line: int, width: int) -> None:
    """Subtract a line's mean from it, leaving its padding zero."""
    # Subtracting the first value first leaves a constant row exactly zero.
    first = work[line, 0]
    for column in range(width):
        work[line, column] -= first

    start = line * work.shape[1]
    sums = splat(0.0)
    for at in range(start, start + width, LANES):
        sums += load(work, at)
    mean = total(sums) / width
    for column in range(width):
        work[line, column] -= mean


@inline
def fetch(rows: NDArray[Any], row: int, metric: int, work: NDArray[np.float64], line: int) -> None:
    """Copy a row to a line of ``work``. For angles, scale it to a safe size and maybe centre it."""
    width = rows.shape[1]
    start = line * work.shape[1]
    for column in range(0, width, LANES):
        values = load_some(rows, row * width + column, width - column)
        store(work, start + column, convert(values, np.float64))
    if metric in (COSINE, CORRELATION):
        rescale(work, line, width)
    if metric == CORRELATION:
        _centre(work, line, width)


@inline
def work_product(work: NDArray[np.float64], left: int, right: int, width: int) -> float:
    """The inner product of two lines of ``work``."""
    stride = work.shape[1]
    sums = splat(0.0)
    for column in range(0, width, LANES):
        sums += load(work, left * stride + column) * load(work, right * stride + column)
    return total(sums)


@inline
def _cosine_distance(product: float, squares: float) -> float:
    """``1 - cos`` from an inner product and the product of the squared norms; 1 for a zero row."""
    return min(max(1.0 - product / math.sqrt(squares), 0.0), 2.0) if squares else 1.0


@inline
def _cosine_between(work: NDArray[np.float64], width: int) -> float:
    """The cosine distance between two lines of a safe size, however nearly parallel they are."""
    left_square = work_product(work, index(0), index(0), width)
    right_square = work_product(work, index(1), index(1), width)
    product = work_product(work, index(0), index(1), width)
    distance = _cosine_distance(product, left_square * right_square)
    if distance >= SMALL_ANGLE:
        return distance

    # It is also half the squared distance between the unit vectors, in which nothing cancels.
    left_scale = 1 / math.sqrt(left_square)
    right_scale = 1 / math.sqrt(right_square)
    squares = splat(0.0)
    for at in range(0, width, LANES):
        differences = load(work, at) * left_scale - load(work, work.shape[1] + at) * right_scale
        squares += differences * differences
    distance = total(squares) / 2
    return distance if distance > PARALLEL else 0.0


@shared
def euclidean_between(work: NDArray[np.float64], width: int, metric: int) -> float:
    """The distance between the two lines under a metric of the Euclidean family, at any scale.

    Line 1 is overwritten.
    """
    if metric in (COSINE, CORRELATION):
        return _cosine_between(work, width)
    second = index(1)
    for at in range(0, width, LANES):
        store(work, work.shape[1] + at, load(work, work.shape[1] + at) - load(work, at))
    unit = rescale(work, second, width)
    square = work_product(work, second, second, width)
    return math.sqrt(square) * unit if metric == EUCLIDEAN else square * unit * unit


@shared
def negated_product_between(work: NDArray[np.float64], width: int) -> float:
    """The negated inner product of the two lines, at any scale. It is never -0.0 or NaN."""
    product = work_product(work, index(0), index(1), width)
    if abs(product) < np.inf:
        return 0.0 - product
    sums = splat(0.0)
    for at in range(0, width, LANES):
        sums += (load(work, at) * SHRINKING) * (load(work, work.shape[1] + at) * SHRINKING)
    return 0.0 - total(sums) / SHRINKING / SHRINKING


@inline
def _product(rows: NDArray[Any], row: int, work: NDArray[np.float64], ahead: int) -> float:
    """The inner product of a row and line 0, which may overflow.

    Meanwhile it prefetches the row that starts at the flat position ``ahead``.
    """
    width = rows.shape[1]
    sums = splat(0.0)
    for column in range(0, width, LANES):
        prefetch(rows, ahead + column)
        values = load_some(rows, row * width + column, width - column)
        sums += convert(values, np.float64) * load(work, column)
    return total(sums)


@inline
def as_bytes(work: NDArray[np.float64], query_bytes: NDArray[np.uint8]) -> bool:
    """Copy line 0 of ``work`` to ``query_bytes``, and tell whether that changed no value."""
    errors = splat(0.0)
    for column in range(0, work.shape[1], LANES):
        values = load(work, column)
        rounded = convert(bit_patterns(convert(values, np.float32) + ROUNDER), np.uint8)
        store(query_bytes, column, rounded)
        errors = maximum(errors, absolute(values - convert(rounded, np.float64)))
    return largest(errors) == 0


@inline
def _byte_square(rows: NDArray[Any], row: int, query_bytes: NDArray[np.uint8], ahead: int) -> float:
    """A squared distance in integers: the same value as in float64, several times sooner.

    Meanwhile it prefetches the row that starts at the flat position ``ahead``.
    """
    width = rows.shape[1]
    n_whole = width - width % (2 * LANES)
    sums = splat(np.int32(0))
    for column in range(0, n_whole, 2 * LANES):
        prefetch(rows, ahead + column)
        sums = add_byte_squares(sums, rows, row * width + column, query_bytes, column)

    rest = 0
    for column in range(n_whole, width, LANES):
        values = convert(load_some(rows, row * width + column, width - column), np.float32)
        differences = values - convert(load(query_bytes, column), np.float32)
        rest += index(total(differences * differences))
    return total(convert(sums, np.float64)) + rest


@shared
def _measure_run(
    rows: NDArray[Any],
    metric: int,
    owners: NDArray[np.int64],
    ids: NDArray[np.int32],
    first_pair: int,
    lead: int,
    work: NDArray[np.float64],
    query_bytes: NDArray[np.uint8],
    out: NDArray[np.float64],
) -> tuple[int, int]:
    """Measure pairs from ``first_pair`` on, for as long as their query is the one in line 0.

    This loop waits on memory, so each row's arithmetic is interleaved with the prefetching of a
    later row, that of the pair ``lead``. Returns the first pair that is left, and the new ``lead``.
    """
    width = rows.shape[1]
    last = len(ids) - 1
    owner = owners[first_pair]
    is_euclidean = metric in (EUCLIDEAN, SQEUCLIDEAN)
    query_square = 0.0
    in_bytes = False
    if not is_euclidean:
        query_square = work_product(work, index(0), index(0), width)
    elif rows.itemsize == 1 and len(query_bytes) and width <= WIDEST_BYTES:
        in_bytes = as_bytes(work, query_bytes)

    for pair in range(first_pair, len(ids)):
        row = index(ids[pair])
        if row < 0:
            out[pair] = np.inf
            continue
        if owners[pair] != owner:
            return pair, lead

        lead = min(lead + 1, last)
        while lead < last and ids[lead] < 0:
            lead += 1
        ahead = ids[lead] * width
        far_ahead = ids[min(pair + _PAGES_AHEAD, last)] * width
        prefetch(rows, far_ahead)
        prefetch(rows, far_ahead + width - 1)

        if in_bytes:
            square = _byte_square(rows, row, query_bytes, ahead)
            out[pair] = math.sqrt(square) if metric == EUCLIDEAN else square
            continue
        if metric == INNER_PRODUCT:
            out[pair] = 0.0 - _product(rows, row, work, ahead)
            if not abs(out[pair]) < np.inf:
                fetch(rows, row, metric, work, index(1))
                out[pair] = negated_product_between(work, width)
            continue

        squares = splat(0.0)  # of the differences, or for angles of the row's own values
        products = squares
        if is_euclidean:
            for column in range(0, width, LANES):
                prefetch(rows, ahead + column)
                values = load_some(rows, row * width + column, width - column)
                differences = convert(values, np.float64) - load(work, column)
                squares += differences * differences
        else:
            for column in range(0, width, LANES):
                prefetch(rows, ahead + column)
                values = convert(load_some(rows, row * width + column, width - column), np.float64)
                squares += values * values
                products += values * load(work, column)

        square = total(squares)
        # Correlation needs the row centred, which only the second pass does.
        is_precise = metric != CORRELATION and SAFE_LOW < square < SAFE_HIGH
        if metric == COSINE:
            out[pair] = _cosine_distance(total(products), square * query_square)
            is_precise = is_precise and out[pair] >= SMALL_ANGLE
        else:
            out[pair] = math.sqrt(square) if metric == EUCLIDEAN else square
        if not is_precise:
            fetch(rows, row, metric, work, index(1))
            out[pair] = euclidean_between(work, width, metric)
    return len(ids), lead


@kernel
def measure(
    rows: NDArray[Any],
    queries: NDArray[Any],
    metric: int,
    owners: NDArray[np.int64],
    ids: NDArray[np.int32],
    work: NDArray[np.float64],
    query_bytes: NDArray[np.uint8],
    out: NDArray[np.float64],
) -> None:
    """Set ``out[i]`` to the distance from ``queries[owners[i]]`` to ``rows[ids[i]]``.

    A negative id gives infinity. ``query_bytes`` is as long as a line of ``work`` if the rows are
    unsigned bytes, and else empty. Only this short loop is compiled for each dtype of queries.
    """
    width = rows.shape[1]
    last = len(ids) - 1
    lead = min(_BYTES_AHEAD // (width * rows.itemsize), _MAX_ROWS_AHEAD)
    pair = index(0)
    while pair < len(ids):
        if ids[pair] < 0:
            out[pair] = np.inf
            pair += 1
            continue
        owner = owners[pair]
        fetch(queries, owner, metric, work, index(0))
        next_query_at = pair
        lookahead_end = min(pair + _QUERY_LOOKAHEAD, last)
        while next_query_at < lookahead_end and owners[next_query_at] == owner:
            next_query_at += 1
        for column in range(0, width, LANES):
            prefetch(queries, owners[next_query_at] * width + column)
        pair, lead = _measure_run(rows, metric, owners, ids, pair, lead, work, query_bytes, out)
