"""Farthest-first picks among each query's candidates.

Candidates are read from memory once, and compared as 16-bit codes. Only where those cannot tell
which is farthest are true distances measured, so the picks are those of exact arithmetic.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.distances import CORRELATION, COSINE, SQEUCLIDEAN, fetch, line_product, measure
from ..._kernels.projection import SHORT_LENGTH
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import index, inline, kernel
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

_ROWS_AHEAD = 3


class Lists(NamedTuple):
    """List ``i`` runs from ``bounds[i]`` to ``bounds[i + 1]``."""

    bounds: NDArray[np.int64]
    ids: NDArray[np.int32]
    distances: NDArray[np.float64]  # from one point per list


class Balls(NamedTuple):
    """Of each query: its ``size`` nearest rows but its own, as far as its radius reaches."""

    queries: NDArray[Any]
    radii: NDArray[np.float64]
    own: NDArray[np.int64]  # or -1
    size: int


class Scratch(NamedTuple):
    """A ``_view`` is read-only, of the same memory."""

    codes: NDArray[np.int16]  # (longest list, width padded to 32), zeros
    squares: NDArray[np.int64]  # (longest list,): of the codes
    coded_gaps: NDArray[np.int64]  # squared, to the nearest pick; -1 for a pick
    true_gaps: NDArray[np.float64]  # to the nearest of the first ``n_measured`` picks
    n_measured: NDArray[np.int64]
    owners: NDArray[np.int64]  # as long as a list, and as k
    owners_view: NDArray[np.int64]
    picked: NDArray[np.int32]  # (k,)
    picked_view: NDArray[np.int32]
    fresh: NDArray[np.float64]  # (k,)
    places: NDArray[np.int64]  # (k,): of the picks in their list


@inline
def _fetch_unit(
    rows: NDArray[Any], row: int, metric: int, work: NDArray[np.float64], line: int
) -> float:
    """Fetch a row, and return the factor that gives it unit length, or 0."""
    fetch(rows, row, metric, work, line)
    square = line_product(work, line, line, rows.shape[1])
    return 1 / math.sqrt(square) if square else 0.0


@inline
def _encode(
    rows: NDArray[Any],
    ids: NDArray[np.int32],
    first: int,
    metric: int,
    scale: float,
    work: NDArray[np.float64],
    codes: NDArray[np.int16],
) -> bool:
    """Code rows relative to row ``first``, and tell whether the codes stand for them."""
    width, is_angular = rows.shape[1], metric in (COSINE, CORRELATION)
    fits_single = rows.itemsize <= 4 and 1e-30 < scale < 1e30
    origin_factor = _fetch_unit(rows, first, metric, work, index(0))
    for at in range(len(ids)):
        row, ahead = index(ids[at]), ids[min(at + _ROWS_AHEAD, len(ids) - 1)] * width
        factor = _fetch_unit(rows, row, metric, work, index(1)) if is_angular else 1.0
        if not factor:  # a row with no angle is at distance 1 from all
            return False
        for column in range(0, width, LANES):
            prefetch(rows, ahead + column)
            at_row, count = row * width + column, width - column
            if is_angular:
                wide = load(work, work.shape[1] + column) * factor
                gaps = convert((wide - load(work, column) * origin_factor) * scale, np.float32)
            elif fits_single:
                origin = convert(load_some(rows, first * width + column, count), np.float32)
                gaps = (convert(load_some(rows, at_row, count), np.float32) - origin) * scale
            else:
                wide = convert(load_some(rows, at_row, count), np.float64)
                gaps = convert((wide - load(work, column)) * scale, np.float32)
            rounded = bit_patterns(gaps + ROUNDER)
            store(codes, at * codes.shape[1] + column, convert(rounded, np.int16))
    return scale > 0


@inline
def _product(codes: NDArray[np.int16], left: int, right: int) -> int:
    width, sums = codes.shape[1], splat(np.int32(0))
    for at in range(0, width, 2 * LANES):
        sums = add_short_products(sums, codes, left * width + at, codes, right * width + at)
    return index(total(sums))


@inline
def _approach(scratch: Scratch, size: int, pick: int) -> tuple[int, int, int]:
    """Lower the coded gaps by a new pick. Returns the place of the widest, it, and the next."""
    gaps, squares, best, widest, second = scratch.coded_gaps, scratch.squares, -1, -1, -1
    gaps[pick] = -1
    for at in range(size):
        gap = min(gaps[at], squares[at] + squares[pick] - 2 * _product(scratch.codes, at, pick))
        gaps[at], second = gap, max(second, min(gap, widest))
        best, widest = at if gap > widest else best, max(widest, gap)
    return best, widest, second


@inline
def _scale(metric: int, radius: float) -> float:
    """The factor that leaves no two rows of a ball further apart than ``SHORT_LENGTH``, or 0."""
    if metric in (COSINE, CORRELATION):
        radius = math.sqrt(2 * radius + 1e-14)  # ``1 - cos`` is only that precise
    elif metric == SQEUCLIDEAN:
        radius = math.sqrt(radius)
    return SHORT_LENGTH / 2 / radius if radius > 1e-136 else 0.0  # less has lost its precision


@inline
def _precedes(value: float, name: int, other_value: float, other_name: int) -> bool:
    return value < other_value or (value == other_value and name < other_name)


@inline
def _pick(
    metric: int,
    ids: NDArray[np.int32],
    distances: NDArray[np.float64],
    rows: NDArray[Any],
    work: NDArray[np.float64],
    octets: NDArray[np.uint8],
    scratch: Scratch,
) -> int:
    """Fill ``scratch.places``, the nearest row first, until only twins of the picks are left.

    Returns the number of picks. Ties go to the lowest id.
    """
    size, best, radius = len(ids), 0, 0.0
    for at in range(size):
        best = at if _precedes(distances[at], ids[at], distances[best], ids[best]) else best
        radius = max(radius, distances[at])
    scratch.places[0] = best
    if size < 2:
        return size
    doubt = 2.1 * math.sqrt(rows.shape[1]) + 1  # twice what rounding can add to a coded length
    scale = _scale(metric, radius)
    is_coded = _encode(rows, ids, index(ids[best]), metric, scale, work, scratch.codes)
    for at in range(size):
        scratch.squares[at] = _product(scratch.codes, at, at)
        scratch.coded_gaps[at] = 16 * SHORT_LENGTH**2
        scratch.true_gaps[at], scratch.n_measured[at] = np.inf, 0
    for rank in range(1, len(scratch.places)):
        scratch.picked[rank - 1], scratch.coded_gaps[best], floor = ids[best], -1, 0.0
        if is_coded:
            best, widest, second = _approach(scratch, size, best)
            floor = max(math.sqrt(max(widest, 0)) - doubt, 0.0) ** 2
            if floor > max(second, 0):
                scratch.places[rank] = best
                continue
        best, farthest = 0, 0.0
        for at in range(size):
            if scratch.coded_gaps[at] < floor:
                continue
            unmeasured = scratch.picked_view[scratch.n_measured[at] : rank]
            for i in range(len(unmeasured)):
                scratch.owners[i] = ids[at]
            owners, fresh, gap = scratch.owners_view, scratch.fresh, scratch.true_gaps[at]
            measure(rows, rows, metric, owners, unmeasured, work, octets, fresh)
            for i in range(len(unmeasured)):
                gap = min(gap, fresh[i])
            scratch.true_gaps[at], scratch.n_measured[at] = gap, rank
            if _precedes(-gap, ids[at], -farthest, ids[best]):
                best, farthest = at, gap
        if not farthest:
            return rank
        scratch.places[rank] = best
    return len(scratch.places)


@kernel
def pick_farthest(
    metric: int,
    lists: Lists,
    rows: NDArray[Any],
    work: NDArray[np.float64],
    octets: NDArray[np.uint8],
    scratch: Scratch,
    picks: NDArray[np.int64],
) -> None:
    """Begin each row of ``picks`` with the places in ``lists.ids`` of its list's picks."""
    for owner in range(len(picks)):
        start, stop = lists.bounds[owner], lists.bounds[owner + 1]
        ids, distances = lists.ids[start:stop], lists.distances[start:stop]
        for rank in range(_pick(metric, ids, distances, rows, work, octets, scratch)):
            picks[owner, rank] = start + scratch.places[rank]


@inline
def _cut(distances: NDArray[np.float64], size: int) -> float:
    """A distance that exactly ``size`` of these do not exceed, or -1 if there is none."""
    low, high = np.inf, 0.0
    for distance in distances:
        low, high = min(low, distance), max(high, distance if distance < np.inf else 0.0)
    cut = high
    for _ in range(60):
        count = 0
        for at in range(len(distances)):
            count += distances[at] <= cut
        if count == size:
            return cut
        low, high = (cut, high) if count < size else (low, cut)
        cut = low + (high - low) / 2
    return -1.0


@kernel
def pick_among_nearest(
    metric: int,
    balls: Balls,
    owners: NDArray[np.int64],
    candidates: NDArray[np.int32],
    rows: NDArray[Any],
    work: NDArray[np.float64],
    octets: NDArray[np.uint8],
    scratch: Scratch,
    ball: tuple[NDArray[np.int32], NDArray[np.float64]],
    result: tuple[NDArray[np.float64], NDArray[np.int64]],
) -> None:
    """Measure each owner's candidates, and pick from its ball while the rows are in the cache.

    An owner's row of the result is left as it is where the candidates are too few, or where they
    tie at the edge of the ball. ``ball`` is scratch, as long as a row of candidates.
    """
    ids, distances = ball
    for i in range(len(owners)):
        owner, names, size = owners[i], candidates[i], 0
        for at in range(len(names)):
            scratch.owners[at] = owner
        measure(rows, balls.queries, metric, scratch.owners_view, names, work, octets, distances)
        for at in range(len(names)):
            distances[at] = np.inf if names[at] == balls.own[owner] else distances[at]
        limit = min(_cut(distances, balls.size), balls.radii[owner])
        for at in range(len(names)):
            ids[size], distances[size] = names[at], distances[at]
            size += distances[at] <= limit
        for rank in range(_pick(metric, ids[:size], distances[:size], rows, work, octets, scratch)):
            place = scratch.places[rank]
            result[0][owner, rank], result[1][owner, rank] = distances[place], ids[place]
