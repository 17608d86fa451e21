"""Joining the components of a graph of nearest neighbours by their shortest edges.

In each of Boruvka's rounds, every component but the largest takes its shortest *exit*, an edge to a
row outside it, and the components so linked merge.

Often that edge is in the graph. A row whose neighbours all lie inside its component is searched
for again, but only if it could still give the shortest exit. That is how far-apart clusters and
large groups of duplicates get joined.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from .._engine.core.results import Neighbors, Pairs
from .._engine.subsets.exact import Ids
from .exits import ExitSearch, first_exits
from .own_neighbors import OwnNeighbors


class Boruvka:
    """Merges the rows into one component, by searches that have this recall.

    Attributes
    ----------
    graph : Neighbors
        The nearest neighbours of each row.
    component_of : ndarray of shape (n_rows,)
        The number of each row's component, from 0. At first, each row is one.
    exit_ids, exit_lengths : ndarray of shape (n_rows,)
        The nearest row that is known outside each row's component, and the distance to it. Once
        that row has joined the component, the distance is taken as a lower bound for the next.
    """

    def __init__(self, rows: OwnNeighbors, graph: Neighbors, recall: float) -> None:
        self.search = ExitSearch(rows, recall)
        self.graph = graph
        self.all_rows = np.arange(len(rows.space))
        self.component_of = self.all_rows
        self.exit_ids = graph.ids[:, -1].copy()
        self.exit_lengths = graph.distances[:, -1].copy()

    def joining_edges(self) -> Pairs:
        """The shortest edges that make one component of the present ones, the shortest first."""
        at_first = self.component_of
        edges = []
        while self.component_of.max() > 0:
            is_outside_largest = self.component_of != np.bincount(self.component_of).argmax()
            self._update_exits(is_outside_largest)
            edges.append(self._shortest_exits(is_outside_largest))
            self.merge_along(edges[-1])
        return shortest_tree(Pairs.join(edges), at_first)

    def merge_along(self, edges: Pairs) -> None:
        """Merge the components that these edges link, and number all from 0 again."""
        n_components = self.component_of.max() + 1
        ends = self.component_of[edges.owners], self.component_of[edges.ids]
        links = sparse.coo_array((np.ones(len(edges.ids)), ends), (n_components, n_components))
        _, merged_into = csgraph.connected_components(links, directed=False)
        self.component_of = merged_into[self.component_of].astype(np.int64)

    def _has_exit(self) -> NDArray[np.bool_]:
        """Whether the exit that is noted for each row still leads out of its component."""
        return self.component_of[self.exit_ids] != self.component_of

    def _update_exits(self, takes_part: NDArray[np.bool_]) -> None:
        """Find an exit for each row that takes part and may have its component's shortest."""
        self._note(first_exits(self.all_rows, *self.graph, self.component_of))
        has_exit = self._has_exit()
        shortest = np.full(self.component_of.max() + 1, np.inf)
        np.minimum.at(shortest, self.component_of[has_exit], self.exit_lengths[has_exit])
        length_to_beat = shortest[self.component_of]
        may_win = (self.exit_lengths < length_to_beat) | np.isinf(length_to_beat)

        rows = np.flatnonzero(takes_part & ~has_exit & may_win)
        if len(rows):
            found = self.search(rows, self.component_of)
            self._note(_shortest_of_each(found, found.owners))

    def _note(self, exits: Pairs) -> None:
        """Take these exits, of which a row has one at most, where it has none or a longer one."""
        is_shorter = exits.distances < self.exit_lengths[exits.owners]
        exits = exits.take(is_shorter | ~self._has_exit()[exits.owners])
        self.exit_ids[exits.owners] = exits.ids
        self.exit_lengths[exits.owners] = exits.distances

    def _shortest_exits(self, takes_part: NDArray[np.bool_]) -> Pairs:
        """The shortest exit of each component whose rows take part. Ties go to the lowest row."""
        rows = np.flatnonzero(takes_part & self._has_exit())
        exits = Pairs(rows, self.exit_ids[rows], self.exit_lengths[rows])
        return _shortest_of_each(exits, self.component_of[rows])


def _shortest_of_each(edges: Pairs, groups: Ids) -> Pairs:
    by_length = np.argsort(edges.distances, kind="stable")
    _, firsts = np.unique(groups[by_length], return_index=True)
    return edges.take(by_length[firsts])


def shortest_tree(edges: Pairs, component_of: Ids) -> Pairs:
    """The minimum spanning tree of the components, among these edges between their rows.

    Its edges are owned by their lower row, and go from the shortest to the longest.
    """
    edges = edges.undirected()
    ends = np.sort([component_of[edges.owners], component_of[edges.ids]], axis=0)
    by_length = np.argsort(edges.distances, kind="stable")
    # Ranks from 1 stand for lengths, as SciPy takes a length of zero for no edge.
    ranks = np.arange(1.0, len(by_length) + 1)
    links = Pairs(ends[0, by_length], ends[1, by_length], ranks).by_id()  # the first of each stays

    n_components = component_of.max() + 1
    coordinates = links.owners.astype(np.int32), links.ids.astype(np.int32)
    graph = sparse.csr_array((links.distances, coordinates), shape=(n_components, n_components))
    ranks_in_tree = np.sort(csgraph.minimum_spanning_tree(graph).data)
    return edges.take(by_length[ranks_in_tree.astype(np.int64) - 1])
