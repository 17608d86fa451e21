"""Searching with ``kernels.fused``, which serves dense rows, by Euclidean metric or inner product.

This module gathers an index and a schedule into a ``Plan``, and allocates the rooms that the kernel
works in. An index caches its last few plans, each with its small rooms.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.answers import MOST_COUNTED
from ..._kernels.projection import Projected
from ..._kernels.selection import Ranking
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import specialised
from ..calibration.schedule import Effort, Look, Schedule
from ..core.results import Neighbors
from ..core.space import Space
from ..metrics.distances import as_floats, dense_arguments
from ..projection.projection import gather
from ..runtime.interrupts import check_stop
from ..runtime.memory import aligned_zeros, frozen
from .index import N_DUPLICATES, IVFIndex
from .kernels import fused as kernels
from .kernels.fused import Efforts, Measuring, Plan, Room
from .kernels.steps import Progress
from .search import doubts_by_list, grading_of, loads_of
from .workspace import empty_candidates, empty_ranking, new_workspace

# If even the easiest queries have more candidates, NumPy sorts those more quickly, in ``batch``.
_MOST_FOR_EASIEST = MOST_COUNTED - N_DUPLICATES
_MOST_CANDIDATES = 1024  # of a hard query. Every room has space for one such.
_USUAL_LOAD = 96  # probes or entries for each query of a room; harder ones take more rounds
_LARGEST_CACHED_ROOM = 1024  # queries; for more, allocating takes no time to speak of
# A small batch gains most from the kernel, and has it compiled at once.
_MOST_IN_SMALL_BATCH = 256
# Larger ones gain only about a tenth. So they wait for it only after so many of their queries,
# which keeps the first search of a process short.
_QUERIES_BEFORE_COMPILING = 4096
_N_CACHED_PLANS = 4  # a query that is left to exact search takes a second one
NO_LOOK = Look(n_routed=0, n_probes=0, rank=0, n_kept=0)
_NONE_LEFT = frozen(np.zeros(0, np.int64))

# Numba takes longer to inspect the types of a plan than to run it, so that is done once.
_compiled_by_types: dict[tuple[Any, ...], Callable[..., Any]] = {}


class FusedSearch:
    """The search of an index on one schedule, for queries of one dtype. Threads may share it.

    Its methods return the positions of the queries that they have left unanswered.
    """

    def __init__(self, index: IVFIndex, space: Space, schedule: Schedule, dtype: Any) -> None:
        self.projection = index.encoder.projection
        self.look = schedule.look or NO_LOOK
        self.plan = _plan(index, space, schedule)
        segments = [dense_arguments(segment)[0] for segment in space.rows.segments]
        if len(segments) == 1:  # so that one compilation also serves a map with added rows
            segments.append(segments[0][:0])
        self.segments = tuple(segments)
        self.n_routed = min(self.look.n_routed, index.n_lists)
        # A query's *load* is the room that it takes in a workspace, as ``loads_of`` counts it.
        look_and_hardest = Effort(
            n_probes=np.array([self.n_routed, index.n_lists]),
            n_candidates=np.array([self.look.n_kept, _MOST_CANDIDATES]),
        )
        look_load, self.most_load = loads_of(index, look_and_hardest).tolist()
        self.usual_load = max(look_load, _USUAL_LOAD)
        self._idle_rooms: dict[int, list[Room]] = collections.defaultdict(list)

        types = _types(space, dtype)
        if types not in _compiled_by_types:
            queries = frozen(np.empty((1, 1), dtype))
            arguments = self.plan, self.segments, self.new_room(1), queries, kernels.FROM_QUERIES
            answers = Neighbors.empty(1, 1)
            _compiled_by_types[types] = specialised(kernels.search_round, *arguments, *answers)
        self.kernel = _compiled_by_types[types]

    def answer(self, queries: NDArray[Any], out: Neighbors) -> NDArray[np.int64]:
        """Take queries through all steps."""
        room = self._borrow_room(len(queries))
        left = self.run(room, as_floats(queries), kernels.FROM_QUERIES, out)
        self._return_room(room)
        return left

    def survey(self, queries: NDArray[Any], projected: Projected, lists: Ranking) -> None:
        """Write the vectors and the nearest lists of finite queries."""
        room = self._borrow_room(len(queries))
        writing_there = room._replace(
            projected=projected,
            vectors_view=frozen(projected.vectors),
            progress=room.progress._replace(lists=lists),
        )
        no_answers = Neighbors.empty(len(queries), 0)
        self.run(writing_there, as_floats(queries), kernels.ONLY_SURVEY, no_answers)
        self._return_room(room)

    def answer_surveyed(
        self,
        queries: NDArray[Any],
        projected: Projected,
        lists: Ranking,
        some: NDArray[np.int64],
        out: Neighbors,
    ) -> NDArray[np.int64]:
        """Answer some of the queries whose nearest lists are known, into those rows of ``out``."""
        room = self._borrow_room(len(some))
        used = slice(len(some))
        gather(projected, some, out=room.projected.part(used))
        gather(lists, some, out=room.progress.lists.part(used))
        if queries.dtype.kind == "f":
            at_some = room._replace(query_rows_view=frozen(some))
        else:  # kernels take floats, so convert just these queries
            at_some = room
            queries = queries.take(some, axis=0)
        found = Neighbors.empty(len(some), out.ids.shape[1])
        left = self.run(at_some, as_floats(queries), kernels.FROM_SURVEY, found)
        self._return_room(room)
        out.put(some, found)
        return some[left]

    def _borrow_room(self, n_queries: int) -> Room:
        if n_queries > _LARGEST_CACHED_ROOM:
            return self.new_room(n_queries)
        capacity = 1 << (n_queries - 1).bit_length()
        try:
            return self._idle_rooms[capacity].pop()
        except IndexError:
            return self.new_room(capacity)

    def _return_room(self, room: Room) -> None:
        if len(room.owners) <= _LARGEST_CACHED_ROOM:
            self._idle_rooms[len(room.owners)].append(room)

    def run(
        self, room: Room, queries: NDArray[Any], start: int, out: Neighbors
    ) -> NDArray[np.int64]:
        """Run rounds until no query is pending. The arrays must have the kernel's very types."""
        while True:
            n_pending, n_left = self.kernel(self.plan, self.segments, room, queries, start, *out)
            if n_pending == kernels.NOT_FINITE:
                return np.arange(n_left, dtype=np.int64)
            if not n_pending:
                break
            check_stop()
            start = kernels.FROM_ROUND
        if not n_left:
            return _NONE_LEFT
        return np.flatnonzero(room.pending.n_probes[: len(out.ids)] == kernels.LEFT)

    def new_room(self, n_queries: int) -> Room:
        """A room that shares no scratch with any other, so that any thread may use it."""
        plan = self.plan
        loads = np.full(n_queries, self.usual_load)
        loads[0] += self.most_load  # so that even the hardest query fits in some round
        total_load = int(loads.sum())
        workspace = new_workspace(plan.rows, loads, total_load)
        block = _blank_copy(workspace.block)
        *_, scratch = self.projection.kernel_arguments(plan.n_passes)
        projected = self.projection.empty_output(n_queries)
        lists = empty_ranking(n_queries, self.n_routed)
        seen = empty_ranking(n_queries, self.look.n_kept)
        n_candidates = total_load // plan.n_assignments + N_DUPLICATES * n_queries
        candidates = empty_candidates(n_queries, n_candidates)
        pending, current = np.empty((2, 2, n_queries), np.int64)
        n_routed, owners = np.empty((2, n_queries), np.int64)
        ratings, most_doubts = np.empty((2, n_queries))
        return Room(
            query_rows_view=frozen(np.arange(n_queries, dtype=np.int64)),
            scratch=_blank_copy(scratch),
            projected=projected,
            vectors_view=frozen(projected.vectors),
            progress=Progress(lists, seen, self.look.n_probes),
            pending=Efforts(*pending),
            current=Efforts(*current),
            n_routed=n_routed,
            owners=owners,
            owners_view=frozen(owners),
            ratings=ratings,
            most_doubts=most_doubts,
            workspace=workspace._replace(block=block),
            candidates=candidates,
            measuring=self._measuring(candidates.owners),
        )

    def _measuring(self, owners: NDArray[np.int64]) -> Measuring:
        _, work, query_bytes = dense_arguments(self.segments[0])
        positions = np.empty(len(owners), np.int32)
        return Measuring(
            owners_view=frozen(owners),
            positions=positions,
            positions_view=frozen(positions),
            in_segment=np.empty(len(owners)),
            distances=np.empty(len(owners)),
            work=_zeros_like(work),
            query_bytes=_zeros_like(query_bytes),
            places=np.empty(LANES, np.int64),
        )


class SingleSearch:
    """A ``SingleQuerySearch``, which keeps its own room and tables."""

    def __init__(self, search: FusedSearch, width: int, k: int, dtype: np.dtype[Any]) -> None:
        self.run = search.run
        self.room = search.new_room(1)
        self.query = np.empty((1, width), _as_float(dtype))
        self.result = Neighbors.empty(1, k)

    def __call__(self, query: NDArray[Any]) -> Neighbors | None:
        self.query[...] = query
        if len(self.run(self.room, self.query, kernels.FROM_QUERIES, self.result)):
            return None
        distances, ids = self.result
        return Neighbors(distances.copy(), ids.copy())


class _Demand:
    """How many queries this process has had in batches that are not small."""

    n_queries = 0


def is_worth_compiling(n_queries: int) -> bool:
    """Whether a batch of this size should wait for the kernel. It changes no answer."""
    if n_queries <= _MOST_IN_SMALL_BATCH:
        return True
    _Demand.n_queries += n_queries
    return _Demand.n_queries > _QUERIES_BEFORE_COMPILING


def fused_search(
    index: IVFIndex, space: Space, schedule: Schedule, dtype: Any, may_compile: bool = True
) -> FusedSearch | None:
    """The search for queries of this dtype, or None if the kernel cannot serve them."""
    is_served = index.encoder.reads_dense_rows and index.quantizer.by_centroids is not None
    if not is_served or schedule.max_scanned is not None:
        return None
    if min(schedule.n_candidates[0], len(space)) > _MOST_FOR_EASIEST:
        return None
    dtype = _as_float(dtype)
    if not (may_compile or _types(space, dtype) in _compiled_by_types):
        return None
    searches = index.cache.searches
    key = space, schedule, dtype
    search = searches.get(key)
    if search is None:
        if len(searches) >= _N_CACHED_PLANS:
            searches.clear()
        search = searches[key] = FusedSearch(index, space, schedule, dtype)
    return search


def _types(space: Space, dtype: np.dtype[Any]) -> tuple[Any, ...]:
    """What the kernel is compiled for."""
    segments = space.rows.segments
    return segments[0].dtype, segments[-1].dtype, dtype


@functools.cache
def _as_float(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The dtype in which kernels take such queries."""
    return as_floats(np.empty(0, dtype)).dtype


def _zeros_like(array: NDArray[Any]) -> NDArray[Any]:
    return aligned_zeros(array.shape, array.dtype)


def _blank_copy(arrays: Any) -> Any:
    """A named tuple of the same type, with zeros in new arrays."""
    return type(arrays)(*map(_zeros_like, arrays))


def _plan(index: IVFIndex, space: Space, schedule: Schedule) -> Plan:
    quantizer = index.quantizer.by_centroids
    assert quantizer is not None
    projection = index.encoder.projection
    projected_as, origin, unit, axes, n_passes, _ = projection.kernel_arguments(projection.n_passes)
    n_probes = np.minimum(schedule.n_probes, index.n_lists)
    n_candidates = np.minimum(schedule.n_candidates, len(space))
    n_probes[n_candidates > _MOST_CANDIDATES] = kernels.LEFT
    has_doubts = schedule.alarming_doubt is not None and schedule.look is not None
    no_doubts = np.full(index.n_lists, np.inf)
    return Plan(
        metric=space.metric.kernel_code,
        projected_as=projected_as,
        origin=origin,
        unit=float(unit),
        axes=axes,
        n_passes=n_passes,
        router=quantizer.router(),
        rows=index.lists.penalised,
        n_assignments=index.n_assignments,
        fingerprints=index.fingerprints,
        n_duplicates=N_DUPLICATES,
        grading=grading_of(schedule.look or NO_LOOK),
        edges=schedule.edges.copy(),
        n_probes=n_probes,
        n_candidates=n_candidates,
        alarming_doubts=doubts_by_list(index, space, schedule) if has_doubts else no_doubts,
        usual_doubt=float(schedule.usual_doubt or 0),
        most_candidates=min(schedule.most_candidates, len(space), _MOST_CANDIDATES),
    )
