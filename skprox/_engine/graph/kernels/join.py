"""The self-join of inverted lists: rows probe lists, and each score serves both rows of its pair.

It is the scan of ``_kernels/scan.py`` with two changes. The queries are rows of the lists, decoded
from their codes. And a score is compared with the limits of both rows: the query's own table takes
it at once, and the other row gets an offer. To be the same for both, a score holds both penalties.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._kernels.codes import Tiles
from ...._kernels.probes import LIST_MASK, LIST_SHIFT
from ...._kernels.scan import NO_SLACK, fill_block, first_limit, look_ahead, tiles_with_hits
from ...._kernels.scores import SPAN, SQUARED_NORM, QueryBlock, score_tiles
from ...._kernels.selection import INFINITY
from ...._kernels.simd.isa import LANES
from ...._kernels.simd.jit import index, inline, kernel
from ...._kernels.simd.lanes import (
    below,
    convert,
    count_bits,
    load,
    lowest_bit,
    maximum,
    splat,
    store,
    store_chosen,
)
from ...._kernels.simd.products import BYTES_PER_GROUP, tile_count
from .tables import Offers, Tables, insert, limit_of


class Rows(NamedTuple):
    """The rows of consecutive slots, as queries."""

    first_slot: int
    vectors: NDArray[np.float32]
    penalties: NDArray[np.float32]
    limits: NDArray[np.int32]  # those of their tables, which the scan keeps up to date


@kernel
def decode(
    tiles: Tiles,
    tile_lists: NDArray[np.int32],
    first_slot: int,
    words: NDArray[np.int32],
    code: NDArray[np.int8],
    out: NDArray[np.float32],
) -> None:
    """Write to ``out`` the vectors that the codes stand for, from ``first_slot`` on.

    ``tile_lists`` names the list of each tile. ``words`` is scratch for one tile's codes, with a
    row for each, and ``code`` is the same memory.
    """
    width = out.shape[1]
    for first in range(0, len(out), LANES):
        tile = (first_slot + first) // LANES
        for group in range(width // BYTES_PER_GROUP):
            for lane in range(LANES):
                words[lane, group] = tiles.codes[tile, group, lane]
        centroid = tile_lists[tile] * width
        for lane in range(LANES):
            step = tiles.steps[tile * LANES + lane]
            for column in range(0, width, LANES):
                residual = convert(load(code, lane * width + column), np.float32) * step
                vector = residual + load(tiles.centroids, centroid + column)
                store(out, (first + lane) * width + column, vector)


@inline
def _keep_hits(
    block: QueryBlock,
    member: int,
    first_tile: int,
    n_tiles: int,
    pending_tiles: int,
    slot: int,
    tables: Tables,
) -> int:
    """Enter a member's hits in a mask of tiles in the table of ``slot``. Returns its new limit."""
    limit = index(block.limits[member])
    if limit == INFINITY:
        limit = first_limit(block, member, n_tiles, tables.n_kept + 1)  # one may be itself
    while pending_tiles:
        tile = lowest_bit(pending_tiles)
        pending_tiles &= pending_tiles - 1
        # Again, as the limit may have fallen since.
        hits = below(load(block.scores, (member * SPAN + tile) * LANES), limit)
        while hits:
            lane = lowest_bit(hits)
            hits &= hits - 1
            score = max(index(block.scores[(member * SPAN + tile) * LANES + lane]), 0)
            other = (first_tile + tile) * LANES + lane
            if score < limit and other != slot:
                insert(tables, slot, score, other)
                limit = min(limit, limit_of(tables, slot))
    return limit_of(tables, slot)


@inline
def _make_offers(
    block: QueryBlock,
    member: int,
    first_tile: int,
    n_tiles: int,
    slot: int,
    lane_numbers: NDArray[np.int32],
    offers: Offers,
    n_offers: int,
) -> int:
    """Offer a member to the rows just scored that want it. Returns the new number of offers."""
    pending_tiles = 0
    for tile in range(n_tiles):
        scores = load(block.scores, (member * SPAN + tile) * LANES)
        is_wanted = below(scores, load(offers.limits, (first_tile + tile) * LANES)) != 0
        pending_tiles |= is_wanted << tile

    while pending_tiles and n_offers + LANES <= len(offers.targets):
        tile = lowest_bit(pending_tiles)
        pending_tiles &= pending_tiles - 1
        first_target = (first_tile + tile) * LANES
        scores = load(block.scores, (member * SPAN + tile) * LANES)
        wanted = below(scores, load(offers.limits, first_target))
        store_chosen(offers.targets, n_offers, load(lane_numbers, 0) + first_target, wanted)
        store_chosen(offers.scores, n_offers, maximum(scores, 0), wanted)
        store(offers.sources, n_offers, splat(np.int32(slot)))
        n_offers += count_bits(wanted)
    return n_offers


@kernel
def scan(
    tiles: Tiles,
    rows: Rows,
    probes: NDArray[np.int64],
    lane_numbers: NDArray[np.int32],
    block: QueryBlock,
    tables: Tables,
    offers: Offers,
    n_offers: int,
) -> int:
    """Let the rows scan their lists, and add to the ``n_offers`` so far. Returns the new number.

    ``probes`` are packed and sorted, and ``block`` is scratch. Offers for which there is no room
    are not made.
    """
    first_slot, vectors, penalties, limits = rows
    words_per_half_tile = tiles.codes.shape[1] * LANES // 2
    next_probe = index(0)
    first_probe_of_next_list = 0
    prefetch_from = 0
    prefetch_stop = 0
    while next_probe < len(probes):
        if next_probe >= first_probe_of_next_list:
            upcoming = look_ahead(tiles, probes, next_probe)
            first_probe_of_next_list, prefetch_from, prefetch_stop = upcoming
        list_id = (probes[next_probe] >> LIST_SHIFT) & LIST_MASK
        n_members, next_probe = fill_block(tiles, vectors, probes, next_probe, limits, block)
        for member in range(n_members):
            block.terms[SQUARED_NORM, member] += penalties[block.queries[member]]
        stop_tile = tiles.starts[list_id] + (tile_count(tiles.sizes[list_id]) if n_members else 0)

        for first_tile in range(tiles.starts[list_id], stop_tile, SPAN):
            n_tiles = min(SPAN, stop_tile - first_tile)
            hits = score_tiles(
                tiles, first_tile, n_tiles, block, n_members, NO_SLACK, prefetch_from
            )
            n_prefetched = n_tiles * words_per_half_tile
            if prefetch_from + n_prefetched < prefetch_stop:
                prefetch_from += n_prefetched
            for member in range(n_members):
                query = block.queries[member]
                slot = first_slot + query
                own = tiles_with_hits(hits, member)
                limits[query] = _keep_hits(block, member, first_tile, n_tiles, own, slot, tables)
                block.limits[member] = limits[query]
                if len(offers.targets):
                    n_offers = _make_offers(
                        block, member, first_tile, n_tiles, slot, lane_numbers, offers, n_offers
                    )
    return n_offers
