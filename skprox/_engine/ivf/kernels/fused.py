"""The whole k-nearest search of some queries in one kernel: project, grade, route, scan and rerank.

Between the steps of a few queries, Python would take longer than the steps do, and hold the GIL
meanwhile. So this calls the very ``steps`` that ``batch`` does, and gives the same answers.

A call runs one *round*, for as many pending queries as there is room for. The next takes the rest,
and those whose answer is in doubt. That also keeps each call short, for the sake of Ctrl-C.

Layout
------
A ``Plan`` holds the index and the schedule, and a ``Room`` the state of up to so many queries. A
field that ends in ``_view`` is a read-only view of another: Numba takes read-only arrays for
another type, and the steps have been compiled for that one.

Overflow
--------
No arithmetic of its own; the bounds are those of the kernels that it calls.

Source
------
Our own.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._kernels.answers import MOST_COUNTED, keep_nearest, keep_nearest_of_many
from ...._kernels.codes import Tiles
from ...._kernels.distances import measure
from ...._kernels.doubt import CANDIDATE_GROWTH, PROBE_GROWTH, rate_doubts
from ...._kernels.projection import Projected, Scratch, project
from ...._kernels.selection import Ranking, order_best
from ...._kernels.simd.isa import LANES
from ...._kernels.simd.jit import index, inline, kernel, shared
from ...._kernels.simd.lanes import convert, load_some, splat, total
from .steps import (
    Candidates,
    Grading,
    Progress,
    Router,
    Workspace,
    list_candidates,
    route,
    scan_rows,
    take_look,
)

# What a call does: it starts from the queries alone, from their vectors and nearest lists, or after
# a round. Or it only finds those vectors and lists.
FROM_QUERIES, FROM_SURVEY, FROM_ROUND, ONLY_SURVEY = range(4)
# In place of a query's probes.
LEFT = 0  # it is left to the caller. A schedule's ``EXACT`` has the same value.
ANSWERED = -1
NOT_FINITE = -1  # in place of the number of pending queries


class Plan(NamedTuple):
    """An index on one schedule. Threads share it."""

    metric: int
    # The projection.
    projected_as: int  # the metric of its frame
    origin: NDArray[np.float64]
    unit: float
    axes: NDArray[np.int32]
    n_passes: int
    # The lists.
    router: Router
    rows: Tiles
    n_assignments: int
    fingerprints: NDArray[np.uint64]
    n_duplicates: int
    # The schedule.
    grading: Grading
    edges: NDArray[np.float64]
    n_probes: NDArray[np.int64]  # for each grade, or ``LEFT``
    n_candidates: NDArray[np.int64]
    alarming_doubts: NDArray[np.float64]  # for each list that a query may be nearest to
    usual_doubt: float
    most_candidates: int  # for an answer in doubt


class Efforts(NamedTuple):
    """The fields of an ``Effort``, which a kernel module may not import."""

    n_probes: NDArray[np.int64]
    n_candidates: NDArray[np.int64]


class Measuring(NamedTuple):
    """Scratch for the true distances of the candidates."""

    owners_view: NDArray[np.int64]  # of the candidates
    positions: NDArray[np.int32]  # of the candidates in one segment of the row store, or -1
    positions_view: NDArray[np.int32]
    in_segment: NDArray[np.float64]
    distances: NDArray[np.float64]
    work: NDArray[np.float64]
    query_bytes: NDArray[np.uint8]
    places: NDArray[np.int64]  # for ``keep_nearest``


class Room(NamedTuple):
    """The state and the scratch of some queries, for one thread at a time."""

    query_rows_view: NDArray[np.int64]  # where each query lies in the table of queries
    scratch: Scratch
    projected: Projected
    vectors_view: NDArray[np.float32]
    progress: Progress  # with no columns if the schedule has no look
    pending: Efforts  # or ``LEFT`` or ``ANSWERED``
    current: Efforts  # 0 for a query that sits this round out
    n_routed: NDArray[np.int64]
    owners: NDArray[np.int64]  # each query's own position, or -1 if it sits out
    owners_view: NDArray[np.int64]
    ratings: NDArray[np.float64]  # difficulties, and later doubts
    most_doubts: NDArray[np.float64]
    workspace: Workspace
    candidates: Candidates
    measuring: Measuring


@inline
def _is_finite(queries: NDArray[Any]) -> bool:
    zeros = splat(0.0)  # unless NaN or infinity spoils them
    for offset in range(0, queries.size, LANES):
        zeros += convert(load_some(queries, offset, queries.size - offset) * 0, np.float64)
    return total(zeros) == 0


@shared
def _grade(plan: Plan, room: Room, n_queries: int, start: int) -> None:
    """Survey, take the first look, and give each query its pending effort."""
    vectors = room.vectors_view[:n_queries]
    all_lists, all_seen, _ = room.progress
    lists = Ranking(all_lists.ids[:n_queries], all_lists.scores[:n_queries])
    seen = Ranking(all_seen.ids[:n_queries], all_seen.scores[:n_queries])
    difficulties = room.ratings[:n_queries]
    edges = plan.edges
    has_look = lists.ids.shape[1] > 0
    if has_look and start != FROM_SURVEY:
        for query in range(n_queries):
            room.n_routed[query] = lists.ids.shape[1]
        route(plan.router, vectors, room.n_routed[:n_queries], room.workspace)
        order_best(room.workspace.shortlists, index(1), lists)
    if start == ONLY_SURVEY:
        return
    if has_look:
        take_look(
            plan.rows,
            plan.n_assignments,
            vectors,
            room.projected.discarded,
            plan.grading,
            lists,
            room.workspace,
            seen,
            difficulties,
        )
    for query in range(n_queries):
        grade = 0
        while grade < len(edges) and not difficulties[query] < edges[grade]:
            grade += 1
        room.pending.n_probes[query] = plan.n_probes[grade]
        room.pending.n_candidates[query] = plan.n_candidates[grade]
        room.most_doubts[query] = plan.alarming_doubts[lists.ids[query, 0] if has_look else 0]


@inline
def _admit(plan: Plan, room: Room, n_queries: int) -> None:
    """Set the ``current`` efforts: the pending ones, as far as the workspace holds them."""
    n_free = len(room.workspace.probes)
    for query in range(n_queries):
        n_probes = max(room.pending.n_probes[query], 0)
        n_candidates = room.pending.n_candidates[query]
        n_groups = plan.router.group_counts[min(n_probes, len(plan.router.group_counts) - 1)]
        load = max(n_probes, n_groups, n_candidates * plan.n_assignments)
        is_admitted = n_probes > 0 and load <= n_free
        n_free -= load * is_admitted
        goes_further = n_probes > room.progress.lists.ids.shape[1]
        room.owners[query] = query if is_admitted else -1
        room.n_routed[query] = n_probes * (is_admitted and goes_further)
        room.current.n_probes[query] = n_probes * is_admitted
        room.current.n_candidates[query] = n_candidates * is_admitted


@shared
def _find_candidates(plan: Plan, room: Room, n_queries: int) -> None:
    """Fill ``room.candidates`` for the queries of the next round."""
    _admit(plan, room, n_queries)
    vectors = room.vectors_view[:n_queries]
    n_probes = room.current.n_probes[:n_queries]
    n_candidates = room.current.n_candidates[:n_queries]
    workspace = room.workspace
    route(plan.router, vectors, room.n_routed[:n_queries], workspace)
    scan_rows(
        plan.rows, plan.n_assignments, vectors, room.progress, n_probes, n_candidates, workspace
    )
    list_candidates(
        workspace.shortlists,
        plan.n_assignments,
        plan.fingerprints,
        plan.n_duplicates,
        room.projected,
        room.query_rows_view[:n_queries],
        room.candidates,
    )


@inline
def _measure(
    rows: NDArray[Any], first_id: int, queries: NDArray[Any], metric: int, room: Room, count: int
) -> None:
    """Fill ``room.measuring.distances`` for those of so many candidates that lie in a segment."""
    scratch = room.measuring
    for place in range(count):
        position = room.candidates.ids[place] - first_id
        scratch.positions[place] = position if 0 <= position < len(rows) else -1

    owners = scratch.owners_view[:count]
    positions = scratch.positions_view[:count]
    out = scratch.in_segment
    measure(rows, queries, metric, owners, positions, scratch.work, scratch.query_bytes, out)
    for place in range(count):
        if positions[place] >= 0:
            scratch.distances[place] = out[place]


@shared
def _answer(
    plan: Plan, room: Room, distances: NDArray[np.float64], ids: NDArray[np.int64]
) -> tuple[int, int]:
    """Write the answers of this round, and raise the effort of those that are in doubt."""
    n_queries = len(ids)
    candidates = room.candidates
    keep_nearest(
        candidates.ids,
        candidates.bounds,
        room.measuring.distances,
        room.owners_view[:n_queries],
        room.measuring.places,
        distances,
        ids,
    )
    for query in range(n_queries):
        start = candidates.bounds[query]
        stop = candidates.bounds[query + 1]
        if stop - start > MOST_COUNTED:
            measured = room.measuring.distances[start:stop]
            keep_nearest_of_many(candidates.ids[start:stop], measured, query, distances, ids)

    doubts = room.ratings
    discarded = room.projected.discarded
    rate_doubts(distances, plan.metric, plan.unit, candidates.worst_scores, discarded, doubts)

    n_probes, n_candidates = room.pending
    n_pending = 0
    n_left = 0
    for query in range(n_queries):
        if room.owners[query] >= 0 and doubts[query] > room.most_doubts[query]:
            room.most_doubts[query] = plan.usual_doubt
            n_candidates[query] *= CANDIDATE_GROWTH
            n_probes[query] = min(PROBE_GROWTH * n_probes[query], len(plan.rows.sizes))
            if n_candidates[query] > plan.most_candidates:
                n_probes[query] = LEFT
        elif room.owners[query] >= 0:
            n_probes[query] = ANSWERED
        n_pending += n_probes[query] > 0
        n_left += n_probes[query] == LEFT
    return n_pending, n_left


@kernel
def search_round(
    plan: Plan,
    segments: tuple[NDArray[Any], NDArray[Any]],
    room: Room,
    queries: NDArray[Any],
    start: int,
    distances: NDArray[np.float64],
    ids: NDArray[np.int64],
) -> tuple[int, int]:
    """Answer queries, of which there are as many as ``distances`` and ``ids`` have rows.

    ``segments`` are those of the row store, whose second may be empty or of a wider dtype.
    A table that is to be projected must hold just these
    queries. Returns how many are pending, or ``NOT_FINITE``; and how many are ``LEFT``.
    """
    n_queries = len(ids)
    if start == FROM_QUERIES and not _is_finite(queries):
        return index(NOT_FINITE), n_queries
    if start in (FROM_QUERIES, ONLY_SURVEY):
        project(
            queries,
            plan.projected_as,
            plan.origin,
            plan.unit,
            plan.axes,
            plan.n_passes,
            room.scratch,
            room.projected,
        )
    if start != FROM_ROUND:
        _grade(plan, room, n_queries, start)
    if start == ONLY_SURVEY:
        return index(0), index(0)
    _find_candidates(plan, room, n_queries)
    n_candidates = room.candidates.bounds[n_queries]
    first, second = segments
    _measure(first, index(0), queries, plan.metric, room, n_candidates)
    if len(second):
        _measure(second, len(first), queries, plan.metric, room, n_candidates)
    return _answer(plan, room, distances, ids)
