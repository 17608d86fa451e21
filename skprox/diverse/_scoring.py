"""How good some picks are, as a share of what picking from the whole balls gives."""

import numpy as np
from numpy.typing import NDArray

from .._engine.core.results import Neighbors
from .._engine.core.space import Space
from ._picking import distances_from


def share_of(space: Space, picks: Neighbors, exact: Neighbors, diversity: float) -> float:
    """The shares of diversity and of nearness that ``picks`` reach, weighted as a merit is.

    Merits themselves may be negative or zero, so their ratio would mean nothing.
    """
    is_complete = (picks.ids >= 0).sum(axis=1) >= (exact.ids >= 0).sum(axis=1)
    reached = _diversities(space, picks.ids)[is_complete].sum()
    possible = _diversities(space, exact.ids).sum()
    of_diversity = reached / possible if possible else 1.0
    if diversity == 1:
        return float(of_diversity)

    is_counted = is_complete[:, None] & (exact.ids >= 0)
    length = picks.distances[is_counted].sum()
    of_nearness = exact.distances[is_counted].sum() / length if length else 1.0
    return float(diversity * of_diversity + (1 - diversity) * of_nearness * is_complete.mean())


def _diversities(space: Space, ids: NDArray[np.int64]) -> NDArray[np.float64]:
    """The diversity of each row of ``ids``: the least distance between two of its fitted rows.

    A row of ids may end in -1. With fewer than two ids its diversity is zero.
    """
    least = np.full(len(ids), np.inf)
    for rank in range(ids.shape[1] - 1):
        later_ids = ids[:, rank + 1 :]
        owners, columns = np.nonzero(later_ids >= 0)
        if len(owners):
            distances = distances_from(space, ids[:, rank], owners, later_ids[owners, columns])
            np.minimum.at(least, owners, distances)
    return np.where(np.isinf(least), 0, least)
