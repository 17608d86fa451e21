"""Exact search in few dimensions: SciPy's k-d tree and scikit-learn's ball tree.

Trees propose; order, ties and the edge of a ball are settled by our own distances. A tree is built
when first needed and never saved.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from sklearn.neighbors import BallTree

from .brute import Brute
from .metrics import Rows, peak
from .results import Neighbors, PairBudget, Pairs
from .space import Request, Searcher, Space, take
from .threads import chunks

MAX_TREE_COLUMNS = 15  # where scikit-learn stops using trees too
_MARGIN = 1 + 1e-9  # for the rounding in a tree's own distances
_FEW_QUERIES = 32  # scanning for so many costs less than building a tree


def suits_tree(space: Space) -> bool:
    power = space.metric.power
    return not space.is_sparse and space.row_size <= MAX_TREE_COLUMNS and (power or 0) >= 1


class _Built:
    """A tree over some of the rows."""

    def __init__(self, space: Space, allowed: NDArray[np.bool_] | None, tree: "Tree") -> None:
        self.space, self.metric, self.is_kd = space, space.metric, tree.algorithm == "kd_tree"
        self.ids = np.arange(len(space)) if allowed is None else np.flatnonzero(allowed)
        rows = (space.rows if allowed is None else take(space.rows, self.ids)).astype(np.float64)
        if self.is_kd:
            self.tree = KDTree(rows, tree.leaf_size, balanced_tree=False)
        elif self.metric.has_formula:
            self.tree = BallTree(rows, tree.leaf_size, metric="minkowski", p=self.metric.power)
        else:
            self.tree = BallTree(rows, tree.leaf_size, self.metric.name, **self.metric.params)

    def nearest(self, queries: Rows, k: int) -> Neighbors:
        n_queries, asked = len(queries), min(k + 1, len(self.ids))
        options = {"p": self.metric.power} if self.is_kd else {}
        lengths, places = (a.reshape(-1, asked) for a in self.tree.query(queries, asked, **options))
        distances, ids = lengths[:, :k], self.ids[places[:, :k]]
        if self.metric.has_formula:
            owners = np.repeat(np.arange(n_queries), k)
            distances = self.space.measure(queries, owners, ids.ravel()).reshape(-1, k)
        result = Neighbors(distances.copy(), ids)
        unordered = np.flatnonzero((distances[:, 1:] <= distances[:, :-1]).any(axis=1))
        result.put(unordered, Neighbors.best_of(*result.take(unordered), k))
        if asked > k:
            tied = np.flatnonzero(lengths[:, k] <= lengths[:, k - 1] * _MARGIN)
            if len(tied):
                result.put(tied, self._break_ties(queries[tied], result.distances[tied, -1], k))
        return result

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
        lengths = self.metric.as_length(radii) * _MARGIN
        if self.is_kd:
            balls = self.tree.query_ball_point(queries, lengths, p=self.metric.power)
            places = np.fromiter(itertools.chain.from_iterable(balls), np.int64)
        else:
            balls, measured = self.tree.query_radius(queries, lengths, return_distance=True)
            places, distances = np.concatenate(balls), np.concatenate(measured)
        owners, ids = np.repeat(np.arange(len(balls)), list(map(len, balls))), self.ids[places]
        if self.metric.has_formula:
            distances = self.space.measure(queries, owners, ids)
        return Pairs(owners, ids, distances).within(radii).by_id()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tree(Searcher, kind="tree"):
    shape: str  # "kd_tree" or "ball_tree"
    leaf_size: int

    @property
    def algorithm(self) -> str:  # type: ignore[override]
        return self.shape

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        tree = self._built(space, queries, request)
        if tree is None:
            return Brute().nearest(space, queries, k, request)
        result, queries = Neighbors.empty(len(queries), k), queries.astype(np.float64)
        parts = request.workers.split(len(queries), min(2**20 // k, 4096), smallest=256)
        request.workers.map(lambda p: result.put(p, tree.nearest(queries[p], k)), parts, "search")
        return result

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        tree, budget = self._built(space, queries, request), PairBudget()
        if tree is None:
            return Brute().within(space, queries, radii, request)

        def search(part: slice) -> Pairs:
            pairs = tree.within(queries[part].astype(np.float64), radii[part])
            budget.spend(len(pairs.ids))
            return pairs.owned_by(part)

        largest = max(min(2**26 // len(space), 4096), 64)
        parts = request.workers.split(len(queries), largest, smallest=256)
        return Pairs.join(request.workers.map(search, parts, "search"))

    def _built(self, space: Space, queries: Rows, request: Request) -> _Built | None:
        """The tree to search, or None where a scan is quicker or a tree's powers would overflow."""
        allowed = request.allowed(space)
        if allowed is not None and not allowed.any():
            return None
        kept = vars(self).get("kept") if request.mask is None else None
        if space.metric.has_formula:
            power = 1.0 if space.metric.power == np.inf else max(space.metric.power or 2.0, 2.0)
            peaks = np.array([space.peak or 1.0, max(space.peak, peak(queries)) or 1.0])
            if np.abs(np.log10(peaks)).max() * power > 200:
                return None
            if kept is None and len(queries) <= _FEW_QUERIES:
                # A run of small calls earns its tree too.
                vars(self)["n_scanned"] = vars(self).get("n_scanned", 0) + len(queries) + 4
                if request.mask is not None or vars(self)["n_scanned"] <= _FEW_QUERIES:
                    return None
        if request.mask is not None:
            return _Built(space, allowed, self)
        if kept is None:
            kept = vars(self)["kept"] = _Built(space, allowed, self)
        return kept
