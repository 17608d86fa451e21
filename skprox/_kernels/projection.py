"""Projection in 16-bit integers.

Integer sums do not depend on their order, so a row's image is the same in any batch and on any
CPU, which BLAS does not promise; and they run at twice the speed of float32. A row and each axis
are scaled to length ``SHORT_LENGTH``, so no sum reaches ``2**31``. A second pass over what the
first rounded away gives float32 precision.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .distances import CORRELATION, COSINE, fetch, line_product
from .simd.isa import LANES
from .simd.jit import index, inline, kernel
from .simd.lanes import (
    ROUNDER,
    bit_patterns,
    convert,
    load,
    maximum,
    minimum,
    prefetch,
    splat,
    store,
    total,
)
from .simd.products import QUERIES_AT_ONCE, multiply_shorts

SHORT_LENGTH = 32_000
TINY = np.float32(1e-18)  # the square of anything smaller is lost in float32
_BOX = 1e12  # clipping to a box lengthens no distance, and keeps squares within float32


class Scratch(NamedTuple):
    row: NDArray[np.float64]  # (1, padded width)
    centred: NDArray[np.float32]  # (4, padded width)
    shorts: NDArray[np.int16]  # (4, padded width)
    products: NDArray[np.int32]  # (4, components)
    squares: NDArray[np.float32]  # (4,): squared lengths of ``centred``
    steps: NDArray[np.float32]  # (4,): what one unit of ``products`` is worth


class Projected(NamedTuple):
    vectors: NDArray[np.float32]  # (rows, components)
    discarded: NDArray[np.float32]  # squared length that was dropped; inf for a row with no angle
    fingerprints: NDArray[np.uint32]  # equal for equal rows

    def part(self, rows: Any) -> "Projected":
        return Projected(self.vectors[rows], self.discarded[rows], self.fingerprints[rows])


@inline
def _centre(
    scratch: Scratch, line: int, factor: float, origin: NDArray[np.float64], unit: float
) -> tuple[np.float32, np.uint32]:
    """Fill a line of ``centred``, and return its squared length and fingerprint."""
    width, squares, mix = len(origin), splat(np.float32(0)), splat(np.int32(0))
    for column in range(0, width, LANES):
        wide = (load(scratch.row, column) * factor - load(origin, column)) * unit
        values = convert(minimum(maximum(wide, -_BOX), _BOX), np.float32) + 0  # no negative zero
        store(scratch.centred, line * width + column, values)
        squares += values * values
        mix = (mix ^ mix >> 15 ^ bit_patterns(values)) * 0x2C1B3C6D
    store(scratch.products, 0, mix ^ mix >> 15)
    fingerprint = 0
    for lane in range(LANES):
        fingerprint = 0x297A2D39 * fingerprint + scratch.products[0, lane]
    return total(squares), np.uint32(fingerprint)


@inline
def _round_off(scratch: Scratch, line: int, is_last: bool) -> None:
    """Move what shorts can hold out of a line of ``centred``."""
    width, squares = scratch.centred.shape[1], splat(np.float32(0))
    step = (np.sqrt(scratch.squares[line]) + TINY * np.float32(width)) / np.float32(SHORT_LENGTH)
    scratch.steps[line], scale = step / np.float32(SHORT_LENGTH), np.float32(1) / step
    for at in range(line * width, (line + 1) * width, LANES):
        values = load(scratch.centred, at)
        rounded = values * scale + ROUNDER
        store(scratch.shorts, at, convert(bit_patterns(rounded), np.int16))
        if not is_last:
            rest = values - (rounded - ROUNDER) * step
            store(scratch.centred, at, rest)
            squares += rest * rest
    scratch.squares[line] = total(squares)


@kernel
def project(
    rows: NDArray[Any],
    metric: int,
    origin: NDArray[np.float64],
    unit: float,
    axes: NDArray[np.int32],
    n_passes: int,
    scratch: Scratch,
    out: Projected,
) -> None:
    """Fill ``out`` with the images of ``(rows - origin) * unit``."""
    n_rows, width = rows.shape
    n_components = out.vectors.shape[1]
    for first in range(0, n_rows, QUERIES_AT_ONCE):
        count = min(QUERIES_AT_ONCE, n_rows - first)
        for turn in range(n_passes):
            for line in range(count):
                row = first + line
                if turn == 0:
                    for column in range(0, width, LANES):
                        prefetch(rows, (row + QUERIES_AT_ONCE) * width + column)
                    fetch(rows, row, metric, scratch.row, index(0))
                    length = 1.0
                    if metric in (COSINE, CORRELATION):
                        length = math.sqrt(line_product(scratch.row, index(0), index(0), width))
                    factor = 1.0 / length if length else 0.0
                    square, out.fingerprints[row] = _centre(scratch, line, factor, origin, unit)
                    out.discarded[row] = square if length else np.inf
                    scratch.squares[line] = square
                _round_off(scratch, line, turn == n_passes - 1)
            multiply_shorts(axes, 0, len(axes), scratch.shorts, count, scratch.products)
            for line in range(count):
                start, squares = (first + line) * n_components, splat(np.float32(0))
                for column in range(0, n_components, LANES):
                    sums = load(scratch.products, line * n_components + column)
                    values = convert(sums, np.float32) * scratch.steps[line]
                    if turn:
                        values += load(out.vectors, start + column)
                    store(out.vectors, start + column, values)
                    squares += values * values
                if turn == n_passes - 1:
                    out.discarded[first + line] = max(
                        out.discarded[first + line] - total(squares), 0
                    )
