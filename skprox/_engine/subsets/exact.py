"""Searching among changing subsets of one set of rows, with other rows of it as the queries.

Nets and farthest-first orders ask this many times over, so nothing here is calibrated: a quick
``guess`` gives a near row, and only what that leaves open is searched exactly.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Request
from ..core.results import Neighbors, Pairs
from ..core.space import Space
from ..exact.sparse import exhaustive_backend
from ..exact.trees import Tree, suits_tree
from ..runtime.threads import Workers, chunks

Ids = NDArray[np.int64]
_LEAF_SIZE = 24


class Subset:
    """Some rows, searched exactly. Queries are ids of rows, and answers positions in the subset."""

    guesses_exactly = True

    def __init__(self, space: Space, members: Ids, workers: Workers) -> None:
        self.whole, self.members, self.workers = space, members, workers
        self.space = space.subset(members)
        self.backend = exhaustive_backend(self.space)
        if suits_tree(space) and not space.compiled:
            self.backend = Tree("kd_tree", _LEAF_SIZE)

    def guess(self, ids: Ids, effort: int = 1) -> Neighbors:
        """A member that is probably the nearest to each row, at its true distance."""
        return self.nearest(ids)

    def nearest(self, ids: Ids, radii: NDArray[np.float64] | None = None) -> Neighbors:
        """Each row's nearest member. One beyond the row's radius may be left out."""
        return self.nearest_few(ids, 1)

    def nearest_few(self, ids: Ids, k: int) -> Neighbors:
        result, request = Neighbors.empty(len(ids), k), Request(self.workers)
        for part in chunks(len(ids), 2**25 // self.whole.row_size):
            queries = self.whole.rows[ids[part]]
            result.put(part, self.backend.nearest(self.space, queries, k, request))
        return result

    def close_pairs(self, radius: float) -> Pairs:
        """The pairs of members within a radius, at least those whose owner is the earlier."""
        rows, radii = self.space.rows[slice(None)], np.full(len(self.members), radius)
        return self.backend.within(self.space, rows, radii, Request(self.workers))


def one_each(
    count: int, find: Callable[[slice], Neighbors], parts: Any, workers: Workers
) -> Neighbors:
    """One neighbour for each of ``count`` rows, found in parts."""
    result = Neighbors.empty(count, 1)
    workers.map(lambda part: result.put(part, find(part)), parts)
    return result


class Subsets:
    """Makes the subsets of a space."""

    def __init__(self, space: Space, workers: Workers) -> None:
        self.space, self.workers = space, Workers(workers.n_jobs)
        self.algorithm = "kd_tree" if suits_tree(space) and not space.compiled else "brute"

    def of(self, members: Ids, n_queries: int) -> Subset:
        """A subset, in a form that suits about so many queries."""
        return Subset(self.space, members, self.workers)
