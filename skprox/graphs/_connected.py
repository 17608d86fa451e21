"""A graph of nearest neighbours, made symmetric and connected."""

import numpy as np

from .._base.boruvka import Boruvka
from .._base.metrics import require_distance
from .._base.own_neighbors import OwnNeighbors
from .._engine.core.results import Pairs, distinct_pairs
from .._engine.core.space import Space

# It stands for zero between two rows. float32 holds it too, as some consumers convert the graph.
_LEAST_LENGTH = float(np.finfo(np.float32).smallest_normal)


def require_joinable(space: Space) -> None:
    """Raise unless any two rows have a distance by which to join them."""
    require_distance(space.metric, "connected=True")
    if space.metric.is_precomputed and space.is_sparse:
        raise ValueError(
            "connected=True needs the distances of all pairs, and a sparse precomputed matrix has "
            "only some. Pass the rows and their metric, or a dense matrix."
        )


def connected_pairs(rows: OwnNeighbors, k: int, recall: float, with_own: bool) -> Pairs:
    """Both directions of each row's ``k`` edges and of those that join the components.

    They are ordered by row, distance and id.
    """
    graph = rows.nearest_graph(k, recall, with_own)
    edges = Pairs.of(graph)
    boruvka = Boruvka(rows, graph, recall)
    boruvka.merge_along(edges)
    edges = Pairs.join([edges, boruvka.joining_edges()])

    # One length for both directions, which may have been measured in different ways.
    edges = edges.undirected()
    least = min(_LEAST_LENGTH, edges.distances[edges.distances > 0].min(initial=np.inf))
    edges.distances[(edges.distances == 0) & (edges.owners != edges.ids)] = least
    return _in_both_directions(edges.take(np.argsort(edges.distances, kind="stable")))


def _in_both_directions(edges: Pairs) -> Pairs:
    """Each edge for each of its rows, ordered by row and then as the edges are."""
    numbers = np.arange(len(edges.ids))
    # One sort of a key for each end, which is far quicker than one by row and distance.
    rows, numbers = distinct_pairs(np.r_[edges.owners, edges.ids], np.r_[numbers, numbers])
    others = (edges.owners + edges.ids)[numbers] - rows
    return Pairs(rows, others, edges.distances[numbers])
