"""The whole pipeline for one query, in one compiled call: project, grade, route, scan and rerank.

For a single query, Python would spend more time between the kernels than they take. So this
calls the very kernels of a batch, in the same order, and gives the same answer. Routing is
itself a scan, so one function serves three *levels*: the groups of centroids, the centroids and
the rows. The best ids of a level are the lists to probe in the next.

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
from ...._kernels.selection import (
    INFINITY,
    Shortlists,
    add_duplicates,
    extract_best,
    keep_nearest,
    order_best,
    resume,
    worst_scores,
)
from ...._kernels.simd.jit import index, inline, kernel, shared
from .difficulty import rate_difficulties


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
    """Inverted lists to scan, and room for the ids that they hand to the next level."""

    tiles: Tiles
    best: NDArray[np.int32]  # (1, width)
    best_view: NDArray[np.int32]


class ScanStep(NamedTuple):
    groups: Level
    centroids: Level
    rows: Level
    n_assignments: int
    group_counts: NDArray[np.int64]  # for each number of probes; empty if there are no groups
    only_list_view: NDArray[np.int32]  # (1, 1): the list 0, where routing begins
    shortlists: Shortlists
    block: QueryBlock
    seen_ids: NDArray[np.int32]  # scratch for ``extract_best``
    probes: NDArray[np.int64]  # (width,): packed
    owner: NDArray[np.int64]  # (1,): zero
    how_many: NDArray[np.int64]  # (1,): of the probes, or of the ids to keep


class GradeStep(NamedTuple):
    """A ``Schedule``. Without edges, there is no first look."""

    edges: NDArray[np.float64]
    n_probes: NDArray[np.int64]  # for each grade; 0 if it is beyond this plan
    n_candidates: NDArray[np.int64]
    n_routed: int
    n_first_probes: int
    rank: int
    n_kept: int
    usual_remoteness: float
    remoteness_weight: float
    centroid_bits: NDArray[np.int32]  # (1, n_routed): scores as bit patterns,
    centroid_scores: NDArray[np.float32]  # and the same memory as values
    seen_bits: NDArray[np.int32]  # (1, n_kept): likewise, of the rows that the look has kept
    seen_scores: NDArray[np.float32]
    worst_bits: NDArray[np.int32]  # (1,): likewise, of the worst candidate
    worst_score: NDArray[np.float32]
    resumes: NDArray[np.bool_]  # (1,)
    difficulty: NDArray[np.float64]  # (1,)


class RerankStep(NamedTuple):
    fingerprints: NDArray[np.uint64]
    n_duplicates: int
    segments: tuple[NDArray[Any], ...]  # of the row store; one may be empty
    owners: NDArray[np.int64]  # (width,): zeros, as every pair is of the one query
    work: NDArray[np.float64]
    query_bytes: NDArray[np.uint8]
    positions: NDArray[np.int32]  # (width,): of the candidates in one segment, or -1
    positions_view: NDArray[np.int32]
    segment_distances: NDArray[np.float64]  # (width,)
    distances: NDArray[np.float64]  # (1, width)


class Plan(NamedTuple):
    """An index on one schedule, and room to work."""

    project: ProjectStep
    scan: ScanStep
    grade: GradeStep
    rerank: RerankStep


@shared
def _scan_level(
    scan: ScanStep,
    level: Level,
    vectors: NDArray[np.float32],
    lists: NDArray[np.int32],
    n_lists: int,
    n_kept: int,
    n_repeats: int,
) -> None:
    """Scan the first of these lists of a level, and leave the best ids in ``level.best``.

    It adds to what the shortlist holds. An id may be in ``n_repeats`` of the lists.
    """
    probes = scan.probes
    scan.how_many[0] = n_lists
    n_probes = pack_probes(lists, scan.owner, scan.how_many, probes)
    # A batch sorts its probes, which settles ties.
    for at in range(1, n_probes):
        while at and probes[at] < probes[at - 1]:
            probes[at], probes[at - 1] = probes[at - 1], probes[at]
            at -= 1
    shortlists = scan.shortlists
    scan.how_many[0] = n_kept
    scan_best(
        level.tiles,
        vectors,
        probes[:n_probes],
        scan.how_many,
        n_repeats,
        scan.block,
        shortlists,
    )
    extract_best(shortlists, scan.how_many, n_repeats, scan.seen_ids, level.best)


@inline
def _empty(shortlists: Shortlists) -> None:
    shortlists.counts[0] = 0
    shortlists.limits[0] = INFINITY


@inline
def _route(scan: ScanStep, vectors: NDArray[np.float32], n_probes: int) -> None:
    """Leave the query's best lists in ``scan.centroids.best``."""
    once = index(1)
    groups = scan.only_list_view
    n_groups = once
    if len(scan.group_counts):
        n_groups = scan.group_counts[n_probes]
        _empty(scan.shortlists)
        _scan_level(scan, scan.groups, vectors, groups, once, n_groups, once)
        groups = scan.groups.best_view
    _empty(scan.shortlists)
    _scan_level(scan, scan.centroids, vectors, groups, n_groups, n_probes, once)


@inline
def _grade(scan: ScanStep, step: GradeStep, projected: ProjectStep) -> int:
    """Take the first look, and return the query's grade."""
    vectors = projected.vectors_view
    _route(scan, vectors, step.n_routed)
    order_best(scan.shortlists, scan.centroids.best, step.centroid_bits)
    lists = scan.centroids.best_view
    n_repeats = min(scan.n_assignments, step.n_first_probes)
    _empty(scan.shortlists)
    _scan_level(scan, scan.rows, vectors, lists, step.n_first_probes, step.n_kept, n_repeats)
    order_best(scan.shortlists, scan.rows.best, step.seen_bits)
    discarded = projected.projected.discarded
    rate_difficulties(
        step.centroid_scores,
        step.seen_scores,
        step.rank,
        step.usual_remoteness,
        step.remoteness_weight,
        discarded,
        step.difficulty,
    )
    grade = 0
    while grade < len(step.edges) and not step.difficulty[0] < step.edges[grade]:
        grade += 1
    return grade


@shared
def _find_candidates(scan: ScanStep, grade: GradeStep, step: ProjectStep) -> tuple[int, float]:
    """Leave the candidates in ``scan.rows.best``. This is the same for all dtypes.

    Returns the first two results of ``search_one``.
    """
    vectors = step.vectors_view
    number = _grade(scan, grade, step) if len(grade.edges) else 0
    n_probes = grade.n_probes[number]
    n_candidates = grade.n_candidates[number]
    if not n_probes:
        return -1, np.nan

    nearest_list = index(scan.centroids.best[0, 0]) if len(grade.edges) else 0
    grade.resumes[0] = n_probes <= grade.n_routed and n_candidates <= grade.n_kept
    if grade.resumes[0]:
        for probe in range(grade.n_first_probes):
            scan.centroids.best[0, probe] = -1
    elif n_probes > grade.n_routed:
        _route(scan, vectors, n_probes)
    scan.how_many[0] = n_candidates
    resume(scan.shortlists, scan.how_many, grade.resumes, scan.rows.best, grade.seen_bits)
    lists = scan.centroids.best_view
    _scan_level(scan, scan.rows, vectors, lists, n_probes, n_candidates, scan.n_assignments)
    worst_scores(scan.shortlists, grade.worst_bits)
    has_dropped_rows = scan.shortlists.counts[0] == n_candidates
    worst = float(grade.worst_score[0]) if has_dropped_rows else np.nan
    return nearest_list, worst


@kernel
def search_one(
    plan: Plan, query: NDArray[Any], distances: NDArray[np.float64], ids: NDArray[np.int64]
) -> tuple[int, float, float]:
    """Fill the one row of ``distances`` and ``ids`` with the nearest rows of the one query.

    Returns the query's nearest list, or -1 if it is too hard for the room that a plan has. Then
    come the worst candidate's score, or NaN if no row was dropped, and the discarded squared norm.
    """
    step = plan.project
    metric = step.metric
    projected = step.projected
    project(
        query, metric, step.origin, step.unit, step.axes, step.n_passes, step.scratch, projected
    )
    discarded = float(projected.discarded[0])
    nearest_list, worst = _find_candidates(plan.scan, plan.grade, step)
    if nearest_list < 0:
        return nearest_list, worst, discarded

    best = plan.scan.rows.best
    rerank = plan.rerank
    add_duplicates(rerank.fingerprints, projected, rerank.n_duplicates, best)
    positions = rerank.positions
    first_id = 0
    for rows in rerank.segments:
        if not len(rows):
            continue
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
    return nearest_list, worst, discarded
