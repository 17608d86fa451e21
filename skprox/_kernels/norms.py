"""True distances beyond the dense Euclidean ones: other norms, categories, bits and sparse rows.

Two rows are first laid side by side in the two lines of ``work``; one routine then compares the
lines under any metric. Like ``distances.measure``, each kernel sets ``out[i]`` for the pair of
``owners[i]`` and ``ids[i]``, and gives infinity for a negative id.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .distances import (
    COSINE,
    HAMMING,
    JACCARD,
    MANHATTAN,
    MINKOWSKI,
    WIDEST_BYTES,
    as_bytes,
    euclidean_between,
    fetch,
    rescale,
)
from .simd.isa import LANES
from .simd.jit import index, inline, kernel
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

_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_WIDE_ROUNDER = 1.5 * 2.0**52
_LOG_SERIES = np.array([2 / (n * math.log(2)) for n in range(21, 0, -2)])  # log2 by artanh
_EXP_SERIES = np.array([math.log(2) ** n / math.factorial(n) for n in range(13, -1, -1)])


class Sparse(NamedTuple):
    """CSR rows with ascending indices."""

    indptr: NDArray[Any]
    indices: NDArray[Any]
    data: NDArray[Any]


@inline
def raised(values: Lanes, exponent: float) -> Lanes:
    """``values ** exponent`` within ``2**-1000`` and ``2**1000``. CPUs have no such instruction."""
    bits = reinterpret(values, np.int64)
    binade = bits - _ROOT_HALF >> 52  # of the nearest power of two, as 12 bits
    mantissa = reinterpret(bits - (binade << 52), np.float64)
    ratio, series = (mantissa - 1) / (mantissa + 1), splat(0.0)
    for coefficient in _LOG_SERIES:
        series = series * (ratio * ratio) + coefficient
    whole = convert(convert((binade ^ 2048) - 2048, np.int32), np.float64)
    target = minimum(maximum((whole + series * ratio) * exponent, -1000), 1000)
    rounded, series = target + _WIDE_ROUNDER, splat(0.0)
    fraction = target - (rounded - _WIDE_ROUNDER)
    for coefficient in _EXP_SERIES:
        series = series * fraction + coefficient
    scaled = reinterpret(series, np.int64) + (reinterpret(rounded, np.int64) << 52)
    return reinterpret(scaled, np.float64)


@inline
def _between(work: NDArray[np.float64], width: int, metric: int, power: float) -> float:
    """The distance between the lines, which are zero from ``width`` to the next whole lane.

    For Hamming distance, the number of unequal columns. Line 1 is overwritten.
    """
    other, sums, n_unequal, n_members = work.shape[1], splat(0.0), 0, 0
    if metric not in (MANHATTAN, MINKOWSKI, HAMMING, JACCARD):
        return euclidean_between(work, width, metric)
    for column in range(0, width, LANES):
        left, right = load(work, column), load(work, other + column)
        if metric == JACCARD:
            ours, theirs = below(splat(0.0), absolute(left)), below(splat(0.0), absolute(right))
            n_unequal += count_bits(ours ^ theirs)
            n_members += count_bits(ours | theirs)
        elif metric == HAMMING:
            n_unequal += count_bits(below(splat(0.0), absolute(left - right)))
        else:
            store(work, other + column, absolute(left - right))
            sums += absolute(left - right)
    if metric in (HAMMING, JACCARD):
        return n_unequal / max(n_members, 1)
    if metric == MANHATTAN:
        return total(sums)
    unit, sums = rescale(work, index(1), width), splat(0.0)
    for column in range(0, width, LANES):
        gaps = load(work, other + column)
        sums += gaps * raised(gaps, power - 1)  # which keeps zero exact
    return total(sums) ** (1 / power) * unit


@inline
def _byte_manhattan(rows: NDArray[Any], row: int, octets: NDArray[np.uint8]) -> float:
    width, sums = rows.shape[1], splat(np.int32(0))
    whole, rest = width - width % (2 * LANES), splat(np.float32(0))
    for column in range(0, whole, 2 * LANES):
        sums = add_byte_distances(sums, rows, row * width + column, octets, column)
    for column in range(whole, width, LANES):
        values = convert(load_some(rows, row * width + column, width - column), np.float32)
        rest += absolute(values - convert(load(octets, column), np.float32))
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
    octets: NDArray[np.uint8],
    out: NDArray[np.float64],
) -> None:
    """Manhattan, Minkowski and Hamming distance. The scratch is that of ``distances.measure``."""
    width, owner, in_bytes = rows.shape[1], -1, False
    for pair in range(len(ids)):
        row, ahead = index(ids[pair]), ids[min(pair + 4, len(ids) - 1)]
        if ahead != row + 4:  # the CPU sees a run of rows coming by itself
            for column in range(0, width, 64 // rows.itemsize):
                prefetch(rows, ahead * width + column)
        if owners[pair] != owner:
            owner = owners[pair]
            fetch(queries, owner, metric, work, index(0))
            if metric == MANHATTAN and len(octets) and width <= WIDEST_BYTES:
                in_bytes = as_bytes(work, octets)
        if row < 0:
            out[pair] = np.inf
        elif in_bytes:
            out[pair] = _byte_manhattan(rows, row, octets)
        else:
            fetch(rows, row, metric, work, index(1))
            out[pair] = _between(work, width, metric, power) / (width if metric == HAMMING else 1)


@kernel
def measure_bits(
    words: NDArray[np.uint64],
    queries: NDArray[Any],
    metric: int,
    owners: NDArray[np.int64],
    ids: NDArray[np.int32],
    packed: NDArray[np.uint16],
    query: NDArray[np.uint64],
    out: NDArray[np.float64],
) -> None:
    """Hamming and Jaccard distance to packed rows, by popcount.

    ``packed`` and ``query`` are views of the same two lines of zeros: a query's set bits, and its
    columns that are neither 0 nor 1, which under Hamming distance match no row.
    """
    width, owner = queries.shape[1], -1
    for pair in range(len(ids)):
        prefetch(words, ids[min(pair + 8, len(ids) - 1)] * words.shape[1])
        if owners[pair] != owner:
            owner = owners[pair]
            for column in range(0, width, LANES):
                values = load_some(queries, owner * width + column, width - column)
                zero = values * 0
                is_set = below(zero, absolute(values))
                packed[0, column // LANES] = is_set
                packed[1, column // LANES] = is_set & below(zero, absolute(values - 1))
        row, n_unequal, n_members = max(ids[pair], 0), np.uint64(0), np.uint64(0)
        if metric == HAMMING:
            for word in range(words.shape[1]):
                n_unequal += count_bits(words[row, word] ^ query[0, word] | query[1, word])
        else:
            for word in range(words.shape[1]):
                n_unequal += count_bits(words[row, word] ^ query[0, word])
                n_members += count_bits(words[row, word] | query[0, word])
        divisor = width if metric == HAMMING else max(index(n_members), 1)
        out[pair] = index(n_unequal) / divisor if ids[pair] >= 0 else np.inf


@inline
def _align(left: Sparse, a: int, right: Sparse, b: int, work: NDArray[np.float64]) -> int:
    """Lay two rows out over the columns that either uses, and return how many those are."""
    i, i_end = index(left.indptr[a]), index(left.indptr[a + 1])
    j, j_end, width = index(right.indptr[b]), index(right.indptr[b + 1]), 0
    while i < i_end and j < j_end:
        in_left, in_right = left.indices[i] <= right.indices[j], right.indices[j] <= left.indices[i]
        work[0, width], work[1, width] = left.data[i] * in_left, right.data[j] * in_right
        i, j, width = i + in_left, j + in_right, width + 1
    for at in range(i, i_end):
        work[0, width], work[1, width], width = left.data[at], 0, width + 1
    for at in range(j, j_end):
        work[0, width], work[1, width], width = 0, right.data[at], width + 1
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
    """Any metric but Hamming and correlation. A line of ``work`` holds two rows and 16 more."""
    for pair in range(len(ids)):
        prefetch(rows.indptr, index(ids[min(pair + 8, len(ids) - 1)]))
        ahead = index(rows.indptr[max(ids[min(pair + 3, len(ids) - 1)], 0)])
        prefetch(rows.indices, ahead)
        prefetch(rows.data, ahead)
        if ids[pair] < 0:
            out[pair] = np.inf
            continue
        width = _align(queries, owners[pair], rows, index(ids[pair]), work)
        if metric == COSINE:
            rescale(work, index(0), width)
            rescale(work, index(1), width)
        out[pair] = _between(work, width, metric, power)
