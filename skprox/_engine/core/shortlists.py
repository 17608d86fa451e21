"""Allocating the buffers in which kernels keep each query's best scores."""

import numpy as np
from numpy.typing import NDArray

from ..._kernels.selection import INFINITY, Shortlists
from ..._kernels.simd.isa import LANES
from ..runtime.memory import aligned_empty, round_up


def new_shortlists(n_points: int, keep: int, n_copies: int) -> tuple[Shortlists, NDArray[np.int32]]:
    """Empty shortlists, and the scratch for harvesting them."""
    capacity = round_up(2 * keep * n_copies, LANES) + 3 * LANES
    scores, ids = aligned_empty((2, n_points, capacity), np.int32)
    counts, limits = np.zeros(n_points, np.int64), np.full(n_points, INFINITY, np.int32)
    return Shortlists(scores, ids, counts, limits), np.empty(2 << capacity.bit_length(), np.int32)
