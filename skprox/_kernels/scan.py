"""The scan: estimated squared distances from queries to the points of the cells that they visit.

Work goes cell by cell and not query by query, so a cell is read from memory once and meets its
visitors four at a time. With ``q`` and ``p`` relative to the cell's origin, a score is
``|q|^2 + |p|^2 - 2 q.p``, where only the inner product comes from byte codes. A line takes a
second product, with its direction, for what sliding ``p`` along the line saves.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from .codes import QUERY_PEAK, Tiles, measure_residual, quantise
from .selection import Shortlists, shrink
from .simd.isa import I16, I32, LANES, WORDS
from .simd.jit import index, inline, kernel
from .simd.lanes import (
    Emitter,
    below,
    count_bits,
    load,
    lowest_bit,
    maximum,
    prefetch,
    primitive,
    splat,
    store,
    store_chosen,
)
from .simd.products import QUERIES_AT_ONCE, QUERY_OFFSET, Product, tile_count

SPAN = LANES  # tiles scored at a time

# A visit is ``late << 62 | cell << 32 | query``, so sorting groups visits by cell.
LIST_SHIFT, _LATE = 32, 1 << 62
_QUERY_BITS, _LIST_BITS = (1 << 32) - 1, (1 << 30) - 1


class QueryBlock(NamedTuple):
    """Scratch space for the queries that visit a cell together."""

    queries: NDArray[np.int64]  # (4,)
    limits: NDArray[np.int32]  # (4,)
    terms: NDArray[np.float32]  # (3, 4): |q|^2, twice the step of its code, and 1 / step
    codes: NDArray[np.int8]  # (4, components)
    scores: NDArray[np.int32]  # (4, SPAN, 16)
    hits: NDArray[np.int32]  # (4, SPAN): a bit for each score below the limit


@kernel
def pack_probes(probes: NDArray[np.int32], out: NDArray[np.int64]) -> int:
    """Write a visit for each probe that is not negative, and return how many.

    A query's first probe sorts before all later ones: the nearest cell sets a tight limit early.
    """
    count = 0
    for query in range(len(probes)):
        for rank in range(probes.shape[1]):
            cell = index(probes[query, rank])
            out[count] = (_LATE if rank else 0) | cell << LIST_SHIFT | query
            count += cell >= 0
    return count


@primitive(lambda tiles, first, count, block, size, slack, ahead: types.none)
def _score_tiles(
    emit: Emitter, tiles: Any, first: Any, count: Any, block: Any, size: Any, slack: Any, ahead: Any
) -> None:
    """Fill a party's scores and hits, straight from the registers that hold the products."""
    builder, offset = emit.builder, first.type
    codes, steps, squares = (emit.field(0, tiles, name) for name in ("codes", "steps", "squares"))
    own = {name: emit.field(3, block, name) for name in QueryBlock._fields}

    def per_query(name: str, row: int) -> list[ir.Value]:
        places = range(row * QUERIES_AT_ONCE, (row + 1) * QUERIES_AT_ONCE)
        return [
            emit.splat(builder.load(builder.gep(own[name].data, [offset(at)]))) for at in places
        ]

    limits, query_squares, query_steps = (
        per_query("limits", 0),
        *(per_query("terms", r) for r in (0, 1)),
    )
    slack = emit.splat(emit.context.cast(builder, slack, emit.types[5], types.int32))

    are_lines = "direction_codes" in emit.types[0].fields

    def note_saving(query: int, column: ir.Value, sums: ir.Value) -> None:
        tile, place = builder.add(first, column), builder.add(column, offset(query * SPAN))
        step, start, low, high = (
            builder.load(emit.lanes_at(emit.field(0, tiles, name), tile), align=4)
            for name in ("direction_steps", "offsets", "lows", "highs")
        )
        twice = builder.fmul(
            builder.fmul(builder.sitofp(sums, step.type), step), query_steps[query]
        )
        along = builder.fsub(builder.fmul(twice, step.type([0.5] * LANES)), start)
        slid = emit.extreme("<", emit.extreme(">", along, low), high)
        saving = builder.fmul(slid, builder.fsub(builder.fadd(along, along), slid))
        builder.store(builder.bitcast(saving, WORDS), emit.lanes_at(own["scores"], place), 4)

    def deliver(query: int, column: ir.Value, sums: ir.Value) -> None:
        tile, place = builder.add(first, column), builder.add(column, offset(query * SPAN))
        step, square = (builder.load(emit.lanes_at(a, tile), align=4) for a in (steps, squares))
        products = builder.sitofp(builder.add(sums, slack), step.type)
        crossed = builder.fmul(builder.fmul(products, step), query_steps[query])
        scores = builder.fsub(builder.fadd(square, query_squares[query]), crossed)
        if are_lines:
            saving = builder.load(emit.lanes_at(own["scores"], place), align=4)
            scores = builder.fsub(scores, builder.bitcast(saving, step.type))
        scores = builder.bitcast(scores, WORDS)
        builder.store(scores, emit.lanes_at(own["scores"], place), align=4)
        bits = builder.bitcast(builder.icmp_signed("<", scores, limits[query]), I16)
        builder.store(builder.zext(bits, I32), builder.gep(own["hits"].data, [place]))

    if are_lines:
        directions = emit.field(0, tiles, "direction_codes")
        Product(emit, True, directions, own["codes"], note_saving, ahead).run(first, count, size)
    Product(emit, True, codes, own["codes"], deliver, ahead).run(first, count, size)


@inline
def _tiles_hit(block: QueryBlock, member: int, n_tiles: int) -> int:
    return below(splat(np.int32(0)), load(block.hits, member * SPAN)) & ((1 << n_tiles) - 1)


@inline
def _gather(
    tiles: Tiles,
    points: NDArray[np.float32],
    visits: NDArray[np.int64],
    at: int,
    limits: NDArray[np.int32],
    block: QueryBlock,
) -> tuple[int, int]:
    """Encode the next visitors of one cell, passing over those that it is too far from.

    Returns the size of the party and the position of the next visit.
    """
    key, size, width = visits[at] >> LIST_SHIFT, 0, points.shape[1]
    cell, centroids = key & _LIST_BITS, tiles.centroids
    while size < QUERIES_AT_ONCE and at < len(visits) and visits[at] >> LIST_SHIFT == key:
        query = visits[at] & _QUERY_BITS
        square, step = measure_residual(points, query, centroids, cell, QUERY_PEAK)
        block.queries[size], block.limits[size] = query, limits[query]
        block.terms[0, size], block.terms[1, size] = square, step + step
        block.terms[2, size] = np.float32(1) / step
        gap = max(np.sqrt(square) * np.float32(0.9999) - tiles.radii[cell], np.float32(0))
        size += np.float32(gap * gap).view(np.int32) <= limits[query]
        at += 1
    # A loop of its own, so that no query waits for the root and the division of its step.
    for member in range(size):
        ahead = visits[min(at + member, len(visits) - 1)] & _QUERY_BITS
        for column in range(0, width, LANES):
            prefetch(points, ahead * width + column)
        query, scale, offset = block.queries[member], block.terms[2, member], QUERY_OFFSET
        quantise(points, query, centroids, cell, scale, np.float32(offset), block.codes, member)
    return size, at


@inline
def _look_ahead(tiles: Tiles, visits: NDArray[np.int64], at: int) -> tuple[int, int, int]:
    """Where the visits to this cell end, and the tiles of the next cell, in words."""
    key = visits[at] >> LIST_SHIFT
    while at < len(visits) and visits[at] >> LIST_SHIFT == key:
        at += 1
    cell = visits[min(at, len(visits) - 1)] >> LIST_SHIFT & _LIST_BITS
    first, words = tiles.starts[cell], tiles.codes.shape[1] * LANES
    for column in range(0, tiles.centroids.shape[1], LANES):
        prefetch(tiles.centroids, cell * tiles.centroids.shape[1] + column)
    return at, first * words, (first + tile_count(tiles.sizes[cell])) * words


@kernel
def scan_best(
    tiles: Tiles,
    points: NDArray[np.float32],
    visits: NDArray[np.int64],
    keep: int,
    block: QueryBlock,
    lists: Shortlists,
) -> None:
    """Leave at least the best ``keep`` points that each query meets in its list."""
    at = leave = ahead = ahead_end = 0
    capacity, half_tile = lists.scores.shape[1], tiles.codes.shape[1] * LANES // 2
    while at < len(visits):
        if at >= leave:
            leave, ahead, ahead_end = _look_ahead(tiles, visits, at)
        cell = visits[at] >> LIST_SHIFT & _LIST_BITS
        size, at = _gather(tiles, points, visits, at, lists.limits, block)
        end = tiles.starts[cell] + (tile_count(tiles.sizes[cell]) if size else 0)
        for first in range(tiles.starts[cell], end, SPAN):
            n_tiles = min(SPAN, end - first)
            for tile in range(first, first + n_tiles):
                prefetch(tiles.ids, tile * LANES)
            _score_tiles(tiles, first, n_tiles, block, size, 0, ahead)
            if ahead + n_tiles * half_tile < ahead_end:
                ahead += n_tiles * half_tile
            for member in range(size):
                query, hit = block.queries[member], _tiles_hit(block, member, n_tiles)
                count, limit = lists.counts[query], block.limits[member]
                while hit:
                    tile, hit = lowest_bit(hit), hit & (hit - 1)
                    scores = load(block.scores, (member * SPAN + tile) * LANES)
                    bits, to = below(scores, limit), query * capacity + count
                    store_chosen(lists.scores, to, maximum(scores, 0), bits)
                    store_chosen(lists.ids, to, load(tiles.ids, (first + tile) * LANES), bits)
                    count = lists.counts[query] = count + count_bits(bits)
                    if count > capacity - 2 * LANES:
                        shrink(lists, query, keep, keep >> 2)
                        count, limit = lists.counts[query], lists.limits[query]
                block.limits[member] = limit


@kernel
def scan_below(
    tiles: Tiles,
    points: NDArray[np.float32],
    visits: NDArray[np.int64],
    limits: NDArray[np.int32],
    slack: int,
    block: QueryBlock,
    owners: NDArray[np.int32],
    ids: NDArray[np.int32],
) -> tuple[int, int]:
    """List the pairs whose score, with ``slack`` added to the product, is below the query's limit.

    Stops where the output might overflow, so that must hold a full party in the largest cell.
    Returns the numbers of visits done and of pairs.
    """
    at = count = 0
    while at < len(visits):
        cell = visits[at] >> LIST_SHIFT & _LIST_BITS
        start, n_all = tiles.starts[cell], tile_count(tiles.sizes[cell])
        if count + (QUERIES_AT_ONCE * n_all + 1) * LANES > len(ids):
            break
        size, at = _gather(tiles, points, visits, at, limits, block)
        for first in range(start, start + (n_all if size else 0), SPAN):
            n_tiles = min(SPAN, start + n_all - first)
            _score_tiles(tiles, first, n_tiles, block, size, slack, 0)
            for member in range(size):
                owner, hit = (
                    splat(np.int32(block.queries[member])),
                    _tiles_hit(block, member, n_tiles),
                )
                while hit:
                    tile, hit = lowest_bit(hit), hit & (hit - 1)
                    bits = index(block.hits[member, tile])
                    store(owners, count, owner)
                    store_chosen(ids, count, load(tiles.ids, (first + tile) * LANES), bits)
                    count += count_bits(bits)
    return at, count
