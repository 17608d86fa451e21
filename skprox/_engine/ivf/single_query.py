"""One query per call, where preparing a batch's arrays would take longer than searching.

This module gathers an index and all scratch into a ``Plan``, on which ``kernels.single_query`` then
runs the whole pipeline. Each thread caches the plans of its last few schedules.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.jit import specialised
from ..calibration.doubt import doubt
from ..calibration.schedule import EXACT, Look, Schedule
from ..core.results import Neighbors
from ..core.shortlists import new_shortlists
from ..core.space import Space
from ..metrics.distances import dense_arguments
from ..runtime.memory import frozen
from .batch import doubts_by_list
from .index import N_DUPLICATES, IVFIndex
from .kernels.single_query import (
    GradeStep,
    Level,
    Plan,
    ProjectStep,
    RerankStep,
    ScanStep,
    search_one,
)
from .lists import InvertedLists
from .quantizer import CentroidQuantizer
from .reranker import WIDEST_COUNTED
from .scanner import query_block_for

# The kernel sorts probes and candidates in quadratic time, so with more of them a batch is quicker.
MAX_SINGLE_QUERY_WIDTH = 2 * WIDEST_COUNTED

_N_CACHED_PLANS = 4  # a query that is left to exact search takes a second one
_NO_LOOK = Look(n_routed=0, n_probes=0, rank=0, n_kept=0)

_compiled_by_types: dict[tuple[Any, ...], Callable[..., Any]] = {}


class SingleSearch:
    """The search for one query, for the thread that made it."""

    def __init__(
        self, index: IVFIndex, space: Space, schedule: Schedule, plan: Plan, dtype: np.dtype[Any]
    ) -> None:
        self.plan = plan
        self.frame = index.encoder.projection.frame
        self.most_doubts = None
        if schedule.alarming_doubt is not None:
            self.most_doubts = doubts_by_list(index, space, schedule)
        # Numba takes longer to inspect the types of a plan than to run it, so that is done once.
        types = _types(space, dtype)
        if types not in _compiled_by_types:
            query = frozen(np.empty((1, 1), dtype))
            _compiled_by_types[types] = specialised(search_one, plan, query, *Neighbors.empty(1, 1))
        self.kernel = _compiled_by_types[types]

    def answers(self, query: NDArray[Any], result: Neighbors) -> bool:
        """Fill the result, and say whether that is final. If not, the batch path must search."""
        distances, ids = result
        nearest_list, worst, discarded = self.kernel(self.plan, query, distances, ids)
        if nearest_list < 0 or self.most_doubts is None:
            return nearest_list >= 0
        length = float(self.frame.length(distances.item(-1)))
        return not doubt(length, worst, discarded) > self.most_doubts.item(nearest_list)


def _types(space: Space, query_dtype: np.dtype[Any]) -> tuple[Any, ...]:
    """What the kernel is compiled for."""
    return space.rows.dtype, len(space.rows.segments), query_dtype


def is_compiled(space: Space, query_dtype: np.dtype[Any]) -> bool:
    """Whether this process has the kernel for such queries already."""
    return _types(space, query_dtype) in _compiled_by_types


def single_search(
    index: IVFIndex, space: Space, schedule: Schedule, query_dtype: np.dtype[Any]
) -> SingleSearch | None:
    """The search for one query as a compiled call, or None if only a batch can do it."""
    searches = vars(index.cache.per_thread)
    key: Any = space, schedule, query_dtype
    if key not in searches:
        if len(searches) >= _N_CACHED_PLANS:
            searches.clear()
        plan = _plan(index, space, schedule)
        searches[key] = plan and SingleSearch(index, space, schedule, plan, query_dtype)
    return searches[key]


def _plan(index: IVFIndex, space: Space, schedule: Schedule) -> Plan | None:
    quantizer = index.quantizer.by_centroids
    if quantizer is None or not index.encoder.is_euclidean or schedule.max_scanned is not None:
        return None
    grade = _grade_step(index, space, schedule)
    is_planned = grade.n_probes != EXACT
    if not is_planned.any():
        return None
    most_probes = max(int(grade.n_probes.max()), grade.n_routed)
    most_candidates = max(int(grade.n_candidates[is_planned].max()), grade.n_kept)
    scan = _scan_step(index, quantizer, most_probes, most_candidates)
    rerank = _rerank_step(index, space, scan.rows.best.shape[1])
    return Plan(_project_step(index), scan, grade, rerank)


def _grade_step(index: IVFIndex, space: Space, schedule: Schedule) -> GradeStep:
    n_probes = np.minimum(schedule.n_probes, index.n_lists)
    n_candidates = np.minimum(schedule.n_candidates, len(space))
    n_probes[np.maximum(n_probes, n_candidates) > MAX_SINGLE_QUERY_WIDTH] = EXACT
    look = schedule.look or _NO_LOOK
    n_routed = min(look.n_routed, index.n_lists)
    centroid_bits = np.empty((1, n_routed), np.int32)
    seen_bits = np.empty((1, look.n_kept), np.int32)
    worst_bits = np.empty(1, np.int32)
    return GradeStep(
        edges=schedule.edges.copy(),
        n_probes=n_probes,
        n_candidates=n_candidates,
        n_routed=n_routed,
        n_first_probes=min(look.n_probes, n_routed),
        rank=look.rank,
        n_kept=look.n_kept,
        usual_remoteness=float(look.usual_remoteness),
        remoteness_weight=float(look.remoteness_weight),
        centroid_bits=centroid_bits,
        centroid_scores=centroid_bits.view(np.float32),
        seen_bits=seen_bits,
        seen_scores=seen_bits.view(np.float32),
        worst_bits=worst_bits,
        worst_score=worst_bits.view(np.float32),
        resumes=np.empty(1, bool),
        difficulty=np.empty(1),
    )


def _project_step(index: IVFIndex) -> ProjectStep:
    projection = index.encoder.projection
    projected = projection.empty_output(1)
    return ProjectStep(
        *projection.kernel_arguments(projection.n_passes),
        projected=projected,
        vectors_view=frozen(projected.vectors),
    )


def _scan_step(
    index: IVFIndex, quantizer: CentroidQuantizer, most_probes: int, most_candidates: int
) -> ScanStep:
    def level(lists: InvertedLists, width: int) -> Level:
        best = np.empty((1, width), np.int32)
        return Level(lists.penalised, best, frozen(best))

    group_counts = quantizer.n_groups(np.arange(most_probes + 1))
    most_groups = int(group_counts[-1])
    widest = max(most_groups, most_probes, most_candidates)
    shortlists, seen_ids = new_shortlists(1, widest, index.n_assignments)
    has_groups = quantizer.groups is not None
    return ScanStep(
        # Without groups this level is skipped. It is filled in so that plans have one type.
        groups=level(quantizer.groups or quantizer.grouped_centroids, most_groups),
        centroids=level(quantizer.grouped_centroids, most_probes),
        rows=level(index.lists, most_candidates + N_DUPLICATES),
        n_assignments=index.n_assignments,
        group_counts=group_counts if has_groups else group_counts[:0],
        only_list_view=frozen(np.zeros((1, 1), np.int32)),
        shortlists=shortlists,
        block=query_block_for(index.lists.width),
        seen_ids=seen_ids,
        probes=np.empty(widest, np.int64),
        owner=np.zeros(1, np.int64),
        how_many=np.empty(1, np.int64),
    )


def _rerank_step(index: IVFIndex, space: Space, width: int) -> RerankStep:
    segments = []
    for segment in space.rows.segments:
        rows, work, query_bytes = dense_arguments(segment)
        segments.append(rows)
    if len(segments) == 1:  # so that one compilation also serves a map with added rows
        segments.append(rows[:0])
    positions = np.empty(width, np.int32)
    return RerankStep(
        fingerprints=index.fingerprints,
        n_duplicates=N_DUPLICATES,
        segments=tuple(segments),
        owners=frozen(np.zeros(width, np.int64)),
        work=work,
        query_bytes=query_bytes,
        positions=positions,
        positions_view=frozen(positions),
        segment_distances=np.empty(width),
        distances=np.empty((1, width)),
    )
