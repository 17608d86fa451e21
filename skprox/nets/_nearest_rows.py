"""Each row's nearest neighbour, known only as well as a question needs.

An approximate search gives every row an upper bound on that distance. Exact searches of small
balls, which prune well, then settle only the rows on which the answer depends.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.own_neighbors import OwnNeighbors
from .._engine.core.results import Neighbors, Pairs
from .._engine.core.space import Space
from .._engine.runtime.threads import Workers, chunks
from .._engine.subsets.exact import Ids

GUESS_RECALL = 0.9  # of the first search; what it misses is corrected later, which costs only time
_QUERIES_AT_ONCE = 2048  # of an exact radius search, whose pairs are all held in memory


class RowPair(NamedTuple):
    """Two rows and their true distance. Pairs compare by distance, and then by their rows."""

    distance: float
    row: int
    other: int


class NearestRows:
    """For each row a near other row, whose distance is an upper bound on that of the nearest.

    The bounds come from a graph with that ``recall``. With None, they start out infinite.

    Attributes
    ----------
    rows : OwnNeighbors
        What searches the rows.
    is_exact : bool
        Whether it searches exactly, so that all bounds are exact from the start.
    ids, distances : ndarray of shape (n_rows,)
        The nearest other row found so far, and the true distance to it.
    settled_radii : ndarray of shape (n_rows,)
        If a row's nearest neighbour lies within this radius, its bound is exact.
    """

    def __init__(
        self,
        space: Space,
        recall: float | None,
        rng: np.random.Generator,
        workers: Workers,
        algorithm: str = "auto",
    ) -> None:
        self.space = space
        self.rows = OwnNeighbors(space, 1, rng, workers, algorithm)
        self.is_exact = self.rows.is_exact and recall is not None
        if recall is None:
            distances, ids = Neighbors.unfilled(len(space), 1)
        else:
            distances, ids = self.rows.nearest_graph(1, recall)
        self.distances = distances[:, 0]
        self.ids = ids[:, 0]
        self.settled_radii = np.full(len(space), np.inf if self.is_exact else -np.inf)

    def tighten(self, pairs: Pairs) -> None:
        """Lower the bounds of both rows of each pair. The rows of a pair must differ."""
        known = Pairs.of(Neighbors(self.distances[:, None], self.ids[:, None]))
        best = Pairs.join([known, pairs, pairs.mirrored()]).nearest(len(self.space), 1)
        self.distances = best.distances[:, 0]
        self.ids = best.ids[:, 0]

    def settle(self, ids: Ids, radius: float) -> None:
        """Make the bound exact for each of these rows whose nearest lies within the radius."""
        radii = np.minimum(self.distances[ids], radius)
        is_open = self.settled_radii[ids] < radii
        ids = ids[is_open]
        for queries, pairs in self.pairs_within(ids, radii[is_open]):
            is_other_row = pairs.ids != queries[pairs.owners]
            distances, nearest = pairs.take(is_other_row).nearest(len(queries), 1)
            is_found = nearest[:, 0] >= 0
            self.distances[queries[is_found]] = distances[is_found, 0]
            self.ids[queries[is_found]] = nearest[is_found, 0]
        self.settled_radii[ids] = radius

    def pairs_within(
        self, ids: Ids, radii: NDArray[np.float64], mask: NDArray[np.bool_] | None = None
    ) -> Iterator[tuple[Ids, Pairs]]:
        """Search exactly around these rows, among all rows or those that the mask keeps.

        Yields a chunk of ``ids`` and its pairs, whose owners are positions in that chunk. ``radii``
        is read anew for each chunk, so the caller may lower it in place as it goes.
        """
        for part in chunks(len(ids), _QUERIES_AT_ONCE):
            yield ids[part], self.rows.within(self.space.rows[ids[part]], radii[part], mask)

    def is_far(self, radius: float, eps: float) -> NDArray[np.bool_]:
        """Whether each row is far from all others.

        It is false for a row with another within ``radius``, and true for a row with none within
        ``(1 + eps) * radius``. Rows in between may get either answer.
        """
        # A bound below the outer radius is not settled, so it may hide a row within the inner one.
        # Such a row must count as near, which is why bounds are compared with the outer radius.
        outer_radius = (1 + eps) * radius
        self.settle(np.flatnonzero(self.distances > outer_radius), radius)
        return self.distances > outer_radius

    def kth_bound(self, k: int) -> RowPair:
        """The row with the k-th smallest bound as things stand, and the neighbour that gives it."""
        row = np.argsort(self.distances, kind="stable")[k - 1]
        return RowPair(float(self.distances[row]), int(row), int(self.ids[row]))

    def kth_distance(self, k: int, eps: float) -> RowPair:
        """Settle rows until the k-th smallest bound is within ``1 + eps`` of the true k-th value.

        Returns the row with that bound, and the neighbour that gives it.
        """
        while True:
            floor = self.kth_bound(k).distance / (1 + eps)
            if floor > 0:
                self.settle(np.flatnonzero(self.distances >= floor), floor)
            n_below_floor = np.count_nonzero(self.distances < floor)
            if n_below_floor < k:  # so the true k-th value is at least the floor
                return self.kth_bound(k)
