"""Greedy picks from lists of dense rows in the Euclidean family.

The first pick is the candidate nearest to the query. Each later one has the highest *merit*::

    diversity * separation - (1 - diversity) * distance

Its *separation* is its distance to the nearest pick so far, and ``distance`` is to the query.

Two things save work, and neither changes a pick:

* Candidates are compared as the 16-bit codes of ``codes.py``. True distances are measured only
  where those cannot tell which merit is the highest.
* A merit can only fall as picks are added. So a candidate is compared with the picks that it has
  not seen only for as long as it could still win. Of ten picks, it sees three or four.

Layout
------
A candidate is named by its *place* in its query's list. ``Scratch`` holds one entry for each place,
and is used for one list after another.

Overflow
--------
A distance that has overflowed counts as the largest float, so that no merit is NaN.

Source
------
The merit is that of Carbonell and Goldstein's maximal marginal relevance. At a diversity of 1 it is
Gonzalez's rule ("Clustering to minimize the maximum intercluster distance"), as Mahabadi (2013,
chapter 2) uses it for diverse neighbours. Putting comparisons off is known as lazy greedy
selection. The codes are our own.
"""

import sys
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import index, inline, kernel, shared
from ..._kernels.simd.lanes import (
    below,
    count_bits,
    largest,
    load,
    maximum,
    splat,
    store,
    store_chosen,
)
from .codes import (
    UNCODED,
    Codes,
    Origin,
    Precision,
    code_product,
    distance_bounds,
    encode,
)
from .rows import Point, StoredRows, copy_stored_to_point, measure_from, prefetch_row

LARGEST_DISTANCE = sys.float_info.max

_DIAMETER_PER_RADIUS = 2.1  # of a ball, with room for rounding
_N_FAVOURITES = 3  # more would spare few comparisons, and each takes a pass over the list
_ALL_LANES = 2**LANES - 1  # as a mask
_PICKED = -np.inf  # as a ceiling: below every merit, so the candidate is not picked again


class Rule(NamedTuple):
    """How to choose among candidates: by merit, and then by id."""

    diversity: float
    settled_ids: NDArray[np.int64]  # at the first positions; empty if those are the ids
    n_settled: int
    recent_ids: NDArray[np.int64]  # at the positions from ``n_settled`` on


class Estimates(NamedTuple):
    """What stands in for the true distances of one list."""

    codes: Codes
    precision: Precision
    slack: float  # the most by which a distance to the query is off


class CandidateLists(NamedTuple):
    """Lists of rows, end to end. List ``i`` runs from ``bounds[i]`` to ``bounds[i + 1]``."""

    bounds: NDArray[np.int64]
    positions: NDArray[np.int32]
    distances: NDArray[np.float64]  # from the list's query


class Scratch(NamedTuple):
    """Working memory for picking from one list."""

    codes: Codes  # for a list that is coded by itself
    origin: Origin
    query: Point  # needed only where distances to it are estimated
    contender: Point
    picks: NDArray[np.int32]  # their places; as long as the most that are wanted
    # One entry for each place in the longest list, and a SIMD vector to spare.
    places: NDArray[np.int32]  # 0, 1, 2, ...
    positions: NDArray[np.int32]
    positions_view: NDArray[np.int32]  # read-only
    distances: NDArray[np.float64]  # to the query
    slots: NDArray[np.int64]  # of the codes
    code_squares: NDArray[np.int64]
    coded_separations: NDArray[np.int64]  # squared, from the first ``n_compared`` picks only
    n_compared: NDArray[np.int64]
    floors: NDArray[np.float64]  # the least that a merit is, once all picks have been compared
    ceilings: NDArray[np.float64]  # the most that it is; or ``_PICKED``
    true_separations: NDArray[np.float64]  # from the first ``n_measured`` picks only
    n_measured: NDArray[np.int64]
    # Lists of candidates, with as much room.
    contenders: NDArray[np.int32]  # the places of those that may be the next pick
    behind: NDArray[np.int32]  # those of them that have yet to be compared with some pick
    to_measure: NDArray[np.int32]  # positions
    measured: NDArray[np.float64]


@inline
def id_at(rule: Rule, position: int) -> int:
    """The id of the row at a position."""
    if position >= rule.n_settled:
        return rule.recent_ids[position - rule.n_settled]
    return rule.settled_ids[position] if len(rule.settled_ids) else index(position)


@inline
def _has_lower_id(rule: Rule, scratch: Scratch, place: int, other_place: int) -> bool:
    return id_at(rule, scratch.positions[place]) < id_at(rule, scratch.positions[other_place])


@inline
def _merit(rule: Rule, separation: float, distance: float) -> float:
    gain = rule.diversity * min(separation, LARGEST_DISTANCE)
    return gain - (1 - rule.diversity) * min(distance, LARGEST_DISTANCE)


@inline
def _coded_square(codes: Codes, scratch: Scratch, place: int, other_place: int) -> int:
    """The squared distance between the codes of two candidates."""
    product = code_product(codes, scratch.slots[place], codes, scratch.slots[other_place])
    return scratch.code_squares[place] + scratch.code_squares[other_place] - 2 * product


@inline
def _compare_with_next_pick(codes: Codes, scratch: Scratch, place: int) -> None:
    """Lower a candidate's coded separation by the first pick that it has not seen."""
    to_pick = _coded_square(codes, scratch, place, scratch.picks[scratch.n_compared[place]])
    scratch.coded_separations[place] = min(scratch.coded_separations[place], to_pick)
    scratch.n_compared[place] += 1


@inline
def _bound_merit(rule: Rule, estimates: Estimates, scratch: Scratch, place: int) -> None:
    """Set a candidate's floor and ceiling from its coded separation."""
    least, most = distance_bounds(estimates.precision, scratch.coded_separations[place])
    scratch.floors[place] = _merit(rule, least, scratch.distances[place] + estimates.slack)
    scratch.ceilings[place] = _merit(rule, most, scratch.distances[place] - estimates.slack)


@shared
def _compare_all_with_first_pick(
    rule: Rule, estimates: Estimates, scratch: Scratch, size: int
) -> None:
    """Begin each candidate's coded separation, floor and ceiling."""
    codes = estimates.codes
    for place in range(size):
        scratch.code_squares[place] = codes.squares[scratch.slots[place]]
        scratch.n_compared[place] = 1
    for place in range(size):
        scratch.coded_separations[place] = _coded_square(codes, scratch, place, scratch.picks[0])
    for place in range(size):
        _bound_merit(rule, estimates, scratch, place)


@inline
def _list_contenders(scratch: Scratch, size: int, floor: float) -> int:
    """List the candidates whose ceiling reaches the floor, and return their number."""
    count = 0
    for first in range(0, size, LANES):
        reaching = below(load(scratch.ceilings, first), floor) ^ _ALL_LANES
        store_chosen(scratch.contenders, count, load(scratch.places, first), reaching)
        count += count_bits(reaching)
    return count


@inline
def _favourite(scratch: Scratch, size: int) -> int:
    """The place of a candidate with the highest ceiling."""
    highest = splat(_PICKED)
    for first in range(0, size, LANES):
        highest = maximum(highest, load(scratch.ceilings, first))
    _list_contenders(scratch, size, largest(highest))
    return index(scratch.contenders[0])


@shared
def _narrow_by_codes(
    rule: Rule, estimates: Estimates, scratch: Scratch, size: int, n_picks: int
) -> tuple[int, float]:
    """List the contenders for the next pick. Returns their number, and the winner's least merit."""
    floors = scratch.floors
    ceilings = scratch.ceilings
    n_compared = scratch.n_compared
    contenders = scratch.contenders
    behind = scratch.behind

    # The candidates with the highest ceilings are likely to set a high floor, so they go first.
    leader = _favourite(scratch, size)
    favourite = leader
    for _ in range(_N_FAVOURITES):
        if n_compared[favourite] == n_picks:
            break
        while n_compared[favourite] < n_picks:
            _compare_with_next_pick(estimates.codes, scratch, favourite)
        _bound_merit(rule, estimates, scratch, favourite)
        leader = favourite if floors[favourite] > floors[leader] else leader
        favourite = _favourite(scratch, size)
    floor = floors[leader]

    n_listed = _list_contenders(scratch, size, floor)
    n_behind = 0
    for i in range(n_listed):
        behind[n_behind] = contenders[i]
        n_behind += n_compared[contenders[i]] < n_picks

    # Each pass takes all who are behind one pick further. In these short loops no step waits for
    # another and no branch depends on a distance, so the CPU overlaps them.
    while n_behind:
        for i in range(n_behind):
            _compare_with_next_pick(estimates.codes, scratch, behind[i])
        for i in range(n_behind):
            _bound_merit(rule, estimates, scratch, behind[i])
        n_left = 0
        for i in range(n_behind):
            place = behind[i]
            is_behind = n_compared[place] < n_picks
            floor = max(floor, floors[leader if is_behind else place])
            behind[n_left] = place
            n_left += is_behind & (ceilings[place] >= floor)
        n_behind = n_left

    n_contenders = 0
    for i in range(n_listed):
        contenders[n_contenders] = contenders[i]
        n_contenders += ceilings[contenders[i]] >= floor
    return n_contenders, floor


@inline
def _true_separation(
    rows: StoredRows, estimates: Estimates, scratch: Scratch, place: int, n_picks: int
) -> float:
    """A contender's separation. Picks that the codes show not to be its nearest are passed over."""
    precision = estimates.precision
    count = 0
    for rank in range(scratch.n_measured[place], n_picks):
        picked = scratch.picks[rank]
        if precision.step:
            _, most = distance_bounds(precision, scratch.coded_separations[place])
            to_pick = _coded_square(estimates.codes, scratch, place, picked)
            if distance_bounds(precision, to_pick)[0] > most:
                continue
        scratch.to_measure[count] = scratch.positions[picked]
        count += 1

    if count:
        copy_stored_to_point(rows, index(scratch.positions[place]), scratch.contender)
        measure_from(rows, scratch.contender, scratch.to_measure[:count], scratch.measured)
    for i in range(count):
        scratch.true_separations[place] = min(scratch.true_separations[place], scratch.measured[i])
    scratch.n_measured[place] = n_picks
    return scratch.true_separations[place]


@shared
def settle_distances(rows: StoredRows, scratch: Scratch, places: NDArray[np.int32]) -> None:
    """Replace these candidates' estimated distances to the query by the true ones."""
    for i in range(len(places)):
        scratch.to_measure[i] = scratch.positions[places[i]]
    measure_from(rows, scratch.query, scratch.to_measure[: len(places)], scratch.measured)
    for i in range(len(places)):
        scratch.distances[places[i]] = scratch.measured[i]


@inline
def _settle_new_contenders(rows: StoredRows, scratch: Scratch, places: NDArray[np.int32]) -> None:
    """``settle_distances``, for those contenders that no earlier doubt has had measured."""
    count = 0
    for i in range(len(places)):
        scratch.behind[count] = places[i]  # which is free between two picks
        count += scratch.n_measured[places[i]] == 0
    settle_distances(rows, scratch, scratch.behind[:count])


@shared
def code_list(rows: StoredRows, scratch: Scratch, size: int) -> Estimates:
    """Code the first ``size`` candidates by themselves. Their distances must be the true ones."""
    radius = 0.0
    for place in range(size):
        scratch.slots[place] = place
        radius = max(radius, scratch.distances[place])

    # Any row of the ball will do as the origin, as no other lies beyond a diameter from it.
    copy_stored_to_point(rows, index(scratch.positions[0]), scratch.origin.point)
    positions = scratch.positions_view[:size]
    codes = scratch.codes
    step, error = encode(rows, positions, scratch.origin, radius, _DIAMETER_PER_RADIUS, codes)
    for place in range(size):
        step = 0.0 if codes.squares[place] == UNCODED else step
    return Estimates(codes, Precision(rows.metric, step, error), 0.0)


@inline
def _nearest(rule: Rule, scratch: Scratch, size: int) -> int:
    """The place of the candidate that is nearest to the query."""
    distances = scratch.distances
    best = index(0)
    for place in range(size):
        if distances[place] > distances[best]:
            continue
        if distances[place] < distances[best] or _has_lower_id(rule, scratch, place, best):
            best = place
    return best


@shared
def pick(rule: Rule, rows: StoredRows, estimates: Estimates, scratch: Scratch, size: int) -> int:
    """Pick from the first ``size`` candidates, whose positions, distances and slots are set.

    Any distance that could be the least must be the true one.

    Fills ``scratch.picks`` and returns their number. At a diversity of 1 it stops once only
    duplicates of the picks are left. Ties go to the lowest id.
    """
    n_wanted = min(len(scratch.picks), size)
    best = _nearest(rule, scratch, size)
    scratch.picks[0] = best
    if n_wanted < 2:
        return n_wanted

    for place in range(size):
        scratch.ceilings[place] = np.inf
        scratch.true_separations[place] = np.inf
        scratch.n_measured[place] = 0
    store(scratch.ceilings, size, splat(_PICKED))  # the lanes beyond the list
    is_coded = estimates.precision.step > 0
    if is_coded:
        _compare_all_with_first_pick(rule, estimates, scratch, size)

    # A pick's merit must exceed this. At a diversity of 1, only a duplicate's is 0.
    worthless = 0.0 if rule.diversity == 1 else -np.inf
    for n_picks in range(1, n_wanted):
        scratch.ceilings[best] = _PICKED
        if estimates.slack:  # then its row has not been read yet, and is going to be measured
            prefetch_row(rows, index(scratch.positions[best]))
        if is_coded:
            n_contenders, floor = _narrow_by_codes(rule, estimates, scratch, size, n_picks)
        else:
            n_contenders, floor = _list_contenders(scratch, size, np.inf), worthless

        best = scratch.contenders[0]
        if n_contenders > 1 or floor <= worthless:  # in doubt, so true distances decide
            contenders = scratch.contenders[:n_contenders]
            if estimates.slack and rule.diversity < 1:
                _settle_new_contenders(rows, scratch, contenders)
            highest = worthless
            for place in contenders:
                separation = _true_separation(rows, estimates, scratch, place, n_picks)
                merit = _merit(rule, separation, scratch.distances[place])
                is_tied = merit == highest
                if merit > highest or (is_tied and _has_lower_id(rule, scratch, place, best)):
                    best = place
                    highest = merit
            if highest == worthless:
                return n_picks
        scratch.picks[n_picks] = best
    return n_wanted


@kernel
def pick_from_lists(
    rule: Rule, rows: StoredRows, lists: CandidateLists, scratch: Scratch, picks: NDArray[np.int64]
) -> None:
    """Pick from each list, and write the picks' places in ``lists.positions``.

    Those of list ``i`` begin row ``i`` of ``picks``, and the rest of that row is left as it is.
    """
    for owner in range(len(picks)):
        start = lists.bounds[owner]
        size = lists.bounds[owner + 1] - start
        if not size:
            continue
        for place in range(size):
            scratch.positions[place] = lists.positions[start + place]
            scratch.distances[place] = lists.distances[start + place]
        estimates = code_list(rows, scratch, size)
        for rank in range(pick(rule, rows, estimates, scratch, size)):
            picks[owner, rank] = start + scratch.picks[rank]
