"""Allocating the top-k buffers in which kernels keep each query's best scores.

A kernel appends to a query's shortlist until it is nearly full, and then cuts it back to the best
entries. ``_kernels/selection.py`` holds that algorithm.
"""

import numpy as np

from ..._kernels.selection import Shortlists, buckets_for, room_for
from ..._kernels.simd.isa import LANES
from ..runtime.memory import aligned_empty, round_up


def new_shortlists(n_queries: int, n_kept: int, most_kept: int) -> Shortlists:
    """Room for shortlists that keep ``n_kept`` entries in all, and none more than ``most_kept``.

    An id counts once for each list that may hold it. Set ``keeps``, and then call ``clear``.
    """
    room = round_up(room_for(n_queries, n_kept), LANES)
    words = aligned_empty((2 * room + buckets_for(most_kept) + n_queries,), np.int32)
    keeps, starts, counts = np.zeros((3, n_queries), np.int64)
    return Shortlists(
        scores=words[:room],
        ids=words[room : 2 * room],
        keeps=keeps,
        starts=starts,
        counts=counts,
        limits=words[len(words) - n_queries :],
        buckets=words[2 * room : len(words) - n_queries],
    )
