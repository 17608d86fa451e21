"""Search among curves: coarse bounds order them, full bounds thin them, and the rest are warped."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.selection import insert_sorted
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import index, inline, kernel
from ..._kernels.simd.lanes import is_raised, prefetch
from .envelopes import Envelopes, Summaries, coarse_bounds, full_bound, spread, tabulate_spans
from .warping import MARGIN, Batch, CurveTable, Warping, warp

N_BUCKETS = 4096
_CURVES_AHEAD = 4


class Candidates(NamedTuple):
    """The curves to visit: query ``i`` has ``ids[starts[i] : stops[i]]``, where -1 is none.

    If there are summaries, their curves are visited instead, and ``ids`` is room to order them.
    """

    starts: NDArray[np.int64]
    stops: NDArray[np.int64]
    ids: NDArray[np.int32]
    allowed: NDArray[np.bool_]  # by id; empty if all are


class Scratch(NamedTuple):
    batch: Batch
    envelopes: Envelopes
    bounds: NDArray[np.float64]  # (2, places): by place in the summaries, and in visiting order
    buckets: NDArray[np.int64]  # (N_BUCKETS + 1,)


class Found(NamedTuple):
    """Each query's nearest so far, in order. The last distance is its limit.

    If the three arrays of pairs have any room, what lies within the limit is listed there instead.
    """

    distances: NDArray[np.float64]
    ids: NDArray[np.int64]
    pair_owners: NDArray[np.int64]
    pair_ids: NDArray[np.int64]
    pair_distances: NDArray[np.float64]


@inline
def _bucket(bound: float) -> int:
    """The leading bits of a float32, which order bounds to within a sixteenth."""
    return index(np.float32(bound).view(np.int32)) >> 19 & N_BUCKETS - 1


@inline
def _order(ids: NDArray[np.int32], limit: float, scratch: Scratch, out: NDArray[np.int32]) -> int:
    """Sort the curves whose bound is within the limit by its bucket, and return how many."""
    bounds, buckets = scratch.bounds, scratch.buckets
    for bucket in range(N_BUCKETS + 1):
        buckets[bucket] = 0
    for place in range(len(ids)):
        buckets[_bucket(bounds[0, place]) + 1] += bounds[0, place] <= limit
    for bucket in range(N_BUCKETS):
        buckets[bucket + 1] += buckets[bucket]
    for place in range(len(ids)):
        if bounds[0, place] <= limit:
            bucket = _bucket(bounds[0, place])
            out[buckets[bucket]], bounds[1, buckets[bucket]] = ids[place], bounds[0, place]
            buckets[bucket] += 1
    return buckets[N_BUCKETS]


@inline
def _look_ahead(curves: CurveTable, ids: NDArray[np.int32], at: int) -> None:
    vertices, name = curves.vertices, max(ids[min(at + _CURVES_AHEAD, len(ids) - 1)], 0)
    prefetch(curves.starts, index(ids[min(at + 2 * _CURVES_AHEAD, len(ids) - 1)]))
    start, stop = (
        curves.starts[name] * vertices.shape[1],
        curves.starts[name + 1] * vertices.shape[1],
    )
    for value in range(start, min(stop, start + 256), 64 // vertices.itemsize):
        prefetch(vertices, value)


@kernel
def search_curves(
    curves: CurveTable,
    queries: CurveTable,
    warping: Warping,
    summaries: Summaries,
    candidates: Candidates,
    prunes: bool,
    scratch: Scratch,
    found: Found,
) -> int:
    """Search for every query, and return the number of pairs listed, for which there is room."""
    batch, envelopes, last, n_pairs = scratch.batch, scratch.envelopes, found.ids.shape[1] - 1, 0
    is_ordered, allowed = len(summaries.ids) > 0, candidates.allowed
    for owner in range(len(queries.starts) - 1):
        query = queries.vertices[queries.starts[owner] : queries.starts[owner + 1]]
        ids, n = candidates.ids[candidates.starts[owner] : candidates.stops[owner]], len(query)
        limit = found.distances[owner, last] * MARGIN if prunes else np.inf
        if prunes:
            tabulate_spans(query, envelopes.spans)
        if is_ordered:
            coarse_bounds(summaries, envelopes, n, warping, scratch.bounds[0])
            ids = ids[: _order(summaries.ids, limit, scratch, ids)]
        at = enveloped = 0
        while at < len(ids):
            count = 0
            while count < LANES and at < len(ids):
                name, at = index(ids[at]), at + 1
                if is_ordered and scratch.bounds[1, at - 1] > limit:
                    at = len(ids) if _bucket(scratch.bounds[1, at - 1]) > _bucket(limit) else at
                    continue
                if name < 0 or (len(allowed) and not allowed[name]):
                    continue
                _look_ahead(curves, ids, at)
                start, m = curves.starts[name], curves.starts[name + 1] - curves.starts[name]
                if limit < np.inf:
                    if m > enveloped or (m < enveloped and warping.window < max(n, enveloped)):
                        spread(envelopes, n, m, warping.window)
                        enveloped = m
                    if full_bound(curves.vertices, start, m, envelopes.full, warping.power) > limit:
                        continue
                batch.ids[count], count = name, count + 1
            if not count:
                break
            # A curve that was passed over may have left the envelope of its own length.
            m = curves.starts[batch.ids[0] + 1] - curves.starts[batch.ids[0]]
            if limit < np.inf and m != enveloped and warping.window < max(n, m, enveloped):
                spread(envelopes, n, m, warping.window)
                enveloped = m
            warp(query, curves, warping, batch, count, limit, envelopes.full)
            if is_raised(batch.stop):
                return n_pairs
            for lane in range(count):
                distance, name = batch.distances[lane], batch.ids[lane]
                if not len(found.pair_ids):
                    insert_sorted(found.distances, found.ids, owner, distance, name)
                elif distance <= found.distances[owner, last]:
                    found.pair_owners[n_pairs], found.pair_ids[n_pairs] = owner, name
                    found.pair_distances[n_pairs], n_pairs = distance, n_pairs + 1
            limit = found.distances[owner, last] * MARGIN if prunes else np.inf
    return n_pairs
