"""Neighbours' neighbours as candidates: one pass of NN-descent (Dong, Charikar and Li, 2011).

A row's *links* are its best candidates, and then rows that have it among their best. A row scores
the links of its links, but only those in later lists: the earlier ones reach it by the same path
from their side. It also skips those in the lists that it has scanned.

Codes in the lists are relative to their centroids, and interleaved. So pairs are scored on other
codes: a row of unsigned bytes for each slot, all on one scale.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._kernels.simd.isa import LANES
from ...._kernels.simd.jit import index, inline, kernel
from ...._kernels.simd.lanes import (
    add_byte_squares,
    below,
    count_bits,
    load_some,
    prefetch,
    splat,
    store_chosen,
    total,
)
from .tables import NO_SLOT, SCORE_SHIFT, SLOT_MASK, Offers, Tables, insert, limit_of

N_OWN_LINKS = 12
N_LINKS = 24
BYTES_AT_ONCE = 2 * LANES  # of a code, whose width is a multiple of it

_CACHE_LINE = 64


class Links(NamedTuple):
    """The links of all slots."""

    slots: NDArray[np.int32]  # (slots, ``N_LINKS``), padded with zeros
    counts: NDArray[np.int32]


class Codes(NamedTuple):
    """What scores a pair of slots."""

    values: NDArray[np.uint8]  # (slots, width)
    penalties: NDArray[np.float32]
    squared_step: float  # what a squared difference of one is worth
    least_limit: int  # a row with a lower one has neighbours too near for these codes to rank


class Scratch(NamedTuple):
    """One thread's working space. Its marks name the slot that last set them."""

    slot_marks: NDArray[np.int32]  # for each slot: it is known to that row already
    list_marks: NDArray[np.int32]  # for each list: that row has scanned it
    reached: NDArray[np.int32]  # room for ``N_LINKS ** 2`` slots, and a vector more


@kernel
def link(
    tables: Tables, last_scores: NDArray[np.int32], first_slot: int, stop_slot: int, links: Links
) -> None:
    """Fill the links of this range of slots. ``last_scores`` are those of all last own links."""
    n_own = min(N_OWN_LINKS, tables.n_kept)
    for slot in range(first_slot, stop_slot):
        for rank in range(n_own):
            other = tables.keys[slot, rank] & SLOT_MASK
            if other != NO_SLOT:
                links.slots[slot, rank] = other
                links.counts[slot] = rank + 1

    for slot in range(len(last_scores)):
        for rank in range(n_own):
            key = tables.keys[slot, rank]
            other = key & SLOT_MASK
            if not first_slot <= other < stop_slot:
                continue
            # With a better score, the slot is among the other's own links.
            is_one_sided = key >> SCORE_SHIFT > last_scores[other]
            if is_one_sided and links.counts[other] < N_LINKS:
                links.slots[other, links.counts[other]] = slot
                links.counts[other] += 1


@inline
def _reach(links: Links, slot: int, first_wanted: int, out: NDArray[np.int32]) -> int:
    """Write the links of a slot's links, from the slot ``first_wanted`` on. Returns their count."""
    upcoming = min(slot + 1, len(links.counts) - 1)
    for place in range(links.counts[upcoming]):
        start = links.slots[upcoming, place] * N_LINKS
        prefetch(links.slots, start)
        prefetch(links.slots, start + N_LINKS - 1)

    count = 0
    last_unwanted = splat(np.int32(first_wanted - 1))
    for place in range(links.counts[slot]):
        start = links.slots[slot, place] * N_LINKS
        for column in range(0, N_LINKS, LANES):
            reached = load_some(links.slots, start + column, N_LINKS - column)
            wanted = below(last_unwanted, reached)
            store_chosen(out, count, reached, wanted)
            count += count_bits(wanted)
    return count


@inline
def _score(codes: Codes, slot: int, other: int) -> int:
    values = codes.values
    width = values.shape[1]
    sums = splat(np.int32(0))
    for column in range(0, width, BYTES_AT_ONCE):
        sums = add_byte_squares(sums, values, slot * width + column, values, other * width + column)
    score = total(sums) * codes.squared_step + codes.penalties[slot] + codes.penalties[other]
    return index(np.float32(score).view(np.int32))


@kernel
def follow(
    links: Links,
    codes: Codes,
    tile_lists: NDArray[np.int32],
    list_stops: NDArray[np.int64],
    first_slot: int,
    scanned: NDArray[np.int32],
    n_scanned: NDArray[np.int64],
    scratch: Scratch,
    tables: Tables,
    offers: Offers,
) -> int:
    """Score the links' links of the rows from ``first_slot`` on. Returns the number of offers.

    Row ``i`` of those has scanned the first ``n_scanned[i]`` lists of ``scanned[i]``, of which the
    first is its own. ``list_stops`` holds the slot after each list's last.
    """
    width = codes.values.shape[1]
    reached = scratch.reached
    n_offers = 0
    for row in range(len(scanned)):
        slot = first_slot + row
        limit = limit_of(tables, slot)
        if not n_scanned[row] or limit < codes.least_limit:
            continue
        for place in range(min(n_scanned[row], scanned.shape[1])):
            scratch.list_marks[scanned[row, place]] = slot
        for place in range(links.counts[slot]):
            scratch.slot_marks[links.slots[slot, place]] = slot

        # Keep the new ones, with no branch.
        n_new = 0
        for place in range(_reach(links, slot, list_stops[scanned[row, 0]], reached)):
            other = np.uint32(reached[place])
            list_id = np.uint32(tile_lists[other // np.uint32(LANES)])
            reached[np.uint32(n_new)] = other
            n_new += (scratch.slot_marks[other] != slot) & (scratch.list_marks[list_id] != slot)
            scratch.slot_marks[other] = slot

        for place in range(n_new):
            for column in range(0, width, _CACHE_LINE):
                prefetch(codes.values, reached[place] * width + column)
        for place in range(n_new):
            new = index(reached[place])
            score = _score(codes, slot, new)
            if score < limit:
                insert(tables, slot, score, new)
                limit = limit_of(tables, slot)
            if score < offers.limits[new] and n_offers < len(offers.targets):
                offers.targets[n_offers] = new
                offers.sources[n_offers] = slot
                offers.scores[n_offers] = score
                n_offers += 1
    return n_offers
