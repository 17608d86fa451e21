"""Pairs that are in the tables of both their rows, and so need only one measurement.

Of such a pair, the entry in the later slot is the *mirror*. Until it gets the other entry's
distance, it holds the place of that entry as a negative number: -1 for the first.
"""

import numpy as np
from numpy.typing import NDArray

from ...._kernels.simd.isa import LANES
from ...._kernels.simd.jit import kernel
from ...._kernels.simd.lanes import below, load_some, lowest_bit, prefetch
from .tables import NO_SLOT

_SLOTS_AHEAD = 2  # whose candidates' tables are being prefetched


@kernel
def mark(
    candidates: NDArray[np.int32],
    slot_ids: NDArray[np.int32],
    first_slot: int,
    ids: NDArray[np.int32],
    distances: NDArray[np.float64],
) -> None:
    """Write the ``ids`` that the slots from ``first_slot`` on must measure, and -1 for the rest.

    ``candidates`` holds the slots in all tables. In ``distances``, a mirror gets its negative
    number, and any other entry infinity.
    """
    width = candidates.shape[1]
    for row in range(len(ids)):
        slot = first_slot + row
        upcoming = min(slot + _SLOTS_AHEAD, len(candidates) - 1)
        for place in range(width):
            prefetch(candidates, candidates[upcoming, place] * width)
        for place in range(width):
            other = candidates[slot, place]
            mirrored = -1
            for column in range(0, width if other < slot else 0, LANES):
                others = load_some(candidates, other * width + column, width - column)
                matches = below(others ^ slot, 1)  # the padding is zero, and the slot is not
                mirrored = column + lowest_bit(matches) if matches else mirrored
            is_measured = mirrored < 0 and other != NO_SLOT
            ids[row, place] = slot_ids[other] if is_measured else -1
            distances[slot, place] = np.inf if mirrored < 0 else -1 - mirrored


@kernel
def copy(
    candidates: NDArray[np.int32],
    slot_ids: NDArray[np.int32],
    distances: NDArray[np.float64],
    slots: NDArray[np.int64],
    ids: NDArray[np.int32],
    out: NDArray[np.float64],
) -> None:
    """Write the ``ids`` of these slots' candidates, or -1, and to ``out`` all their distances."""
    width = candidates.shape[1]
    for row in range(len(slots)):
        slot = slots[row]
        for place in range(width):
            other = candidates[slot, place]
            distance = distances[slot, place]
            ids[row, place] = -1 if other == NO_SLOT else slot_ids[other]
            out[row, place] = distances[other, -1 - int(distance)] if distance < 0 else distance
