"""Radius queries through a k-nearest search, for indexes whose scores bound no distance.

Each query asks for ever more neighbours, until its list reaches well beyond its radius.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.results import Neighbors, PairBudget, Pairs
from ..runtime.threads import chunks
from ..storage.rows import Rows, take

KnnSearch = Callable[[Rows], Neighbors]

_FIRST_K = 12
_K_GROWTH = 4
_NEIGHBORS_AT_ONCE = 2**22


def balls_by_growing_k(
    search_for: Callable[[int], KnnSearch | None], queries: Rows, radii: NDArray[Any]
) -> tuple[list[Pairs], NDArray[np.int64]]:
    """The pairs of the balls that were settled, and the positions of the queries that were not.

    ``search_for(k)`` gives the search for so many neighbours, or None if exact search is to take
    over from there on.
    """
    budget = PairBudget()
    found = []
    unsettled = np.arange(len(radii))
    k = _FIRST_K
    while len(unsettled) and (search := search_for(k)):
        left = []
        for part in chunks(len(unsettled), _NEIGHBORS_AT_ONCE // k):
            owners = unsettled[part]
            distances, ids = search(take(queries, owners))
            # Half the list must be spare, as its far end is found less surely than the mean.
            is_overfull = distances[:, k // 2] <= radii[owners]
            is_inside = (distances <= radii[owners, None]) & ~is_overfull[:, None] & (ids >= 0)
            pairs = Pairs(owners[np.nonzero(is_inside)[0]], ids[is_inside], distances[is_inside])
            budget.spend(len(pairs.ids))
            found.append(pairs)
            left.append(owners[is_overfull | (ids[:, 0] < 0)])
        unsettled = np.concatenate(left)
        k *= _K_GROWTH
    return found, unsettled
