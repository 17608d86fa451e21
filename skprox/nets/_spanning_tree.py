"""The minimum spanning tree, by Boruvka's rounds over a graph of nearest neighbours.

Every row starts as a component of its own. In each round every component but the largest takes its
shortest *exit*, an edge to a row outside it, and the components so linked merge.

Mostly that edge is in the graph. A row whose neighbours all lie inside its component is searched
for again, but only if it could still give the shortest exit. That is how far-apart clusters and
large groups of duplicates get joined.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse import csgraph

from .._base.own_neighbors import OwnNeighbors
from .._base.seeds import rng_of
from .._engine.core.results import Pairs
from .._engine.subsets.exact import Ids
from ._inputs import checked_space

_N_NEIGHBORS = 16  # of each row in the graph
# A component of fewer rows is left by asking for more neighbours than it has rows, and any other by
# a masked search.
_LARGE_COMPONENT = 128
# Below full recall, at most so many rows of a large component search outside it. Each row that they
# find then searches back into the component, for so many neighbours.
_N_SAMPLED_ROWS = 256
_N_NEIGHBORS_BACK = 4


class Boruvka:
    """Merges the rows into one component, by searches that have this recall.

    Attributes
    ----------
    neighbor_distances, neighbor_ids : ndarray of shape (n_rows, n_neighbors)
        The graph of nearest neighbours.
    component_of : ndarray of shape (n_rows,)
        The number of each row's component, from 0.
    exit_ids, exit_lengths : ndarray of shape (n_rows,)
        The nearest row outside each row's component, and the distance to it. Once that row has
        joined the component, the distance remains a lower bound on the length of the next exit.
    """

    def __init__(self, rows: OwnNeighbors, recall: float) -> None:
        n_rows = len(rows.space)
        self.rows = rows
        self.recall = recall
        self.is_exact = recall == 1 or rows.is_exact
        self.all_rows = np.arange(n_rows)
        self.component_of = np.arange(n_rows)
        n_neighbors = min(_N_NEIGHBORS, n_rows - 1)
        self.neighbor_distances, self.neighbor_ids = rows.nearest_graph(n_neighbors, recall)
        self.exit_ids = self.neighbor_ids[:, -1].copy()
        self.exit_lengths = self.neighbor_distances[:, -1].copy()

    def candidate_edges(self) -> Pairs:
        """The graph and the exits of all rounds, among which a shortest spanning tree lies."""
        owners = self.all_rows.repeat(self.neighbor_ids.shape[1])
        edges = [Pairs(owners, self.neighbor_ids.ravel(), self.neighbor_distances.ravel())]
        while self.component_of.max() > 0:
            sizes = np.bincount(self.component_of)
            is_outside_largest = self.component_of != sizes.argmax()
            self._update_exits(is_outside_largest, sizes)
            exits = self._shortest_exits(is_outside_largest)
            self._merge_along(exits, n_components=len(sizes))
            edges.append(exits)
        return Pairs.join(edges)

    def _has_exit(self) -> NDArray[np.bool_]:
        """Whether the exit that is noted for each row still leads out of its component."""
        return self.component_of[self.exit_ids] != self.component_of

    def _update_exits(self, takes_part: NDArray[np.bool_], sizes: NDArray[np.int64]) -> None:
        """Find an exit for each row that takes part and may have its component's shortest."""
        self._note_exits(self.all_rows, self.neighbor_distances, self.neighbor_ids)
        has_exit = self._has_exit()
        shortest_by_component = np.full(len(sizes), np.inf)
        np.minimum.at(
            shortest_by_component, self.component_of[has_exit], self.exit_lengths[has_exit]
        )
        length_to_beat = shortest_by_component[self.component_of]
        may_win = (self.exit_lengths < length_to_beat) | np.isinf(length_to_beat)

        rows = np.flatnonzero(takes_part & ~has_exit & may_win)
        own_sizes = sizes[self.component_of[rows]]
        is_small = own_sizes < _LARGE_COMPONENT
        self._search_from_small_components(rows[is_small], own_sizes[is_small])
        self._search_from_large_components(rows[~is_small])

    def _search_from_small_components(self, rows: Ids, own_sizes: NDArray[np.int64]) -> None:
        """Find exits by asking for more neighbours than each row's component can hold.

        The numbers are rounded up to powers of 2, so that many components share one search.
        """
        depths = 2 ** np.ceil(np.log2(own_sizes + 1)).astype(int)
        for depth in np.unique(depths):
            queries = rows[depths == depth]
            distances, ids = self._kneighbors(queries, min(int(depth), len(self.all_rows)))
            self._note_exits(queries, distances, ids)

    def _search_from_large_components(self, rows: Ids) -> None:
        """Find exits by one search per component, with a mask that hides the component."""
        for component in np.unique(self.component_of[rows]):
            is_inside = self.component_of == component
            queries = rows[is_inside[rows]]
            if not self.is_exact and len(queries) > _N_SAMPLED_ROWS:
                queries = self._rows_facing_outside(queries, is_inside)
            distances, ids = self._kneighbors(queries, 1, mask=~is_inside)
            self._note_exits(queries, distances, ids)

    def _rows_facing_outside(self, rows: Ids, is_inside: NDArray[np.bool_]) -> Ids:
        """A few rows of a component among which its shortest exit is likely to start.

        A sample of ``rows`` finds the nearest rows outside, and those find their nearest inside.
        """
        sample = rows[:: len(rows) // _N_SAMPLED_ROWS + 1]
        _, outside = self._kneighbors(sample, 1, mask=~is_inside)
        _, inside = self._kneighbors(np.unique(outside), _N_NEIGHBORS_BACK, mask=is_inside)
        return np.unique(inside)

    def _kneighbors(
        self, rows: Ids, k: int, mask: NDArray[np.bool_] | None = None
    ) -> tuple[NDArray[np.float64], Ids]:
        return self.rows.nearest(self.rows.space.rows[rows], k, self.recall, mask)

    def _note_exits(self, rows: Ids, distances: NDArray[np.float64], ids: Ids) -> None:
        """Make the first of each row's neighbours that lies outside, if any does, its exit."""
        is_outside = self.component_of[ids] != self.component_of[rows, None]
        with_exit = np.flatnonzero(is_outside.any(axis=1))
        first_outside = is_outside[with_exit].argmax(axis=1)
        self.exit_ids[rows[with_exit]] = ids[with_exit, first_outside]
        self.exit_lengths[rows[with_exit]] = distances[with_exit, first_outside]

    def _shortest_exits(self, takes_part: NDArray[np.bool_]) -> Pairs:
        """The shortest exit of each component whose rows take part. Ties go to the lowest row."""
        rows = np.flatnonzero(takes_part & self._has_exit())
        by_length = rows[np.argsort(self.exit_lengths[rows], kind="stable")]
        _, first_of_each = np.unique(self.component_of[by_length], return_index=True)
        winners = by_length[first_of_each]
        return Pairs(winners, self.exit_ids[winners], self.exit_lengths[winners])

    def _merge_along(self, edges: Pairs, n_components: int) -> None:
        """Merge the components that these edges link, and number all from 0 again."""
        sources = self.component_of[edges.owners]
        targets = self.component_of[edges.ids]
        links = sparse.coo_array(
            (np.ones(len(sources)), (sources, targets)), shape=(n_components, n_components)
        )
        _, merged_into = csgraph.connected_components(links, directed=False)
        self.component_of = merged_into[self.component_of]


def _shortest_tree(edges: Pairs, n_rows: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The minimum spanning tree among these edges: pairs of rows and lengths, shortest first."""
    lower = np.minimum(edges.owners, edges.ids)
    higher = np.maximum(edges.owners, edges.ids)
    distinct = Pairs(lower, higher, edges.distances).by_id()
    by_length = distinct.take(np.argsort(distinct.distances, kind="stable"))

    # Ranks from 1 stand for lengths, as SciPy takes a length of zero for no edge.
    ranks = np.arange(1.0, len(by_length.ids) + 1)
    sources = by_length.owners.astype(np.int32)
    targets = by_length.ids.astype(np.int32)
    graph = sparse.csr_array((ranks, (sources, targets)), shape=(n_rows, n_rows))
    ranks_in_tree = np.sort(csgraph.minimum_spanning_tree(graph).data)

    tree = by_length.take(ranks_in_tree.astype(np.int64) - 1)
    return np.column_stack([tree.owners, tree.ids]), tree.distances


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

    The tree always spans, far-apart clusters and exact duplicates included.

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
    space, workers = checked_space("minimum_spanning_tree", X, locals())
    if len(space) == 1:
        return np.empty((0, 2), np.int64), np.empty(0)
    rows = OwnNeighbors(space, _N_NEIGHBORS, rng_of(random_state), workers)
    edges = Boruvka(rows, recall).candidate_edges()
    return _shortest_tree(edges, len(space))
