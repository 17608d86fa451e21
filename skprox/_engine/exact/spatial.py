"""SciPy's k-d tree and scikit-learn's ball tree behind one interface, with our own distances.

Trees propose rows. Their order, ties and the edge of a ball are settled by the metric's formula
where the tree works in coordinates, so that a tree and a scan give the same answers.
"""

import copy
import itertools
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from sklearn.neighbors import BallTree

from ..core.results import Neighbors, Pairs
from ..core.space import Space
from ..metrics.definition import Bounds
from ..metrics.metric import Metric
from ..runtime.interrupts import Pace
from ..runtime.threads import chunks
from ..storage.rows import Rows
from .bounds import ROUNDING_MARGIN

_ROW_COST = 30  # nanoseconds for each row that a query scans
_ROW_COST_IN_PYTHON = 3000
_PAIRS_AT_ONCE = 2**20  # while ties are broken
_N_SAMPLED_QUERIES = 8  # whose balls tell how many pairs to expect


def has_coordinates(metric: Metric) -> bool:
    """Whether the metric grows with a Minkowski distance between its mapped rows.

    A tree then holds those. Otherwise it is a ball tree that computes the metric by its name.
    """
    return metric.power is not None or metric.definition.bounds is Bounds.CHORDS


class SpatialTree:
    """A tree over the rows of a space that have these ids."""

    def __init__(self, space: Space, ids: NDArray[np.int64], shape: str, leaf_size: int) -> None:
        metric = space.metric
        self.space = space
        self.metric = metric
        self.ids = ids
        self.is_kd = shape == "kd_tree" or metric.definition.bounds is Bounds.CHORDS
        self._has_coordinates = has_coordinates(metric)
        self._power = metric.power or 2.0
        self._thread_copies = threading.local()

        points = space.rows[ids]
        if self._has_coordinates:
            points = metric.map_rows(points)
        points = points.astype(np.float64, copy=False)
        if self.is_kd:
            self._shared_tree = KDTree(points, leaf_size, balanced_tree=False)
        elif self._has_coordinates:
            self._shared_tree = BallTree(points, leaf_size, metric="minkowski", p=self._power)
        else:
            with metric.call_lock:
                self._shared_tree = BallTree(points, leaf_size, metric.name, **metric.params)

    def points_of(self, queries: Rows) -> NDArray[np.float64]:
        """Queries as the tree takes them."""
        points = self.metric.map_queries(queries) if self._has_coordinates else queries
        return points.astype(np.float64, copy=False)

    @property
    def _tree(self) -> Any:
        """The calling thread's tree. A metric that scikit-learn computes may write to a buffer."""
        if self._has_coordinates or self.metric.definition.is_function:
            return self._shared_tree
        if not hasattr(self._thread_copies, "tree"):
            shared_arrays = {id(array): array for array in self._shared_tree.get_arrays()}
            self._thread_copies.tree = copy.deepcopy(self._shared_tree, shared_arrays)
        return self._thread_copies.tree

    def new_pace(self) -> Pace:
        """A way to cut one call's queries into steps that are short enough for Ctrl-C."""
        per_row = _ROW_COST_IN_PYTHON if self.metric.definition.is_function else _ROW_COST
        return Pace(per_row * len(self.ids))

    def propose(self, points: NDArray[np.float64], count: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """The tree's own distances to each point's nearest rows, and their places in ``ids``."""
        options = {"p": self._power} if self.is_kd else {}
        with self.metric.call_lock:
            lengths, places = self._tree.query(points, count, **options)
        return lengths.reshape(-1, count), places.reshape(-1, count)

    def nearest(self, queries: Rows, k: int) -> Neighbors:
        """The k nearest rows of each query, with ties going to the lowest id."""
        n_proposed = min(k + 1, len(self.ids))  # one more shows whether the k-th is tied
        lengths, places = self.propose(self.points_of(queries), n_proposed)
        distances = lengths[:, :k]
        ids = self.ids[places[:, :k]]
        if self._has_coordinates:
            owners = np.repeat(np.arange(len(queries)), k)
            distances = self.space.measure(queries, owners, ids.ravel()).reshape(-1, k)

        result = Neighbors(distances.copy(), ids)
        unordered = np.flatnonzero((distances[:, 1:] <= distances[:, :-1]).any(axis=1))
        result.put(unordered, Neighbors.best_of(*result.take(unordered), k))
        if n_proposed > k:
            tied = np.flatnonzero(lengths[:, k] <= self._reach(result.distances[:, -1]))
            if len(tied):
                result.put(tied, self._break_ties(queries[tied], result.distances[tied, -1], k))
        return result

    def within(self, queries: Rows, radii: NDArray[np.float64]) -> Pairs:
        """The rows within each query's radius, ordered by query and then id."""
        points = self.points_of(queries)
        reaches = self._reach(radii)
        if self.is_kd:
            balls = self._tree.query_ball_point(points, reaches, p=self._power)
            places = np.fromiter(itertools.chain.from_iterable(balls), np.int64)
        else:
            with self.metric.call_lock:
                balls, lengths = self._tree.query_radius(points, reaches, return_distance=True)
            places = np.concatenate(balls)
            distances = np.concatenate(lengths)
        owners = np.repeat(np.arange(len(balls)), list(map(len, balls)))
        ids = self.ids[places]
        if self._has_coordinates:
            distances = self.space.measure(queries, owners, ids)
        return Pairs(owners, ids, distances).within(radii).by_id()

    def _reach(self, radii: NDArray[np.float64]) -> NDArray[np.float64]:
        """How far, by the tree's own distances, a row within each radius may lie."""
        return self.metric.as_length(radii) * ROUNDING_MARGIN

    def _break_ties(self, queries: Rows, radii: NDArray[np.float64], k: int) -> Neighbors:
        """The k nearest among all rows within the radii. Equal queries, common here, share work."""
        distinct, firsts, place_of_query = np.unique(
            queries, return_index=True, return_inverse=True, axis=0
        )
        # A ball tree's two searches may round one distance apart, which would lose the tied rows.
        radii = radii[firsts] * ROUNDING_MARGIN
        result = Neighbors.empty(len(distinct), k)
        for part in self._affordable_chunks(distinct, radii):
            pairs = self.within(distinct[part], radii[part])
            result.put(part, pairs.nearest(len(radii[part]), k))
        return result.take(place_of_query.ravel())

    def _affordable_chunks(self, queries: Rows, radii: NDArray[np.float64]) -> list[slice]:
        """Chunks of queries whose balls hold about ``_PAIRS_AT_ONCE`` rows, judged by a sample."""
        step = len(queries) // _N_SAMPLED_QUERIES + 1
        n_pairs = len(self.within(queries[::step], radii[::step]).ids) * step
        return chunks(len(queries), len(queries) * _PAIRS_AT_ONCE // (n_pairs + 1))
