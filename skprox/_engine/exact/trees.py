"""Exact search in few dimensions: SciPy's k-d tree and scikit-learn's ball tree.

Trees propose; order, ties and the edge of a ball are settled by our own distances. A tree is built
when first needed and never saved.
"""

import copy
import functools
import itertools
import math
import threading
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from sklearn.neighbors import BallTree

from ..core.backend import Backend, Request
from ..core.duplicates import copy_numbers, is_crowded
from ..core.results import Neighbors, PairBudget, Pairs
from ..core.space import Space
from ..metrics.metric import Metric, least_eigenvalue, on_unit_sphere, peak
from ..runtime.interrupts import Pace
from ..runtime.threads import chunks
from ..storage.records import SavedAs
from ..storage.rows import Rows
from .brute import Brute

MAX_TREE_COLUMNS = 15  # where scikit-learn stops using trees too
_MARGIN = 1 + 1e-9  # for the rounding in a tree's own distances
_FEW_QUERIES = 32  # scanning for so many costs less than building a tree
# Bray-Curtis and Dice break the triangle inequality. A tree's Sokal-Sneath is NaN for empty rows.
_NOT_FOR_TREES = "braycurtis", "dice", "sokalsneath"
_LARGEST_EXPONENT = 200  # of ten, that a coordinate may reach once a tree raises it to its power
_WELL_CONDITIONED = 1e-9  # a least eigenvalue at which no squared distance rounds below zero
_ROW_COST, _ROW_COST_IN_PYTHON = 30, 3000  # nanoseconds for each row that a query meets
_WORTH_A_TRIAL = 256  # queries in one call, from which the tree is timed against a scan
_FEWEST_ROWS_FOR_TRIAL = 4096
_TRIAL_SIZE = 4  # queries
_SCAN_COST_FACTOR = 2  # on few rows, a scan takes about so many times its nominal cost


def suits_tree(space: Space) -> bool:
    power = space.metric.power
    return not space.is_sparse and space.row_size <= MAX_TREE_COLUMNS and (power or 0) >= 1


def can_prune(metric: Metric) -> bool:
    """Whether a tree that is offered this metric gives the answers of a scan."""
    if callable(metric.name):  # whoever asks for a tree vouches for the triangle inequality
        return True
    if metric.name == "minkowski":
        is_weighted = metric.params.get("w") is not None
        return metric.params["p"] >= 1 and not (is_weighted and metric.params["p"] == np.inf)
    if metric.name == "mahalanobis" and "VI" in metric.params:
        return least_eigenvalue(np.asarray(metric.params["VI"], np.float64)) > _WELL_CONDITIONED
    return metric.name not in _NOT_FOR_TREES and "w" not in metric.params


class _Built:
    """A tree over the rows with these ids."""

    def __init__(self, space: Space, ids: NDArray[np.int64], tree: "Tree") -> None:
        self.space = space
        self.metric = metric = space.metric
        self.ids = ids
        self.is_kd = tree.algorithm == "kd_tree" or metric.name == "haversine"  # by its chords
        self.power = metric.power or 2.0
        self._copies = threading.local()
        points = self._points(space.rows[ids])
        if self.is_kd:
            self._tree = KDTree(points, tree.leaf_size, balanced_tree=False)
        elif metric.has_formula:
            self._tree = BallTree(points, tree.leaf_size, metric="minkowski", p=self.power)
        else:
            with metric.call_lock:
                self._tree = BallTree(points, tree.leaf_size, metric.name, **metric.params)

    def _points(self, rows: Rows) -> NDArray[np.float64]:
        if self.metric.name == "haversine":
            return on_unit_sphere(rows)
        return rows.astype(np.float64, copy=False)

    @property
    def tree(self) -> Any:
        """The calling thread's tree. A ball tree's metric may write to a buffer of its own."""
        if self.metric.has_formula or callable(self.metric.name):
            return self._tree
        if not hasattr(self._copies, "tree"):
            shared = {id(array): array for array in self._tree.get_arrays()}
            self._copies.tree = copy.deepcopy(self._tree, shared)
        return self._copies.tree

    def is_slower_than_scan(self, queries: Rows, k: int) -> bool:
        """Time a few queries, as trees do not tell their work. The answers are the same anyway."""
        is_small = len(queries) < _WORTH_A_TRIAL or len(self.ids) < _FEWEST_ROWS_FOR_TRIAL
        if is_small or not self.is_kd:
            return False
        scan_seconds = Brute().cost(self.space, len(self.ids)) / 1e9
        trials = self._points(queries[:: len(queries) // (2 * _TRIAL_SIZE)])
        for few in trials[::2], trials[1::2]:  # twice, so that a hiccup decides nothing
            began = time.perf_counter()
            self.tree.query(few, min(k, len(self.ids)), p=self.power)
            if time.perf_counter() - began < _SCAN_COST_FACTOR * scan_seconds * len(few):
                return False
        return True

    def new_pace(self) -> Pace:
        per_row = _ROW_COST_IN_PYTHON if callable(self.metric.name) else _ROW_COST
        return Pace(per_row * len(self.ids))

    def nearest(self, queries: Rows, k: int) -> Neighbors:
        n_queries, asked = len(queries), min(k + 1, len(self.ids))
        options = {"p": self.power} if self.is_kd else {}
        with self.metric.call_lock:
            found = self.tree.query(self._points(queries), asked, **options)
        lengths, places = (table.reshape(-1, asked) for table in found)
        distances, ids = lengths[:, :k], self.ids[places[:, :k]]
        if self.metric.has_formula:
            owners = np.repeat(np.arange(n_queries), k)
            distances = self.space.measure(queries, owners, ids.ravel()).reshape(-1, k)
        result = Neighbors(distances.copy(), ids)
        unordered = np.flatnonzero((distances[:, 1:] <= distances[:, :-1]).any(axis=1))
        result.put(unordered, Neighbors.best_of(*result.take(unordered), k))
        if asked > k:
            tied = np.flatnonzero(lengths[:, k] <= self._reach(result.distances[:, -1]))
            if len(tied):
                result.put(tied, self._break_ties(queries[tied], result.distances[tied, -1], k))
        return result

    def _reach(self, radii: NDArray[np.float64]) -> NDArray[np.float64]:
        """How far, by the tree's own distances, a row within each radius may lie."""
        return self.metric.as_length(radii) * _MARGIN

    def _break_ties(self, queries: Rows, radii: NDArray[np.float64], k: int) -> Neighbors:
        """Look at all rows as near as the k-th. Equal queries, common here, share the work."""
        queries, firsts, copies = np.unique(queries, True, True, axis=0)
        result, radii = Neighbors.empty(len(queries), k), radii[firsts]
        for part in self.affordable_chunks(queries, radii):
            result.put(part, self.within(queries[part], radii[part]).nearest(len(radii[part]), k))
        return result.take(copies.ravel())

    def affordable_chunks(self, queries: Rows, radii: NDArray[np.float64]) -> list[slice]:
        """Chunks of about a million pairs, judged from a sample."""
        step = len(queries) // 8 + 1
        n_pairs = len(self.within(queries[::step], radii[::step]).ids) * step
        return chunks(len(queries), len(queries) * 2**20 // (n_pairs + 1))

    def within(self, queries: Rows, radii: NDArray[np.float64]) -> Pairs:
        points, lengths = self._points(queries), self._reach(radii)
        if self.is_kd:
            balls = self.tree.query_ball_point(points, lengths, p=self.power)
            places = np.fromiter(itertools.chain.from_iterable(balls), np.int64)
        else:
            with self.metric.call_lock:
                balls, measured = self.tree.query_radius(points, lengths, return_distance=True)
            places, distances = np.concatenate(balls), np.concatenate(measured)
        owners, ids = np.repeat(np.arange(len(balls)), list(map(len, balls))), self.ids[places]
        if self.metric.has_formula:
            distances = self.space.measure(queries, owners, ids)
        return Pairs(owners, ids, distances).within(radii).by_id()


def _ids_to_index(space: Space, request: Request, n_copies: int | None) -> NDArray[np.int64]:
    """The allowed rows, with at most so many copies of each."""
    allowed = request.allowed(space)
    ids = np.arange(len(space), dtype=np.int64) if allowed is None else np.flatnonzero(allowed)
    return ids if n_copies is None else ids[copy_numbers(space.rows[ids]) < n_copies]


class Tree(Backend):
    shape: str  # "kd_tree" or "ball_tree"
    leaf_size: int

    saved_as = SavedAs("tree", shape="shape", leaf_size="leaf_size")

    @property
    def algorithm(self) -> str:  # type: ignore[override]
        return self.shape

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        tree = self._built(space, queries, request, k)
        if tree is None:
            return Brute().nearest(space, queries, k, request)
        result = Neighbors.empty(len(queries), k)
        pace = tree.new_pace()

        def search(part: slice) -> None:
            for step in pace.steps(part):
                result.put(step, tree.nearest(queries[step].astype(np.float64), k))

        parts = request.workers.split(len(queries), min(2**20 // k, 4096), smallest=256)
        request.workers.map(search, parts, "search")
        return result

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        tree = self._built(space, queries, request, None)
        if tree is None:
            return Brute().within(space, queries, radii, request)
        budget = PairBudget()
        pace = tree.new_pace()

        def search(part: slice) -> Pairs:
            return budget.collect(
                tree.within(queries[step].astype(np.float64), radii[step]).owned_by(step)
                for step in pace.steps(part)
            )

        largest = max(min(2**26 // len(space), 4096), 64)
        parts = request.workers.split(len(queries), largest, smallest=256)
        return Pairs.join(request.workers.map(search, parts, "search"))

    def _built(self, space: Space, queries: Rows, request: Request, k: int | None) -> _Built | None:
        """The tree for the k nearest rows or for balls, or None where a scan is to answer."""
        if not (request.n_allowed(space) and self._suits(space, queries, request)):
            return None
        # Only the first k copies of a row can be among the nearest, and a query would meet all.
        n_copies = None
        if k is not None and self._is_crowded(space):
            n_copies = 1 << (k - 1).bit_length()  # a power of two, so that similar k share a tree
        kept = self._kept if request.mask is None else {}
        if n_copies not in kept:
            kept[n_copies] = _Built(space, _ids_to_index(space, request, n_copies), self)
        tree = kept[n_copies]
        if request.may_leave_index and tree.is_slower_than_scan(queries, k or 1):
            return None
        return tree

    @functools.cached_property
    def _kept(self) -> dict[int | None, _Built]:
        """A cache of the trees over all rows, by the most copies of a row that they hold."""
        return {}

    def _is_crowded(self, space: Space) -> bool:
        if "crowded" not in vars(self):
            vars(self)["crowded"] = is_crowded(space.rows)
        return bool(vars(self)["crowded"])

    def _suits(self, space: Space, queries: Rows, request: Request) -> bool:
        """False where a tree would be wrong, or would take longer to build than a scan."""
        metric = space.metric
        if not metric.has_formula:
            return bool(self._kept) or can_prune(metric)
        power = 1.0 if metric.power == np.inf else max(metric.power or 2.0, 2.0)
        peaks = space.peak or 1.0, max(space.peak, peak(queries)) or 1.0
        if any(abs(math.log10(size)) * power > _LARGEST_EXPONENT for size in peaks):
            return False
        if len(queries) > _FEW_QUERIES or (self._kept and request.mask is None):
            return True
        # A run of small calls earns its tree too.
        vars(self)["n_scanned"] = vars(self).get("n_scanned", 0) + len(queries) + 4
        return request.mask is None and vars(self)["n_scanned"] > _FEW_QUERIES
