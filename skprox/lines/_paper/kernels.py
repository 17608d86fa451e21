"""Spacing positions along a line, densely where two lines pass close to each other.

At position ``t``, a pair of lines is ``hypot(min_separation, (t - closest) * rate)`` apart. Each
stride is a fixed share of the least such separation, so strides shrink geometrically towards a near
crossing and grow again after it. A stride costs one pass over the pairs.

Layout
------
Three float64 arrays with one entry per pair, and an output buffer that the caller sizes.

Overflow
--------
There is no integer arithmetic but the count, which the buffer bounds. A square that overflows is
infinite, and so loses to any finite one.

Source
------
Mahabadi (chapter 3) samples around each pair of lines separately. Stepping by the least separation
from all is our own.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.jit import kernel

_MIN_RELATIVE_STRIDE = 2.0**-48  # 16 to 32 units in the last place, so that every stride advances


@kernel
def space_positions(
    closest_positions: NDArray[np.float64],
    min_separations: NDArray[np.float64],
    rates: NDArray[np.float64],
    share: float,
    end: float,
    out: NDArray[np.float64],
) -> int:
    """Write positions from ``-end`` to the first at or past ``end``, and return their number.

    Pair ``i`` is ``min_separations[i]`` apart at ``closest_positions[i]``, and diverges from there
    at ``rates[i]``. Each stride is ``share`` times the least separation where it starts. The walk
    stops early if ``out`` is full.
    """
    count = 0
    position = -end
    while count < len(out):
        out[count] = position
        count += 1
        if position >= end:
            break
        least_squared = np.inf
        for pair in range(len(min_separations)):
            drift = (position - closest_positions[pair]) * rates[pair]
            squared = drift * drift + min_separations[pair] * min_separations[pair]
            least_squared = min(least_squared, squared)
        position += max(share * math.sqrt(least_squared), abs(position) * _MIN_RELATIVE_STRIDE)
    return count
