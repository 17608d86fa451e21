"""One query per call, where preparing a batch's arrays would take longer than searching.

This module gathers an index and all scratch into a ``Plan``, on which ``kernels.single_query`` then
runs the whole pipeline. Each thread caches the plans of its last few schedules.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.answers import MOST_COUNTED
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import specialised
from ..calibration.doubt import CANDIDATE_GROWTH, PROBE_GROWTH, doubt
from ..calibration.schedule import EXACT, Effort, Look, Schedule
from ..core.results import Neighbors
from ..core.space import Space
from ..metrics.distances import as_floats, dense_arguments
from ..runtime.memory import frozen
from .batch import doubts_by_list
from .index import N_DUPLICATES, IVFIndex
from .kernels.single_query import GradeStep, Plan, ProjectStep, RerankStep, ScanStep, search_one
from .kernels.steps import Candidates, Progress
from .search import grading_of, workspace_for
from .workspace import empty_candidates, empty_ranking

_MOST_CANDIDATES = MOST_COUNTED - N_DUPLICATES  # more are sorted by NumPy, and so in a batch
_N_CACHED_PLANS = 4  # a query that is left to exact search takes a second one
_NO_LOOK = Look(n_routed=0, n_probes=0, rank=0, n_kept=0)

_compiled_by_types: dict[tuple[Any, ...], Callable[..., Any]] = {}


class SingleSearch:
    """The search for the k nearest rows of one query, for the thread that made it."""

    def __init__(
        self,
        index: IVFIndex,
        space: Space,
        k: int,
        schedule: Schedule,
        plan: Plan,
        dtype: np.dtype[Any],
    ) -> None:
        frame = index.encoder.projection.frame
        self.as_length = frame.metric.definition.as_length
        self.unit = frame.unit
        self.most_doubts = None
        if schedule.alarming_doubt is not None:
            self.most_doubts = doubts_by_list(index, space, schedule).tolist()
        self.usual_doubt = schedule.usual_doubt
        self.query = np.empty((1, space.row_size), dtype)
        self.result = Neighbors.empty(1, k)
        self.arguments = plan, frozen(self.query), *self.result
        # Numba takes longer to inspect the types of a plan than to run it, so that is done once.
        types = _types(space, dtype)
        if types not in _compiled_by_types:
            _compiled_by_types[types] = specialised(search_one, *self.arguments, 1, 1)
        self.kernel = _compiled_by_types[types]

    def __call__(self, query: NDArray[Any]) -> Neighbors | None:
        """The answer, or None if the query is not finite, or needs more room than there is."""
        self.query[...] = query
        distances, ids = self.result
        growth = 1, 1
        while True:
            nearest_list, worst, discarded = self.kernel(*self.arguments, *growth)
            if nearest_list < 0:
                return None
            if self.most_doubts is None:
                break
            most_doubt = self.most_doubts[nearest_list] if growth[0] == 1 else self.usual_doubt
            length = float(self.as_length(distances.item(-1)) * self.unit)
            if not doubt(length, worst, discarded) > most_doubt:
                break
            growth = growth[0] * PROBE_GROWTH, growth[1] * CANDIDATE_GROWTH
        return Neighbors(distances.copy(), ids.copy())


def _types(space: Space, query_dtype: np.dtype[Any]) -> tuple[Any, ...]:
    """What the kernel is compiled for."""
    return space.rows.dtype, len(space.rows.segments), query_dtype


@functools.cache
def _as_float(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The dtype in which kernels take such queries."""
    return as_floats(np.empty(0, dtype)).dtype


def is_compiled(space: Space, query_dtype: np.dtype[Any]) -> bool:
    """Whether this process has the kernel for such queries already."""
    return _types(space, _as_float(query_dtype)) in _compiled_by_types


def single_search(
    index: IVFIndex, space: Space, k: int, schedule: Schedule, query_dtype: np.dtype[Any]
) -> SingleSearch | None:
    """The search for one query as a compiled call, or None if only a batch can do it."""
    query_dtype = _as_float(query_dtype)
    searches = vars(index.cache.per_thread)
    key: Any = space, k, schedule, query_dtype
    if key not in searches:
        if len(searches) >= _N_CACHED_PLANS:
            searches.clear()
        plan = _plan(index, space, schedule)
        searches[key] = plan and SingleSearch(index, space, k, schedule, plan, query_dtype)
    return searches[key]


def _plan(index: IVFIndex, space: Space, schedule: Schedule) -> Plan | None:
    quantizer = index.quantizer.by_centroids
    if quantizer is None or not index.encoder.is_euclidean or schedule.max_scanned is not None:
        return None
    look = schedule.look or _NO_LOOK
    grade = _grade_step(index, space, schedule, look)
    if (grade.n_probes == EXACT).all():
        return None
    most_effort = Effort(np.r_[index.n_lists], np.r_[MOST_COUNTED])
    scan = ScanStep(
        router=quantizer.router(),
        rows=index.lists.penalised,
        n_assignments=index.n_assignments,
        fingerprints=index.fingerprints,
        n_duplicates=N_DUPLICATES,
        workspace=workspace_for(index, most_effort),
        owner_view=frozen(np.zeros(1, np.int64)),
        candidates=empty_candidates(1, MOST_COUNTED),
    )
    return Plan(_project_step(index), grade, scan, _rerank_step(space, scan.candidates))


def _grade_step(index: IVFIndex, space: Space, schedule: Schedule, look: Look) -> GradeStep:
    n_probes = np.minimum(schedule.n_probes, index.n_lists)
    n_candidates = np.minimum(schedule.n_candidates, len(space))
    n_probes[n_candidates > _MOST_CANDIDATES] = EXACT
    n_routed = min(look.n_routed, index.n_lists)
    return GradeStep(
        edges=schedule.edges.copy(),
        n_probes=n_probes,
        n_candidates=n_candidates,
        most_raised=min(schedule.most_candidates, len(space), _MOST_CANDIDATES),
        effort=np.empty(2, np.int64),
        grading=grading_of(look),
        progress=Progress(empty_ranking(1, n_routed), empty_ranking(1, look.n_kept), look.n_probes),
        n_routed=np.full(1, n_routed, np.int64),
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


def _rerank_step(space: Space, candidates: Candidates) -> RerankStep:
    segments = []
    for segment in space.rows.segments:
        rows, work, query_bytes = dense_arguments(segment)
        segments.append(rows)
    if len(segments) == 1:  # so that one compilation also serves a map with added rows
        segments.append(rows[:0])
    positions = np.empty_like(candidates.ids)
    return RerankStep(
        segments=tuple(segments),
        owners_view=frozen(candidates.owners),
        work=work,
        query_bytes=query_bytes,
        positions=positions,
        positions_view=frozen(positions),
        segment_distances=np.empty(len(positions)),
        distances=np.empty(len(positions)),
        places=np.empty(LANES, np.int64),
    )
