"""Placing sample points along a line."""

import math

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.jit import kernel


@kernel
def march(
    closest: NDArray[np.float64],
    gaps: NDArray[np.float64],
    slopes: NDArray[np.float64],
    share: float,
    extent: float,
    out: NDArray[np.float64],
) -> int:
    """Step from ``-extent`` past ``extent`` by a share of the least separation, while there's room.

    Pair ``i`` is ``gaps[i]`` apart at ``closest[i]``, and parts at ``slopes[i]`` from there.
    """
    count, at = 0, -extent
    while count < len(out):
        out[count] = at
        count += 1
        if at >= extent:
            break
        least = np.inf
        for pair in range(len(gaps)):
            drift = (at - closest[pair]) * slopes[pair]
            least = min(least, drift * drift + gaps[pair] * gaps[pair])
        at += max(share * math.sqrt(least), abs(at) * 2.0**-48)
    return count
