"""The scan of an IVF index: from each query's probed lists to its candidates.

The index is an inverted file of quantized residuals, as in faiss's ``IndexIVF``. The order of the
scan is our own. It goes list by list and not query by query, so a list comes from memory once for
all the queries that probe it, and serves four of them with each load::

    for each probed list:
        for each block of up to 4 queries that probe it:
            encode their residuals, and skip those that are too far from the whole list
            for each span of up to 16 tiles:
                score 4 x 256 pairs (see ``scores``)
                keep the pairs whose score is below the query's limit

``scan_best`` tightens a query's limit as it finds better points, for nearest neighbours.
``scan_below`` leaves the limits as they are, for radius queries and exact search.

A probe costs one encoding of the query, and ``components / 4`` SIMD multiply-adds for every 16
points of the list. Lines take twice as many.

Layout
------
``probes`` describes the input, and ``codes`` the lists.

Overflow
--------
``codes`` bounds the products.
"""

import numpy as np
from numpy.typing import NDArray

from .codes import QUERY_PEAK, Tiles, measure_residual, quantize
from .probes import LIST_MASK, LIST_SHIFT, QUERY_MASK
from .scores import INVERSE_STEP, SPAN, SQUARED_NORM, TWICE_STEP, QueryBlock, score_tiles
from .selection import INFINITY, SPARE_SHIFT, Shortlists, bisect, fullest, shrink
from .simd.isa import LANES
from .simd.jit import index, inline, kernel, shared
from .simd.lanes import (
    below,
    count_bits,
    load,
    lowest_bit,
    maximum,
    prefetch,
    splat,
    store,
    store_chosen,
)
from .simd.products import QUERIES_AT_ONCE, QUERY_OFFSET, tile_count

# Shortens a query's distance to a centroid, so that rounding never rules out a list in reach.
_ROUND_DOWN = np.float32(0.9999)
NO_SLACK = 0
_FEWEST_SPARE = 6  # hits that a first limit may let through, as narrowing it costs more than they


@shared
def fill_block(
    tiles: Tiles,
    queries: NDArray[np.float32],
    probes: NDArray[np.int64],
    next_probe: int,
    limits: NDArray[np.int32],
    block: QueryBlock,
) -> tuple[int, int]:
    """Encode the queries of the next probes of one list, until the block is full.

    A query is skipped if the triangle inequality puts the whole list beyond its limit. Returns the
    number of members, which may be zero, and the position of the first probe that is left.
    """
    key = probes[next_probe] >> LIST_SHIFT  # the list, and whether these are later probes
    list_id = key & LIST_MASK
    width = queries.shape[1]
    centroids = tiles.centroids
    n_members = 0
    while (
        n_members < QUERIES_AT_ONCE
        and next_probe < len(probes)
        and probes[next_probe] >> LIST_SHIFT == key
    ):
        query = probes[next_probe] & QUERY_MASK
        square, step = measure_residual(queries, query, centroids, list_id, QUERY_PEAK)
        block.queries[n_members] = query
        block.limits[n_members] = limits[query]
        block.terms[SQUARED_NORM, n_members] = square
        block.terms[TWICE_STEP, n_members] = step + step
        block.terms[INVERSE_STEP, n_members] = np.float32(1) / step

        # No branch: a query that is out of reach is overwritten by the next.
        to_centroid = np.sqrt(square) * _ROUND_DOWN
        to_list = max(to_centroid - tiles.radii[list_id], np.float32(0))
        best_possible_score = np.float32(to_list * to_list).view(np.int32)
        is_in_reach = best_possible_score <= limits[query]
        n_members += is_in_reach
        next_probe += 1

    # A loop of its own, so that no query waits for the square root and the division of its step.
    for member in range(n_members):
        upcoming_query = probes[min(next_probe + member, len(probes) - 1)] & QUERY_MASK
        for column in range(0, width, LANES):
            prefetch(queries, upcoming_query * width + column)
        query = block.queries[member]
        inverse_step = block.terms[INVERSE_STEP, member]
        offset = np.float32(QUERY_OFFSET)
        quantize(queries, query, centroids, list_id, inverse_step, offset, block.codes, member)
    return n_members, next_probe


@inline
def look_ahead(tiles: Tiles, probes: NDArray[np.int64], position: int) -> tuple[int, int, int]:
    """Find the list that follows the one of ``probes[position]``, and prefetch its centroid.

    Returns the position of its first probe, and where its codes start and stop, in words. The last
    list stands in for its own successor.
    """
    key = probes[position] >> LIST_SHIFT
    while position < len(probes) and probes[position] >> LIST_SHIFT == key:
        position += 1
    next_list = (probes[min(position, len(probes) - 1)] >> LIST_SHIFT) & LIST_MASK
    first_tile = tiles.starts[next_list]
    words_per_tile = tiles.codes.shape[1] * LANES
    width = tiles.centroids.shape[1]
    for column in range(0, width, LANES):
        prefetch(tiles.centroids, next_list * width + column)
    stop_tile = first_tile + tile_count(tiles.sizes[next_list])
    return position, first_tile * words_per_tile, stop_tile * words_per_tile


@inline
def score_span(
    tiles: Tiles,
    first_tile: int,
    n_tiles: int,
    block: QueryBlock,
    n_members: int,
    prefetch_from: int,
    prefetch_stop: int,
) -> tuple[int, int]:
    """``score_tiles``, while its ids and a part of the next list's codes are prefetched.

    Returns the hits, and the word of those codes from which the next call is to prefetch.
    """
    for tile in range(first_tile, first_tile + n_tiles):
        prefetch(tiles.ids, tile * LANES)
    hits = score_tiles(tiles, first_tile, n_tiles, block, n_members, NO_SLACK, prefetch_from)
    after = prefetch_from + n_tiles * tiles.codes.shape[1] * LANES // 2
    return hits, after if after < prefetch_stop else prefetch_from


@inline
def tiles_with_hits(hits: int, member: int) -> int:
    """From the result of ``score_tiles``, a mask of the tiles in which one member has hits."""
    return (hits >> (member * SPAN)) & ((1 << SPAN) - 1)


@inline
def first_limit(block: QueryBlock, member: int, n_tiles: int, keep: int) -> int:
    """A limit that the best ``keep`` of a member's scores are below, and few others.

    A query with no limit yet would take in all its scores, and push most of them out again.
    """
    spare = max(keep >> SPARE_SHIFT, _FEWEST_SPARE)
    if n_tiles * LANES <= keep + spare:
        return INFINITY
    start = member * SPAN * LANES
    limit, n_below = bisect(block.scores, start, start + n_tiles * LANES, keep, spare)
    return limit if n_below >= keep else INFINITY


@inline
def keep_hits(
    tiles: Tiles,
    first_tile: int,
    n_tiles: int,
    block: QueryBlock,
    member: int,
    pending_tiles: int,
    n_assignments: int,
    shortlists: Shortlists,
) -> None:
    """Append to a member's shortlist its hits in a mask of the tiles just scored."""
    query = block.queries[member]
    keep = shortlists.keeps[query] * n_assignments
    limit = index(block.limits[member])
    if limit == INFINITY:
        limit = first_limit(block, member, n_tiles, keep)
    start = shortlists.starts[query]
    end = start + shortlists.counts[query]
    full = start + fullest(keep)
    while pending_tiles:
        tile = lowest_bit(pending_tiles)
        pending_tiles &= pending_tiles - 1
        scores = load(block.scores, (member * SPAN + tile) * LANES)
        ids = load(tiles.ids, (first_tile + tile) * LANES)
        hits = below(scores, limit)
        store_chosen(shortlists.scores, end, maximum(scores, 0), hits)
        store_chosen(shortlists.ids, end, ids, hits)
        end += count_bits(hits)
        if end > full:
            shortlists.counts[query] = end - start
            shrink(shortlists, query, keep, keep >> SPARE_SHIFT)
            end = start + shortlists.counts[query]
            limit = index(shortlists.limits[query])
    shortlists.counts[query] = end - start
    shortlists.limits[query] = limit
    block.limits[member] = limit


@kernel
def scan_best(
    tiles: Tiles,
    queries: NDArray[np.float32],
    probes: NDArray[np.int64],
    n_assignments: int,
    block: QueryBlock,
    shortlists: Shortlists,
) -> None:
    """Leave in each query's shortlist at least the best points of its lists that it keeps.

    ``queries`` are projected vectors, ``probes`` are packed and sorted, and ``block`` is scratch
    space. A point may be in up to ``n_assignments`` of the lists, and is entered once for each.
    """
    next_probe = index(0)  # as a literal, it would have the helpers compiled twice
    # While one list is scored, the codes of the next are prefetched.
    first_probe_of_next_list = 0
    prefetch_from = 0
    prefetch_stop = 0
    while next_probe < len(probes):
        if next_probe >= first_probe_of_next_list:
            upcoming = look_ahead(tiles, probes, next_probe)
            first_probe_of_next_list, prefetch_from, prefetch_stop = upcoming
        list_id = (probes[next_probe] >> LIST_SHIFT) & LIST_MASK
        n_members, next_probe = fill_block(
            tiles, queries, probes, next_probe, shortlists.limits, block
        )
        stop_tile = tiles.starts[list_id] + (tile_count(tiles.sizes[list_id]) if n_members else 0)

        for first_tile in range(tiles.starts[list_id], stop_tile, SPAN):
            n_tiles = min(SPAN, stop_tile - first_tile)
            hits, prefetch_from = score_span(
                tiles, first_tile, n_tiles, block, n_members, prefetch_from, prefetch_stop
            )
            while hits:  # most members have none, and a test for each would be mispredicted
                member = lowest_bit(hits) // SPAN
                own = tiles_with_hits(hits, member)
                hits ^= own << (member * SPAN)
                keep_hits(tiles, first_tile, n_tiles, block, member, own, n_assignments, shortlists)


@kernel
def scan_below(
    tiles: Tiles,
    queries: NDArray[np.float32],
    probes: NDArray[np.int64],
    limits: NDArray[np.int32],
    slack: int,
    block: QueryBlock,
    owners: NDArray[np.int32],
    ids: NDArray[np.int32],
) -> tuple[int, int]:
    """Write to ``owners`` and ``ids`` the pairs whose score is below their query's limit.

    ``queries`` are projected vectors, ``probes`` are packed and sorted, and ``block`` is scratch
    space. ``slack`` is added to each product of codes, which lowers the scores.

    The scan stops early where the output might overflow, and the caller then resumes it with the
    remaining probes. To make progress, the output must hold four times the slots of the longest
    list, and one tile more. Returns the numbers of probes done and of pairs written.
    """
    next_probe = index(0)  # as a literal, it would have the helpers compiled twice
    n_pairs = 0
    while next_probe < len(probes):
        list_id = (probes[next_probe] >> LIST_SHIFT) & LIST_MASK
        start_tile = tiles.starts[list_id]
        n_list_tiles = tile_count(tiles.sizes[list_id])
        room_needed = (QUERIES_AT_ONCE * n_list_tiles + 1) * LANES
        if n_pairs + room_needed > len(ids):
            break
        n_members, next_probe = fill_block(tiles, queries, probes, next_probe, limits, block)
        stop_tile = start_tile + (n_list_tiles if n_members else 0)

        for first_tile in range(start_tile, stop_tile, SPAN):
            n_tiles = min(SPAN, start_tile + n_list_tiles - first_tile)
            prefetch_from = 0  # this scan does not look ahead
            found = score_tiles(tiles, first_tile, n_tiles, block, n_members, slack, prefetch_from)
            for member in range(n_members):
                owner = splat(np.int32(block.queries[member]))
                pending_tiles = tiles_with_hits(found, member)
                while pending_tiles:
                    tile = lowest_bit(pending_tiles)
                    pending_tiles &= pending_tiles - 1
                    scores = load(block.scores, (member * SPAN + tile) * LANES)
                    hits = below(scores, block.limits[member])
                    store(owners, n_pairs, owner)
                    store_chosen(ids, n_pairs, load(tiles.ids, (first_tile + tile) * LANES), hits)
                    n_pairs += count_bits(hits)
    return next_probe, n_pairs
