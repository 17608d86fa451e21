"""Small integer matrix products: up to four queries against a run of tiles.

A tile holds 16 points as ``[group][point]`` words of 32 bits. A word is four bytes or two shorts
of one point, so one load serves 16 points and one broadcast serves a query. A tile of bytes ends
with one more word per point: the sums of its two halves (see ``isa``), from which the offset that
makes query bytes unsigned is cancelled.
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
from .isa import I32, LANES, SHORTS, WORDS
from .jit import inline, kernel
from .lanes import Emitter, primitive

QUERIES_AT_ONCE = 4
QUERY_OFFSET = 64


class Product:
    """Writes the LLVM loops that multiply tiles by queries, with the sums held in registers.

    ``deliver(query, column, sums)`` writes what becomes of the sums of a query and a tile, where
    ``column`` counts tiles from the first. While it multiplies, the loop fetches the cache lines
    from word ``ahead`` of the tiles on: one for each group of each block.
    """

    def __init__(
        self,
        emit: Emitter,
        of_bytes: bool,
        tiles: Any,
        queries: Any,
        deliver: Callable[[int, ir.Value, ir.Value], None],
        ahead: ir.Value | None = None,
    ) -> None:
        builder = self.builder = emit.builder
        self.emit, self.instructions = emit, isa.chosen()
        self.of_bytes, self.deliver, self.ahead = of_bytes, deliver, ahead
        self.tiles, self.queries = tiles, builder.bitcast(queries.data, I32.as_pointer())
        self.height = builder.extract_value(tiles.shape, 1)
        self.index = self.height.type
        self.n_groups = builder.sub(self.height, self.index(int(of_bytes)))

    def run(self, first: ir.Value, count: ir.Value, n_queries: ir.Value) -> None:
        """Multiply ``count`` tiles from ``first`` on. Three queries are treated as four."""
        for size, relation, bound in (1, "==", 1), (2, "==", 2), (QUERIES_AT_ONCE, ">", 2):
            fits = self.builder.icmp_signed(relation, n_queries, n_queries.type(bound))
            with self.builder.if_then(fits):
                self._sweep(first, count, size)

    def _sweep(self, first: ir.Value, count: ir.Value, n_queries: int) -> None:
        """Go through the tiles in the largest blocks that registers hold."""
        builder, room = self.builder, self.instructions.accumulators
        n_at_once = min(n_queries, room)
        block = min(room // n_at_once, 4)
        in_blocks = builder.and_(count, self.index(-block))
        runs = [(self.index(0), in_blocks, block)] + [(in_blocks, count, 1)] * (block > 1)
        for start, stop, size in runs:
            with cgutils.for_range_slice(builder, start, stop, self.index(size)) as (at, _):
                for query in range(0, n_queries, n_at_once):
                    columns = [builder.add(at, self.index(i)) for i in range(size)]
                    self._block(first, columns, range(query, query + n_at_once))

    def _block(self, first: ir.Value, columns: list[ir.Value], queries: range) -> None:
        builder = self.builder
        step = self.instructions.bytes if self.of_bytes else self.instructions.shorts
        tops = [builder.mul(builder.add(first, column), self.height) for column in columns]
        starts = [self._start(top) for top in tops]
        sums = {q: [cgutils.alloca_once_value(builder, start) for start in starts] for q in queries}
        lead = builder.mul(builder.lshr(columns[0], self.index(1)), self.height)
        with cgutils.for_range(builder, self.n_groups) as group:
            points = [self._tile_row(builder.add(top, group.index)) for top in tops]
            if self.ahead is not None:
                line = builder.mul(builder.add(lead, group.index), self.index(LANES))
                self.emit.prefetch(builder.gep(self.tiles.data, [builder.add(self.ahead, line)]))
            for query in queries:
                at = builder.add(builder.mul(self.index(query), self.n_groups), group.index)
                words = self.emit.splat(builder.load(builder.gep(self.queries, [at])))
                for total, row in zip(sums[query], points, strict=True):
                    builder.store(step(builder, builder.load(total), words, row), total)
        for position, column in enumerate(columns):
            for query in queries:
                self.deliver(query, column, self._finish(builder.load(sums[query][position])))

    def _tile_row(self, row: ir.Value) -> ir.Value:
        return self.builder.load(self.emit.lanes_at(self.tiles, row), align=4)

    def _start(self, top: ir.Value) -> ir.Value:
        builder = self.builder
        if not self.of_bytes:
            return WORDS(None)
        halves = self._tile_row(builder.add(top, self.n_groups))
        if not self.instructions.wraps:
            return builder.mul(self._add_halves(halves), WORDS([-QUERY_OFFSET] * LANES))
        offsets = SHORTS([-QUERY_OFFSET] * 2 * LANES)
        return builder.bitcast(builder.mul(builder.bitcast(halves, SHORTS), offsets), WORDS)

    def _finish(self, total: ir.Value) -> ir.Value:
        return self._add_halves(total) if self.of_bytes and self.instructions.wraps else total

    def _add_halves(self, words: ir.Value) -> ir.Value:
        builder, half = self.builder, WORDS([16] * LANES)
        return builder.add(builder.ashr(builder.shl(words, half), half), builder.ashr(words, half))


def _multiplier(of_bytes: bool) -> Callable[..., None]:
    @primitive(lambda tiles, first, count, queries, n_queries, out: types.none)
    def multiply(
        emit: Emitter, tiles: Any, first: Any, count: Any, queries: Any, n_queries: Any, out: Any
    ) -> None:
        builder, table = emit.builder, emit.array(5, out)
        width = builder.extract_value(table.shape, 1)

        def deliver(query: int, column: ir.Value, sums: ir.Value) -> None:
            row = builder.mul(width.type(query), width)
            offset = builder.add(row, builder.mul(column, column.type(LANES)))
            builder.store(sums, emit.address(5, out, offset, sums.type), align=4)

        factors = emit.array(0, tiles), emit.array(3, queries)
        Product(emit, of_bytes, *factors, deliver).run(first, count, n_queries)

    return multiply


# multiply(tiles, first, count, queries, n_queries, out) sets out[q, 16 * t + p] to the inner
# product of query q and point p of tile first + t. ``queries`` and ``out`` have four rows.
multiply_bytes = _multiplier(of_bytes=True)
multiply_shorts = _multiplier(of_bytes=False)


@inline
def tile_count(n_points: int) -> int:
    return (n_points + LANES - 1) // LANES


def as_tiles(points: NDArray[Any]) -> NDArray[np.int32]:
    """Lay out rows of bytes or shorts as tiles, without the sums. Both sides must be padded."""
    words = np.ascontiguousarray(points).view(np.int32)
    return np.ascontiguousarray(words.reshape(-1, LANES, words.shape[1]).transpose(0, 2, 1))


def _multiply_both(
    tiles: NDArray[np.int32], queries: NDArray[np.uint8], n_queries: int, out: NDArray[np.int32]
) -> None:
    multiply_bytes(tiles, 0, len(tiles), queries, n_queries, out[0])
    multiply_shorts(tiles, 0, len(tiles), queries, n_queries, out[1])


def agrees_with_numpy() -> bool:
    """Whether the chosen instruction set gets every shape of block right."""
    rng, n_points, width = np.random.default_rng(0), 5 * LANES, 32
    points = rng.integers(-40, 41, (n_points, width), dtype=np.int8)
    signed = rng.integers(-40, 41, (QUERIES_AT_ONCE, width), dtype=np.int8)
    points[:2], signed[0] = 0, 0
    points[0, :4], points[1, :4], signed[0, :4] = 127, -127, 63  # the edge of saturation
    halves = points.reshape(n_points, -1, 2, 2).sum(axis=(1, 3), dtype=np.int16)
    points_and_sums = np.hstack([points, halves.view(np.int8)])
    # The same memory serves as shorts, for which the sums are one more group.
    queries = np.zeros(QUERIES_AT_ONCE * (width + 4), np.uint8)
    queries[: signed.size] = (signed + QUERY_OFFSET).ravel()
    shorts = queries.view(np.int16).reshape(QUERIES_AT_ONCE, -1).astype(np.int32)
    expected = np.stack(
        [signed.astype(np.int32) @ points.T, shorts @ points_and_sums.view(np.int16).T]
    )
    multiply = kernel(_multiply_both)  # compiled anew, as the chosen set may have changed
    for n_queries in range(1, QUERIES_AT_ONCE + 1):
        out = np.zeros_like(expected)
        multiply(as_tiles(points_and_sums), queries, n_queries, out)
        if not np.array_equal(out[:, :n_queries], expected[:, :n_queries]):
            return False
    return True


@functools.cache
def self_test() -> None:
    """Leave an instruction set that computes wrongly here. Call before any kernel is compiled."""
    while (name := isa.chosen().name) != isa.GENERIC.name and not agrees_with_numpy():
        isa.distrusted.add(name)
        warnings.warn(
            f"skprox's {name} kernel disagrees with NumPy on this machine, so the slower "
            f"{isa.chosen().name} kernel is used instead. Results are not affected.",
            RuntimeWarning,
            stacklevel=2,
        )
