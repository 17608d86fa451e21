"""The steps from projected queries to their candidates, each for any number of queries.

    route ─► take_look ─► (the schedule gives each query its effort) ─► route ─► scan_rows

``search`` calls them from Python, and ``fused`` from a kernel, so both give the same answer.

Routing is itself a scan. The best groups of centroids are the lists in which centroids are scanned,
and the best centroids are the lists in which rows are scanned.

Layout
------
A step finds its scratch in a ``Workspace``, whose size its docstring states, and leaves its best
ids in the shortlists there.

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

from ...._kernels.answers import append_duplicates
from ...._kernels.codes import Tiles
from ...._kernels.probes import append_probes, sort_probes
from ...._kernels.projection import Projected
from ...._kernels.scan import scan_best
from ...._kernels.scores import QueryBlock
from ...._kernels.selection import (
    Ranking,
    Shortlists,
    clear,
    order_best,
    resume,
    settle,
    worst_score,
)
from ...._kernels.simd.jit import index, inline, kernel, shared
from .difficulty import rate_difficulties


class Workspace(NamedTuple):
    """Scratch for the scans of some queries, on one thread."""

    shortlists: Shortlists
    block: QueryBlock
    probes: NDArray[np.int64]  # of all queries, packed
    spare_probes: NDArray[np.int64]  # with the next, for sorting those
    buckets: NDArray[np.int64]


class Router(NamedTuple):
    """A ``CentroidQuantizer``."""

    groups: Tiles  # their centroids, in one list; unused if the centroids lie in one list too
    centroids: Tiles  # with a list for each group
    group_counts: NDArray[np.int64]  # to scan, for each number of probes


class Grading(NamedTuple):
    """The fields of a ``Look``. Its ``n_routed`` and ``n_kept`` are the widths of its tables."""

    n_probes: int
    rank: int
    usual_remoteness: float
    remoteness_weight: float
    by_product: bool


class Progress(NamedTuple):
    """What is known of some queries when their main scan begins. Tables may have no columns."""

    lists: Ranking  # the nearest few
    seen: Ranking  # the best rows in the first of those lists
    n_scanned: int  # of those lists


class Candidates(NamedTuple):
    """The rows to measure, as ``_kernels.answers`` lays them out."""

    ids: NDArray[np.int32]
    owners: NDArray[np.int64]  # for each of those, its query's position in the whole batch
    bounds: NDArray[np.int64]
    worst_scores: NDArray[np.float32]  # for each query; NaN if its scan has dropped no row


@shared
def _scan(
    tiles: Tiles,
    vectors: NDArray[np.float32],
    n_probes: int,
    n_assignments: int,
    workspace: Workspace,
) -> None:
    """Scan the first so many probes of the workspace."""
    probes = workspace.probes[:n_probes]
    if len(tiles.sizes) > 1 and n_probes > 1:
        sort_probes(probes, len(tiles.sizes), workspace.spare_probes, workspace.buckets)
    scan_best(tiles, vectors, probes, n_assignments, workspace.block, workspace.shortlists)


@inline
def _clear(shortlists: Shortlists, keeps: NDArray[np.int64], n_assignments: int) -> None:
    for query in range(len(keeps)):
        shortlists.keeps[query] = keeps[query]
    clear(shortlists, len(keeps), n_assignments)


@kernel
def route(
    router: Router, vectors: NDArray[np.float32], n_lists: NDArray[np.int64], workspace: Workspace
) -> None:
    """Leave each query's best ``n_lists[query]`` lists in its shortlist. At 0, it sits out.

    The workspace must keep those, or the groups for those, and have a probe for each group.
    """
    shortlists = workspace.shortlists
    probes = workspace.probes
    once = index(1)
    n_probes = index(0)
    for query in range(len(vectors)):
        if n_lists[query]:
            probes[n_probes] = query  # in the only list, whose id is 0
            n_probes += 1

    if len(router.centroids.sizes) > 1:
        most_lists = len(router.group_counts) - 1
        for query in range(len(vectors)):
            n_groups = router.group_counts[min(n_lists[query], most_lists)]
            shortlists.keeps[query] = n_groups if n_lists[query] else 0
        clear(shortlists, len(vectors), once)
        _scan(router.groups, vectors, n_probes, once, workspace)
        n_probes = 0
        for query in range(len(vectors)):
            start, stop = settle(shortlists, query, once)
            groups = shortlists.ids[start:stop]
            n_probes = append_probes(probes, n_probes, query, groups, groups[:0])

    _clear(shortlists, n_lists, once)
    _scan(router.centroids, vectors, n_probes, once, workspace)


@kernel
def take_look(
    rows: Tiles,
    n_assignments: int,
    vectors: NDArray[np.float32],
    discarded: NDArray[np.float32],
    grading: Grading,
    lists: Ranking,
    workspace: Workspace,
    seen: Ranking,
    difficulties: NDArray[np.float64],
) -> None:
    """Scan the first of each query's ``lists``, and fill ``seen`` and ``difficulties``.

    The workspace must keep a row of ``seen`` for each query and assignment, and hold those probes.
    """
    shortlists = workspace.shortlists
    n_repeats = min(n_assignments, grading.n_probes)
    n_probes = index(0)
    for query in range(len(vectors)):
        first_lists = lists.ids[query][: grading.n_probes]
        n_probes = append_probes(workspace.probes, n_probes, query, first_lists, first_lists[:0])
        shortlists.keeps[query] = seen.ids.shape[1]
    clear(shortlists, len(vectors), n_repeats)
    _scan(rows, vectors, n_probes, n_repeats, workspace)
    order_best(shortlists, n_repeats, seen)
    rate_difficulties(
        lists.scores,
        seen.scores,
        grading.rank,
        grading.usual_remoteness,
        grading.remoteness_weight,
        grading.by_product,
        discarded,
        difficulties,
    )


@inline
def _resumes(progress: Progress, n_candidates: int) -> bool:
    """Whether a query goes on from its first look, as most can, and so skips the lists of that."""
    return 0 < n_candidates <= progress.seen.ids.shape[1]


@kernel
def scan_rows(
    rows: Tiles,
    n_assignments: int,
    vectors: NDArray[np.float32],
    progress: Progress,
    n_lists: NDArray[np.int64],
    n_candidates: NDArray[np.int64],
    workspace: Workspace,
) -> None:
    """Leave the best rows of each query's ``n_lists[query]`` lists in its shortlist.

    A query that needs more lists than ``progress`` has must have just been routed. The workspace
    must keep the candidates once for each assignment, and hold all probes.
    """
    shortlists = workspace.shortlists
    n_probes = index(0)
    for query in range(len(vectors)):
        known = progress.lists.ids[query]
        lists = known[: n_lists[query]]
        if n_lists[query] > len(known):
            start, stop = settle(shortlists, query, index(1))
            lists = shortlists.ids[start:stop]
        n_skipped = progress.n_scanned if _resumes(progress, n_candidates[query]) else 0
        n_probes = append_probes(workspace.probes, n_probes, query, lists, known[:n_skipped])

    _clear(shortlists, n_candidates, n_assignments)
    for query in range(len(vectors)):
        if _resumes(progress, n_candidates[query]):
            resume(shortlists, query, progress.seen)
    _scan(rows, vectors, n_probes, n_assignments, workspace)


@kernel
def list_candidates(
    shortlists: Shortlists,
    n_assignments: int,
    fingerprints: NDArray[np.uint64],
    n_duplicates: int,
    queries: Projected,
    owners: NDArray[np.int64],
    out: Candidates,
) -> None:
    """After ``scan_rows``, list each query's best rows and up to ``n_duplicates`` of its copies."""
    start = 0
    for query in range(len(owners)):
        out.bounds[query] = start
        if not shortlists.keeps[query]:  # it sits out
            continue
        first, last = settle(shortlists, query, n_assignments)
        best = shortlists.ids[first:last]
        has_dropped_rows = len(best) == shortlists.keeps[query]
        out.worst_scores[query] = worst_score(shortlists, query) if has_dropped_rows else np.nan
        ids = out.ids[start:]
        for place in range(len(best)):
            ids[place] = best[place]
        count = append_duplicates(fingerprints, queries, query, n_duplicates, ids, len(best))
        for place in range(start, start + count):
            out.owners[place] = owners[query]
        start += count
    out.bounds[len(owners)] = start
