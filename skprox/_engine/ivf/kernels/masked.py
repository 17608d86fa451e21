"""Exact search for one query under a narrow mask, from the mask to the answer in one call.

Between these steps, Python would take longer than a few hundred rows take to measure.

Layout
------
The mask has a byte for each position, which is zero if the row is not allowed.

Overflow
--------
No arithmetic of its own; the bounds are those of the kernels that it calls.

Source
------
Our own.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._kernels.answers import keep_nearest_of_many
from ...._kernels.distances import measure
from ...._kernels.simd.isa import LANES
from ...._kernels.simd.jit import index, inline, kernel
from ...._kernels.simd.lanes import count_bits, load_some, lowest_bit, nonzero


class Listing(NamedTuple):
    """Scratch for as many rows as are measured at the most. Views are read-only."""

    positions: NDArray[np.int32]
    positions_view: NDArray[np.int32]
    owners_view: NDArray[np.int64]  # zeros
    distances: NDArray[np.float64]
    work: NDArray[np.float64]
    query_bytes: NDArray[np.uint8]


@inline
def _flags(mask: NDArray[np.uint8], first: int) -> int:
    """One bit for each of the next 64 positions."""
    flags = 0
    for start in range(first, min(first + 4 * LANES, len(mask)), LANES):
        flags |= nonzero(load_some(mask, start, len(mask) - start)) << (start - first)
    return flags


@kernel
def nearest_in_mask(
    first_rows: NDArray[Any],
    second_rows: NDArray[Any],
    query: NDArray[Any],
    metric: int,
    mask: NDArray[np.uint8],
    alive: NDArray[np.uint8],
    listing: Listing,
    distances: NDArray[np.float64],
    ids: NDArray[np.int64],
) -> tuple[int, bool]:
    """Return how many flags the mask has set, and whether the answer has been written.

    That takes no more flags than the listing holds, and at least k rows that are alive. The rows
    are the two segments of the store, and ``alive`` is empty if all are.
    """
    positions = listing.positions
    n_flags = 0
    count = 0
    for first in range(0, len(mask), 4 * LANES):
        flags = _flags(mask, first)
        n_flags += count_bits(flags)
        while flags and n_flags <= len(positions):
            position = first + lowest_bit(flags)
            flags &= flags - 1
            positions[count] = position
            count += not len(alive) or alive[position] != 0
    if n_flags > len(positions) or count < ids.shape[1]:
        return n_flags, False

    n_first = count
    while n_first and positions[n_first - 1] >= len(first_rows):
        n_first -= 1
        positions[n_first] -= len(first_rows)
    owners, listed, measured = listing.owners_view, listing.positions_view, listing.distances
    work, query_bytes = listing.work, listing.query_bytes
    measure(first_rows, query, metric, owners, listed[:n_first], work, query_bytes, measured)
    later = listed[n_first:count]
    measure(second_rows, query, metric, owners, later, work, query_bytes, measured[n_first:])
    for place in range(n_first, count):
        positions[place] += len(first_rows)

    keep_nearest_of_many(positions[:count], measured[:count], index(0), distances, ids)
    return n_flags, True
