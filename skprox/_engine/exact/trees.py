"""Exact search in few dimensions, by a k-d tree or a ball tree.

A tree is built when it is first needed, and never saved. Each call goes to a scan instead where a
tree would be wrong or slower. The answers are the same either way.
"""

import dataclasses
import functools
import math
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Backend, Request
from ..core.duplicates import duplicate_ranks, is_crowded
from ..core.results import Neighbors, PairBudget, Pairs
from ..core.space import Space
from ..metrics.row_math import peak
from ..storage.records import SavedAs
from ..storage.rows import Rows
from .brute import Brute
from .spatial import SpatialTree, has_coordinates

MAX_TREE_COLUMNS = 15  # where scikit-learn stops using trees too
_LARGEST_EXPONENT = 200  # of ten, that a coordinate may reach once a tree raises it to its power
_FEW_QUERIES = 32  # scanning for so many costs less than building a tree
_CALL_IN_QUERIES = 4  # what a call to the scan counts for, beside its queries

# A tree is timed against a scan in a call with so many queries, on so many rows.
_FEWEST_QUERIES_FOR_TIMING = 256
_FEWEST_ROWS_FOR_TIMING = 4096
_N_TIMED_QUERIES = 4
_SCAN_COST_FACTOR = 2  # on few rows, a scan takes about so many times its nominal cost

# The queries in one task.
_SMALLEST_TASK = 256  # that is worth a thread
_LARGEST_TASK = 4096
_NEIGHBORS_PER_TASK = 2**20
_BALL_PAIRS_PER_TASK = 2**26  # if every ball held every row
_FEWEST_BALLS_PER_TASK = 64


def suits_tree(space: Space) -> bool:
    """Whether a k-d tree serves the space: dense rows of few columns under a Minkowski norm."""
    is_norm = (space.metric.power or 0) >= 1
    return is_norm and not space.is_sparse and space.row_size <= MAX_TREE_COLUMNS


@dataclasses.dataclass
class _TreeCache:
    """What a ``Tree`` has built, and learnt about its space, in earlier calls."""

    # Trees over all rows that are alive, by the most duplicates of a row that they hold.
    trees: dict[int | None, SpatialTree] = dataclasses.field(default_factory=dict)
    has_many_duplicates: bool | None = None
    n_scanned: int = 0  # queries that were left to the scan because they were few


class Tree(Backend):
    """A k-d tree or a ball tree, of which only the settings are stored."""

    shape: str  # "kd_tree" or "ball_tree"
    leaf_size: int

    saved_as = SavedAs("tree", shape="shape", leaf_size="leaf_size")

    @property
    def algorithm(self) -> str:  # type: ignore[override]
        return self.shape

    @functools.cached_property
    def _cache(self) -> _TreeCache:
        return _TreeCache()

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        tree = self._tree_for(space, queries, request, k)
        if tree is None:
            return Brute().nearest(space, queries, k, request)
        result = Neighbors.empty(len(queries), k)
        pace = tree.new_pace()

        def search(part: slice) -> None:
            for step in pace.steps(part):
                result.put(step, tree.nearest(queries[step].astype(np.float64), k))

        largest = min(_NEIGHBORS_PER_TASK // k, _LARGEST_TASK)
        parts = request.workers.split(len(queries), largest, smallest=_SMALLEST_TASK)
        request.workers.map(search, parts, "search")
        return result

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        tree = self._tree_for(space, queries, request, k=None)
        if tree is None:
            return Brute().within(space, queries, radii, request)
        budget = PairBudget()
        pace = tree.new_pace()

        def search(part: slice) -> Pairs:
            return budget.collect(
                tree.within(queries[step].astype(np.float64), radii[step]).owned_by(step)
                for step in pace.steps(part)
            )

        n_affordable = min(_BALL_PAIRS_PER_TASK // len(space), _LARGEST_TASK)
        largest = max(n_affordable, _FEWEST_BALLS_PER_TASK)
        parts = request.workers.split(len(queries), largest, smallest=_SMALLEST_TASK)
        return Pairs.join(request.workers.map(search, parts, "search"))

    def _tree_for(
        self, space: Space, queries: Rows, request: Request, k: int | None
    ) -> SpatialTree | None:
        """The tree for the k nearest rows, or for balls if k is None. None where a scan answers."""
        if not (request.n_allowed(space) and self._suits(space, queries, request)):
            return None
        # Only the first k duplicates of a row can be among the nearest, and a query would scan all.
        n_duplicates = None
        if k is not None and self._has_many_duplicates(space):
            n_duplicates = 1 << (k - 1).bit_length()  # a power of two, so similar k share a tree

        trees = self._cache.trees if request.mask is None else {}
        if n_duplicates not in trees:
            ids = _ids_to_index(space, request, n_duplicates)
            trees[n_duplicates] = SpatialTree(space, ids, self.shape, self.leaf_size)
        tree = trees[n_duplicates]
        if request.may_leave_index and _is_slower_than_scan(tree, queries, k or 1):
            return None
        return tree

    def _has_many_duplicates(self, space: Space) -> bool:
        cache = self._cache
        if cache.has_many_duplicates is None:
            cache.has_many_duplicates = bool(is_crowded(space.rows))
        return cache.has_many_duplicates

    def _suits(self, space: Space, queries: Rows, request: Request) -> bool:
        """False where a tree would be wrong, or would take longer to build than a scan."""
        if not has_coordinates(space.metric):
            return space.metric.tree_is_exact
        if _is_out_of_range(space, queries):
            return False
        cache = self._cache
        is_unmasked = request.mask is None
        if len(queries) > _FEW_QUERIES or (cache.trees and is_unmasked):
            return True
        # A run of small calls earns its tree too.
        cache.n_scanned += len(queries) + _CALL_IN_QUERIES
        return is_unmasked and cache.n_scanned > _FEW_QUERIES


def _is_out_of_range(space: Space, queries: Rows) -> bool:
    """Whether the powers that a tree sums might overflow or underflow."""
    power = space.metric.power or 2.0
    exponent = 1.0 if power == math.inf else max(power, 2.0)
    peaks = space.peak or 1.0, max(space.peak, peak(queries)) or 1.0
    return any(abs(math.log10(size)) * exponent > _LARGEST_EXPONENT for size in peaks)


def _ids_to_index(space: Space, request: Request, n_duplicates: int | None) -> NDArray[np.int64]:
    """The allowed rows, with at most so many that are equal."""
    allowed = request.allowed(space)
    ids = np.arange(len(space), dtype=np.int64) if allowed is None else np.flatnonzero(allowed)
    return ids if n_duplicates is None else ids[duplicate_ranks(space.rows[ids]) < n_duplicates]


def _is_slower_than_scan(tree: SpatialTree, queries: Rows, k: int) -> bool:
    """Time a k-d tree on a few queries of a large batch, as it does not tell how much it scans."""
    n_rows = len(tree.ids)
    is_small = len(queries) < _FEWEST_QUERIES_FOR_TIMING or n_rows < _FEWEST_ROWS_FOR_TIMING
    if is_small or not tree.is_kd:
        return False
    scan_seconds = Brute().cost(tree.space, n_rows) / 1e9
    points = tree.points_of(queries[:: len(queries) // (2 * _N_TIMED_QUERIES)])
    for few in points[::2], points[1::2]:  # twice, so that one interruption decides nothing
        began = time.perf_counter()
        tree.propose(few, min(k, n_rows))
        if time.perf_counter() - began < _SCAN_COST_FACTOR * scan_seconds * len(few):
            return False
    return True
