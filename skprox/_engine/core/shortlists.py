"""Allocating the top-k buffers in which kernels keep each query's best scores.

A kernel appends to a query's shortlist until it is nearly full, and then cuts it back to the best
entries. ``_kernels/selection.py`` holds that algorithm.
"""

import numpy as np
from numpy.typing import NDArray

from ..._kernels.selection import INFINITY, Shortlists, capacity_for
from ..runtime.memory import aligned_empty


def new_shortlists(
    n_queries: int, keep: int, n_assignments: int
) -> tuple[Shortlists, NDArray[np.int32]]:
    """An empty shortlist for each of ``n_queries`` queries, and scratch space for ``extract_best``.

    Each can yield up to ``keep`` distinct ids, even if spilled assignments put every id in it
    ``n_assignments`` times. The scratch space is the hash table that finds those repeats.
    """
    capacity = capacity_for(keep * n_assignments)
    scores, ids = aligned_empty((2, n_queries, capacity), np.int32)
    counts = np.zeros(n_queries, np.int64)
    limits = np.full(n_queries, INFINITY, np.int32)
    n_buckets = 2 << capacity.bit_length()  # a power of two, of which a list fills under half
    shortlists = Shortlists(scores=scores, ids=ids, counts=counts, limits=limits)
    return shortlists, np.empty(n_buckets, np.int32)
