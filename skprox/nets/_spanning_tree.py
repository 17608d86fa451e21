"""The minimum spanning tree, by Boruvka's rounds over lists of neighbours.

In each round every component but the largest takes its shortest edge to the outside. Mostly that is
on some row's list. A row whose whole list lies inside is searched again only if it could still do
better, which is how far-apart clusters and crowds of twins get joined.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse import csgraph

from .._base.metrics import EXACT_ALGORITHMS
from .._engine.core.results import Pairs
from .._engine.core.space import Space
from .._engine.subsets.exact import Ids
from ._inputs import checked_space, neighbors_of

_LIST_LENGTH = 16
_SMALL_COMPONENT = 128  # rows; a list longer than that is sure to leave it
_N_SCOUTS = 256  # rows that search on behalf of a large component, below full recall


class Boruvka:
    def __init__(self, space: Space, model: Any, is_exact: bool) -> None:
        self.space, self.model, self.is_exact, n_rows = space, model, is_exact, len(space)
        self.distances, self.ids = model.kneighbors(None, min(_LIST_LENGTH, n_rows - 1))
        self.rows = self.component = np.arange(n_rows)
        # Each row's nearest outside row. Once that has joined, its distance remains a lower bound.
        self.exits, self.lengths = self.ids[:, -1].copy(), self.distances[:, -1].copy()

    def edges(self) -> Pairs:
        """Edges among which a shortest spanning tree lies."""
        found = [
            Pairs(self.rows.repeat(self.ids.shape[1]), self.ids.ravel(), self.distances.ravel())
        ]
        while self.component.any():
            found.append(edges := self._shortest_exits())
            ends, count = (
                (self.component[edges.owners], self.component[edges.ids]),
                self.component.max() + 1,
            )
            links = sparse.coo_array((np.ones(len(edges.ids)), ends), (count, count))
            self.component = csgraph.connected_components(links, directed=False)[1][self.component]
        return Pairs.join(found)

    def _shortest_exits(self) -> Pairs:
        component, sizes = self.component, np.bincount(self.component)
        self._note_exits(self.rows, self.distances, self.ids)
        has_exit, shortest = component[self.exits] != component, np.full(len(sizes), np.inf)
        np.minimum.at(shortest, component[has_exit], self.lengths[has_exit])
        takes_part = component != sizes.argmax()
        may_win = (self.lengths < shortest[component]) | np.isinf(shortest[component])
        self._search(np.flatnonzero(takes_part & ~has_exit & may_win), sizes)

        rows = np.flatnonzero(takes_part & (component[self.exits] != component))
        rows = rows[np.argsort(self.lengths[rows], kind="stable")]
        rows = rows[np.unique(component[rows], return_index=True)[1]]
        return Pairs(rows, self.exits[rows], self.lengths[rows])

    def _note_exits(self, rows: Ids, distances: NDArray[np.float64], ids: Ids) -> None:
        """Take the first row of each list that lies outside, if one does."""
        is_outside = self.component[ids] != self.component[rows, None]
        lists = np.flatnonzero(is_outside.any(axis=1))
        first = lists, is_outside[lists].argmax(axis=1)
        self.exits[rows[lists]], self.lengths[rows[lists]] = ids[first], distances[first]

    def _nearest(self, rows: Ids, k: int, mask: Any = None) -> tuple[NDArray[np.float64], Ids]:
        return self.model.kneighbors(self.space.rows[rows], k, mask=mask)

    def _search(self, rows: Ids, sizes: NDArray[np.int64]) -> None:
        own_sizes = sizes[self.component[rows]]
        depths = 2 ** np.ceil(np.log2(own_sizes + 1)).astype(int)
        for depth in np.unique(depths[own_sizes < _SMALL_COMPONENT]):
            some = rows[depths == depth]
            self._note_exits(some, *self._nearest(some, min(int(depth), len(self.rows))))
        rows = rows[own_sizes >= _SMALL_COMPONENT]
        for component in np.unique(self.component[rows]):
            inside, some = self.component == component, rows[self.component[rows] == component]
            if not self.is_exact and len(some) > _N_SCOUTS:
                # The rows outside that a sample finds point back to the component's near side.
                some = some[:: len(some) // _N_SCOUTS + 1]
                outside = np.unique(self._nearest(some, 1, ~inside)[1])
                some = np.unique(self._nearest(outside, 4, inside)[1])
            self._note_exits(some, *self._nearest(some, 1, ~inside))


def _shortest_tree(edges: Pairs, n_rows: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    ends = np.minimum(edges.owners, edges.ids), np.maximum(edges.owners, edges.ids)
    edges = Pairs(*ends, edges.distances).by_id()
    edges = edges.take(np.argsort(edges.distances, kind="stable"))
    # Ranks stand for lengths, as SciPy takes a length of zero for no edge.
    ranks, ends = (
        np.arange(1.0, len(edges.ids) + 1),
        (edges.owners.astype("i4"), edges.ids.astype("i4")),
    )
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((ranks, ends), (n_rows, n_rows)))
    edges = edges.take(np.sort(tree.data).astype(np.int64) - 1)
    return np.column_stack([edges.owners, edges.ids]), edges.distances


def minimum_spanning_tree(
    X: ArrayLike,
    *,
    recall: float = 0.95,
    metric: str | Callable[..., float] = "euclidean",
    p: float | None = 2,
    metric_params: dict[str, Any] | None = None,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | None = None,
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Join all rows by the shortest tree, as single-linkage clustering does.

    The tree always spans, far-apart clusters and exact twins included.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The rows.
    recall : float in (0, 1], default=0.95
        Of the neighbour searches. At 1.0 the tree is certain to be the shortest. Below, a few
        edges may be a little longer than they need be.
    metric : str or callable, default="euclidean"
        Any metric of the two neighbour indexes, for dense or sparse rows.
    p : float, default=2
        The power of ``metric="minkowski"``.
    metric_params : dict, default=None
        Further arguments of the metric.
    n_jobs : int, default=None
        Threads. None uses the cores that affinity, ``OMP_NUM_THREADS`` and joblib allow.
    random_state : int or RandomState, default=None
        Seeds the search.

    Returns
    -------
    edges : ndarray of shape (n_samples - 1, 2)
        Pairs of rows, the lower first, from the shortest edge to the longest.
    lengths : ndarray of shape (n_samples - 1,)
        Their true distances.

    Examples
    --------
    >>> from skprox import minimum_spanning_tree
    >>> edges, lengths = minimum_spanning_tree([[0.0], [5.0], [1.0]])
    >>> edges.tolist(), lengths
    ([[0, 2], [1, 2]], array([1., 4.]))
    """
    space, _ = checked_space("minimum_spanning_tree", X, locals())
    if len(space) == 1:
        return np.empty((0, 2), np.int64), np.empty(0)
    model = neighbors_of(
        space, n_neighbors=_LIST_LENGTH, recall=recall, n_jobs=n_jobs, random_state=random_state
    )
    is_exact = recall == 1 or model.algorithm_ in EXACT_ALGORITHMS
    return _shortest_tree(Boruvka(space, model, is_exact).edges(), len(space))
