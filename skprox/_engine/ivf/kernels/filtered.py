"""The steps of a filtered search, from the lists that it probes to its candidates.

``rounds`` chooses those lists in an index. A narrow label has lists of its own, and scans them all.

Layout
------
Candidates are laid out as ``_kernels.answers`` says, each query's in the order of its shortlist.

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
from ...._kernels.probes import LIST_SHIFT, sort_probes
from ...._kernels.projection import Projected
from ...._kernels.selection import INFINITY, Shortlists, bisect, clear, settle
from ...._kernels.sieve import Sieve, Tally, passes, scan_best_allowed
from ...._kernels.simd.jit import index, inline, kernel, shared
from ...._kernels.simd.lanes import splat, store
from .steps import Candidates, Workspace


class Scanned(NamedTuple):
    """What is searched: the lists of an index, or those of some labels."""

    centroids: Tiles  # of the index, with a list for each group
    rows: Tiles
    n_assignments: int
    fingerprints: NDArray[np.uint64]
    n_duplicates: int


@shared
def scan_probes(
    rows: Tiles,
    n_assignments: int,
    vectors: NDArray[np.float32],
    n_probes: int,
    sieve: Sieve,
    workspace: Workspace,
    best: Shortlists,
    tally: Tally,
) -> None:
    probes = workspace.probes[:n_probes]
    sort_probes(probes, len(rows.sizes), workspace.spare_probes, workspace.buckets)
    scan_best_allowed(rows, vectors, probes, n_assignments, workspace.block, best, sieve, tally)


@inline
def clear_best(best: Shortlists, n_queries: int, n_candidates: int, n_assignments: int) -> None:
    for query in range(n_queries):
        best.keeps[query] = n_candidates
    clear(best, n_queries, n_assignments)


@shared
def list_allowed(
    scanned: Scanned, best: Shortlists, queries: Projected, sieve: Sieve, out: Candidates
) -> None:
    """List each query's best rows in the order of its shortlist, and then its allowed copies."""
    start = 0
    for query in range(len(queries.vectors)):
        out.bounds[query] = start
        first, last = settle(best, query, scanned.n_assignments)
        n_best = last - first
        ids = out.ids[start:]
        for place in range(n_best):
            ids[place] = best.ids[first + place]

        keys = scanned.fingerprints
        n_listed = append_duplicates(keys, queries, query, scanned.n_duplicates, ids, n_best)
        count = min(n_best, n_listed)
        for place in range(n_best, n_listed):
            ids[count] = ids[place]
            count += passes(sieve, query, index(ids[place]))
        for place in range(start, start + count):
            out.owners[place] = query
        start += count
    out.bounds[len(queries.vectors)] = start


@kernel
def scan_own_lists(
    scanned: Scanned,
    queries: Projected,
    vectors: NDArray[np.float32],
    sieve: Sieve,
    n_candidates: int,
    runs: NDArray[np.int64],
    workspace: Workspace,
    tally: Tally,
    out: Candidates,
) -> None:
    """Fill ``out`` from the lists ``runs[0, query]`` up to ``runs[1, query]`` of each query.

    The workspace must keep the candidates, and hold those probes.
    """
    best = workspace.shortlists
    clear_best(best, len(vectors), n_candidates, scanned.n_assignments)
    n_probes = index(0)
    for query in range(len(vectors)):
        for list_id in range(runs[0, query], runs[1, query]):
            workspace.probes[n_probes] = (list_id << LIST_SHIFT) | query
            n_probes += 1
    scan_probes(
        scanned.rows, scanned.n_assignments, vectors, n_probes, sieve, workspace, best, tally
    )
    list_allowed(scanned, best, queries, sieve, out)


@kernel
def count_late(
    best: Shortlists,
    bounds: NDArray[np.int64],
    measured: NDArray[np.float64],
    answers: NDArray[np.float64],
    n_early: int,
    out: NDArray[np.int64],
) -> None:
    """How many rows of each answer were not among its ``n_early`` best-scored candidates.

    ``measured`` holds the distances of the candidates, and ``answers`` the ascending ones of the
    answers. The count is 0 for a query whose scan has dropped no row.
    """
    for query in range(len(out)):
        start = best.starts[query]
        distances = measured[bounds[query] : bounds[query + 1]]
        count = min(best.counts[query], len(distances))
        out[query] = 0
        if count < best.keeps[query]:
            continue

        store(best.scores, start + count, splat(np.int32(INFINITY)))  # as padding
        limit, n_below = bisect(best.scores, start, start + count, n_early, index(0))
        if n_below > n_early:  # scores tie, and so tell nothing
            limit -= 1
        furthest = answers[query, answers.shape[1] - 1]
        n_furthest = 0
        n_late_furthest = 0
        for place in range(count):
            is_late = best.scores[start + place] >= limit
            out[query] += is_late and distances[place] < furthest
            n_furthest += distances[place] == furthest
            n_late_furthest += is_late and distances[place] == furthest
        if n_furthest == 1:  # any of several that tie will do, as among duplicates
            out[query] += n_late_furthest
