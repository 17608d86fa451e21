"""Projecting rows on orthonormal axes, by a matrix product in 16-bit integers.

Integer sums do not depend on their order. So a row's projected vector is the same in any batch and
on any CPU, which BLAS does not promise, and the product runs at twice the speed of float32. The
method is our own. Four rows at a time go through these steps::

    row         any dtype
      | normalise if the metric is an angle; subtract ``origin``; multiply by ``unit``
    centred     float32   <-------------------------------------+
      | scale to length ``SHORT_LENGTH``, and round             | second pass: what
    shorts      int16     --------------------------------------+ rounding left over
      | multiply by the axes
    products    int32
      | scale back, and add to the result of the first pass
    vector      float32

One pass is off by at most ``0.5 * sqrt(width) / SHORT_LENGTH`` of the centred row's length. A
second pass squares that, which gives float32 precision at twice the cost.

Layout
------
The axes are tiles of shorts, as ``simd.products`` describes them: each axis is one "point" of a
tile, and the rows are the "queries". The width and the number of components are padded with zeros
to multiples of 16.

Overflow
--------
No axis is longer than ``SHORT_LENGTH``, and no row is before rounding, so each value fits in int16.
Rounding at most doubles a value. By Cauchy-Schwarz, no sum then exceeds ``2 * 32000**2 < 2**31``.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .distances import CORRELATION, COSINE, fetch, work_product
from .simd.isa import LANES
from .simd.jit import index, inline, kernel, shared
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

SHORT_LENGTH = 32_000  # a little below 2**15
TINY = np.float32(1e-18)  # the square of anything much smaller is lost in float32

# Centred coordinates are clipped to this. That lengthens no distance, and squares fit in float32.
MAX_COORDINATE = 1e12

# A fingerprint is a multiply-xorshift hash in each lane, and then a polynomial hash of the lanes.
# Saved models hold fingerprints, so these constants must never change.
_MIX_SHIFT = 15
_MIX_MULTIPLIER = 0x2C1B3C6D
_LANE_MULTIPLIER = 0x297A2D39


class Scratch(NamedTuple):
    """Working space for a block of four rows, its *members*."""

    row: NDArray[np.float64]  # (1, padded width): the row that is being centred
    centred: NDArray[np.float32]  # (4, padded width): what is still to be projected
    shorts: NDArray[np.int16]  # (4, padded width): ``centred``, scaled and rounded
    products: NDArray[np.int32]  # (4, components)
    squares: NDArray[np.float32]  # (4,): squared norms of ``centred``
    steps: NDArray[np.float32]  # (4,): what one unit of ``products`` is worth


class Projected(NamedTuple):
    """Rows after the projection."""

    vectors: NDArray[np.float32]  # (rows, components)
    discarded: NDArray[np.float32]  # (rows,): the squared norm lost; inf for a row with no angle
    fingerprints: NDArray[np.uint32]  # (rows,): a hash of the centred row, equal for equal rows

    def part(self, rows: slice | NDArray[Any]) -> "Projected":
        """Some of the rows. For a slice these are views, which a kernel can write to."""
        return Projected(self.vectors[rows], self.discarded[rows], self.fingerprints[rows])


@inline
def _centre(
    scratch: Scratch, member: int, factor: float, origin: NDArray[np.float64], unit: float
) -> tuple[np.float32, np.uint32]:
    """Set ``centred[member]`` to ``(row * factor - origin) * unit``.

    Returns its squared norm and its fingerprint.
    """
    width = len(origin)
    squares = splat(np.float32(0))
    hashes = splat(np.int32(0))
    for column in range(0, width, LANES):
        precise = (load(scratch.row, column) * factor - load(origin, column)) * unit
        clipped = minimum(maximum(precise, -MAX_COORDINATE), MAX_COORDINATE)
        # Adding zero turns -0.0 into 0.0, which would otherwise hash differently.
        values = convert(clipped, np.float32) + 0
        store(scratch.centred, member * width + column, values)
        squares += values * values
        hashes = (hashes ^ (hashes >> _MIX_SHIFT) ^ bit_patterns(values)) * _MIX_MULTIPLIER

    # Single lanes can only be read from memory, and ``products`` is not in use yet.
    store(scratch.products, 0, hashes ^ (hashes >> _MIX_SHIFT))
    fingerprint = 0
    for lane in range(LANES):
        fingerprint = _LANE_MULTIPLIER * fingerprint + scratch.products[0, lane]
    return total(squares), np.uint32(fingerprint)


@inline
def _round_to_shorts(scratch: Scratch, member: int, is_last_pass: bool) -> None:
    """Fill a member's ``shorts`` and ``steps`` from its ``centred`` and ``squares``.

    If another pass follows, those two are left holding the rounding error and its squared norm.
    """
    width = scratch.centred.shape[1]
    # At least the true length, even if the squares of tiny values were lost, and never zero.
    length = np.sqrt(scratch.squares[member]) + TINY * np.float32(width)
    step = length / np.float32(SHORT_LENGTH)
    inverse_step = np.float32(1) / step
    scratch.steps[member] = step / np.float32(SHORT_LENGTH)  # the axes are scaled too

    error_squares = splat(np.float32(0))
    for offset in range(member * width, (member + 1) * width, LANES):
        values = load(scratch.centred, offset)
        rounded = values * inverse_step + ROUNDER
        store(scratch.shorts, offset, convert(bit_patterns(rounded), np.int16))
        if not is_last_pass:
            errors = values - (rounded - ROUNDER) * step
            store(scratch.centred, offset, errors)
            error_squares += errors * errors
    scratch.squares[member] = total(error_squares)


@inline
def _add_member(
    scratch: Scratch,
    member: int,
    width: int,
    metric: int,
    origin: NDArray[np.float64],
    unit: float,
    out: Projected,
    row: int,
) -> None:
    """Centre ``scratch.row`` as a member of the block, whose results go to ``row`` of ``out``."""
    length = 1.0
    if metric in (COSINE, CORRELATION):
        length = math.sqrt(work_product(scratch.row, index(0), index(0), width))
    factor = 1.0 / length if length else 0.0
    square, fingerprint = _centre(scratch, member, factor, origin, unit)
    out.fingerprints[row] = fingerprint
    out.discarded[row] = square if length else np.inf  # all of it, so far
    scratch.squares[member] = square


@shared
def _project_block(
    scratch: Scratch,
    n_members: int,
    axes: NDArray[np.int32],
    n_passes: int,
    out: Projected,
    first_row: int,
) -> None:
    """Project the centred members of a block, to the rows of ``out`` from ``first_row`` on."""
    n_components = out.vectors.shape[1]
    for pass_number in range(n_passes):
        is_first_pass = pass_number == 0
        is_last_pass = pass_number == n_passes - 1
        for member in range(n_members):
            _round_to_shorts(scratch, member, is_last_pass)

        multiply_shorts(axes, 0, len(axes), scratch.shorts, n_members, scratch.products)

        for member in range(n_members):
            row = first_row + member
            row_start = row * n_components
            kept_squares = splat(np.float32(0))
            for column in range(0, n_components, LANES):
                products = load(scratch.products, member * n_components + column)
                values = convert(products, np.float32) * scratch.steps[member]
                if not is_first_pass:
                    values += load(out.vectors, row_start + column)
                store(out.vectors, row_start + column, values)
                kept_squares += values * values
            if is_last_pass:
                out.discarded[row] = max(out.discarded[row] - total(kept_squares), 0)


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
    """Fill ``out`` with the projections of ``(rows - origin) * unit`` on the axes.

    ``metric`` is one of the codes in ``distances``. Under an angular one, each row is first made a
    unit vector. ``origin`` has the padded width, and ``n_passes`` is 1 or 2.
    """
    n_rows, width = rows.shape
    for first_row in range(0, n_rows, QUERIES_AT_ONCE):
        n_members = min(QUERIES_AT_ONCE, n_rows - first_row)
        for member in range(n_members):
            row = first_row + member
            for column in range(0, width, LANES):
                prefetch(rows, (row + QUERIES_AT_ONCE) * width + column)
            fetch(rows, row, metric, scratch.row, index(0))
            _add_member(scratch, member, width, metric, origin, unit, out, row)
        _project_block(scratch, n_members, axes, n_passes, out, first_row)
