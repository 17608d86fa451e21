"""True distances beyond the dense Euclidean ones: other norms, categories, bits and sparse rows.

Two rows, dense or sparse, are laid side by side in the two lines of ``work``, and one routine
compares the lines under any metric. Packed bits are compared by popcount. Each kernel sets
``out[i]`` to the distance from ``queries[owners[i]]`` to ``rows[ids[i]]``, and to infinity for
a negative id. A new metric need not join them: its entry in the table of metrics may name a
kernel of its own that takes the same arguments.

Layout
------
``work`` is as in ``distances``. Sparse rows are CSR with ascending indices. Packed rows hold
column ``c`` in bit ``c % 64`` of word ``c // 64``.

Overflow
--------
Differences are scaled to about 1 before they are raised to a power. Byte differences are summed
in int32 for at most ``WIDEST_BYTES`` columns, and ``2**18 * 255 < 2**31``.

Source
------
Our own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .distances import (
    COSINE,
    HAMMING,
    INNER_PRODUCT,
    JACCARD,
    MANHATTAN,
    MAX_EXPONENT,
    MINKOWSKI,
    WIDEST_BYTES,
    as_bytes,
    euclidean_between,
    fetch,
    negated_product_between,
    rescale,
)
from .simd.isa import LANES
from .simd.jit import index, inline, kernel, shared
from .simd.lanes import (
    Lanes,
    absolute,
    add_byte_distances,
    below,
    convert,
    count_bits,
    load,
    load_some,
    maximum,
    minimum,
    prefetch,
    reinterpret,
    splat,
    store,
    total,
)

_MANTISSA_BITS = 52  # of a float64
_EXPONENT_SIGN = 2048  # the top one of the 12 bits above the mantissa
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_WIDE_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
# Taylor coefficients, highest first: of log2((1 + r) / (1 - r)) / r in r**2, and of 2**x in x.
_LOG_SERIES = np.array([2 / (n * math.log(2)) for n in range(21, 0, -2)])
_EXP_SERIES = np.array([math.log(2) ** n / math.factorial(n) for n in range(13, -1, -1)])

_CACHE_LINE = 64  # bytes
# How many pairs ahead a row is prefetched. A sparse row's start is needed before its entries.
_DENSE_AHEAD = 4
_PACKED_AHEAD = 8
_SPARSE_START_AHEAD = 8
_SPARSE_ENTRIES_AHEAD = 3


class Sparse(NamedTuple):
    """CSR rows with ascending indices."""

    indptr: NDArray[Any]
    indices: NDArray[Any]
    data: NDArray[Any]


@inline
def raised(values: Lanes, exponent: float) -> Lanes:
    """``values ** exponent``, held within ``2**-1000`` and ``2**1000``.

    CPUs have no SIMD instruction for it, so it is ``2 ** (exponent * log2(values))`` by two series.
    """
    # Split each value into a power of two and a mantissa between sqrt(1/2) and sqrt(2).
    bits = reinterpret(values, np.int64)
    binade = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS  # in two's complement of 12 bits
    mantissa = reinterpret(bits - (binade << _MANTISSA_BITS), np.float64)
    signed_binade = (binade ^ _EXPONENT_SIGN) - _EXPONENT_SIGN

    ratio = (mantissa - 1) / (mantissa + 1)
    log_series = splat(0.0)
    for coefficient in _LOG_SERIES:
        log_series = log_series * (ratio * ratio) + coefficient
    logarithm = convert(convert(signed_binade, np.int32), np.float64) + log_series * ratio
    target = minimum(maximum(logarithm * exponent, -MAX_EXPONENT), MAX_EXPONENT)

    # The series raises 2 to the fraction, and the whole part is added to the exponent's bits.
    rounded = target + _WIDE_ROUNDER
    fraction = target - (rounded - _WIDE_ROUNDER)
    exp_series = splat(0.0)
    for coefficient in _EXP_SERIES:
        exp_series = exp_series * fraction + coefficient
    whole_bits = reinterpret(rounded, np.int64) << _MANTISSA_BITS
    return reinterpret(reinterpret(exp_series, np.int64) + whole_bits, np.float64)


@shared
def _minkowski_norm(work: NDArray[np.float64], width: int, power: float) -> float:
    """The norm of line 1, which holds no negative value and is overwritten."""
    unit = rescale(work, index(1), width)
    powers = splat(0.0)
    for column in range(0, width, LANES):
        values = load(work, work.shape[1] + column)
        powers += values * raised(values, power - 1)  # which keeps zero exact
    return total(powers) ** (1 / power) * unit


@inline
def _between(work: NDArray[np.float64], width: int, metric: int, power: float) -> float:
    """The distance between the two lines, which are zero from ``width`` to a whole SIMD vector.

    For Hamming distance it is the number of unequal columns. Line 1 is overwritten.
    """
    if metric not in (MANHATTAN, MINKOWSKI, HAMMING, JACCARD):
        return euclidean_between(work, width, metric)

    second = work.shape[1]  # where line 1 starts
    sums = splat(0.0)
    n_unequal = 0
    n_members = 0
    for column in range(0, width, LANES):
        left = load(work, column)
        right = load(work, second + column)
        if metric == JACCARD:
            in_left = below(splat(0.0), absolute(left))
            in_right = below(splat(0.0), absolute(right))
            n_unequal += count_bits(in_left ^ in_right)
            n_members += count_bits(in_left | in_right)
        elif metric == HAMMING:
            n_unequal += count_bits(below(splat(0.0), absolute(left - right)))
        else:
            differences = absolute(left - right)
            store(work, second + column, differences)
            sums += differences
    if metric in (HAMMING, JACCARD):
        return n_unequal / max(n_members, 1)
    if metric == MANHATTAN:
        return total(sums)
    return _minkowski_norm(work, width, power)


@inline
def _byte_manhattan(rows: NDArray[Any], row: int, query_bytes: NDArray[np.uint8]) -> float:
    """The Manhattan distance between a row of bytes and a query of bytes, in integers."""
    width = rows.shape[1]
    n_whole = width - width % (2 * LANES)
    sums = splat(np.int32(0))
    for column in range(0, n_whole, 2 * LANES):
        sums = add_byte_distances(sums, rows, row * width + column, query_bytes, column)

    rest = splat(np.float32(0))
    for column in range(n_whole, width, LANES):
        values = convert(load_some(rows, row * width + column, width - column), np.float32)
        rest += absolute(values - convert(load(query_bytes, column), np.float32))
    return total(sums) + np.float64(total(rest))


@kernel
def measure_dense(
    rows: NDArray[Any],
    queries: NDArray[Any],
    metric: int,
    power: float,
    owners: NDArray[np.int64],
    ids: NDArray[np.int32],
    work: NDArray[np.float64],
    query_bytes: NDArray[np.uint8],
    out: NDArray[np.float64],
) -> None:
    """Manhattan, Minkowski, Hamming and Jaccard distances between dense rows.

    ``query_bytes`` is as long as a line of ``work`` if the rows are unsigned bytes, and else empty.
    """
    width = rows.shape[1]
    owner = -1  # the query in line 0
    in_bytes = False
    for pair in range(len(ids)):
        row = index(ids[pair])
        ahead = ids[min(pair + _DENSE_AHEAD, len(ids) - 1)]
        if ahead != row + _DENSE_AHEAD:  # the CPU sees a run of rows coming by itself
            for column in range(0, width, _CACHE_LINE // rows.itemsize):
                prefetch(rows, ahead * width + column)

        if owners[pair] != owner:
            owner = owners[pair]
            fetch(queries, owner, metric, work, index(0))
            if metric == MANHATTAN and len(query_bytes) and width <= WIDEST_BYTES:
                in_bytes = as_bytes(work, query_bytes)

        if row < 0:
            out[pair] = np.inf
        elif in_bytes:
            out[pair] = _byte_manhattan(rows, row, query_bytes)
        else:
            fetch(rows, row, metric, work, index(1))
            divisor = width if metric == HAMMING else 1
            out[pair] = _between(work, width, metric, power) / divisor


@kernel
def measure_bits(
    words: NDArray[np.uint64],
    queries: NDArray[Any],
    metric: int,
    owners: NDArray[np.int64],
    ids: NDArray[np.int32],
    query_masks: NDArray[np.uint16],
    query_words: NDArray[np.uint64],
    out: NDArray[np.float64],
) -> None:
    """Hamming and Jaccard distances from dense queries to packed rows, by popcount.

    ``query_masks`` and ``query_words`` are views of the same two lines of zeros. Line 0 gets the
    query's columns that are not 0. Line 1 gets those that are not 1 either, which under Hamming
    distance match no row.
    """
    width = queries.shape[1]
    n_words = words.shape[1]
    owner = -1  # the query that is packed
    for pair in range(len(ids)):
        prefetch(words, ids[min(pair + _PACKED_AHEAD, len(ids) - 1)] * n_words)
        if owners[pair] != owner:
            owner = owners[pair]
            for column in range(0, width, LANES):
                values = load_some(queries, owner * width + column, width - column)
                zero = values * 0
                is_set = below(zero, absolute(values))
                query_masks[0, column // LANES] = is_set
                query_masks[1, column // LANES] = is_set & below(zero, absolute(values - 1))

        row = max(ids[pair], 0)
        n_unequal = np.uint64(0)
        n_members = np.uint64(0)
        if metric == HAMMING:
            for word in range(n_words):
                unequal = words[row, word] ^ query_words[0, word]
                n_unequal += count_bits(unequal | query_words[1, word])
        else:
            for word in range(n_words):
                n_unequal += count_bits(words[row, word] ^ query_words[0, word])
                n_members += count_bits(words[row, word] | query_words[0, word])
        divisor = width if metric == HAMMING else max(index(n_members), 1)
        out[pair] = index(n_unequal) / divisor if ids[pair] >= 0 else np.inf


@inline
def _align(
    left: Sparse, left_row: int, right: Sparse, right_row: int, work: NDArray[np.float64]
) -> int:
    """Lay two rows out over the columns that either uses, and return how many those are."""
    left_at = index(left.indptr[left_row])
    left_end = index(left.indptr[left_row + 1])
    right_at = index(right.indptr[right_row])
    right_end = index(right.indptr[right_row + 1])
    width = 0
    # A merge without branches: the lower column is in one row or in both.
    while left_at < left_end and right_at < right_end:
        is_in_left = left.indices[left_at] <= right.indices[right_at]
        is_in_right = right.indices[right_at] <= left.indices[left_at]
        left_value = left.data[left_at] * is_in_left
        right_value = right.data[right_at] * is_in_right
        work[0, width] = left_value
        work[1, width] = right_value
        left_at += is_in_left
        right_at += is_in_right
        width += 1
    for at in range(left_at, left_end):
        work[0, width] = left.data[at]
        work[1, width] = 0
        width += 1
    for at in range(right_at, right_end):
        work[0, width] = 0
        work[1, width] = right.data[at]
        width += 1
    store(work, width, splat(0.0))
    store(work, work.shape[1] + width, splat(0.0))
    return width


@kernel
def measure_sparse(
    rows: Sparse,
    queries: Sparse,
    metric: int,
    power: float,
    owners: NDArray[np.int64],
    ids: NDArray[np.int32],
    work: NDArray[np.float64],
    out: NDArray[np.float64],
) -> None:
    """Distances between sparse rows, under any metric with a code but Hamming and correlation.

    A line of ``work`` must hold the entries of a query and of a row, and one SIMD vector more.
    """
    last = len(ids) - 1
    for pair in range(len(ids)):
        prefetch(rows.indptr, index(ids[min(pair + _SPARSE_START_AHEAD, last)]))
        row_ahead = max(ids[min(pair + _SPARSE_ENTRIES_AHEAD, last)], 0)
        ahead = index(rows.indptr[row_ahead])
        prefetch(rows.indices, ahead)
        prefetch(rows.data, ahead)
        if ids[pair] < 0:
            out[pair] = np.inf
            continue
        width = _align(queries, owners[pair], rows, index(ids[pair]), work)
        if metric == INNER_PRODUCT:
            out[pair] = negated_product_between(work, width)
            continue
        if metric == COSINE:
            rescale(work, index(0), width)
            rescale(work, index(1), width)
        out[pair] = _between(work, width, metric, power)


@kernel
def measure_sparse_sets(
    rows: Sparse,
    queries: Sparse,
    owners: NDArray[np.int64],
    ids: NDArray[np.int32],
    is_member: NDArray[np.uint8],
    out: NDArray[np.float64],
) -> None:
    """The Jaccard distances of ``measure_sparse``, by looking members up instead of merging.

    ``is_member`` has a zero for every column, and is left so.
    """
    last = len(ids) - 1
    pair = 0
    while pair <= last:
        owner = owners[pair]
        n_in_query = 0
        for at in range(queries.indptr[owner], queries.indptr[owner + 1]):
            is_member[np.uint32(queries.indices[at])] = queries.data[at] != 0
            n_in_query += queries.data[at] != 0

        while pair <= last and owners[pair] == owner:
            prefetch(rows.indptr, index(ids[min(pair + _SPARSE_START_AHEAD, last)]))
            row_ahead = max(ids[min(pair + _SPARSE_ENTRIES_AHEAD, last)], 0)
            for ahead in range(rows.indptr[row_ahead], rows.indptr[row_ahead + 1], LANES):
                prefetch(rows.indices, index(ahead))
                prefetch(rows.data, index(ahead))
            row = max(ids[pair], 0)
            n_in_row = 0
            n_shared = 0
            for at in range(rows.indptr[row], rows.indptr[row + 1]):
                is_in_row = index(rows.data[at] != 0)
                n_in_row += is_in_row
                n_shared += is_in_row & index(is_member[np.uint32(rows.indices[at])])
            n_members = n_in_query + n_in_row - n_shared
            out[pair] = (n_members - n_shared) / max(n_members, 1) if ids[pair] >= 0 else np.inf
            pair += 1

        for at in range(queries.indptr[owner], queries.indptr[owner + 1]):
            is_member[np.uint32(queries.indices[at])] = 0
