"""The scan of ``scan``, for queries that may each be given only some of the rows.

A row is tested only once its score is a hit, as few are. If it fails, its score is struck out
before the shortlist sees it, so it takes no candidate's place and tightens no limit.

Layout
------
A ``Sieve`` has arrays by position, and arrays by query. One of length zero stands for no test.

Overflow
--------
No arithmetic of its own; the bounds are those of ``scan``.

Source
------
Our own.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .codes import Tiles
from .probes import LIST_MASK, LIST_SHIFT
from .scan import fill_block, keep_hits, look_ahead, score_span, tiles_with_hits
from .scores import SPAN, QueryBlock
from .selection import INFINITY, Shortlists
from .simd.isa import LANES
from .simd.jit import index, inline, shared
from .simd.lanes import below, load, lowest_bit
from .simd.products import tile_count

ANY_LABEL = -2  # in ``only``; -1 is a label that no row has


class Sieve(NamedTuple):
    """The conditions of some queries."""

    # For each position.
    alive: NDArray[np.uint8]
    labels: NDArray[np.int32]
    ids: NDArray[np.int64]  # by which masks are read, if those are not the positions
    # For each query.
    only: NDArray[np.int32]
    exclude: NDArray[np.int32]
    mask_rows: NDArray[np.int64]
    masks: NDArray[np.uint8]  # (masks, ids)


class Tally(NamedTuple):
    """For each query, a count of the rows that the sieve has struck out although they were near."""

    limits: NDArray[np.int32]  # the scores below which rows count
    counts: NDArray[np.int64]


@inline
def passes(sieve: Sieve, query: int, position: int) -> bool:
    """Whether the query may be given this row. Its outcome is unpredictable, so no branch asks."""
    is_allowed = True
    if len(sieve.alive):
        is_allowed &= sieve.alive[position] != 0
    if len(sieve.labels):
        label = sieve.labels[position]
        only = sieve.only[query]
        is_allowed &= (only == ANY_LABEL) | (label == only)
        is_allowed &= label != sieve.exclude[query]
    if len(sieve.masks):
        row_id = sieve.ids[position] if len(sieve.ids) else position
        is_allowed &= sieve.masks[sieve.mask_rows[query], row_id] != 0
    return is_allowed


@inline
def has_allowed_row(tiles: Tiles, list_id: int, sieve: Sieve, query: int) -> bool:
    """Whether a list shows any row that the query may be given."""
    first_slot = tiles.starts[list_id] * LANES
    for slot in range(first_slot, first_slot + tiles.sizes[list_id]):
        if passes(sieve, query, index(tiles.ids[slot])) and tiles.squares[slot] < np.inf:
            return True
    return False


@inline
def _strike_out(
    tiles: Tiles,
    first_tile: int,
    block: QueryBlock,
    member: int,
    pending_tiles: int,
    sieve: Sieve,
    tally: Tally,
) -> None:
    """Give an infinite score to each hit of a member, in a mask of tiles, that fails its test."""
    query = block.queries[member]
    near = tally.limits[query]
    n_near = 0
    while pending_tiles:
        tile = lowest_bit(pending_tiles)
        pending_tiles &= pending_tiles - 1
        first_score = (member * SPAN + tile) * LANES
        hits = below(load(block.scores, first_score), block.limits[member])
        while hits:
            lane = lowest_bit(hits)
            hits &= hits - 1
            is_allowed = passes(sieve, query, index(tiles.ids[(first_tile + tile) * LANES + lane]))
            score = block.scores[first_score + lane]
            block.scores[first_score + lane] = score * is_allowed + INFINITY * (not is_allowed)
            n_near += (score < near) & (not is_allowed)
    tally.counts[query] += n_near


@shared
def scan_best_allowed(
    tiles: Tiles,
    queries: NDArray[np.float32],
    probes: NDArray[np.int64],
    n_assignments: int,
    block: QueryBlock,
    shortlists: Shortlists,
    sieve: Sieve,
    tally: Tally,
) -> None:
    """As ``scan_best``, among the rows that pass the sieve."""
    next_probe = index(0)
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
            while hits:
                member = lowest_bit(hits) // SPAN
                own = tiles_with_hits(hits, member)
                hits ^= own << (member * SPAN)
                _strike_out(tiles, first_tile, block, member, own, sieve, tally)
                keep_hits(tiles, first_tile, n_tiles, block, member, own, n_assignments, shortlists)
