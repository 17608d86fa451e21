"""From an index's candidates to the picks, one query at a time, while its rows are in the cache.

The nearest of a query's candidates make its ball, from which it picks. There are two ways to their
distances, and both give the same answer:

* They are measured, and the ball is then coded by itself.
* A large batch has coded all rows beforehand, and distances are estimated from those codes. They
  are half as long as float32 rows, and this step waits on memory. A true distance is then measured
  only for a pick, or to settle a near tie.

Layout
------
The candidates of all queries lie end to end. Those of query ``i`` are from ``bounds[i]`` up to
``bounds[i + 1]``.

Overflow
--------
Ids are compared as float64, which holds them exactly.

Source
------
Our own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.jit import index, inline, kernel, shared
from ..._kernels.simd.lanes import add_short_products, prefetch, splat, total
from .codes import CODES_AT_ONCE, UNCODED, Codes, Precision, distance_of
from .picking import Estimates, Rule, Scratch, code_list, id_at, pick, settle_distances
from .rows import StoredRows, copy_to_point, measure_from

_CODES_AHEAD = 8  # how far ahead of the code being read the prefetch runs
# Shared codes serve only a query whose candidates lie so many times their error away. For any
# other, they would leave more near ties than they are worth.
_LEAST_STEPS_PER_ERROR = 200
_MAX_BISECTIONS = 60  # more halvings than a float64 has bits of precision
_BEFORE_ALL_IDS = -1.0


class Balls(NamedTuple):
    """Each query's ball: its ``size`` nearest rows but its own, as far as its radius reaches."""

    queries: NDArray[Any]
    radii: NDArray[np.float64]
    own: NDArray[np.int64]  # the position of each query's own row, or -1
    size: int
    # Rows that the index does not know yet: each query's nearest, or -1, and a distance within
    # which there is no other.
    recent: NDArray[np.int32]
    horizons: NDArray[np.float64]


class SharedCodes(NamedTuple):
    """Codes around one origin: of all rows by position, and of the queries at hand in order."""

    rows: Codes
    queries: Codes
    precision: Precision  # with a step of 0 if there are none


@inline
def _square_from_query(codes: SharedCodes, query: int, position: int, ahead: int) -> int:
    """The squared distance between two codes. Meanwhile it prefetches that of the row ``ahead``."""
    queries = codes.queries.values
    values = codes.rows.values
    width = values.shape[1]
    sums = splat(np.int32(0))
    for at in range(0, width, CODES_AT_ONCE):
        prefetch(values, ahead * width + at)
        sums = add_short_products(sums, queries, query * width + at, values, position * width + at)
    prefetch(codes.rows.squares, ahead)
    return codes.queries.squares[query] + codes.rows.squares[position] - 2 * index(total(sums))


@shared
def _estimate_distances(codes: SharedCodes, query: int, scratch: Scratch, count: int) -> float:
    """Set the candidates' distances from the shared codes, and return the most that those are off.

    Returns 0 if the codes do not serve this query.
    """
    precision = codes.precision
    if not precision.step or codes.queries.squares[query] == UNCODED:
        return 0.0
    positions = scratch.positions
    typical = _square_from_query(codes, query, index(positions[count // 2]), index(positions[0]))
    if typical < (_LEAST_STEPS_PER_ERROR * precision.error) ** 2:
        return 0.0

    squares = scratch.coded_separations  # not in use yet
    largest_square = 0
    for place in range(count):
        position = index(positions[place])
        ahead = index(positions[min(place + _CODES_AHEAD, count - 1)])
        squares[place] = _square_from_query(codes, query, position, ahead)
        if codes.rows.squares[position] == UNCODED:
            return 0.0
        largest_square = max(largest_square, squares[place])
    for place in range(count):
        scratch.distances[place] = distance_of(precision, math.sqrt(squares[place]))

    # No metric's distance grows more slowly at a greater length, so the longest is off the most.
    longest = math.sqrt(largest_square)
    slack = distance_of(precision, longest + precision.error) - distance_of(precision, longest)
    return slack if slack < np.inf else 0.0


@inline
def _settle_near_ties(
    rows: StoredRows, slack: float, scratch: Scratch, count: int, n_nearest: int, radius: float
) -> None:
    """Measure the candidates that may be the nearest, or at either limit of the ball."""
    distances = scratch.distances[:count]
    edge, _ = _edge(distances, n_nearest)
    least = _least(distances)
    n_near = 0
    for place in range(count):
        distance = distances[place]
        gap = min(distance - least, abs(distance - edge), abs(distance - radius))
        scratch.contenders[n_near] = place
        n_near += gap <= 2 * slack  # both of two estimates may be off
    settle_distances(rows, scratch, scratch.contenders[:n_near])


@inline
def _least(values: NDArray[np.float64]) -> float:
    least = np.inf
    for place in range(len(values)):
        least = min(least, values[place])
    return least


@shared
def _edge(values: NDArray[np.float64], size: int) -> tuple[float, int]:
    """Bisect for the ``size``-th least finite value. Returns it, and how many do not exceed it.

    They are fewer than ``size`` if too few values are finite, and more if some tie at the edge.
    """
    low = _least(values)
    high = 0.0
    n_within = 0
    for place in range(len(values)):
        is_finite = values[place] < np.inf
        high = max(high, values[place] if is_finite else 0.0)
        n_within += is_finite
    for _ in range(_MAX_BISECTIONS):
        if n_within <= size:
            break
        middle = low + (high - low) / 2
        count = 0
        for place in range(len(values)):
            count += values[place] <= middle
        if count < size:
            low = middle
        else:
            high = middle
            n_within = count
    edge = 0.0
    for place in range(len(values)):
        edge = max(edge, values[place] if values[place] <= high else 0.0)
    return edge, n_within


@shared
def _cut_to_ball(
    rule: Rule, scratch: Scratch, count: int, n_nearest: int, radius: float, horizon: float
) -> int:
    """Move the ball's rows to the front of the candidates, and return their number.

    That is 0 if the candidates are fewer than ``n_nearest``, or if the ball reaches the horizon.
    """
    distances = scratch.distances[:count]
    keys = distances
    edge, n_within = _edge(keys, n_nearest)
    if edge >= horizon:
        return 0
    if n_within > n_nearest:  # the rows that tie at the edge are ordered by id
        keys = scratch.floors[:count]
        for place in range(count):
            keys[place] = _BEFORE_ALL_IDS if distances[place] < edge else np.inf
            if distances[place] == edge:
                keys[place] = id_at(rule, scratch.positions[place])
        edge, n_within = _edge(keys, n_nearest)
    if n_within != n_nearest:
        return 0

    # There is no branch: any row outside the ball is overwritten.
    size = 0
    for place in range(count):
        is_in_ball = (keys[place] <= edge) & (distances[place] <= radius)
        scratch.positions[size] = scratch.positions[place]
        scratch.slots[size] = scratch.positions[size]  # of the shared codes
        distances[size] = distances[place]
        size += is_in_ball
    return size


@inline
def _append(positions: NDArray[np.int32], own: int, scratch: Scratch, count: int) -> int:
    """Add rows to a query's ``count`` candidates, but for -1 and its own. Returns the new count."""
    for place in range(len(positions)):
        scratch.positions[count] = positions[place]
        count += (positions[place] >= 0) & (positions[place] != own)
    return count


@kernel
def pick_among_nearest(
    rule: Rule,
    rows: StoredRows,
    balls: Balls,
    owners: NDArray[np.int64],
    bounds: NDArray[np.int64],
    candidates: NDArray[np.int32],
    codes: SharedCodes,
    scratch: Scratch,
    result_distances: NDArray[np.float64],
    result_positions: NDArray[np.int64],
) -> None:
    """Pick from the ball of each query ``owners[i]``, given its candidates. Any of those may be -1.

    The picks begin row ``owners[i]`` of the results. That row is left as it is if the candidates
    cannot tell what the ball holds.
    """
    for i in range(len(owners)):
        owner = owners[i]
        own = balls.own[owner]
        count = _append(candidates[bounds[i] : bounds[i + 1]], own, scratch, index(0))
        count = _append(balls.recent[owner], own, scratch, count)
        if count < balls.size:
            continue

        radius = balls.radii[owner]
        copy_to_point(balls.queries, owner, scratch.query)
        slack = _estimate_distances(codes, i, scratch, count)
        if slack:
            _settle_near_ties(rows, slack, scratch, count, balls.size, radius)
        else:
            measure_from(rows, scratch.query, scratch.positions[:count], scratch.distances)
        size = _cut_to_ball(rule, scratch, count, balls.size, radius, balls.horizons[owner])
        if not size:
            continue

        if slack:
            estimates = Estimates(codes.rows, codes.precision, slack)
        else:
            estimates = code_list(rows, scratch, size)
        picks = scratch.picks[: pick(rule, rows, estimates, scratch, size)]
        if slack:
            settle_distances(rows, scratch, picks)
        for rank in range(len(picks)):
            place = picks[rank]
            result_distances[owner, rank] = scratch.distances[place]
            result_positions[owner, rank] = scratch.positions[place]
