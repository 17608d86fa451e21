"""Lower bounds on warping distances.

Every vertex of a curve is matched with one that the window allows, so it is at least as far from
its match as from the box around those. By convexity the same holds for the mean of a stretch of
vertices. Bounds on the largest of these gaps, on their sum and on the sum of their squares give one
on any ``p``-norm, by Hölder's inequality.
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
from .warping import LEAST_DISTANCE, Warping, band


class Summaries(NamedTuple):
    """Tiles of 16 curves of similar length.

    The points of a curve are its first vertex, the means of some stretches, its last vertex, and
    two corners of its bounding box.
    """

    points: NDArray[np.float64]  # (tiles, stretches + 4, dim, 16)
    lengths: NDArray[np.int64]  # (tiles, 2): the least and the greatest
    ids: NDArray[np.int32]  # (16 * tiles,), or -1


class Envelopes(NamedTuple):
    """Of one query. The first axis is for the least and the greatest value."""

    spans: NDArray[np.float64]  # (2, levels, n, dim): over the 2**level vertices from each on
    full: NDArray[np.float64]  # (2, m * dim + 16): for each vertex of a curve
    coarse: NDArray[np.float64]  # (2, stretches + 2, dim)
    weights: NDArray[np.float64]  # (stretches + 2,): vertices that a point stands for


@inline
def tabulate_spans(query: NDArray[np.float64], spans: NDArray[np.float64]) -> None:
    """After this, the box around any run of the query takes two look-ups."""
    n, dim = query.shape
    for level in range(spans.shape[1]):
        half = 1 << level >> 1
        for i in range(n - (1 << level) + 1):
            for axis in range(dim):
                low = high = query[i, axis]
                if level:
                    low = min(spans[0, level - 1, i, axis], spans[0, level - 1, i + half, axis])
                    high = max(spans[1, level - 1, i, axis], spans[1, level - 1, i + half, axis])
                spans[0, level, i, axis], spans[1, level, i, axis] = low, high


@inline
def _box(spans: NDArray[np.float64], first: int, last: int, axis: int) -> tuple[float, float]:
    level = 0
    while 2 << level <= last - first + 1:
        level += 1
    other = last + 1 - (1 << level)
    low = min(spans[0, level, first, axis], spans[0, level, other, axis])
    return low, max(spans[1, level, first, axis], spans[1, level, other, axis])


@inline
def spread(envelopes: Envelopes, n: int, m: int, window: int) -> None:
    """Fill the full envelope for curves of length ``m``."""
    dim, (under, over) = envelopes.spans.shape[3], band(window, n, m)
    for j in range(m):
        for axis in range(dim):
            box = _box(envelopes.spans, max(j - over, 0), min(j + under, n - 1), axis)
            envelopes.full[0, j * dim + axis], envelopes.full[1, j * dim + axis] = box


@inline
def _factors(m: int, power: float) -> tuple[float, float]:
    """By which the 1-norm and the 2-norm of up to ``m`` gaps bound their ``p``-norm."""
    if power == 2 or power == np.inf:
        return 0.0, 1.0 if power == 2 else 0.0
    return m ** (1 / power - 1), min(m ** (1 / power - 0.5), 1.0)


@inline
def full_bound(
    vertices: NDArray[Any], start: int, m: int, envelope: NDArray[np.float64], power: float
) -> float:
    dim, stride = vertices.shape[1], envelope.shape[1]
    peaks = sums = squares = splat(0.0)
    for at in range(0, m * dim, LANES):
        count = m * dim - at
        values = convert(load_some(vertices, start * dim + at, count), np.float64)
        inside = maximum(values, load_some(envelope, at, count))
        gaps = absolute(values - minimum(inside, load_some(envelope, stride + at, count)))
        peaks, sums, squares = maximum(peaks, gaps), sums + gaps, squares + gaps * gaps
    peak, (of_sum, of_squares) = largest(peaks), _factors(m, power)
    if not LEAST_DISTANCE < peak < 1 / LEAST_DISTANCE:
        return peak
    return max(peak, of_sum * total(sums) / math.sqrt(dim), of_squares * math.sqrt(total(squares)))


@inline
def _edge(m: int, stretch: int, n_stretches: int) -> int:
    """The first vertex of a stretch. ``curves._scan`` cuts at the same places."""
    return min(1 + max(m - 2, 0) * stretch // n_stretches, m - 1)


@inline
def _spread_coarsely(
    envelopes: Envelopes, n: int, shortest: int, longest: int, window: int
) -> None:
    """Boxes and weights that hold for all lengths between these two."""
    coarse, n_stretches = envelopes.coarse, len(envelopes.weights) - 2
    under, over = band(window, n, shortest)[0], band(window, n, longest)[1]
    for point in range(n_stretches + 2):
        first = last = n - 1 if point else 0
        weight = 1 if shortest > 1 or not point else 0
        if 0 < point <= n_stretches:
            start, stop = (
                _edge(shortest, point - 1, n_stretches),
                _edge(longest, point, n_stretches),
            )
            first = min(max(start - over, 0), n - 1)
            last = min(max(stop - 1, _edge(longest, point - 1, n_stretches)) + under, n - 1)
            weight = stop - start if shortest == longest else max(shortest - 2, 0) // n_stretches
        envelopes.weights[point] = weight
        for axis in range(coarse.shape[2]):
            low, high = _box(envelopes.spans, first, last, axis)
            doubt = 2e-16 * longest * max(abs(low), abs(high))  # for the rounding in a mean
            coarse[0, point, axis], coarse[1, point, axis] = low - doubt, high + doubt


@inline
def coarse_bounds(
    summaries: Summaries, envelopes: Envelopes, n: int, warping: Warping, out: NDArray[np.float64]
) -> None:
    """A bound for each place of ``summaries.ids``."""
    points, coarse, (power, window) = summaries.points, envelopes.coarse, warping
    n_points, dim, lengths, factors = len(envelopes.weights), points.shape[2], (0, 0), (0.0, 0.0)
    for tile in range(len(points)):
        if lengths != (summaries.lengths[tile, 0], summaries.lengths[tile, 1]):
            lengths = summaries.lengths[tile, 0], summaries.lengths[tile, 1]
            factors = _factors(lengths[1], power)
            _spread_coarsely(envelopes, n, lengths[0], lengths[1], window)
        at, peaks = tile * (n_points + 2) * dim * LANES, splat(0.0)
        sums = squares = peaks
        for point in range(n_points):
            square = splat(0.0)
            for axis in range(dim):
                values, at = load(points, at), at + LANES
                inside = minimum(maximum(values, coarse[0, point, axis]), coarse[1, point, axis])
                square += (values - inside) * (values - inside)
            square = minimum(square, LEAST_DISTANCE**-2)
            peaks, squares = maximum(peaks, square), squares + square * envelopes.weights[point]
            if factors[0]:
                sums += root(square) * envelopes.weights[point]
        bounds = maximum(root(maximum(peaks, squares * factors[1] ** 2)), sums * factors[0])
        for axis in range(dim):  # an extreme vertex of either curve is matched too
            low, high = _box(envelopes.spans, index(0), n - 1, axis)
            bounds = maximum(bounds, absolute(load(points, at + axis * LANES) - low))
            bounds = maximum(bounds, absolute(load(points, at + (dim + axis) * LANES) - high))
        store(out, tile * LANES, maximum(bounds - LEAST_DISTANCE, 0))
