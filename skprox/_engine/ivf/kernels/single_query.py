"""The whole pipeline for one query, in one compiled call: project, route, scan and rerank.

For a single query, Python would spend more time between the kernels than they take. So this
calls the very kernels of a batch, in the same order, and gives the same answer. Routing is
itself a scan, so one loop goes through up to three *levels*: the groups of centroids, the
centroids and the rows. The best ids of a level are the lists to probe in the next.

Layout
------
Kernels allocate nothing. A ``Plan`` holds the index and all scratch, for one thread. A field
that ends in ``_view`` is a read-only view of the field before it: Numba takes read-only arrays
for another type, and the batch has compiled the kernels for that one.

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

from ...._kernels.codes import Tiles
from ...._kernels.distances import measure
from ...._kernels.projection import Projected, Scratch, project
from ...._kernels.scan import pack_probes, scan_best
from ...._kernels.scores import QueryBlock
from ...._kernels.selection import INFINITY, Shortlists, add_duplicates, extract_best, keep_nearest
from ...._kernels.simd.jit import kernel


class ProjectStep(NamedTuple):
    """The arguments of ``project``."""

    metric: int
    origin: NDArray[np.float64]
    unit: float
    axes: NDArray[np.int32]
    n_passes: int
    scratch: Scratch
    projected: Projected
    vectors_view: NDArray[np.float32]


class Level(NamedTuple):
    """Inverted lists to scan, and how many of their ids to keep."""

    tiles: Tiles
    n_kept: int
    n_assignments: int
    shortlists: Shortlists


class ScanStep(NamedTuple):
    levels: tuple[Level, ...]  # groups of centroids, centroids, rows
    first_level: int  # 1 if the centroids are not grouped
    block: QueryBlock
    seen_ids: NDArray[np.int32]  # scratch for ``extract_best``
    probes: NDArray[np.int64]  # (width,): packed
    best: NDArray[np.int32]  # (1, width): the ids that one level hands to the next
    best_view: NDArray[np.int32]


class RerankStep(NamedTuple):
    fingerprints: NDArray[np.uint64]
    n_duplicates: int
    segments: tuple[NDArray[Any], ...]  # of the row store
    owners: NDArray[np.int64]  # (width,): zeros, as every pair is of the one query
    work: NDArray[np.float64]
    query_bytes: NDArray[np.uint8]
    positions: NDArray[np.int32]  # (width,): of the candidates in one segment, or -1
    positions_view: NDArray[np.int32]
    segment_distances: NDArray[np.float64]  # (width,)
    distances: NDArray[np.float64]  # (1, width)


class Plan(NamedTuple):
    """An index at one setting of its search parameters, and room to work."""

    project: ProjectStep
    scan: ScanStep
    rerank: RerankStep


@kernel
def search_one(
    plan: Plan, query: NDArray[Any], distances: NDArray[np.float64], ids: NDArray[np.int64]
) -> None:
    """Fill the one row of ``distances`` and ``ids`` with the nearest rows of the one query."""
    step = plan.project
    metric = step.metric
    projected = step.projected
    project(
        query, metric, step.origin, step.unit, step.axes, step.n_passes, step.scratch, projected
    )

    # Route, and scan. The first level has only the list 0.
    scan = plan.scan
    best = scan.best
    probes = scan.probes
    probes[0] = 0
    n_probes = 1
    for number in range(scan.first_level, len(scan.levels)):
        if number > scan.first_level:
            n_probes = pack_probes(scan.best_view, probes)
            # A batch sorts its probes, which settles ties. These are nearly in order already.
            for at in range(1, n_probes):
                while at and probes[at] < probes[at - 1]:
                    probes[at], probes[at - 1] = probes[at - 1], probes[at]
                    at -= 1
        level = scan.levels[number]
        shortlists = level.shortlists
        shortlists.counts[0] = 0
        shortlists.limits[0] = INFINITY
        n_entries = level.n_kept * level.n_assignments
        scan_best(
            level.tiles, step.vectors_view, probes[:n_probes], n_entries, scan.block, shortlists
        )
        extract_best(shortlists, level.n_kept, level.n_assignments, scan.seen_ids, best)

    rerank = plan.rerank
    add_duplicates(rerank.fingerprints, projected, rerank.n_duplicates, best)
    positions = rerank.positions
    first_id = 0
    for rows in rerank.segments:
        for column in range(len(positions)):
            position = best[0, column] - first_id
            positions[column] = position if 0 <= position < len(rows) else -1
        measure(
            rows,
            query,
            metric,
            rerank.owners,
            rerank.positions_view,
            rerank.work,
            rerank.query_bytes,
            rerank.segment_distances,
        )
        for column in range(len(positions)):
            # The first segment writes every column, so that those without a candidate get inf.
            if first_id == 0 or positions[column] >= 0:
                rerank.distances[0, column] = rerank.segment_distances[column]
        first_id += len(rows)
    keep_nearest(best, rerank.distances, rerank.owners[:1], distances, ids)
