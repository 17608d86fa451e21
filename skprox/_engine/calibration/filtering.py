"""Filtered k-nearest search by post-filtering: fetch more neighbours, and drop the masked ones.

The search itself runs over all rows, so it needs no calibration for the mask. What is calibrated
is the mean recall of all fetched neighbours, of which the far ones are found less surely. So a
query whose mask keeps mostly far ones is left to exact search.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..core.results import Neighbors
from ..storage.rows import Rows

_DEVIATIONS = 3
_SPARE_FOR_SMALL_K = 2  # where a binomial count is far from normal
_NEIGHBORS_AT_ONCE = 2**22


def overfetch_depth(k: int, kept_share: float) -> int:
    """How many neighbours to fetch, so that ``k`` are very probably left after filtering.

    Under a random mask the number left is binomial, with a standard deviation of about
    ``sqrt(k * (1 - kept_share))``. The margin is three of those, and a little more.
    """
    margin = (_DEVIATIONS * math.sqrt(k) + _SPARE_FOR_SMALL_K) * math.sqrt(1 - kept_share)
    return math.ceil((k + margin) / kept_share)


def post_filtered(
    fetch: Callable[[Rows], Neighbors], depth: int, queries: Rows, k: int, mask: NDArray[np.bool_]
) -> Neighbors:
    """The first ``k`` rows of the mask among the ``depth`` neighbours that ``fetch`` gives.

    A query with too few, or with mostly far ones, has the id -1 in its last place.
    """
    result = Neighbors.empty(queries.shape[0], k)
    chunk_size = _NEIGHBORS_AT_ONCE // depth + 1
    for start in range(0, queries.shape[0], chunk_size):
        part = slice(start, start + chunk_size)
        found = fetch(queries[part])
        found.ids[~mask[found.ids]] = -1
        allowed_first = np.argsort(found.ids < 0, axis=1, kind="stable")
        places = allowed_first[:, :k]
        kept = found.in_order(places)
        kept.ids[places.mean(axis=1) > depth / 2, -1] = -1
        result.put(part, kept)
    return result
