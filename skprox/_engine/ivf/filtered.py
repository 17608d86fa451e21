"""The k nearest rows of an IVF index under a filter for each query, applied inside the scan.

What a filter allows decides, query by query, which of three ways is the cheapest:

* Very few rows are left to exact search.
* The rows of a narrow label are all scanned, in their own lists: see ``label_lists``.
* Any others are sought in the lists of the index, in rounds: see ``kernels.rounds``.

A query whose neighbours turn up among its last candidates searches again, for more.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.selection import Shortlists
from ..._kernels.simd.jit import with_fixed_types
from ..calibration.schedule import EXACT, Schedule
from ..core.backend import Request
from ..core.ids import ABSENT
from ..core.masks import SparseMasks
from ..core.results import Neighbors, Pairs
from ..core.row_filter import RowFilter
from ..core.space import Space
from ..runtime import costs
from ..runtime.interrupts import check_stop
from ..runtime.memory import frozen
from ..runtime.threads import Workers, chunks
from ..storage.rows import Rows, take
from .filter_plan import CANDIDATE_GROWTH, ROWS_PER_CANDIDATE, FilterPlan
from .filter_room import ONLY_QUERY, USUAL_LOAD, RoomsOfOne, new_room, new_tally, sieve_of
from .fused import NO_LOOK
from .index import N_DUPLICATES, IVFIndex
from .kernels.filtered import Scanned, count_late, scan_own_lists
from .kernels.rounds import Grader, scan_in_rounds
from .kernels.steps import Candidates
from .label_lists import FEWEST_GATHERED, ROWS_PER_LIST, LabelLists
from .reranker import keep_nearest
from .search import Search, grading_of
from .workspace import empty_candidates, new_workspace

# Scans some projected queries for so many candidates. Its shortlists hold their scores.
Scan = Callable[[Search, RowFilter, int], tuple[Candidates, Shortlists]]
Task = tuple[NDArray[np.int64], Scan]  # the positions of some queries, and their scan

_PAIRS_AT_ONCE = 2**18

# A chunk of queries is scanned together.
_MOST_QUERIES = 2048
_CHUNK_BYTES = 2**26
_BYTES_PER_CANDIDATE = 64
_BYTES_PER_LOAD = 32  # for each list that a query may rank or probe at once
_FLAG_BYTES_PER_LIST = 2  # whether a query has scanned it, and whether it holds allowed rows

# Their arguments are made here and in ``filter_room``, always with the same dtypes and flags.
_scan_in_rounds = with_fixed_types(scan_in_rounds)
_count_late = with_fixed_types(count_late)
_scan_own_lists = with_fixed_types(scan_own_lists)


class FilteredSearch:
    """The search of an index on one schedule. Threads may share it."""

    def __init__(
        self, index: IVFIndex, space: Space, k: int, schedule: Schedule, request: Request
    ) -> None:
        self.index = index
        self.space = space
        self.k = k
        self.plan = FilterPlan(index, space, k, schedule, request)
        self.look = schedule.look
        self.rooms_of_one = RoomsOfOne()
        quantizer = index.quantizer.by_centroids
        assert quantizer is not None
        # Exact search under a filter is dear, so the hardest queries scan all lists instead.
        n_probes = np.where(schedule.n_probes == EXACT, index.n_lists, schedule.n_probes)
        grading = grading_of(schedule.look or NO_LOOK)
        self.grader = Grader(quantizer.router(), grading, schedule.edges, n_probes)

        # With no group of centroids ever skipped, a ranking does not depend on its length.
        centroids = quantizer.router().centroids
        centroids = centroids._replace(radii=frozen(np.full_like(centroids.radii, np.inf)))
        self.scanned = Scanned(
            centroids, index.lists.penalised, index.n_assignments, index.fingerprints, N_DUPLICATES
        )

    def run(self, queries: Rows, allowed: RowFilter, workers: Workers) -> Neighbors | None:
        """The nearest allowed rows, as ``Backend.scan_allowed`` gives them."""
        if allowed.n_queries == 1 and allowed.only is None:  # spare it the sorting into tasks
            size = allowed.size_of(0)
            if size <= self.plan.most_exact:
                return None
            scan = functools.partial(self._in_rounds, self.plan.octave(size))
            return self._answer(queries, allowed, scan)

        tasks = list(self._tasks(allowed, workers))
        if not tasks:
            return None
        result = Neighbors.unfilled(allowed.n_queries, self.k)

        def answer(task: Task) -> None:
            owners, scan = task
            result.put(owners, self._answer(take(queries, owners), allowed.take(owners), scan))

        workers.map(answer, tasks, "search")
        return result

    def _tasks(self, allowed: RowFilter, workers: Workers) -> Iterator[Task]:
        """Yield chunks of the queries that are not left to exact search, by their conditions."""
        plan = self.plan
        owners = allowed.order()
        sizes = allowed.sizes()[owners]
        is_in_rounds = sizes > plan.most_exact
        if allowed.labels is not None and allowed.only is not None:
            is_narrow = allowed.labels.sizes[allowed.only[owners]] <= plan.most_gathered
            is_in_rounds &= ~is_narrow
            yield from self._tasks_in_own_lists(allowed, owners[is_narrow], sizes[is_narrow])

        distinct, places = np.unique(sizes[is_in_rounds], return_inverse=True)
        octaves = np.array([plan.octave(size) for size in distinct.tolist()])[places]
        load_of_flags = _FLAG_BYTES_PER_LIST * self.index.n_lists // _BYTES_PER_LOAD
        most = self._most_queries(allowed, USUAL_LOAD + load_of_flags)
        for octave, some in _by_value(octaves, owners[is_in_rounds]):
            scan = functools.partial(self._in_rounds, octave)
            yield from ((some[part], scan) for part in workers.split(len(some), most))

    def _tasks_in_own_lists(
        self, allowed: RowFilter, owners: NDArray[np.int64], sizes: NDArray[np.int64]
    ) -> Iterator[Task]:
        """Yield chunks of these narrow-label queries, except where exact search is cheaper."""
        assert allowed.labels is not None and allowed.only is not None
        scan_costs = self.index.lists.scan_cost(1, allowed.labels.sizes[allowed.only])
        beats_exact = sizes * self.space.rerank_cost > scan_costs[owners]  # a mask may leave few
        owners = owners[beats_exact & (sizes >= FEWEST_GATHERED)]
        if not len(owners):
            return

        pages = self._label_lists(allowed).page_of_code[allowed.only[owners]]
        most = self._most_queries(allowed, self.plan.most_gathered // ROWS_PER_LIST)
        for page, some in _by_value(pages, owners):
            n_affordable = int(costs.LONGEST_CALL / scan_costs[some].max())
            scan = functools.partial(self._in_own_lists, page)
            yield from ((some[part], scan) for part in chunks(len(some), min(most, n_affordable)))

    def _most_queries(self, allowed: RowFilter, load: int) -> int:
        n_bytes = _BYTES_PER_CANDIDATE * self.plan.n_candidates + _BYTES_PER_LOAD * load
        if isinstance(allowed.masks, SparseMasks):  # which the kernel reads as dense ones
            n_bytes += allowed.masks.n_ids
        return max(min(_CHUNK_BYTES // n_bytes, _MOST_QUERIES), 1)

    def _label_lists(self, allowed: RowFilter) -> LabelLists:
        cache = self.index.cache
        assert allowed.labels is not None
        label_lists = cache.label_lists
        if label_lists is None or label_lists.labels is not allowed.labels:
            label_lists = cache.label_lists = LabelLists(self.index.lists, allowed.labels)
        return label_lists

    def _answer(
        self, queries: Rows, allowed: RowFilter, scan: Scan, n_candidates: int = 0
    ) -> Neighbors:
        """Scan and rerank, and again with more candidates where those prove to be too few."""
        plan = self.plan
        n_queries = allowed.n_queries
        n_candidates = n_candidates or plan.n_candidates
        candidates, best = scan(Search.project(self.index, queries), allowed, n_candidates)

        count = candidates.bounds[n_queries]
        ids = candidates.ids[:count]
        distances = self.space.measure(queries, candidates.owners[:count], ids)
        found = Neighbors.empty(n_queries, plan.n_checked)
        owners = ONLY_QUERY if n_queries == 1 else np.arange(n_queries, dtype=np.int64)
        keep_nearest(ids, candidates.bounds, distances, owners, found)

        n_late = np.empty(n_queries, np.int64)
        n_early = plan.n_early(n_candidates)
        _count_late(best, candidates.bounds, distances, found.distances, n_early, n_late)
        if plan.n_checked > self.k:
            found = Neighbors(found.distances[:, : self.k].copy(), found.ids[:, : self.k].copy())
        if max(n_late.tolist()) <= plan.most_late:
            return found

        late = np.flatnonzero(n_late > plan.most_late)
        found.ids[late] = ABSENT
        n_candidates *= CANDIDATE_GROWTH
        late = late[allowed.sizes()[late] >= ROWS_PER_CANDIDATE * n_candidates]
        for part in chunks(len(late), _CHUNK_BYTES // (_BYTES_PER_CANDIDATE * n_candidates)):
            check_stop()
            some = late[part]
            again = self._answer(take(queries, some), allowed.take(some), scan, n_candidates)
            found.put(some, again)
        return found

    def _in_rounds(
        self, octave: float, search: Search, allowed: RowFilter, n_candidates: int
    ) -> tuple[Candidates, Shortlists]:
        rule = self.plan.rule(octave, n_candidates)
        if allowed.n_queries == 1:
            rounds, workspace, out = self.rooms_of_one.get(self.scanned, self.look, rule)
        else:
            conditions = allowed.condition_numbers()
            rounds, workspace, out = new_room(self.scanned, self.look, rule, conditions)

        projected = search.projected
        vectors = frozen(projected.vectors)
        arguments = self.scanned, self.grader, projected, vectors, sieve_of(allowed), rule
        is_first_call = True
        while not _scan_in_rounds(*arguments, rounds, workspace, is_first_call, out):
            is_first_call = False
            check_stop()
        return out, rounds.best

    def _in_own_lists(
        self, page_number: int, search: Search, allowed: RowFilter, n_candidates: int
    ) -> tuple[Candidates, Shortlists]:
        assert allowed.only is not None
        page = self._label_lists(allowed).page(page_number)
        scanned = self.scanned._replace(rows=page.lists.penalised, n_assignments=1)
        runs = page.bounds[allowed.only - page.first_code + np.arange(2)[:, None]]

        n_queries = allowed.n_queries
        n_probes = int((runs[1] - runs[0]).sum())
        workspace = new_workspace(scanned.rows, np.full(n_queries, n_candidates), n_probes)
        out = empty_candidates(n_queries, n_queries * (n_candidates + N_DUPLICATES))
        projected = search.projected
        arguments = scanned, projected, frozen(projected.vectors), sieve_of(allowed), n_candidates
        _scan_own_lists(*arguments, runs, workspace, new_tally(n_queries), out)
        return out, workspace.shortlists


def also_measuring(
    ids: NDArray[np.int64], found: Neighbors, space: Space, queries: Rows, allowed: RowFilter
) -> Neighbors:
    """The answers, with these rows competing in each that is complete and may be given them."""
    complete = np.flatnonzero(found.ids[:, -1] >= 0)
    for part in chunks(len(complete), _PAIRS_AT_ONCE // len(ids)):
        owners = complete[part]
        table = np.tile(ids, (len(owners), 1))
        table[~allowed.allows(owners[:, None], table)] = ABSENT
        measured = Neighbors(space.measure_table(take(queries, owners), table), table)
        both = Pairs.of(found.take(owners).beside(measured))
        found.put(owners, both.nearest(len(owners), found.ids.shape[1]))
    return found


def _by_value(values: NDArray[Any], owners: NDArray[np.int64]) -> list[tuple[Any, NDArray[Any]]]:
    """Each distinct value, with the owners that have it."""
    return [(value, owners[values == value]) for value in np.unique(values).tolist()]
