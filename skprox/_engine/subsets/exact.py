"""Searching among changing subsets of one set of rows, with other rows of it as the queries.

Nets and farthest-first orders ask this many times over, so nothing here is calibrated: a quick
``guess`` gives a near row, and only what that leaves open is searched exactly.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Request
from ..core.results import Neighbors, Pairs
from ..core.space import Space
from ..exact.choice import exact_backend, quickest_algorithm
from ..runtime.threads import Workers, chunks

Ids = NDArray[np.int64]

_LEAF_SIZE = 24  # of a k-d tree
_QUERY_VALUES_AT_ONCE = 2**25  # that are gathered from the rows


def _algorithm_for(space: Space) -> str:
    """The exact algorithm for every subset of a space: a k-d tree or a scan."""
    return quickest_algorithm(space, ball_trees=False)


class Subset:
    """Some rows, searched exactly. Queries are ids of rows, and answers positions in the subset."""

    guesses_exactly = True  # whether ``guess`` always gives the nearest member

    def __init__(self, space: Space, members: Ids, workers: Workers) -> None:
        self.whole = space
        self.members = members
        self.workers = workers
        self.space = space.subset(members)
        self.backend = exact_backend(self.space, _algorithm_for(space), _LEAF_SIZE)

    def guess(self, ids: Ids, probe_factor: int = 1) -> Neighbors:
        """A member that is probably the nearest to each row, at its true distance.

        An approximate subset searches more widely at a higher ``probe_factor``.
        """
        return self.nearest(ids)

    def nearest(self, ids: Ids, radii: NDArray[np.float64] | None = None) -> Neighbors:
        """Each row's nearest member. One beyond the row's radius may be left out."""
        return self.nearest_few(ids, 1)

    def nearest_few(self, ids: Ids, k: int) -> Neighbors:
        """Each row's k nearest members."""
        result = Neighbors.empty(len(ids), k)
        request = Request(self.workers)
        for part in chunks(len(ids), _QUERY_VALUES_AT_ONCE // self.whole.row_size):
            queries = self.whole.rows[ids[part]]
            result.put(part, self.backend.nearest(self.space, queries, k, request))
        return result

    def close_pairs(self, radius: float, budget: int) -> Pairs | None:
        """The pairs of members within a radius, owned by the earlier and in order.

        It may be None instead if there are more candidates than the budget.
        """
        queries = self.space.rows[:]
        radii = np.full(len(self.members), radius)
        pairs = self.backend.within(self.space, queries, radii, Request(self.workers))
        return pairs.take(pairs.ids > pairs.owners)


def one_each(
    count: int, find: Callable[[slice], Neighbors], parts: list[slice], workers: Workers
) -> Neighbors:
    """One neighbour for each of ``count`` rows, which ``find`` gives part by part."""
    result = Neighbors.empty(count, 1)
    workers.map(lambda part: result.put(part, find(part)), parts)
    return result


class Subsets:
    """Makes the subsets of a space, and holds what they share."""

    most_joined = 768  # members of a subset whose close pairs are listed, in quadratic memory

    def __init__(self, space: Space, workers: Workers) -> None:
        self.space = space
        self.workers = Workers(workers.n_jobs)
        self.algorithm = _algorithm_for(space)  # what ``algorithm_`` reports

    def of(self, members: Ids, n_queries: int) -> Subset:
        """A subset, in a form that suits about so many queries."""
        return Subset(self.space, members, self.workers)
