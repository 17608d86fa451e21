"""DTW and discrete Fréchet distance from one query to 16 curves at once, one per SIMD lane.

The *cost matrix* has a row ``i`` for each of the query's ``n`` vertices and a column ``j`` for
each of the curve's ``m``. A cell's cost is the Euclidean distance of its two vertices, to the
power ``p``. Its *total* is that cost plus the least total above, left or diagonally before it.
For Fréchet distance, costs are squared distances, and a maximum replaces the sum. The distance
is the root of the last total. Only cells within the Sakoe-Chiba band are filled.

Each cell waits for its neighbours, so the lanes hold different curves and not different cells.
A batch is abandoned early once every lane is sure to exceed the search's limit.

Layout
------
Curves are stored end to end. A batch is transposed to ``(m, dim, 16)`` in float64, so that one
load gets the same coordinate of all its curves. Only one column of totals is kept.

Overflow
--------
A power can leave the range of float64 although the distance does not. A result is trusted if
its total lies between 1e-280 and 1e280 and its distance between 1e-130 and 1e130. Any other is
computed again without SIMD, in a way that works at every scale.

Source
------
The recurrence is the standard one, and Psarros (2019, section 1.2.2) defines the distance for
any ``p``. The batching is our own.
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

# Within these ranges, neither a square nor a total has overflowed or lost digits that matter.
MIN_SAFE_DISTANCE = 1e-130
MAX_SAFE_DISTANCE = 1 / MIN_SAFE_DISTANCE
_MIN_SAFE_TOTAL = 1e-280
_MAX_SAFE_TOTAL = 1 / _MIN_SAFE_TOTAL

# Limits are widened by this factor, so that rounding in a lower bound never prunes a true answer.
ROUNDING_MARGIN = 1 + 1e-9

# The test for early abandoning takes a pass over the column, so it runs on every fourth only.
_COLUMNS_PER_ABANDON_TEST = 4
_BEYOND_ANY_LENGTH = 2**62

# The first axis of an envelope.
LOWER = 0
UPPER = 1


class CurveArrays(NamedTuple):
    """Curves end to end: curve ``i`` is ``vertices[starts[i] : starts[i + 1]]``."""

    vertices: NDArray[Any]  # (all vertices, dim); float32 or float64, but queries are float64
    starts: NDArray[np.int64]  # (curves + 1,)


class Warping(NamedTuple):
    """The parameters of the distance."""

    power: float  # the ``p`` of DTW, or inf for Fréchet distance
    window: int  # the radius of the Sakoe-Chiba band; beyond any length if there is none


class Batch(NamedTuple):
    """Up to 16 curves to warp, their distances, and scratch memory.

    In the shapes, ``m`` is the length of the longest curve and ``n`` that of the longest query.
    """

    ids: NDArray[np.int64]  # (16,): the input
    distances: NDArray[np.float64]  # (16,): the output
    lengths: NDArray[np.int64]  # (16,)
    vertices: NDArray[np.float64]  # (m, dim, 16)
    column: NDArray[np.float64]  # (n + 1, 16): the total of row ``i`` is at ``i + 1``
    band_penalties: NDArray[np.float64]  # (n + m, 16): by diagonal, inf outside a lane's band
    remaining_bounds: NDArray[np.float64]  # (m, 16): the least that all later columns add
    stop: NDArray[np.bool_]  # (1,): once another thread sets it, all results are void


@inline
def band(window: int, n: int, m: int) -> tuple[int, int]:
    """The Sakoe-Chiba band ``-under <= j - i <= over``, as ``(under, over)``.

    It is widened by the difference in length, so that it always holds the last cell.
    """
    under = window + max(n - m, 0)
    over = window + max(m - n, 0)
    return under, over


@inline
def _cell_costs(squares: Lanes, power: float) -> Lanes:
    """The costs of cells whose vertices have these squared distances."""
    if power == 2 or power == np.inf:
        return squares
    distances = root(squares)
    if power == 1:
        return distances
    return distances * raised(distances, power - 1)


@inline
def _distance_of_total(total: float, power: float) -> float:
    """The distance between two curves, given the total of their last cell."""
    if power == 2 or power == np.inf:
        return math.sqrt(total)
    if power == 1:
        return total
    return total ** (1 / power)


@inline
def _distance_at_any_scale(
    query: NDArray[np.float64], curve: NDArray[Any], warping: Warping, batch: Batch
) -> float:
    """The distance to one curve, computed slowly but without overflow or underflow.

    A first pass finds the Fréchet distance, which takes no powers. For DTW, a second sums powers in
    units of that, so the last total lies between 1 and the length of a warping path. Both passes
    overwrite lane 0 of ``batch.column``.
    """
    n, dim = query.shape
    m = len(curve)
    under, over = band(warping.window, n, m)
    column = batch.column
    n_passes = 2 if warping.power < np.inf else 1
    distance = 1.0
    for pass_number in range(n_passes):
        is_dtw_pass = pass_number == 1
        for i in range(n + 1):
            column[i, 0] = np.inf if i else 0.0
        for j in range(m):
            if is_raised(batch.stop):
                return np.inf
            first_row = max(j - over, 0)
            diagonal = column[first_row, 0]
            above = np.inf
            column[0, 0] = np.inf
            for i in range(first_row, min(j + under + 1, n)):
                left = column[i + 1, 0]
                best = min(diagonal, above, left)
                vertex_distance = 0.0
                for axis in range(dim):
                    vertex_distance = math.hypot(vertex_distance, query[i, axis] - curve[j, axis])
                if is_dtw_pass:
                    total = best + (vertex_distance / distance) ** warping.power
                else:
                    total = max(best, vertex_distance)
                column[i + 1, 0] = total
                diagonal = left
                above = total
        last_total = column[n, 0]
        distance *= last_total ** (1 / warping.power) if is_dtw_pass else last_total
        if not 0 < distance < np.inf:
            break
    return distance


@inline
def _fill_column(
    query: NDArray[np.float64],
    batch: Batch,
    j: int,
    rows: tuple[int, int],
    dim: int,
    power: float,
    bands_differ: bool | np.bool_,
) -> None:
    """Advance ``batch.column`` from column ``j - 1`` to column ``j``, in all lanes.

    ``rows`` is the start and the stop of the widest band. If the lanes' bands differ, penalties
    keep each within its own.
    """
    first_row, stop_row = rows
    column = batch.column
    first_coordinates = load(batch.vertices, j * dim * LANES)
    diagonal = load(column, first_row * LANES)
    above = splat(np.inf)
    store(column, 0, above)  # only the first column may start a warping path
    # An unsigned index spares Numba's test for a negative one.
    for i in range(np.uint64(first_row), np.uint64(stop_row)):
        row = index(i)
        differences = first_coordinates - query[i, 0]
        squares = differences * differences
        for axis in range(1, dim):
            differences = load(batch.vertices, (j * dim + axis) * LANES) - query[i, axis]
            squares += differences * differences
        costs = _cell_costs(squares, power)
        left = load(column, (row + 1) * LANES)
        if bands_differ:
            costs += load(batch.band_penalties, (j - row + len(query)) * LANES)
        best = minimum(minimum(diagonal, left), above)
        totals = maximum(best, costs) if power == np.inf else best + costs
        store(column, (row + 1) * LANES, totals)
        diagonal = left
        above = totals


@inline
def _transpose_into_lanes(curves: CurveArrays, batch: Batch, count: int) -> tuple[int, int]:
    """Copy the first ``count`` curves of ``batch.ids`` into the batch, one per lane.

    Returns the least and the greatest of their lengths.
    """
    dim = curves.vertices.shape[1]
    shortest = _BEYOND_ANY_LENGTH
    longest = 0
    for lane in range(count):
        start = curves.starts[batch.ids[lane]]
        stop = curves.starts[batch.ids[lane] + 1]
        curve = curves.vertices[start:stop]
        length = stop - start
        batch.lengths[lane] = length
        shortest = min(shortest, length)
        longest = max(longest, length)
        for axis in range(np.uint64(dim)):
            for j in range(np.uint64(length)):
                batch.vertices[j, axis, np.uint64(lane)] = curve[j, axis]
    return shortest, longest


@inline
def _fill_remaining_bounds(
    batch: Batch, m: int, envelope: NDArray[np.float64], power: float
) -> None:
    """For each column, store the LB_Keogh total of the columns after it.

    All curves of the batch must have the length ``m``, for which ``envelope`` was made.
    """
    dim = batch.vertices.shape[1]
    remaining = splat(0.0)
    for j in range(m - 1, -1, -1):
        store(batch.remaining_bounds, j * LANES, remaining)
        squares = splat(0.0)
        for at in range(j * dim, (j + 1) * dim):
            values = load(batch.vertices, at * LANES)
            clipped = minimum(maximum(values, envelope[LOWER, at]), envelope[UPPER, at])
            excess = values - clipped
            squares += excess * excess
        remaining += _cell_costs(squares, power)


@inline
def warp_batch(
    query: NDArray[np.float64],
    curves: CurveArrays,
    warping: Warping,
    batch: Batch,
    count: int,
    limit: float,
    envelope: NDArray[np.float64],
) -> None:
    """Fill ``batch.distances`` for the first ``count`` curves of ``batch.ids``.

    A distance that exceeds ``limit`` may come out as inf. Unless the limit is inf, ``envelope``
    must be the query's full envelope for the length of one of these curves.
    """
    n, dim = query.shape
    power, window = warping
    shortest, longest = _transpose_into_lanes(curves, batch, count)

    # Columns are filled across the union of the lanes' bands, which depend on their lengths.
    under, _ = band(window, n, shortest)
    _, over = band(window, n, longest)
    bands_differ = shortest < longest and window < max(n, longest)
    if bands_differ:
        for lane in range(count):
            own_under, own_over = band(window, n, batch.lengths[lane])
            for shift in range(-min(under, n), min(over + 1, longest)):
                is_in_band = -own_under <= shift <= own_over
                batch.band_penalties[shift + n, lane] = 0.0 if is_in_band else np.inf

    # Early abandoning compares totals, so the limit is raised to the same power.
    exponent = 2.0 if power == np.inf else power
    total_limit = (max(limit, MIN_SAFE_DISTANCE) * ROUNDING_MARGIN) ** exponent
    total_limit = max(total_limit, _MIN_SAFE_TOTAL) if limit < MAX_SAFE_DISTANCE else np.inf
    may_abandon = total_limit < np.inf
    has_remaining_bounds = shortest == longest and power < np.inf and may_abandon
    if has_remaining_bounds:
        _fill_remaining_bounds(batch, longest, envelope, power)

    # Fill the cost matrices. Until the end, ``batch.distances`` holds totals.
    for i in range(n + 1):
        store(batch.column, i * LANES, splat(np.inf if i else 0.0))
    store(batch.distances, 0, splat(np.inf))
    running_lanes = (1 << count) - 1  # one bit each
    finished_lanes = 0
    for j in range(longest):
        if is_raised(batch.stop):
            return
        first_row = max(j - over, 0)
        stop_row = min(j + under + 1, n)
        rows = first_row, stop_row
        if dim == 1 and power == 2 and not bands_differ:
            # For plain DTW of time series, constants free the inner loop of its branches.
            _fill_column(query, batch, j, rows, index(1), 2.0, np.bool_(False))
        else:
            _fill_column(query, batch, j, rows, dim, power, bands_differ)
        if j + 1 >= shortest:
            for lane in range(count):
                if batch.lengths[lane] == j + 1:
                    batch.distances[lane] = batch.column[n, lane]
                    finished_lanes |= 1 << lane
        if may_abandon and (j + 1) % _COLUMNS_PER_ABANDON_TEST == 0:
            # Every warping path crosses this column, and totals only grow along it.
            bounds = splat(np.inf)
            for i in range(first_row, stop_row):
                bounds = minimum(bounds, load(batch.column, (i + 1) * LANES))
            if has_remaining_bounds:
                bounds = bounds + load(batch.remaining_bounds, j * LANES)
            running_lanes &= below(bounds, total_limit) & ~finished_lanes
            if not running_lanes:
                break

    # Turn totals into distances.
    for lane in range(count):
        total = batch.distances[lane]
        distance = _distance_of_total(total, power)
        is_total_safe = _MIN_SAFE_TOTAL < total < _MAX_SAFE_TOTAL
        is_distance_safe = MIN_SAFE_DISTANCE < distance < MAX_SAFE_DISTANCE
        if total > total_limit:
            distance = np.inf
        elif not (is_total_safe and is_distance_safe):
            curve_id = batch.ids[lane]
            curve = curves.vertices[curves.starts[curve_id] : curves.starts[curve_id + 1]]
            distance = _distance_at_any_scale(query, curve, warping, batch)
        batch.distances[lane] = distance
