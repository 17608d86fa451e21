"""Exact search among curves, by a cascade of lower bounds.

A query's *limit* is its radius, or the distance of its k-th nearest curve so far. Three stages,
each more expensive than the last, drop the curves that must lie beyond it:

1. A coarse bound for every curve, from its summary. Curves are then visited in the order of
   this bound, so that the limit falls early and the search can stop before the last.
2. LB_Keogh, from the query's full envelope.
3. The distance itself, for 16 surviving curves at once, with early abandoning.

Candidates that an index has proposed come in its order, and skip the first stage.

Layout
------
The kernel allocates nothing. ``Scratch`` is overwritten for each query, so every thread needs
its own. ``envelopes`` and ``warping`` describe its parts.

Overflow
--------
This module only compares distances. A bound beyond the range of float32 sorts as inf, which
loses its place in the order but no answer. Curve ids are int32.

Source
------
Cascading lower bounds is the usual way to search under DTW. This cascade is our own.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.answers import insert_sorted
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import index, inline, kernel
from ..._kernels.simd.lanes import is_raised, prefetch
from .envelopes import (
    Envelopes,
    Summaries,
    coarse_bounds,
    fill_full_envelope,
    fill_range_table,
    lb_keogh,
)
from .warping import ROUNDING_MARGIN, Batch, CurveArrays, Warping, warp_batch

# Bounds are sorted by the 8 exponent bits and the first 4 of the 23 mantissa bits of a float32.
N_BUCKETS = 2**12
_IGNORED_MANTISSA_BITS = 19

# Candidates lie scattered in memory, so the start of each is prefetched a few curves early.
_PREFETCH_DISTANCE = 4  # curves
_MAX_PREFETCHED_VALUES = 256
_CACHE_LINE_BYTES = 64


class Candidates(NamedTuple):
    """The curves to visit: query ``i`` has ``ids[starts[i] : stops[i]]``, where -1 is skipped.

    If the kernel is given summaries, it visits their curves instead, and sorts them into ``ids``.
    """

    starts: NDArray[np.int64]
    stops: NDArray[np.int64]
    ids: NDArray[np.int32]
    allowed: NDArray[np.bool_]  # by id; empty if all are


class Scratch(NamedTuple):
    """The working memory of one call."""

    batch: Batch
    envelopes: Envelopes
    bounds: NDArray[np.float64]  # the coarse bounds, in the order of ``Summaries.ids``
    sorted_bounds: NDArray[np.float64]  # those within the limit, in visiting order
    bucket_offsets: NDArray[np.int64]  # (N_BUCKETS + 1,): for the counting sort


class Found(NamedTuple):
    """The output, in either of two forms. Column -1 of ``distances`` is each query's limit.

    In a search for the k nearest, the arrays of pairs are empty, and ``distances`` and ``ids`` hold
    each query's nearest so far, in order. In a radius search, ``distances`` is a column of radii,
    and the arrays of pairs have room for every candidate.
    """

    distances: NDArray[np.float64]  # (queries, k)
    ids: NDArray[np.int64]  # (queries, k)
    pair_owners: NDArray[np.int64]
    pair_ids: NDArray[np.int64]
    pair_distances: NDArray[np.float64]


@inline
def _bucket_of(bound: float) -> int:
    """A sort key that never falls as the bound rises, and tells bounds apart to a sixteenth."""
    bits = index(np.float32(bound).view(np.int32))
    return (bits >> _IGNORED_MANTISSA_BITS) & (N_BUCKETS - 1)


@inline
def _sort_by_bound(
    ids: NDArray[np.int32], limit: float, scratch: Scratch, out: NDArray[np.int32]
) -> int:
    """Counting-sort the ids whose ``scratch.bounds`` are within the limit, by bucket, into ``out``.

    Their bounds go to ``scratch.sorted_bounds``. Returns how many there are.
    """
    bounds = scratch.bounds
    offsets = scratch.bucket_offsets
    for bucket in range(N_BUCKETS + 1):
        offsets[bucket] = 0
    for place in range(len(ids)):
        is_within_limit = bounds[place] <= limit
        offsets[_bucket_of(bounds[place]) + 1] += is_within_limit
    for bucket in range(N_BUCKETS):
        offsets[bucket + 1] += offsets[bucket]
    for place in range(len(ids)):
        bound = bounds[place]
        if bound <= limit:
            bucket = _bucket_of(bound)
            target = offsets[bucket]
            out[target] = ids[place]
            scratch.sorted_bounds[target] = bound
            offsets[bucket] = target + 1
    return offsets[N_BUCKETS]


@inline
def _prefetch_ahead(curves: CurveArrays, ids: NDArray[np.int32], at: int) -> None:
    """Prefetch the first vertices of a curve that comes soon after ``ids[at]``.

    Finding them takes the curve's entry of ``starts``, so that is prefetched twice as early.
    """
    last = len(ids) - 1
    near_id = max(ids[min(at + _PREFETCH_DISTANCE, last)], 0)
    far_id = index(ids[min(at + 2 * _PREFETCH_DISTANCE, last)])
    prefetch(curves.starts, far_id)
    vertices = curves.vertices
    dim = vertices.shape[1]
    start = curves.starts[near_id] * dim
    stop = min(curves.starts[near_id + 1] * dim, start + _MAX_PREFETCHED_VALUES)
    for offset in range(start, stop, _CACHE_LINE_BYTES // vertices.itemsize):
        prefetch(vertices, offset)


@kernel
def search_curves(
    curves: CurveArrays,
    queries: CurveArrays,
    warping: Warping,
    summaries: Summaries,
    candidates: Candidates,
    prunes: bool,
    scratch: Scratch,
    found: Found,
) -> int:
    """Search each query's candidates into ``found``, and return the number of pairs listed.

    Empty ``summaries`` skip the first stage. Unless ``prunes`` is set, there is no LB_Keogh and no
    early abandoning either. The kernel returns early once ``scratch.batch.stop`` is raised.
    """
    batch = scratch.batch
    envelopes = scratch.envelopes
    allowed = candidates.allowed
    window = warping.window
    has_summaries = len(summaries.ids) > 0
    is_radius_search = len(found.pair_ids) > 0
    limit_column = found.ids.shape[1] - 1
    n_pairs = 0
    for owner in range(len(queries.starts) - 1):
        query = queries.vertices[queries.starts[owner] : queries.starts[owner + 1]]
        n = len(query)
        ids = candidates.ids[candidates.starts[owner] : candidates.stops[owner]]
        limit = found.distances[owner, limit_column] * ROUNDING_MARGIN if prunes else np.inf
        if prunes:
            fill_range_table(query, envelopes.range_table)

        # Stage 1: order the curves by their coarse bounds.
        if has_summaries:
            coarse_bounds(summaries, envelopes, n, warping, scratch.bounds)
            n_within_limit = _sort_by_bound(summaries.ids, limit, scratch, ids)
            ids = ids[:n_within_limit]

        envelope_length = 0  # of the curves that the full envelope is filled for
        n_visited = 0
        while n_visited < len(ids):
            # Stage 2: fill a batch with curves that survive both bounds.
            count = 0
            while count < LANES and n_visited < len(ids):
                place = n_visited
                n_visited += 1
                curve_id = index(ids[place])
                if has_summaries and scratch.sorted_bounds[place] > limit:
                    # Bounds are in order only from bucket to bucket.
                    if _bucket_of(scratch.sorted_bounds[place]) > _bucket_of(limit):
                        n_visited = len(ids)
                    continue
                if curve_id < 0 or (len(allowed) and not allowed[curve_id]):
                    continue
                _prefetch_ahead(curves, ids, n_visited)
                start = curves.starts[curve_id]
                m = curves.starts[curve_id + 1] - start
                if limit < np.inf:
                    # If the band excludes nothing, all boxes are equal and serve shorter curves.
                    is_banded = window < max(n, envelope_length)
                    if m > envelope_length or (m < envelope_length and is_banded):
                        fill_full_envelope(envelopes, n, m, window)
                        envelope_length = m
                    if lb_keogh(curves.vertices, start, m, envelopes.full, warping.power) > limit:
                        continue
                batch.ids[count] = curve_id
                count += 1
            if not count:
                break

            # Stage 3: warp the batch. A pruned curve may have left the envelope of its own length.
            first_id = batch.ids[0]
            m = curves.starts[first_id + 1] - curves.starts[first_id]
            is_banded = window < max(n, m, envelope_length)
            if limit < np.inf and m != envelope_length and is_banded:
                fill_full_envelope(envelopes, n, m, window)
                envelope_length = m
            warp_batch(query, curves, warping, batch, count, limit, envelopes.full)
            if is_raised(batch.stop):
                return n_pairs

            for lane in range(count):
                distance = batch.distances[lane]
                curve_id = batch.ids[lane]
                if not is_radius_search:
                    insert_sorted(found.distances, found.ids, owner, distance, curve_id)
                elif distance <= found.distances[owner, limit_column]:
                    found.pair_owners[n_pairs] = owner
                    found.pair_ids[n_pairs] = curve_id
                    found.pair_distances[n_pairs] = distance
                    n_pairs += 1
            limit = found.distances[owner, limit_column] * ROUNDING_MARGIN if prunes else np.inf
    return n_pairs
