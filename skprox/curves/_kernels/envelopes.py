"""Lower bounds on DTW and discrete Fréchet distance, from envelopes of the query.

A curve's vertex can be matched only with the query's vertices within the Sakoe-Chiba band. The
query's *envelope* is the box around those, for each vertex of the curve. A vertex is at least
as far from its match as from its box, and that distance is its *excess*. There are two bounds:

- ``lb_keogh`` takes the excess of every vertex.
- ``coarse_bounds`` reads only a short summary of each curve: its ends and extremes, as LB_Kim
  does, and the means of some segments, which are its piecewise aggregate approximation (PAA).
  The distance from a box is convex, so the excess of a mean is at most the mean excess.

Both find the largest excess, the sum and the sum of squares. By Hölder's inequality these bound
every ``p``-norm, so no power is taken per vertex. Neither needs the triangle inequality.

Layout
------
Summaries lie in tiles of 16 curves, one per SIMD lane. The curves of a tile have similar
lengths, so that they can share an envelope. The full envelope is flat, like a curve's vertices,
and ``lb_keogh`` reads 16 consecutive coordinates of both at once.

Overflow
--------
``lb_keogh`` uses its sums only if the largest excess lies between 1e-130 and 1e130, and else
returns that excess. ``coarse_bounds`` clips squares to 1e260, and takes 1e-130 off each bound
for what underflow may have rounded up.

Source
------
LB_Keogh, LB_Kim and PAA are the usual tools of DTW search. Their form here, for any ``p`` and
for tiles of unequal lengths, is our own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import index, inline
from ..._kernels.simd.lanes import (
    absolute,
    convert,
    largest,
    load,
    load_some,
    maximum,
    minimum,
    root,
    splat,
    store,
    total,
)
from .warping import LOWER, MAX_SAFE_DISTANCE, MIN_SAFE_DISTANCE, UPPER, Warping, band

# What a summary holds besides the means of its segments.
N_ENDS = 2  # the first and the last vertex
N_CORNERS = 2  # of the bounding box

# A float64 mean of ``m`` values is off by less than ``m`` times this share of their magnitude.
_MEAN_ERROR_PER_VERTEX = 2e-16


class Summaries(NamedTuple):
    """A few points for each curve, in tiles of 16 curves of similar length.

    In order, a curve's points are its first vertex, the means of the segments that its inner
    vertices are cut into, its last vertex, and the lower and upper corner of its bounding box.
    """

    points: NDArray[np.float64]  # (tiles, segments + 4, dim, 16)
    length_ranges: NDArray[np.int64]  # (tiles, 2): the least and the greatest length
    ids: NDArray[np.int32]  # (16 * tiles,), with -1 for an unused lane


class Envelopes(NamedTuple):
    """The envelopes of one query of ``n`` vertices, for curves of up to ``m``.

    An axis of length 2 is indexed by ``LOWER`` and ``UPPER``.
    """

    range_table: NDArray[np.float64]  # (2, levels, n, dim): see ``fill_range_table``
    full: NDArray[np.float64]  # (2, m * dim + 16): a box for each vertex of a curve
    coarse: NDArray[np.float64]  # (2, segments + 2, dim): a box for each end and each mean
    weights: NDArray[np.float64]  # (segments + 2,): the vertices that each of those stands for


@inline
def fill_range_table(query: NDArray[np.float64], table: NDArray[np.float64]) -> None:
    """Build the query's sparse table for range minima and maxima.

    ``table[:, level, i]`` becomes the box around the ``2**level`` vertices from ``i`` on. After
    this, the box around any range of vertices takes two look-ups, whatever the band.
    """
    n, dim = query.shape
    for level in range(table.shape[1]):
        size = 1 << level
        for i in range(n - size + 1):
            middle = i + (size >> 1)
            for axis in range(dim):
                low = high = query[i, axis]
                if level:
                    halves = level - 1
                    low = min(table[LOWER, halves, i, axis], table[LOWER, halves, middle, axis])
                    high = max(table[UPPER, halves, i, axis], table[UPPER, halves, middle, axis])
                table[LOWER, level, i, axis] = low
                table[UPPER, level, i, axis] = high


@inline
def _extremes(table: NDArray[np.float64], first: int, last: int, axis: int) -> tuple[float, float]:
    """The least and greatest coordinate of the query's vertices ``first`` to ``last`` inclusive."""
    n_vertices = last - first + 1
    level = 0
    while (2 << level) <= n_vertices:
        level += 1
    # Two ranges of this level, which may overlap, cover the vertices.
    second = last + 1 - (1 << level)
    low = min(table[LOWER, level, first, axis], table[LOWER, level, second, axis])
    high = max(table[UPPER, level, first, axis], table[UPPER, level, second, axis])
    return low, high


@inline
def fill_full_envelope(envelopes: Envelopes, n: int, m: int, window: int) -> None:
    """Fill ``envelopes.full`` for curves of length ``m``, from the query's range table."""
    dim = envelopes.range_table.shape[3]
    under, over = band(window, n, m)
    for j in range(m):
        first = max(j - over, 0)
        last = min(j + under, n - 1)
        for axis in range(dim):
            low, high = _extremes(envelopes.range_table, first, last, axis)
            envelopes.full[LOWER, j * dim + axis] = low
            envelopes.full[UPPER, j * dim + axis] = high


@inline
def _norm_factors(m: int, power: float) -> tuple[float, float]:
    """Factors that make the 1-norm and the 2-norm of up to ``m`` values bound their ``p``-norm.

    A factor of zero marks a norm that is not worth computing.
    """
    if power == 2:
        return 0.0, 1.0
    if power == np.inf:
        return 0.0, 0.0
    l1_factor = m ** (1 / power - 1)
    l2_factor = min(m ** (1 / power - 0.5), 1.0)
    return l1_factor, l2_factor


@inline
def lb_keogh(
    vertices: NDArray[Any], start: int, m: int, envelope: NDArray[np.float64], power: float
) -> float:
    """A lower bound on the query's distance to the curve ``vertices[start : start + m]``.

    ``envelope`` is the query's full envelope for that length.
    """
    dim = vertices.shape[1]
    upper_offset = envelope.shape[1]
    peaks = sums = squares = splat(0.0)
    for at in range(0, m * dim, LANES):
        n_left = m * dim - at
        values = convert(load_some(vertices, start * dim + at, n_left), np.float64)
        clipped = maximum(values, load_some(envelope, at, n_left))
        clipped = minimum(clipped, load_some(envelope, upper_offset + at, n_left))
        excess = absolute(values - clipped)
        peaks = maximum(peaks, excess)
        sums = sums + excess
        squares = squares + excess * excess
    peak = largest(peaks)
    l1_factor, l2_factor = _norm_factors(m, power)
    if not MIN_SAFE_DISTANCE < peak < MAX_SAFE_DISTANCE:
        return peak
    # The sums are over coordinates, and a vector's length is at least its 1-norm / sqrt(dim).
    l1_bound = l1_factor * total(sums) / math.sqrt(dim)
    l2_bound = l2_factor * math.sqrt(total(squares))
    return max(peak, l1_bound, l2_bound)


@inline
def _segment_start(m: int, segment: int, n_segments: int) -> int:
    """The first vertex of a segment, in a curve of ``m``. ``curves._summaries`` must cut alike."""
    n_inner = max(m - N_ENDS, 0)
    return min(1 + n_inner * segment // n_segments, m - 1)


@inline
def _fill_coarse_envelope(
    envelopes: Envelopes, n: int, shortest: int, longest: int, window: int
) -> None:
    """Fill ``envelopes.coarse`` and its weights, for all lengths from ``shortest`` to ``longest``.

    Each box covers what its point may be matched with at any of these lengths, and each weight is
    at most the number of vertices that the point stands for at any of them.
    """
    coarse = envelopes.coarse
    n_segments = len(envelopes.weights) - N_ENDS
    under, _ = band(window, n, shortest)
    _, over = band(window, n, longest)
    for point in range(n_segments + N_ENDS):
        if point == 0:  # first vertices are always matched
            first = last = index(0)
            weight = 1
        elif point > n_segments:  # and so are last ones, but a lone vertex must not count twice
            first = last = n - 1
            weight = 1 if shortest > 1 else 0
        else:
            earliest_start = _segment_start(shortest, point - 1, n_segments)
            latest_start = _segment_start(longest, point - 1, n_segments)
            latest_stop = _segment_start(longest, point, n_segments)
            latest_vertex = max(latest_stop - 1, latest_start)  # a segment may be empty
            first = min(max(earliest_start - over, 0), n - 1)
            last = min(latest_vertex + under, n - 1)
            if shortest == longest:
                weight = latest_stop - earliest_start
            else:
                weight = max(shortest - N_ENDS, 0) // n_segments
        envelopes.weights[point] = weight
        for axis in range(coarse.shape[2]):
            low, high = _extremes(envelopes.range_table, first, last, axis)
            mean_error = _MEAN_ERROR_PER_VERTEX * longest * max(abs(low), abs(high))
            coarse[LOWER, point, axis] = low - mean_error
            coarse[UPPER, point, axis] = high + mean_error


@inline
def coarse_bounds(
    summaries: Summaries, envelopes: Envelopes, n: int, warping: Warping, out: NDArray[np.float64]
) -> None:
    """Write a lower bound on the query's distance to each curve of ``summaries.ids`` to ``out``.

    The query has ``n`` vertices, and its range table must be filled.
    """
    points = summaries.points
    coarse = envelopes.coarse
    power, window = warping
    n_boxes = len(envelopes.weights)
    dim = points.shape[2]
    max_square = MIN_SAFE_DISTANCE**-2
    enveloped_range = (0, 0)  # the lengths that the coarse envelope is filled for
    l1_factor = l2_factor = 0.0
    for tile in range(len(points)):
        shortest = summaries.length_ranges[tile, 0]
        longest = summaries.length_ranges[tile, 1]
        if enveloped_range != (shortest, longest):
            enveloped_range = (shortest, longest)
            l1_factor, l2_factor = _norm_factors(longest, power)
            _fill_coarse_envelope(envelopes, n, shortest, longest, window)

        # The excess of the ends and the means.
        at = tile * (n_boxes + N_CORNERS) * dim * LANES
        peak_squares = sums = squares = splat(0.0)
        for point in range(n_boxes):
            square = splat(0.0)
            for axis in range(dim):
                values = load(points, at)
                at += LANES
                clipped = maximum(values, coarse[LOWER, point, axis])
                clipped = minimum(clipped, coarse[UPPER, point, axis])
                excess = values - clipped
                square += excess * excess
            square = minimum(square, max_square)
            peak_squares = maximum(peak_squares, square)
            squares = squares + square * envelopes.weights[point]
            if l1_factor:
                sums += root(square) * envelopes.weights[point]
        bounds = root(maximum(peak_squares, squares * l2_factor**2))
        bounds = maximum(bounds, sums * l1_factor)

        # The more extreme of two extreme vertices is matched with one that lies no further out.
        for axis in range(dim):
            query_low, query_high = _extremes(envelopes.range_table, index(0), n - 1, axis)
            lows = load(points, at + axis * LANES)
            highs = load(points, at + (dim + axis) * LANES)
            bounds = maximum(bounds, absolute(lows - query_low))
            bounds = maximum(bounds, absolute(highs - query_high))
        store(out, tile * LANES, maximum(bounds - MIN_SAFE_DISTANCE, 0))
