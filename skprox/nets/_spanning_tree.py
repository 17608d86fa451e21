"""The minimum spanning tree, by Boruvka's rounds over a graph of nearest neighbours."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.boruvka import Boruvka, shortest_tree
from .._base.own_neighbors import OwnNeighbors
from .._base.seeds import rng_of
from .._engine.core.results import Pairs
from ._inputs import checked_space

_N_NEIGHBORS = 16  # of each row in the graph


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
    graph = rows.nearest_graph(min(_N_NEIGHBORS, len(space) - 1), recall)
    edges = Boruvka(rows, graph, recall).joining_edges()
    if recall < 1 and not rows.is_exact:  # a row may have missed an edge that another has found
        edges = shortest_tree(Pairs.join([edges, Pairs.of(graph)]), np.arange(len(space)))
    return np.column_stack([edges.owners, edges.ids]), edges.distances
