"""Farthest-first picks among each query's candidates, for dense rows in the Euclidean family.

The first pick is the candidate nearest to the query. Each later one is the candidate with the
largest *separation*, which is its distance to the nearest pick so far. Candidates are read from
memory once, and compared as the 16-bit codes of ``codes.py``. Only where those cannot tell which is
farthest are true distances measured, so the picks are the same as with true distances throughout.

Layout
------
A candidate is named by its *place* in its query's list. ``Scratch`` holds one entry for each place,
and is used for one list after another.

Overflow
--------
A product of codes fits in int32, as ``codes.py`` shows. Squared distances between codes are put
together from those in int64.

Source
------
The greedy rule is Gonzalez's ("Clustering to minimize the maximum intercluster distance"), as
Mahabadi (2013, chapter 2) uses it for diverse neighbours. The codes are our own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.distances import measure
from ..._kernels.simd.jit import index, inline, kernel
from .codes import BEYOND_ANY_SQUARE, code_product, code_scale, encode

# Rounding to integers changes the distance between two codes by at most sqrt(width), and so the
# difference of two distances by twice that. The rest is a margin for the float32 arithmetic.
_MARGIN_PER_ROOT_WIDTH = 2.1
_MARGIN_CONSTANT = 1

_PICKED = -1  # as a coded separation: less than any other, so the candidate is not picked again
_MAX_BISECTIONS = 60  # more halvings than a float64 has bits of precision


class CandidateLists(NamedTuple):
    """Lists of rows, end to end. List ``i`` runs from ``bounds[i]`` to ``bounds[i + 1]``."""

    bounds: NDArray[np.int64]
    ids: NDArray[np.int32]
    distances: NDArray[np.float64]  # from the list's query


class Balls(NamedTuple):
    """Each query's ball: its ``size`` nearest rows but its own, as far as its radius reaches."""

    queries: NDArray[Any]
    radii: NDArray[np.float64]
    own: NDArray[np.int64]  # the id of each query's own row, or -1
    size: int


class Scratch(NamedTuple):
    """Working memory for picking up to ``k`` rows from one list.

    A ``_view`` is a read-only view of the field before it. ``measure`` is compiled for read-only
    owners and ids, and writable ones would have it compiled once more.
    """

    # One entry for each place in the longest list.
    codes: NDArray[np.int16]  # zeros at first, as the padding is never written
    code_squares: NDArray[np.int64]  # the squared length of each code
    coded_separations: NDArray[np.int64]  # squared; or ``_PICKED``
    true_separations: NDArray[np.float64]  # from the first ``n_measured`` picks only
    n_measured: NDArray[np.int64]
    # The owners for ``measure``: as many as the longest list has places, and at least ``k``.
    owners: NDArray[np.int64]
    owners_view: NDArray[np.int64]
    # One entry for each pick.
    picked_ids: NDArray[np.int32]
    picked_ids_view: NDArray[np.int32]
    picked_places: NDArray[np.int64]
    measured: NDArray[np.float64]  # from one candidate to the picks that are new to it


@inline
def _update_coded_separations(scratch: Scratch, size: int, pick: int) -> tuple[int, int, int]:
    """Lower the coded separations of the first ``size`` places, now that ``pick`` is picked.

    Returns the place with the largest separation, that separation, and the second largest.
    """
    separations = scratch.coded_separations
    squares = scratch.code_squares
    best = -1
    largest = -1
    runner_up = -1
    for place in range(size):
        to_pick = squares[place] + squares[pick] - 2 * code_product(scratch.codes, place, pick)
        separation = min(separations[place], to_pick)
        separations[place] = separation
        runner_up = max(runner_up, min(separation, largest))
        best = place if separation > largest else best
        largest = max(largest, separation)
    return best, largest, runner_up


@inline
def _precedes(value: float, row: int, other_value: float, other_row: int) -> bool:
    """Whether a row comes before another, in order of value and then of id."""
    return value < other_value or (value == other_value and row < other_row)


@inline
def _pick(
    metric: int,
    ids: NDArray[np.int32],
    distances: NDArray[np.float64],
    rows: NDArray[Any],
    work: NDArray[np.float64],
    byte_work: NDArray[np.uint8],
    scratch: Scratch,
) -> int:
    """Pick farthest-first from one list of rows, given their distances from its query.

    Fills ``scratch.picked_places`` and returns the number of picks. That is less than ``k`` if only
    duplicates of the picks are left. Ties go to the lowest id.
    """
    size = len(ids)
    k = len(scratch.picked_places)

    # The first pick is the row nearest to the query.
    best = 0
    radius = 0.0
    for place in range(size):
        is_nearer = _precedes(distances[place], ids[place], distances[best], ids[best])
        best = place if is_nearer else best
        radius = max(radius, distances[place])
    scratch.picked_places[0] = best
    if size < 2:
        return size

    margin = _MARGIN_PER_ROOT_WIDTH * math.sqrt(rows.shape[1]) + _MARGIN_CONSTANT
    scale = code_scale(metric, radius)
    is_coded = encode(rows, ids, index(ids[best]), metric, scale, work, scratch.codes)
    for place in range(size):
        scratch.code_squares[place] = code_product(scratch.codes, place, place)
        scratch.coded_separations[place] = BEYOND_ANY_SQUARE
        scratch.true_separations[place] = np.inf
        scratch.n_measured[place] = 0

    for rank in range(1, k):
        scratch.picked_ids[rank - 1] = ids[best]
        scratch.coded_separations[best] = _PICKED

        # A candidate whose coded separation is below the threshold cannot be the farthest.
        threshold = 0.0
        if is_coded:
            best, largest, runner_up = _update_coded_separations(scratch, size, best)
            threshold = max(math.sqrt(max(largest, 0)) - margin, 0.0) ** 2
            if threshold > max(runner_up, 0):
                scratch.picked_places[rank] = best
                continue

        # The codes leave a doubt, so true distances decide among the candidates that remain.
        best = 0
        farthest = 0.0
        for place in range(size):
            if scratch.coded_separations[place] < threshold:
                continue
            new_picks = scratch.picked_ids_view[scratch.n_measured[place] : rank]
            for i in range(len(new_picks)):
                scratch.owners[i] = ids[place]
            measured = scratch.measured
            measure(rows, rows, metric, scratch.owners_view, new_picks, work, byte_work, measured)
            separation = scratch.true_separations[place]
            for i in range(len(new_picks)):
                separation = min(separation, measured[i])
            scratch.true_separations[place] = separation
            scratch.n_measured[place] = rank
            if _precedes(-separation, ids[place], -farthest, ids[best]):
                best = place
                farthest = separation
        if not farthest:
            return rank
        scratch.picked_places[rank] = best
    return k


@kernel
def pick_farthest(
    metric: int,
    lists: CandidateLists,
    rows: NDArray[Any],
    work: NDArray[np.float64],
    byte_work: NDArray[np.uint8],
    scratch: Scratch,
    picks: NDArray[np.int64],
) -> None:
    """Pick farthest-first from each list, and write the picks' places in ``lists.ids``.

    Those of list ``i`` begin row ``i`` of ``picks``, and the rest of that row is left as it is.
    ``work`` and ``byte_work`` are the scratch arrays that ``measure`` needs for these rows.
    """
    for owner in range(len(picks)):
        start = lists.bounds[owner]
        stop = lists.bounds[owner + 1]
        ids = lists.ids[start:stop]
        distances = lists.distances[start:stop]
        n_picks = _pick(metric, ids, distances, rows, work, byte_work, scratch)
        for rank in range(n_picks):
            picks[owner, rank] = start + scratch.picked_places[rank]


@inline
def _cutoff(distances: NDArray[np.float64], size: int) -> float:
    """A distance that exactly ``size`` of these do not exceed, found by bisection.

    Returns -1 if it finds none, as when too few distances are finite or two tie at the cutoff.
    """
    low = np.inf
    high = 0.0
    for distance in distances:
        low = min(low, distance)
        high = max(high, distance if distance < np.inf else 0.0)
    cutoff = high
    for _ in range(_MAX_BISECTIONS):
        count = 0
        for place in range(len(distances)):
            is_within = distances[place] <= cutoff
            count += is_within
        if count == size:
            return cutoff
        if count < size:
            low = cutoff
        else:
            high = cutoff
        cutoff = low + (high - low) / 2
    return -1.0


@kernel
def pick_among_nearest(
    metric: int,
    balls: Balls,
    owners: NDArray[np.int64],
    candidates: NDArray[np.int32],
    rows: NDArray[Any],
    work: NDArray[np.float64],
    byte_work: NDArray[np.uint8],
    scratch: Scratch,
    ball_ids: NDArray[np.int32],
    ball_distances: NDArray[np.float64],
    result_distances: NDArray[np.float64],
    result_ids: NDArray[np.int64],
) -> None:
    """Measure each query's candidates, and pick from its ball while the rows are in the cache.

    Row ``i`` of ``candidates`` belongs to the query ``owners[i]``, whose picks begin row
    ``owners[i]`` of the results. That row is left as it is if the candidates are too few, or if
    they tie at the edge of the ball. ``ball_ids`` and ``ball_distances`` are scratch arrays, as
    long as a row of candidates.
    """
    for i in range(len(owners)):
        owner = owners[i]
        ids = candidates[i]
        for place in range(len(ids)):
            scratch.owners[place] = owner
        measure(
            rows, balls.queries, metric, scratch.owners_view, ids, work, byte_work, ball_distances
        )
        for place in range(len(ids)):
            is_own_row = ids[place] == balls.own[owner]
            ball_distances[place] = np.inf if is_own_row else ball_distances[place]

        # Move the ball's rows to the front, without a branch: any other row is overwritten.
        limit = min(_cutoff(ball_distances, balls.size), balls.radii[owner])
        size = 0
        for place in range(len(ids)):
            distance = ball_distances[place]
            ball_ids[size] = ids[place]
            ball_distances[size] = distance
            is_in_ball = distance <= limit
            size += is_in_ball

        n_picks = _pick(
            metric, ball_ids[:size], ball_distances[:size], rows, work, byte_work, scratch
        )
        for rank in range(n_picks):
            place = scratch.picked_places[rank]
            result_distances[owner, rank] = ball_distances[place]
            result_ids[owner, rank] = ball_ids[place]
