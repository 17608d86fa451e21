"""Each row's nearest neighbour, known only as well as a question needs.

An approximate search gives every row an upper bound on that distance. Exact searches of small
balls, which prune well, then settle only the rows on which the answer depends.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.metrics import EXACT_ALGORITHMS
from .._engine.core.results import Pairs
from .._engine.core.space import Space
from .._engine.runtime.threads import chunks
from .._engine.subsets.exact import Ids
from ._inputs import neighbors_of

GUESS_RECALL = 0.9
_ROWS_AT_ONCE = 2048


class NearestRows:
    """For each row another one, and the true distance to it: an upper bound on the nearest."""

    def __init__(self, space: Space, recall: float, **parameters: Any) -> None:
        self.space, self.model = space, neighbors_of(space, recall=recall, **parameters)
        distances, ids = self.model.kneighbors(None, 1)
        self.distances, self.ids = distances[:, 0], ids[:, 0]
        self.is_exact = self.model.algorithm_ in EXACT_ALGORITHMS
        self.settled_to = np.full(len(space), np.inf if self.is_exact else -np.inf)

    def settle(self, ids: Ids, radius: float) -> None:
        """Make the bound of these rows exact, if their nearest lies within the radius."""
        ids = ids[self.settled_to[ids] < np.minimum(self.distances[ids], radius)]
        for part, pairs in self.balls(ids, np.minimum(self.distances[ids], radius)):
            distances, nearest = pairs.take(pairs.ids != part[pairs.owners]).nearest(len(part), 1)
            found = nearest[:, 0] >= 0
            self.distances[part[found]], self.ids[part[found]] = (
                distances[found, 0],
                nearest[found, 0],
            )
        self.settled_to[ids] = radius

    def balls(
        self, ids: Ids, radii: NDArray[np.float64], mask: Any = None
    ) -> Iterator[tuple[Ids, Pairs]]:
        """Chunks of these rows, with all rows within their radii, which may shrink meanwhile."""
        for part in chunks(len(ids), _ROWS_AT_ONCE):
            rows = self.space.rows[ids[part]]
            graph = self.model.radius_neighbors_graph(
                rows, radii[part], "distance", recall=1.0, mask=mask
            )
            owners = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
            yield ids[part], Pairs(owners, graph.indices.astype(np.int64), graph.data)

    def far(self, radius: float, eps: float) -> NDArray[np.bool_]:
        """False for the rows with another within the radius, true if none is within its reach."""
        reach = (1 + eps) * radius  # a guess within it is not settled, so it may hide a nearer row
        self.settle(np.flatnonzero(self.distances > reach), radius)
        return self.distances > reach

    def kth_bound(self, k: int) -> tuple[float, int, int]:
        """The k-th smallest bound, and its two rows."""
        row = np.argsort(self.distances, kind="stable")[k - 1]
        return float(self.distances[row]), int(row), int(self.ids[row])

    def kth(self, k: int, eps: float) -> tuple[float, int, int]:
        """A row whose bound is the k-th smallest, and within ``1 + eps`` of the true k-th."""
        while True:
            floor = self.kth_bound(k)[0] / (1 + eps)
            if floor > 0:
                self.settle(np.flatnonzero(self.distances >= floor), floor)
            if np.count_nonzero(self.distances < floor) < k:  # so the true k-th is no lower
                return self.kth_bound(k)
