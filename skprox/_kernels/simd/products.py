"""The integer matrix product behind the scan and the projection: 4 queries times a run of tiles.

This is the register-blocked micro-kernel of a matrix product, in a layout of our own.

Layout
------
A *tile* holds 16 points, interleaved in 32-bit words. A word is one *group* of a point's
coordinates: four bytes or two shorts. A tile of bytes, as an int32 array::

                    point 0    point 1          point 15
    group 0       | x0..x3   | x0..x3   | ... | x0..x3   |    one row is 64 bytes: a cache line
    group 1       | x4..x7   | x4..x7   | ... | x4..x7   |
    ...
    half sums     | low high | low high | ... | low high |    only in tiles of bytes

One load fetches a group of all 16 points, and one broadcast the same group of a query. Each lane
then accumulates the product with one point, so no sum across lanes is ever needed. A tile costs
one multiply-add of 16 lanes for each group and query.

The byte instructions want an unsigned query, so query bytes are stored plus ``QUERY_OFFSET``. That
adds ``QUERY_OFFSET * sum(point)`` to a product, and the accumulator starts at minus that. The last
row holds the sum for this, as two int16: that of bytes 0 and 1 of all groups, and that of bytes 2
and 3.

Overflow
--------
Nothing is checked here. ``isa`` states the bounds for bytes, and ``codes`` keeps them. A product of
shorts must be below ``2**31``, which ``projection`` sees to.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from . import isa
from .emitter import ArrayStruct, Emitter, primitive
from .isa import I32, LANES, SHORTS, WORDS
from .jit import inline, kernel

QUERIES_AT_ONCE = 4  # that share each load of a tile's row
QUERY_OFFSET = 64  # moves query bytes from [-63, 63] to [1, 127]
BYTES_PER_GROUP = 4
_MAX_TILES_AT_ONCE = 4  # that share each broadcast of a query's group

# (query, tile counted from the first of the run, 16 int32 products) -> None
Epilogue = Callable[[int, ir.Value, ir.Value], None]


class Product:
    """Writes the LLVM loops that multiply tiles by queries, with the sums held in registers.

    Parameters
    ----------
    tiles : (tiles, rows of a tile, 16) int32
    queries : (4, coordinates) bytes or shorts
    epilogue
        Writes the code that consumes the products of one query and one tile, while they are
        still in registers.
    of_bytes
        Whether coordinates are bytes. Otherwise they are shorts.
    prefetch_from
        If given, an offset in words into ``tiles``. The loops prefetch from there on, at the pace
        of half a tile for each tile that they multiply.
    """

    def __init__(
        self,
        emit: Emitter,
        tiles: ArrayStruct,
        queries: ArrayStruct,
        epilogue: Epilogue,
        *,
        of_bytes: bool,
        prefetch_from: ir.Value | None = None,
    ) -> None:
        self.emit = emit
        self.builder = emit.builder
        self.instructions = isa.chosen()
        self.tiles = tiles
        self.query_words = self.builder.bitcast(queries.data, I32.as_pointer())
        self.epilogue = epilogue
        self.of_bytes = of_bytes
        self.prefetch_from = prefetch_from
        self.rows_per_tile = self.builder.extract_value(tiles.shape, 1)
        self.intp = self.rows_per_tile.type
        n_rows_of_sums = 1 if of_bytes else 0
        self.n_groups = self.builder.sub(self.rows_per_tile, self.intp(n_rows_of_sums))

    def run(self, first_tile: ir.Value, n_tiles: ir.Value, n_queries: ir.Value) -> None:
        """Multiply ``n_tiles`` tiles from ``first_tile`` on by the first ``n_queries`` queries.

        The loops are unrolled for one, two and four queries. Three are treated as four.
        """

        def if_n_queries(relation: str, count: int) -> Any:
            holds = self.builder.icmp_signed(relation, n_queries, n_queries.type(count))
            return self.builder.if_then(holds)

        with if_n_queries("==", 1):
            self._loop_over_tiles(first_tile, n_tiles, 1)
        with if_n_queries("==", 2):
            self._loop_over_tiles(first_tile, n_tiles, 2)
        with if_n_queries(">", 2):
            self._loop_over_tiles(first_tile, n_tiles, QUERIES_AT_ONCE)

    def _loop_over_tiles(self, first_tile: ir.Value, n_tiles: ir.Value, n_queries: int) -> None:
        """Go through the tiles in the largest blocks whose sums fit in registers, then singly."""
        builder = self.builder
        n_accumulators = self.instructions.n_accumulators
        queries_per_block = min(n_queries, n_accumulators)
        tiles_per_block = min(n_accumulators // queries_per_block, _MAX_TILES_AT_ONCE)

        def loop(start: ir.Value, stop: ir.Value, stride: int) -> None:
            with cgutils.for_range_slice(builder, start, stop, self.intp(stride)) as (tile, _):
                for query in range(0, n_queries, queries_per_block):
                    tiles = [builder.add(tile, self.intp(i)) for i in range(stride)]
                    self._multiply_block(first_tile, tiles, range(query, query + queries_per_block))

        # This rounds down to a multiple, as the block size is a power of two.
        n_in_blocks = builder.and_(n_tiles, self.intp(-tiles_per_block))
        loop(self.intp(0), n_in_blocks, tiles_per_block)
        if tiles_per_block > 1:
            loop(n_in_blocks, n_tiles, 1)

    def _multiply_block(self, first_tile: ir.Value, tiles: list[ir.Value], queries: range) -> None:
        """The innermost loop, over groups, with an accumulator for each query and tile.

        ``tiles`` are counted from ``first_tile``.
        """
        builder = self.builder
        emit = self.emit
        multiply_add = self.instructions.bytes if self.of_bytes else self.instructions.shorts
        top_rows = [builder.mul(builder.add(first_tile, t), self.rows_per_tile) for t in tiles]
        initial_sums = [self._initial_sums(top_row) for top_row in top_rows]
        accumulators = {
            query: [cgutils.alloca_once_value(builder, sums) for sums in initial_sums]
            for query in queries
        }
        n_rows_prefetched = builder.mul(builder.lshr(tiles[0], self.intp(1)), self.rows_per_tile)

        with cgutils.for_range(builder, self.n_groups) as loop:
            group = loop.index
            rows = [emit.load_vector(self.tiles, builder.add(top, group)) for top in top_rows]
            if self.prefetch_from is not None:
                self._prefetch_row(builder.add(n_rows_prefetched, group))
            for query in queries:
                query_group = self._broadcast_group(query, group)
                for accumulator, row in zip(accumulators[query], rows, strict=True):
                    sums = multiply_add(builder, builder.load(accumulator), query_group, row)
                    builder.store(sums, accumulator)

        for position, tile in enumerate(tiles):
            for query in queries:
                sums = builder.load(accumulators[query][position])
                if self.of_bytes and self.instructions.sums_in_halves:
                    sums = self._add_halves(sums)
                self.epilogue(query, tile, sums)

    def _initial_sums(self, top_row: ir.Value) -> ir.Value:
        """What a tile's accumulators start from: for bytes, what cancels ``QUERY_OFFSET``."""
        if not self.of_bytes:
            return WORDS(None)
        builder = self.builder
        half_sums = self.emit.load_vector(self.tiles, builder.add(top_row, self.n_groups))
        if not self.instructions.sums_in_halves:
            return builder.mul(self._add_halves(half_sums), WORDS([-QUERY_OFFSET] * LANES))
        half_sums = builder.bitcast(half_sums, SHORTS)
        corrections = builder.mul(half_sums, SHORTS([-QUERY_OFFSET] * SHORTS.count))
        return builder.bitcast(corrections, WORDS)

    def _broadcast_group(self, query: int, group: ir.Value) -> ir.Value:
        builder = self.builder
        offset = builder.add(builder.mul(self.intp(query), self.n_groups), group)
        return self.emit.splat(builder.load(builder.gep(self.query_words, [offset])))

    def _prefetch_row(self, row: ir.Value) -> None:
        builder = self.builder
        offset = builder.add(self.prefetch_from, builder.mul(row, self.intp(LANES)))
        self.emit.prefetch(builder.gep(self.tiles.data, [offset]))

    def _add_halves(self, words: ir.Value) -> ir.Value:
        """The sum of the two signed 16-bit halves of each word."""
        ones = self.builder.bitcast(SHORTS([1] * SHORTS.count), WORDS)
        return self.instructions.shorts(self.builder, WORDS(None), words, ones)


def _multiplier(of_bytes: bool) -> Callable[..., None]:
    """A primitive that stores the plain products of tiles and queries."""

    @primitive(lambda tiles, first_tile, n_tiles, queries, n_queries, out: types.none)
    def multiply(
        emit: Emitter,
        tiles: ir.Value,
        first_tile: ir.Value,
        n_tiles: ir.Value,
        queries: ir.Value,
        n_queries: ir.Value,
        out: ir.Value,
    ) -> None:
        builder = emit.builder
        out_width = builder.extract_value(emit.array(out).shape, 1)

        def store(query: int, tile: ir.Value, products: ir.Value) -> None:
            row_start = builder.mul(out_width.type(query), out_width)
            offset = builder.add(row_start, builder.mul(tile, tile.type(LANES)))
            builder.store(products, emit.address(out, offset, products.type), align=4)

        product = Product(emit, emit.array(tiles), emit.array(queries), store, of_bytes=of_bytes)
        product.run(first_tile, n_tiles, n_queries)

    return multiply


# ``multiply(tiles, first_tile, n_tiles, queries, n_queries, out)`` sets ``out[q, 16 * t + p]`` to
# the inner product of query ``q`` and point ``p`` of tile ``first_tile + t``. Both ``queries`` and
# ``out`` must have four rows, whatever ``n_queries`` is.
multiply_bytes = _multiplier(of_bytes=True)
multiply_shorts = _multiplier(of_bytes=False)


@inline
def tile_count(n_points: int) -> int:
    """The number of tiles that so many points need."""
    return (n_points + LANES - 1) // LANES


def as_tiles(points: NDArray[Any]) -> NDArray[np.int32]:
    """Interleave rows of bytes or shorts as tiles. No row of half sums is added.

    The rows must fill whole tiles, and their coordinates whole words.
    """
    words = np.ascontiguousarray(points).view(np.int32)
    by_tile = words.reshape(-1, LANES, words.shape[1])
    return np.ascontiguousarray(by_tile.transpose(0, 2, 1))


# The self-test of the chosen instruction set.

_TEST_POINTS = (_MAX_TILES_AT_ONCE + 1) * LANES  # the largest block, and a tile left over
_TEST_WIDTH = 32
_TEST_PEAK = 40  # a half has 16 products, and 16 * 40**2 is below 2**15


def _multiply_both(
    tiles: NDArray[np.int32], queries: NDArray[np.uint8], n_queries: int, out: NDArray[np.int32]
) -> None:
    """Multiply the same memory once as bytes, into ``out[0]``, and once as shorts."""
    multiply_bytes(tiles, 0, len(tiles), queries, n_queries, out[0])
    multiply_shorts(tiles, 0, len(tiles), queries, n_queries, out[1])


def _test_case() -> tuple[NDArray[np.int32], NDArray[np.uint8], NDArray[np.int32]]:
    """Tiles and queries for ``_multiply_both``, and its output as NumPy computes it."""
    rng = np.random.default_rng(0)
    points = rng.integers(-_TEST_PEAK, _TEST_PEAK + 1, (_TEST_POINTS, _TEST_WIDTH), np.int8)
    queries = rng.integers(-_TEST_PEAK, _TEST_PEAK + 1, (QUERIES_AT_ONCE, _TEST_WIDTH), np.int8)

    # The first group of two points and one query is at the edge of saturation.
    points[:2] = 0
    points[0, :BYTES_PER_GROUP] = 127
    points[1, :BYTES_PER_GROUP] = -127
    queries[0] = 0
    queries[0, :BYTES_PER_GROUP] = QUERY_OFFSET - 1

    by_group_and_half = points.reshape(_TEST_POINTS, -1, 2, 2)
    half_sums = by_group_and_half.sum(axis=(1, 3), dtype=np.int16)
    points_and_sums = np.hstack([points, half_sums.view(np.int8)])
    byte_products = queries.astype(np.int32) @ points.T

    # Read as shorts, the half sums are one more group, so the queries need one more too.
    query_bytes = np.zeros(QUERIES_AT_ONCE * (_TEST_WIDTH + BYTES_PER_GROUP), np.uint8)
    query_bytes[: queries.size] = (queries + QUERY_OFFSET).ravel()
    query_shorts = query_bytes.view(np.int16).reshape(QUERIES_AT_ONCE, -1)
    short_products = query_shorts.astype(np.int32) @ points_and_sums.view(np.int16).T

    return as_tiles(points_and_sums), query_bytes, np.stack([byte_products, short_products])


def agrees_with_numpy() -> bool:
    """Whether the chosen instruction set computes right products, in every shape of block."""
    tiles, queries, expected = _test_case()
    multiply = kernel(_multiply_both)  # a new dispatcher, as the chosen set may have changed
    for n_queries in range(1, QUERIES_AT_ONCE + 1):
        out = np.zeros_like(expected)
        multiply(tiles, queries, n_queries, out)
        if not np.array_equal(out[:, :n_queries], expected[:, :n_queries]):
            return False
    return True


@functools.cache
def self_test() -> None:
    """Fall back, with a warning, from any instruction set that computes wrongly on this machine.

    Call it before the first kernel that multiplies tiles is compiled. Later calls do nothing.
    """
    while isa.chosen() is not isa.GENERIC and not agrees_with_numpy():
        faulty = isa.chosen().name
        isa.distrusted.add(faulty)
        warnings.warn(
            f"skprox's {faulty} kernel disagrees with NumPy on this machine, so the slower "
            f"{isa.chosen().name} kernel is used instead. Results are not affected.",
            RuntimeWarning,
            stacklevel=2,
        )
