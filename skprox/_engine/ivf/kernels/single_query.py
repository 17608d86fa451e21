"""The whole pipeline for one query, in one compiled call: project, grade, route, scan and rerank.

For a single query, Python would spend more time between the kernels than they take. So this
calls the very ``steps`` of a batch, in the same order, and gives the same answer.

Layout
------
Kernels allocate nothing. A ``Plan`` holds the index and all scratch, for one thread. A field
that ends in ``_view`` is a read-only view of another: Numba takes read-only arrays for another
type, and the batch has compiled the kernels for that one.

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

from ...._kernels.answers import keep_nearest
from ...._kernels.codes import Tiles
from ...._kernels.distances import measure
from ...._kernels.projection import Projected, Scratch, project
from ...._kernels.selection import order_best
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


class GradeStep(NamedTuple):
    """A ``Schedule``. Without edges, there is no first look."""

    edges: NDArray[np.float64]
    n_probes: NDArray[np.int64]  # for each grade; 0 if it is beyond this plan
    n_candidates: NDArray[np.int64]
    most_raised: int  # candidates, of a search for an answer that is in doubt
    effort: NDArray[np.int64]  # (2,): the probes and the candidates of this search
    grading: Grading
    progress: Progress
    n_routed: NDArray[np.int64]  # (1,): the lists that the look ranks
    difficulty: NDArray[np.float64]  # (1,)


class ScanStep(NamedTuple):
    router: Router
    rows: Tiles
    n_assignments: int
    fingerprints: NDArray[np.uint64]
    n_duplicates: int
    workspace: Workspace
    owner_view: NDArray[np.int64]  # (1,): zero
    candidates: Candidates


class RerankStep(NamedTuple):
    segments: tuple[NDArray[Any], ...]  # of the row store; one may be empty
    owners_view: NDArray[np.int64]  # of the candidates
    work: NDArray[np.float64]
    query_bytes: NDArray[np.uint8]
    positions: NDArray[np.int32]  # of the candidates in one segment, or -1
    positions_view: NDArray[np.int32]
    segment_distances: NDArray[np.float64]
    distances: NDArray[np.float64]
    places: NDArray[np.int64]  # scratch for ``keep_nearest``


class Plan(NamedTuple):
    """An index on one schedule, and room to work."""

    project: ProjectStep
    grade: GradeStep
    scan: ScanStep
    rerank: RerankStep


@inline
def _is_finite(query: NDArray[Any]) -> bool:
    width = query.shape[1]
    zeros = splat(0.0)  # unless NaN or infinity spoils them
    for column in range(0, width, LANES):
        zeros += convert(load_some(query, column, width - column) * 0, np.float64)
    return total(zeros) == 0


@inline
def _grade(scan: ScanStep, step: GradeStep, projected: ProjectStep) -> int:
    """Take the first look, and return the query's grade."""
    vectors = projected.vectors_view
    lists, seen, _ = step.progress
    route(scan.router, vectors, step.n_routed, scan.workspace)
    order_best(scan.workspace.shortlists, index(1), lists)
    take_look(
        scan.rows,
        scan.n_assignments,
        vectors,
        projected.projected.discarded,
        step.grading,
        lists,
        scan.workspace,
        seen,
        step.difficulty,
    )
    grade = 0
    while grade < len(step.edges) and not step.difficulty[0] < step.edges[grade]:
        grade += 1
    return grade


@shared
def _find_candidates(
    scan: ScanStep,
    step: GradeStep,
    projected: ProjectStep,
    probe_factor: int,
    candidate_factor: int,
) -> int:
    """Fill ``scan.candidates``, and return the first result of ``search_one``.

    This is the same for all dtypes.
    """
    has_look = len(step.edges) > 0
    grade = _grade(scan, step, projected) if has_look else 0
    n_probes = step.effort[:1]
    n_candidates = step.effort[1:]
    n_probes[0] = min(probe_factor * step.n_probes[grade], len(scan.rows.sizes))
    n_candidates[0] = candidate_factor * step.n_candidates[grade]
    if not n_probes[0] or (candidate_factor > 1 and n_candidates[0] > step.most_raised):
        return -1

    vectors = projected.vectors_view
    workspace = scan.workspace
    n_assignments = scan.n_assignments
    if n_probes[0] > step.n_routed[0]:
        route(scan.router, vectors, n_probes, workspace)
    scan_rows(scan.rows, n_assignments, vectors, step.progress, n_probes, n_candidates, workspace)
    list_candidates(
        workspace.shortlists,
        n_assignments,
        scan.fingerprints,
        scan.n_duplicates,
        projected.projected,
        scan.owner_view,
        scan.candidates,
    )
    return index(step.progress.lists.ids[0, 0]) if has_look else 0


@kernel
def search_one(
    plan: Plan,
    query: NDArray[Any],
    distances: NDArray[np.float64],
    ids: NDArray[np.int64],
    probe_factor: int,
    candidate_factor: int,
) -> tuple[int, float, float]:
    """Fill the one row of ``distances`` and ``ids`` with the nearest rows of the one query.

    The effort of its grade is multiplied by the two factors.

    Returns the query's nearest list, or -1 if it is not finite or too hard for the plan. Then come
    the worst candidate's score, or NaN if no row was dropped, and the discarded squared norm.
    """
    if not _is_finite(query):
        return -1, np.nan, np.nan
    step = plan.project
    metric = step.metric
    projected = step.projected
    project(
        query, metric, step.origin, step.unit, step.axes, step.n_passes, step.scratch, projected
    )
    discarded = float(projected.discarded[0])
    nearest_list = _find_candidates(plan.scan, plan.grade, step, probe_factor, candidate_factor)
    if nearest_list < 0:
        return nearest_list, np.nan, discarded

    candidates = plan.scan.candidates
    count = candidates.bounds[1]
    rerank = plan.rerank
    first_id = 0
    for rows in rerank.segments:
        if not len(rows):
            continue
        for place in range(count):
            position = candidates.ids[place] - first_id
            rerank.positions[place] = position if 0 <= position < len(rows) else -1
        measure(
            rows,
            query,
            metric,
            rerank.owners_view[:count],
            rerank.positions_view[:count],
            rerank.work,
            rerank.query_bytes,
            rerank.segment_distances,
        )
        for place in range(count):
            if rerank.positions[place] >= 0:
                rerank.distances[place] = rerank.segment_distances[place]
        first_id += len(rows)
    keep_nearest(
        candidates.ids,
        candidates.bounds,
        rerank.distances,
        plan.scan.owner_view,
        rerank.places,
        distances,
        ids,
    )
    return nearest_list, float(candidates.worst_scores[0]), discarded
