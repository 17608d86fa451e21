"""The candidates of filtered queries, each of which probes until further lists add little.

No calibration knows where a filter leaves its rows. So a query goes in rounds, and each multiplies
the lists that it has scanned. Only the first follows from the schedule, by an unfiltered look::

    rank lists ─► drop those that it has seen, or that hold no allowed row ─► scan the best
      ▲                                                                            │
      └────────────────── the round was not quiet ◄────────────────────────────────┘

A round is *quiet* if it has hardly changed the query's best few rows, which are its *watched* ones.
That says little if its lists held few allowed rows, as those at the edge of a filter's region do.
So a quiet round must also have struck out few rows that were as near as the watched ones.

A query needs no such proof if its look shows a wide filter that has spared its neighbourhood.

Layout
------
``Rounds`` holds what each query has done so far. Its best rows stay in ``Rounds.best`` from round
to round, while lists are ranked in the shortlists of the workspace.

Overflow
--------
No arithmetic of its own; the bounds are those of the kernels that it calls.

Source
------
Our own.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._kernels.codes import Tiles
from ...._kernels.probes import LIST_SHIFT, append_probes
from ...._kernels.projection import Projected
from ...._kernels.selection import INFINITY, Shortlists, bisect, clear, order_best, resume, settle
from ...._kernels.sieve import Sieve, Tally, has_allowed_row, passes, scan_best_allowed
from ...._kernels.simd.jit import index, inline, kernel
from ...._kernels.simd.lanes import splat, store
from .filtered import Scanned, clear_best, list_allowed, scan_probes
from .steps import Candidates, Grading, Progress, Router, Workspace, route, take_look

# Whether a list holds a row that a condition allows. As a mask, only the first hides the list.
HOLDS_NONE, HOLDS_ROWS, UNKNOWN = range(3)

_RANKING_GROWTH = 4  # if too few of the ranked lists prove to hold allowed rows
_FEWEST_FIRST = 2  # lists
_SHORTAGE_EXPONENT = 0.25  # a query that has lost its neighbourhood is harder than it looks
# Under a wide filter that has left the query its neighbourhood, the schedule still holds.
_LEAST_TRUSTED_SHARE = 0.5
_MOST_TRUSTED_SHORTAGE = 1.25
_TRUSTED_EXPONENT = -0.35  # of the allowed share, as a factor on the probes of its only round
_SPARE_RANKED = 2
_ROUNDS_PER_CALL = 6  # so that Ctrl-C need not wait long


class Rule(NamedTuple):
    """How far the queries of one search go."""

    first_share: float  # lists in the first round, for each probe of an unfiltered search
    growth: int  # of the lists scanned, from one round to the next
    allowed_share: float  # of all rows
    n_candidates: int
    n_watched: int
    # Of a quiet round.
    most_new: int
    most_struck: int


class Grader(NamedTuple):
    """What tells the probes that a query would get with no filter."""

    router: Router
    grading: Grading
    edges: NDArray[np.float64]
    n_probes: NDArray[np.int64]  # for each grade


class Rounds(NamedTuple):
    """The state of each query. The kernel clears it, so it can be used again."""

    look: Progress  # with no columns if the schedule has no look
    difficulties: NDArray[np.float64]
    n_wanted: NDArray[np.int64]  # lists for its next round, or 0 once it is done
    n_scanned: NDArray[np.int64]
    n_ranked: NDArray[np.int64]  # lists among which those are sought
    n_routed: NDArray[np.int64]  # the same, or 0 if it sits this round out
    n_earlier: NDArray[np.int64]
    is_trusted: NDArray[np.int64]  # whether one round will do, if it fills the shortlist
    uses_look: NDArray[np.int64]  # whether the lists that its look has ranked still suffice
    earlier: NDArray[np.int32]  # (queries, candidates): its best ids after the last round
    has_seen: NDArray[np.uint8]  # (queries, lists)
    contents: NDArray[np.uint8]  # (conditions, lists): a cache, which changes no answer
    open_lists: Sieve  # whose masks are the contents, with a row for each query's condition
    struck: Tally  # in the present round
    best: Shortlists


@inline
def _want(rounds: Rounds, query: int, n_wanted: int, n_lists: int) -> None:
    rounds.n_wanted[query] = n_wanted
    n_needed = rounds.n_scanned[query] + n_wanted
    n_of_look = rounds.look.lists.ids.shape[1]
    rounds.uses_look[query] &= n_needed <= n_of_look
    n_ranked = n_of_look if rounds.uses_look[query] else n_needed + _SPARE_RANKED
    rounds.n_ranked[query] = min(n_ranked, n_lists)


@inline
def _admit(rounds: Rounds, n_queries: int, n_groups: int, n_free: int) -> bool:
    """Set ``n_routed``, as far as the workspace holds the queries. Returns whether any is left."""
    is_any_left = False
    for query in range(n_queries):
        load = max(rounds.n_ranked[query], n_groups)
        is_admitted = rounds.n_wanted[query] > 0 and load <= n_free
        n_free -= load * is_admitted
        rounds.n_routed[query] = rounds.n_ranked[query] * is_admitted
        is_any_left |= is_admitted
    return is_any_left


@inline
def _rank_lists(
    centroids: Tiles, vectors: NDArray[np.float32], rounds: Rounds, workspace: Workspace
) -> None:
    """Leave each admitted query's best lists in its shortlist, but for those known to be empty.

    It scans every group of centroids, as the nearest groups may hold no allowed row.
    """
    lists = workspace.shortlists
    for query in range(len(vectors)):
        lists.keeps[query] = rounds.n_routed[query]
    clear(lists, len(vectors), index(1))

    for query in range(len(vectors)):
        if rounds.n_routed[query] and rounds.uses_look[query]:
            resume(lists, query, rounds.look.lists)

    n_probes = index(0)
    for group in range(len(centroids.sizes)):
        for query in range(len(vectors)):
            if rounds.n_routed[query] and not rounds.uses_look[query]:
                workspace.probes[n_probes] = (group << LIST_SHIFT) | query
                n_probes += 1
    probes = workspace.probes[:n_probes]
    block = workspace.block
    scan_best_allowed(
        centroids, vectors, probes, index(1), block, lists, rounds.open_lists, rounds.struck
    )


@inline
def _choose_lists(rows: Tiles, sieve: Sieve, rounds: Rounds, query: int, lists: Shortlists) -> int:
    """Cut a query's ranked lists to those of its next round, and return how many those are.

    If too few are left, it gets none, and ranks more lists for its next try.
    """
    start, stop = settle(lists, query, index(1))
    contents = rounds.contents[rounds.open_lists.mask_rows[query]]
    end = start
    for place in range(start, stop):
        list_id = lists.ids[place]
        if contents[list_id] == UNKNOWN:
            holds_rows = has_allowed_row(rows, index(list_id), sieve, query)
            contents[list_id] = HOLDS_ROWS if holds_rows else HOLDS_NONE
        lists.ids[end] = list_id
        lists.scores[end] = lists.scores[place]
        end += contents[list_id] == HOLDS_ROWS and not rounds.has_seen[query, list_id]

    n_wanted = rounds.n_wanted[query]
    n_ranked = rounds.n_ranked[query]
    if end - start < n_wanted:
        if rounds.uses_look[query] or stop - start == n_ranked < len(rows.sizes):
            rounds.n_ranked[query] = min(_RANKING_GROWTH * n_ranked, len(rows.sizes))
            rounds.n_routed[query] = 0
            rounds.uses_look[query] = False
            return 0
        rounds.n_wanted[query] = 0  # these are its last lists
    lists.counts[query] = end - start
    lists.keeps[query] = n_wanted
    start, stop = settle(lists, query, index(1))
    for place in range(start, stop):
        rounds.has_seen[query, lists.ids[place]] = 1
    return stop - start


@inline
def _count_new(rounds: Rounds, query: int, n_watched: int, n_assignments: int) -> int:
    """How many of a query's best rows the last round has brought. It notes all for the next."""
    best = rounds.best
    start, stop = settle(best, query, n_assignments)
    store(best.scores, stop, splat(np.int32(INFINITY)))  # as padding
    limit, _ = bisect(best.scores, start, stop, n_watched, index(0))

    rounds.struck.limits[query] = limit

    earlier = rounds.earlier[query]
    n_new = max(n_watched - (stop - start), 0)  # an empty place is yet to be filled
    for place in range(start, stop):
        if best.scores[place] < limit:
            is_new = True
            for other in range(rounds.n_earlier[query]):
                is_new &= earlier[other] != best.ids[place]
            n_new += is_new

    for place in range(start, stop):
        earlier[place - start] = best.ids[place]
    rounds.n_earlier[query] = stop - start
    return n_new


@inline
def _clear_rounds(rounds: Rounds, n_queries: int) -> None:
    n_lists = rounds.has_seen.shape[1]
    for query in range(n_queries):
        rounds.n_scanned[query] = 0
        rounds.n_earlier[query] = 0
        rounds.uses_look[query] = True
        rounds.struck.limits[query] = 0
        for list_id in range(n_lists):
            rounds.has_seen[query, list_id] = 0
    for condition in range(len(rounds.contents)):
        for list_id in range(n_lists):
            rounds.contents[condition, list_id] = UNKNOWN


@inline
def _shortage(seen: NDArray[np.int32], sieve: Sieve, query: int, allowed_share: float) -> float:
    """How many times rarer allowed rows are among those of a query's look than among all."""
    n_expected = 1.0  # with one more on either side, as both may be zero
    n_allowed = 1
    for position in seen:
        if position >= 0:
            n_expected += allowed_share
            n_allowed += passes(sieve, query, index(position))
    return n_expected / n_allowed


@inline
def _plan_first_round(
    scanned: Scanned,
    grader: Grader,
    queries: Projected,
    vectors: NDArray[np.float32],
    sieve: Sieve,
    rule: Rule,
    rounds: Rounds,
    workspace: Workspace,
) -> None:
    lists, seen, _ = rounds.look
    if lists.ids.shape[1]:
        for query in range(len(vectors)):
            rounds.n_routed[query] = lists.ids.shape[1]
        route(grader.router, vectors, rounds.n_routed, workspace)
        order_best(workspace.shortlists, index(1), lists)
        take_look(
            scanned.rows,
            scanned.n_assignments,
            vectors,
            queries.discarded,
            grader.grading,
            lists,
            workspace,
            seen,
            rounds.difficulties,
        )

    for query in range(len(vectors)):
        grade = 0
        while grade < len(grader.edges) and not rounds.difficulties[query] < grader.edges[grade]:
            grade += 1
        shortage = _shortage(seen.ids[query], sieve, query, rule.allowed_share)
        is_wide = rule.allowed_share >= _LEAST_TRUSTED_SHARE
        is_trusted = is_wide and seen.ids.shape[1] > 0 and shortage <= _MOST_TRUSTED_SHORTAGE
        rounds.is_trusted[query] = is_trusted
        factor = rule.allowed_share**_TRUSTED_EXPONENT if is_trusted else rule.first_share
        n_probes = factor * grader.n_probes[grade] * shortage**_SHORTAGE_EXPONENT
        n_first = max(index(n_probes) + 1, _FEWEST_FIRST)
        _want(rounds, query, min(n_first, len(scanned.rows.sizes)), len(scanned.rows.sizes))


@kernel
def scan_in_rounds(
    scanned: Scanned,
    grader: Grader,
    queries: Projected,
    vectors: NDArray[np.float32],
    sieve: Sieve,
    rule: Rule,
    rounds: Rounds,
    workspace: Workspace,
    is_first_call: bool,
    out: Candidates,
) -> bool:
    """Run a few rounds, and return whether all queries are done. Then ``out`` is filled.

    ``vectors`` is a read-only view of those of the queries. The workspace must suit the look,
    and keep and have probes for at least all lists.
    """
    rows = scanned.rows
    n_assignments = scanned.n_assignments
    n_queries = len(vectors)
    lists = workspace.shortlists
    if is_first_call:
        clear_best(rounds.best, n_queries, rule.n_candidates, n_assignments)
        _clear_rounds(rounds, n_queries)
        _plan_first_round(scanned, grader, queries, vectors, sieve, rule, rounds, workspace)

    for _ in range(_ROUNDS_PER_CALL):
        if not _admit(rounds, n_queries, len(scanned.centroids.sizes), len(workspace.probes)):
            list_allowed(scanned, rounds.best, queries, sieve, out)
            return True
        _rank_lists(scanned.centroids, vectors, rounds, workspace)

        n_probes = index(0)
        for query in range(n_queries):
            if rounds.n_routed[query]:
                n_chosen = _choose_lists(rows, sieve, rounds, query, lists)
                chosen = lists.ids[lists.starts[query] : lists.starts[query] + n_chosen]
                n_probes = append_probes(workspace.probes, n_probes, query, chosen, chosen[:0])
                rounds.n_scanned[query] += n_chosen
                rounds.struck.counts[query] = 0
        scan_probes(
            rows, n_assignments, vectors, n_probes, sieve, workspace, rounds.best, rounds.struck
        )

        for query in range(n_queries):
            if rounds.n_routed[query] and rounds.n_wanted[query]:
                rounds.n_wanted[query] = 0
                n_new = _count_new(rounds, query, rule.n_watched, n_assignments)
                is_quiet = (
                    n_new <= rule.most_new and rounds.struck.counts[query] <= rule.most_struck
                )
                is_full = rounds.n_earlier[query] == rule.n_candidates
                if not (is_quiet or (rounds.is_trusted[query] and is_full)):
                    n_more = rounds.n_scanned[query] * (rule.growth - 1)
                    _want(rounds, query, n_more, len(rows.sizes))
    return False
