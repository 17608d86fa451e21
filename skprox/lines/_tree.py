"""Exact search among lines in few dimensions, by a k-d tree over their positions and directions.

Boxes around the lines themselves would serve short segments only. ``_kernels/tree_walk.py``
describes the nodes and their bound, and ``_tree_building.py`` builds them. This module is the
backend: it shares out the queries, follows updates, and hands a call to the scan where that is
quicker. The tree and the scan give the same answers.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Request
from .._engine.core.results import Neighbors, PairBudget, Pairs
from .._engine.metrics.distances import as_floats
from .._engine.runtime.interrupts import Pace
from .._engine.runtime.memory import frozen
from .._engine.runtime.threads import Workers
from .._engine.storage.records import SavedAs
from .._engine.storage.rows import Rows
from ._brute import LineBrute
from ._kernels.tree_walk import MAX_TREE_WIDTH, N_NODE_EXTRAS, STACK_SIZE, Tree, Walk, walk_tree
from ._sample_points import sample_points
from ._space import LineSpace, distance_scratch
from ._tree_building import build_tree

# Building.
_LARGEST_LEAF = 24  # lines
_LEVELS_IN_CACHE = 10  # a subtree so deep is built on its own, from a copy of its lines
_CHAIN_RATIO = 2  # a tree has at least so many times the lines of all later trees together

# Searching.
_LARGEST_CHUNK = 1024  # queries in one task of a thread
_SMALLEST_CHUNK = 256  # queries; a walk is short, so fewer are not shared out
_SPARE_PAIRS = 2**17  # room in a radius search's buffer, beyond the most that one query can need

# Choosing between the tree and the scan, for one call.
_LARGEST_K = 512  # beyond, sorted insertion loses to a scan
_FEWEST_ALLOWED = 0.002  # share of the lines; a walk cannot skip those that a mask hides
_N_SAMPLE_QUERIES = 16  # that tell how many lines a walk scans
_FEWEST_FOR_SCAN = 32  # queries in one call; a scan first prepares every line
_FEWEST_FOR_ESTIMATE = 512  # queries in one call; fewer go by the last estimate

# Choosing whether to build a tree at all.
_SAMPLE_STEP = 16  # a tree over every so many lines predicts whether the whole one is hopeless
_SMALLEST_SAMPLE = 5000  # lines; a smaller tree has too few levels to predict anything
_HOPELESS_SHARE = 0.85  # scanned in the sample, so that the whole tree scans a fifth or more

# Costs, in nanoseconds. A walk jumps about in memory, so a line costs it more in a larger tree.
_WALK_COST = 45  # for each line scanned, in a tree that fits in the cache
_LINES_IN_CACHE = 20_000
_WALK_COST_POWER = 0.25  # of the size of a larger tree, with which that cost grows
_SCAN_COSTS = {"line": 5.5, "ray": 8.0, "segment": 8.0}  # for each line
_SCAN_OVERHEAD = 100_000  # for each query


@dataclasses.dataclass
class _WalkEstimate:
    """How many lines a walk scanned, on average, when that was last estimated."""

    n_scanned: float | None = None


class LineTree(LineBrute):
    """A k-d tree of the lines from position ``first`` to ``stop``, and a chain of later trees.

    Added lines go to ever smaller trees, and a tree is rebuilt only once those after it have grown
    to half its size. So adding a line costs a logarithmic number of rebuilds. Removed lines stay in
    the leaves, and walks pass over them.
    """

    algorithm = "index"

    first: int
    stop: int
    # The fields of the kernel's ``Tree``.
    nodes: NDArray[np.float64]
    members: NDArray[np.int32]
    origin: NDArray[np.float64]
    scale: float
    rounding_error: float
    later: "LineTree | None" = None  # the tree that begins at ``stop``

    saved_as = SavedAs(
        "line_tree",
        first="first",
        stop="stop",
        nodes="nodes",
        members="members",
        origin="origin",
        scale="unit",
        rounding_error="blur",
        later="later",
    )

    @classmethod
    def of(cls, space: LineSpace, first: int = 0) -> "LineTree":
        """One tree of all the lines from position ``first`` on."""
        tree = build_tree(space, first, _LARGEST_LEAF, _LEVELS_IN_CACHE)
        return cls(
            first=first,
            stop=len(space),
            nodes=tree.nodes,
            members=tree.members,
            origin=tree.origin,
            scale=tree.scale,
            rounding_error=tree.rounding_error,
        )

    def _chain(self, space: LineSpace) -> Iterator[Tree]:
        """Yield this tree and each later one, as the kernel takes them."""
        yield Tree(
            nodes=self.nodes,
            members=self.members,
            origin=self.origin,
            scale=float(self.scale),
            rounding_error=float(self.rounding_error),
            has_unit_directions=space.extent != "segment",
        )
        if self.later is not None:
            yield from self.later._chain(space)

    # Queries.

    def nearest(self, space: Any, queries: Rows, k: int, request: Request) -> Neighbors:
        queries = as_floats(queries)
        if self._loses_to_scan(space, queries, k, request):
            return super().nearest(space, queries, k, request)
        result = Neighbors.for_insertion(len(queries), k)
        if len(queries) == 1:  # sharing out the work would take as long as the walk
            self._insert_nearest(space, queries, request, result)
            return result
        pace = Pace(_walk_cost(space, n_scanned=len(space)))

        def search(part: slice) -> None:
            for step in pace.steps(part):
                self._insert_nearest(space, queries[step], request, result.take(step))

        parts = request.workers.split(len(queries), _LARGEST_CHUNK, _SMALLEST_CHUNK)
        request.workers.map(search, parts, "search")
        return result

    def _insert_nearest(
        self, space: LineSpace, queries: Rows, request: Request, found: Neighbors
    ) -> int:
        """Insert each query's nearest lines into ``found``. Returns the number of lines scanned."""
        walk = _new_walk(space, request)
        no_pairs = np.empty((2, 0), np.int32)
        n_scanned = 0
        for tree in self._chain(space):
            _, count = walk_tree(
                tree, space.lines, queries, 0, walk, found.distances, found.ids, no_pairs
            )
            n_scanned += count
        return n_scanned

    def within(self, space: Any, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        queries = as_floats(queries)
        if self._loses_to_scan(space, queries, 1, request):
            return super().within(space, queries, radii, request)
        budget = PairBudget()
        pace = Pace(_walk_cost(space, n_scanned=len(space)))

        def batches(part: slice) -> Iterator[Pairs]:
            for step in pace.steps(part):
                for pairs in self._pairs_within(space, queries[step], radii[step], request):
                    yield pairs.owned_by(step)

        def search(part: slice) -> Pairs:
            return budget.collect(batches(part))

        parts = request.workers.split(len(queries), _LARGEST_CHUNK, _SMALLEST_CHUNK)
        return Pairs.join(request.workers.map(search, parts, "search"))

    def _pairs_within(
        self, space: LineSpace, queries: Rows, radii: NDArray[Any], request: Request
    ) -> Iterator[Pairs]:
        """Yield the lines within each query's radius, unordered, one buffer's worth at a time."""
        limits = radii[:, None].copy()
        unused_ids = np.empty((len(queries), 1), np.int64)
        walk = _new_walk(space, request)
        for tree in self._chain(space):
            buffer = np.empty((2, tree.members.size + _SPARE_PAIRS), np.int32)
            next_query = 0
            while next_query < len(queries):
                next_query, n_pairs = walk_tree(
                    tree, space.lines, queries, next_query, walk, limits, unused_ids, buffer
                )
                owners, ids = buffer[:, :n_pairs].astype(np.int64)
                yield Pairs(owners, ids, space.measure(queries, owners, ids))

    # The tree or the scan.

    def mean_scanned(self, space: LineSpace, queries: Rows, k: int, request: Request) -> float:
        """How many lines a walk scans on average, estimated on a few of these queries."""
        stride = math.ceil(len(queries) / _N_SAMPLE_QUERIES)
        sample = frozen(queries[::stride])
        found = Neighbors.for_insertion(len(sample), k)
        return self._insert_nearest(space, sample, request, found) / len(sample)

    @functools.cached_property
    def _last_estimate(self) -> _WalkEstimate:
        """A cache that calls write to. It decides only their speed, so threads may race for it."""
        return _WalkEstimate()

    def _loses_to_scan(self, space: LineSpace, queries: Rows, k: int, request: Request) -> bool:
        """Whether scanning all lines would answer this call sooner than the tree."""
        n_allowed = request.n_allowed(space)
        if k > _LARGEST_K or 0 < n_allowed < _FEWEST_ALLOWED * len(space):
            return True
        if not request.may_leave_index or len(queries) < _FEWEST_FOR_SCAN:
            return False
        estimate = self._last_estimate
        if estimate.n_scanned is None or len(queries) >= _FEWEST_FOR_ESTIMATE:
            estimate.n_scanned = self.mean_scanned(space, queries, k, request)
        scan_cost = _SCAN_OVERHEAD + _SCAN_COSTS[space.extent] * n_allowed
        return _walk_cost(space, estimate.n_scanned) > scan_cost

    # Updates and loading.

    def extended(self, space: Any, first: int, workers: Workers) -> "LineTree":
        n_held = self.stop - self.first
        n_later = len(space) - self.stop
        if _CHAIN_RATIO * n_later > n_held:
            return self.of(space, self.first)
        if self.later is None:
            return self.replace(later=self.of(space, self.stop))
        return self.replace(later=self.later.extended(space, first, workers))

    def check_against(self, space: Any) -> None:
        super().check_against(space)
        width = space.row_size
        self.expect("members", np.int32, None, None)
        self.expect("nodes", np.float64, 2 * len(self.members), 2 * width + N_NODE_EXTRAS)
        self.expect("origin", np.float64, width)
        self.require(space.compiled and width <= MAX_TREE_WIDTH, "the lines are too wide")
        self.require(len(self.members).bit_count() == 1, "the leaves are no power of two")
        next_first = len(space) if self.later is None else self.later.first
        self.require(
            0 <= self.first < self.stop == next_first <= len(space),
            "the trees do not cover the fitted lines",
        )
        held = np.sort(self.members[self.members >= 0])
        holds_each_once = np.array_equal(held, np.arange(self.first, self.stop))
        self.require(holds_each_once, "the leaves do not hold the fitted lines")
        if self.later is not None:
            self.later.check_against(space)


def tree_is_hopeless(space: LineSpace) -> bool:
    """Whether a tree of these lines would lose to a scan, judged by a tree of a sample of them.

    Long lines in all directions defeat the tree's bounds.
    """
    if len(space) < _SAMPLE_STEP * _SMALLEST_SAMPLE:
        return False
    query_ids = np.linspace(0, len(space) - 1, _N_SAMPLE_QUERIES, dtype=np.int64)
    queries = sample_points(space, query_ids)
    sample = space.subset(np.arange(0, len(space), _SAMPLE_STEP))
    n_scanned = LineTree.of(sample).mean_scanned(sample, queries, 1, Request())
    return n_scanned > _HOPELESS_SHARE * len(sample)


def _walk_cost(space: LineSpace, n_scanned: float) -> float:
    """The cost of a walk that scans so many lines, in nanoseconds."""
    cache_factor = max(len(space) / _LINES_IN_CACHE, 1) ** _WALK_COST_POWER
    return n_scanned * _WALK_COST * cache_factor


def _new_walk(space: LineSpace, request: Request) -> Walk:
    """Scratch space for the calling thread's walks, with the lines that the request allows."""
    allowed = request.allowed(space)
    width = space.row_size
    return Walk(
        work=distance_scratch(width),
        point=np.empty(width),
        stack_nodes=np.empty(STACK_SIZE, np.int64),
        stack_bounds=np.empty(STACK_SIZE),
        allowed=frozen(np.zeros(0, bool) if allowed is None else allowed),
    )
