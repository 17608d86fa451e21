"""The scan: estimated squared distances from queries to the points of the cells that they visit.

Work goes cell by cell and not query by query, so a cell is read from memory once and meets its
visitors four at a time. With ``q`` and ``p`` relative to the cell's origin, a score is
``|q|^2 + |p|^2 - 2 q.p``, where only the inner product comes from byte codes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .codes import Tiles, quantise
from .isa import LANES
from .jit import inline, kernel
from .lanes import below, bit_patterns, convert, count_bits, load, maximum, prefetch, splat, store
from .lanes import Lanes, store_chosen
from .products import QUERIES_AT_ONCE, multiply_bytes, tile_count
from .selection import Shortlists, shrink

SPAN = 16  # tiles multiplied at a time, so that their products stay in the first-level cache

# A visit is ``late << 62 | cell << 32 | query``, so sorting groups visits by cell.
CELL_SHIFT, _LATE = 32, 1 << 62
_QUERY_BITS, _CELL_BITS = (1 << 32) - 1, (1 << 30) - 1


class Party(NamedTuple):
    """Scratch space for the queries that visit a cell together."""

    queries: NDArray[np.int64]  # (4,)
    terms: NDArray[np.float32]  # (2, 4): |q|^2, and twice the step of its code
    codes: NDArray[np.int8]  # (4, components)
    products: NDArray[np.int32]  # (4, 16 * SPAN)


@kernel
def list_visits(probes: NDArray[np.int32], out: NDArray[np.int64]) -> int:
    """Write a visit for each probe that is not negative, and return how many.

    A query's first probe sorts before all later ones: the nearest cell sets a tight limit early.
    """
    count = 0
    for query in range(len(probes)):
        for rank in range(probes.shape[1]):
            cell = np.int64(probes[query, rank])
            out[count] = (_LATE if rank else 0) | cell << CELL_SHIFT | query
            count += cell >= 0
    return count


@inline
def _gather(
    tiles: Tiles,
    points: NDArray[np.float32],
    visits: NDArray[np.int64],
    at: int,
    limits: NDArray[np.int32],
    party: Party,
) -> tuple[int, int, int]:
    """Encode the next visitors of one cell, passing over those that it is too far from.

    Returns the cell, the size of the party and the position of the next visit.
    """
    key, size, width = visits[at] >> CELL_SHIFT, 0, points.shape[1]
    cell = key & _CELL_BITS
    while size < QUERIES_AT_ONCE and at < len(visits) and visits[at] >> CELL_SHIFT == key:
        query = visits[at] & _QUERY_BITS
        ahead = visits[min(at + QUERIES_AT_ONCE, len(visits) - 1)] & _QUERY_BITS
        for column in range(0, width, LANES):
            prefetch(points, ahead * width + column)
        square, step = quantise(
            points, query, tiles.origins, cell, np.bool_(True), party.codes, np.intp(size)
        )
        party.queries[size], party.terms[0, size], party.terms[1, size] = query, square, step + step
        gap = max(np.sqrt(square) * np.float32(0.9999) - tiles.reach[cell], np.float32(0))
        size += np.float32(gap * gap).view(np.int32) <= limits[query]
        at += 1
    return cell, size, at


@inline
def _scores(
    tiles: Tiles, slot: int, products: Lanes, square: np.float32, step: np.float32
) -> Lanes:
    crossed = products * load(tiles.steps, slot) * step
    return bit_patterns(load(tiles.squares, slot) + square - crossed)


@kernel
def scan_best(
    tiles: Tiles,
    points: NDArray[np.float32],
    visits: NDArray[np.int64],
    keep: int,
    party: Party,
    lists: Shortlists,
) -> None:
    """Leave at least the best ``keep`` points that each query meets in its list."""
    at, capacity = 0, lists.scores.shape[1]
    while at < len(visits):
        cell, size, at = _gather(tiles, points, visits, at, lists.limits, party)
        end = tiles.starts[cell] + (tile_count(tiles.sizes[cell]) if size else 0)
        for first in range(tiles.starts[cell], end, SPAN):
            n_tiles = min(SPAN, end - first)
            multiply_bytes(tiles.codes, first, n_tiles, party.codes, size, party.products)
            for member in range(size):
                query = party.queries[member]
                square, step = party.terms[0, member], party.terms[1, member]
                count, limit = lists.counts[query], lists.limits[query]
                for tile in range(n_tiles):
                    slot = (first + tile) * LANES
                    products = load(party.products, (member * SPAN + tile) * LANES)
                    scores = _scores(tiles, slot, convert(products, np.float32), square, step)
                    bits = below(scores, limit)
                    if bits:
                        to = query * capacity + count
                        store_chosen(lists.scores, to, maximum(scores, 0), bits)
                        store_chosen(lists.ids, to, load(tiles.ids, slot), bits)
                        count = lists.counts[query] = count + count_bits(bits)
                        if count > capacity - 2 * LANES:
                            shrink(lists, query, keep, keep >> 2)
                            count, limit = lists.counts[query], lists.limits[query]


@kernel
def scan_below(
    tiles: Tiles,
    points: NDArray[np.float32],
    visits: NDArray[np.int64],
    limits: NDArray[np.int32],
    slack: np.float32,
    party: Party,
    owners: NDArray[np.int32],
    ids: NDArray[np.int32],
) -> tuple[int, int]:
    """List the pairs whose score, with ``slack`` added to the product, is below the query's limit.

    Stops where the output might overflow, so that must hold a full party in the largest cell.
    Returns the numbers of visits done and of pairs.
    """
    at = count = 0
    while at < len(visits):
        cell, size, after = _gather(tiles, points, visits, at, limits, party)
        end = tiles.starts[cell] + (tile_count(tiles.sizes[cell]) if size else 0)
        if count + (size * (end - tiles.starts[cell]) + 1) * LANES > len(ids):
            break
        at = after
        for first in range(tiles.starts[cell], end, SPAN):
            n_tiles = min(SPAN, end - first)
            multiply_bytes(tiles.codes, first, n_tiles, party.codes, size, party.products)
            for member in range(size):
                query = party.queries[member]
                square, step = party.terms[0, member], party.terms[1, member]
                for tile in range(n_tiles):
                    slot = (first + tile) * LANES
                    products = load(party.products, (member * SPAN + tile) * LANES)
                    widened = convert(products, np.float32) + slack
                    bits = below(_scores(tiles, slot, widened, square, step), limits[query])
                    if bits:
                        store(owners, count, splat(np.int32(query)))
                        store_chosen(ids, count, load(tiles.ids, slot), bits)
                        count += count_bits(bits)
    return at, count
