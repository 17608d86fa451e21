"""Warping distances from one query to 16 curves at once, one per lane, in float64.

A *total* is the sum of the matched gaps to the power ``p``, or for Fréchet distance their largest
square. The table is filled one column, that is one vertex of the curves, at a time.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.norms import raised
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import index, inline
from ..._kernels.simd.lanes import (
    Lanes,
    below,
    is_raised,
    load,
    maximum,
    minimum,
    root,
    splat,
    store,
)

# Within these, neither a square nor a total has overflowed or lost anything that matters.
LEAST_DISTANCE, LEAST_TOTAL = 1e-130, 1e-280
MARGIN = 1 + 1e-9  # for the rounding in a bound


class CurveTable(NamedTuple):
    vertices: NDArray[Any]  # (all vertices, dim)
    starts: NDArray[np.int64]  # (curves + 1,)


class Warping(NamedTuple):
    power: float  # inf for Fréchet distance
    window: int  # beyond any length for none


class Batch(NamedTuple):
    """Up to 16 curves, and room to work. ``m`` and ``n`` are the longest curve and query."""

    ids: NDArray[np.int64]  # (16,)
    lengths: NDArray[np.int64]  # (16,)
    distances: NDArray[np.float64]  # (16,)
    vertices: NDArray[np.float64]  # (m, dim, 16)
    column: NDArray[np.float64]  # (n + 1, 16): totals, after one that stands for row -1
    barriers: NDArray[np.float64]  # (n + m, 16): by diagonal, inf outside a lane's window
    remaining: NDArray[np.float64]  # (m, 16): what the later columns add at least
    stop: NDArray[np.bool_]  # (1,): once another thread sets it, all results are void


@inline
def band(window: int, n: int, m: int) -> tuple[int, int]:
    """How far ``j - i`` may lie below and above 0."""
    return window + max(n - m, 0), window + max(m - n, 0)


@inline
def _cost(squares: Lanes, power: float) -> Lanes:
    if power == 2 or power == np.inf:
        return squares
    gaps = root(squares)
    return gaps if power == 1 else gaps * raised(gaps, power - 1)


@inline
def _as_distance(total: float, power: float) -> float:
    if power == 2 or power == np.inf:
        return math.sqrt(total)
    return total if power == 1 else total ** (1 / power)


@inline
def _at_any_scale(
    query: NDArray[np.float64], curve: NDArray[Any], warping: Warping, batch: Batch
) -> float:
    """One distance, slowly: first the Fréchet distance, and then the sum in units of that."""
    (n, dim), m, unit = query.shape, len(curve), 1.0
    under, over = band(warping.window, n, m)
    column = batch.column
    for is_sum in range(1 + (warping.power < np.inf)):
        for i in range(n + 1):
            column[i, 0] = np.inf if i else 0.0
        for j in range(m):
            if is_raised(batch.stop):
                return np.inf
            diagonal, up, column[0, 0] = column[max(j - over, 0), 0], np.inf, np.inf
            for i in range(max(j - over, 0), min(j + under + 1, n)):
                gap, best = 0.0, min(diagonal, up, column[i + 1, 0])
                for axis in range(dim):
                    gap = math.hypot(gap, query[i, axis] - curve[j, axis])
                up = best + (gap / unit) ** warping.power if is_sum else max(best, gap)
                diagonal, column[i + 1, 0] = column[i + 1, 0], up
        unit *= column[n, 0] ** (1 / warping.power) if is_sum else column[n, 0]
        if not 0 < unit < np.inf:
            break
    return unit


@inline
def _fill_column(
    query: NDArray[np.float64],
    batch: Batch,
    j: int,
    rows: tuple[int, int],
    dim: int,
    power: float,
    has_barriers: bool | np.bool_,
) -> None:
    column, first_axis = batch.column, load(batch.vertices, j * dim * LANES)
    diagonal, up = load(column, rows[0] * LANES), splat(np.inf)
    store(column, 0, up)
    for i in range(np.uint64(rows[0]), np.uint64(rows[1])):
        row = index(i)
        gaps = first_axis - query[i, 0]
        squares = gaps * gaps
        for axis in range(1, dim):
            gaps = load(batch.vertices, (j * dim + axis) * LANES) - query[i, axis]
            squares += gaps * gaps
        costs, left = _cost(squares, power), load(column, (row + 1) * LANES)
        if has_barriers:
            costs += load(batch.barriers, (j - row + len(query)) * LANES)
        best = minimum(minimum(diagonal, left), up)
        diagonal, up = left, maximum(best, costs) if power == np.inf else best + costs
        store(column, (row + 1) * LANES, up)


@inline
def _gather(curves: CurveTable, batch: Batch, count: int) -> tuple[int, int]:
    """Lay the curves out lane by lane. Returns the least and the greatest length."""
    shortest, longest, dim = 2**62, 0, curves.vertices.shape[1]
    for lane in range(count):
        start, stop = curves.starts[batch.ids[lane]], curves.starts[batch.ids[lane] + 1]
        curve, batch.lengths[lane] = curves.vertices[start:stop], stop - start
        shortest, longest = min(shortest, stop - start), max(longest, stop - start)
        for axis in range(np.uint64(dim)):
            for j in range(np.uint64(stop - start)):
                batch.vertices[j, axis, np.uint64(lane)] = curve[j, axis]
    return shortest, longest


@inline
def _sum_remaining(batch: Batch, m: int, envelope: NDArray[np.float64], power: float) -> None:
    dim, sums = batch.vertices.shape[1], splat(0.0)
    for j in range(m - 1, -1, -1):
        store(batch.remaining, j * LANES, sums)
        squares = splat(0.0)
        for at in range(j * dim, (j + 1) * dim):
            values = load(batch.vertices, at * LANES)
            gaps = values - minimum(maximum(values, envelope[0, at]), envelope[1, at])
            squares += gaps * gaps
        sums += _cost(squares, power)


@inline
def warp(
    query: NDArray[np.float64],
    curves: CurveTable,
    warping: Warping,
    batch: Batch,
    count: int,
    limit: float,
    envelope: NDArray[np.float64],
) -> None:
    """Fill the batch's distances. One that exceeds ``limit`` may come out as inf.

    Unless the limit is inf, ``envelope`` is that of ``envelopes.spread`` for one of these curves.
    """
    (n, dim), (power, window) = query.shape, warping
    shortest, longest = _gather(curves, batch, count)
    under, over = band(window, n, shortest)[0], band(window, n, longest)[1]
    has_barriers = shortest < longest and window < max(n, longest)
    for lane in range(count if has_barriers else 0):
        own_under, own_over = band(window, n, batch.lengths[lane])
        for shift in range(-min(under, n), min(over + 1, longest)):
            batch.barriers[shift + n, lane] = 0.0 if -own_under <= shift <= own_over else np.inf
    ceiling = (max(limit, LEAST_DISTANCE) * MARGIN) ** (2.0 if power == np.inf else power)
    ceiling = max(ceiling, LEAST_TOTAL) if limit < 1 / LEAST_DISTANCE else np.inf
    if looks_ahead := shortest == longest and power < np.inf and ceiling < np.inf:
        _sum_remaining(batch, longest, envelope, power)
    for i in range(n + 1):
        store(batch.column, i * LANES, splat(np.inf if i else 0.0))
    store(batch.distances, 0, splat(np.inf))
    running, finished = (1 << count) - 1, 0
    for j in range(longest):
        if is_raised(batch.stop):
            return
        rows = max(j - over, 0), min(j + under + 1, n)
        if dim == 1 and power == 2 and not has_barriers:  # constants free the loop of branches
            _fill_column(query, batch, j, rows, index(1), 2.0, np.bool_(False))
        else:
            _fill_column(query, batch, j, rows, dim, power, has_barriers)
        for lane in range(count if j + 1 >= shortest else 0):
            if batch.lengths[lane] == j + 1:
                batch.distances[lane], finished = batch.column[n, lane], finished | 1 << lane
        if j & 3 == 3 and ceiling < np.inf:
            least = splat(np.inf)
            for i in range(rows[0], rows[1]):
                least = minimum(least, load(batch.column, (i + 1) * LANES))
            least = least + load(batch.remaining, j * LANES) if looks_ahead else least
            running &= below(least, ceiling) & ~finished
            if not running:
                break
    for lane in range(count):
        total, name = batch.distances[lane], batch.ids[lane]
        distance = _as_distance(total, power)
        if total > ceiling:
            distance = np.inf
        elif not (
            LEAST_TOTAL < total < 1 / LEAST_TOTAL and LEAST_DISTANCE < distance < 1 / LEAST_DISTANCE
        ):
            curve = curves.vertices[curves.starts[name] : curves.starts[name + 1]]
            distance = _at_any_scale(query, curve, warping, batch)
        batch.distances[lane] = distance
