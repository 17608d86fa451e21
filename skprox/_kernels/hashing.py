"""Locality-sensitive hash functions, and the vertices of a cube.

A row comes as a run of ``(key, value)`` entries, where the key is a seeded hash of the column. The
random numbers of a column are derived from its key, so a million columns need no matrix.
"""

import numpy as np
from numpy.typing import NDArray

from .simd.isa import LANES
from .simd.jit import inline, kernel
from .simd.lanes import (
    ROUNDER,
    Lanes,
    bit_patterns,
    convert,
    load,
    minimum,
    splat,
    store,
)

POOL_SIZE = 2**15
_NO_MEMBER = 2**31 - 1


@inline
def _scramble(words: Lanes) -> Lanes:
    words = (words ^ words >> 16) * 0x7FEB352D
    words = (words ^ words >> 15) * 0x346CA68B
    return words ^ words >> 16


@kernel
def random_sums(
    starts: NDArray[np.int64],
    keys: NDArray[np.int32],
    values: NDArray[np.float32],
    pool: NDArray[np.float32],
    out: NDArray[np.float32],
) -> None:
    """Multiply rows by a random matrix. A column's weights are a signed window into ``pool``."""
    width = out.shape[1]
    for row in range(len(out)):
        for column in range(0, width, LANES):
            sums = splat(np.float32(0))
            for at in range(starts[row], starts[row + 1]):
                value = -values[at] if keys[at] < 0 else values[at]
                sums += load(pool, (keys[at] & POOL_SIZE - 1) + column) * value
            store(out, row * width + column, sums)


@kernel
def grid_cells(
    starts: NDArray[np.int64],
    keys: NDArray[np.int32],
    values: NDArray[np.float32],
    salts: NDArray[np.int32],
    out: NDArray[np.int32],
) -> None:
    """Name each row's cell in shifted unit grids. A zero is in cell 0, so it may be left out."""
    width = out.shape[1]
    for row in range(len(out)):
        for column in range(0, width, LANES):
            names = splat(np.int32(0))
            for at in range(starts[row], starts[row + 1]):
                random = _scramble(load(salts, column) ^ keys[at])
                shifts = (convert(random >> 12, np.float32) + 0.5) * 2.0**-20 - 0.5
                cells = bit_patterns(shifts + values[at] + ROUNDER) - bit_patterns(splat(ROUNDER))
                names += cells * (random * 2 + 1)
            store(out, row * width + column, names)


@kernel
def min_hashes(
    starts: NDArray[np.int64],
    keys: NDArray[np.int32],
    salts: NDArray[np.int32],
    out: NDArray[np.int32],
) -> None:
    """The least member of each set under random orders."""
    width = out.shape[1]
    for row in range(len(out)):
        for column in range(0, width, LANES):
            least = splat(np.int32(_NO_MEMBER))
            for at in range(starts[row], starts[row + 1]):
                least = minimum(least, _scramble(load(salts, column) ^ keys[at]))
            store(out, row * width + column, least)
