"""Locality-sensitive hash functions: random projections, shifted grids and MinHash.

A row comes as a run of ``(key, value)`` entries, where the key is a seeded hash of the column.
A column's random numbers are derived from its key, so dense and sparse rows share the kernels
and a million columns need no random matrix. Each SIMD lane computes one function.

Layout
------
Row ``r`` has the entries from ``starts[r]`` to ``starts[r + 1]``. ``out`` has a line for each
row and a column for each function, padded to whole SIMD vectors like ``salts``.

Overflow
--------
Integer hashes wrap around on purpose. Callers clip the values: to 1e15 for the float32 sums,
and to ``2**21`` for the grids, whose rounding holds below ``2**22``.

Source
------
MinHash as in Indyk and Motwani (1998), and the grids as in Avarikioti (2017). Deriving the
random numbers from keys is our own.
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

POOL_SIZE = 2**15  # windows into the pool of random numbers; a power of two, so a mask picks one
_NO_MEMBER = 2**31 - 1  # the MinHash of an empty set
_SHIFT_BITS = 20  # of a random word, that make a grid's shift
_DROPPED_BITS = 32 - _SHIFT_BITS
_SHIFT_STEP = 2.0**-_SHIFT_BITS


@inline
def _scramble(words: Lanes) -> Lanes:
    """Mix the bits of 32-bit words, by shifts and odd multipliers."""
    words = (words ^ (words >> 16)) * 0x7FEB352D
    words = (words ^ (words >> 15)) * 0x346CA68B
    return words ^ (words >> 16)


@kernel
def random_sums(
    starts: NDArray[np.int64],
    keys: NDArray[np.int32],
    values: NDArray[np.float32],
    pool: NDArray[np.float32],
    out: NDArray[np.float32],
) -> None:
    """Multiply rows by a random matrix that is never formed.

    A column's weights are a window into ``pool``. The low bits of its key say where the window
    starts, and the key's sign whether it is negated.
    """
    width = out.shape[1]
    for row in range(len(out)):
        for column in range(0, width, LANES):
            sums = splat(np.float32(0))
            for at in range(starts[row], starts[row + 1]):
                value = -values[at] if keys[at] < 0 else values[at]
                window = keys[at] & (POOL_SIZE - 1)
                sums += load(pool, window + column) * value
            store(out, row * width + column, sums)


@kernel
def grid_cells(
    starts: NDArray[np.int64],
    keys: NDArray[np.int32],
    values: NDArray[np.float32],
    salts: NDArray[np.int32],
    out: NDArray[np.int32],
) -> None:
    """Hash each row's cell in randomly shifted unit grids, one grid for each salt.

    The hash is the sum of the cell's coordinates times random odd numbers. A zero has the
    coordinate 0 under every shift, so sparse rows may leave it out.
    """
    width = out.shape[1]
    for row in range(len(out)):
        for column in range(0, width, LANES):
            hashes = splat(np.int32(0))
            for at in range(starts[row], starts[row + 1]):
                random = _scramble(load(salts, column) ^ keys[at])
                steps = convert(random >> _DROPPED_BITS, np.float32)
                shifts = (steps + 0.5) * _SHIFT_STEP - 0.5  # strictly between -1/2 and 1/2
                rounded = bit_patterns(shifts + values[at] + ROUNDER)
                coordinates = rounded - bit_patterns(splat(ROUNDER))
                hashes += coordinates * (random * 2 + 1)
            store(out, row * width + column, hashes)


@kernel
def min_hashes(
    starts: NDArray[np.int64],
    keys: NDArray[np.int32],
    salts: NDArray[np.int32],
    out: NDArray[np.int32],
) -> None:
    """MinHash: the least hash among each row's keys, under one hash function for each salt."""
    width = out.shape[1]
    for row in range(len(out)):
        for column in range(0, width, LANES):
            least = splat(np.int32(_NO_MEMBER))
            for at in range(starts[row], starts[row + 1]):
                least = minimum(least, _scramble(load(salts, column) ^ keys[at]))
            store(out, row * width + column, least)


@kernel
def table_keys(
    values: NDArray[np.uint64], salts: NDArray[np.uint64], out: NDArray[np.uint64]
) -> None:
    """Hash each row's values to a 32-bit key for each table, which takes an equal share of them.

    A key is the top half of a sum of salted values, each mixed by the finaliser of SplitMix64.
    """
    n_per_table = values.shape[1] // out.shape[1]
    for row in range(len(out)):
        for table in range(out.shape[1]):
            total = np.uint64(0)
            for function in range(table * n_per_table, (table + 1) * n_per_table):
                word = values[row, function] + salts[function]
                word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
                total += word ^ (word >> np.uint64(31))
            out[row, table] = total >> np.uint64(32)
