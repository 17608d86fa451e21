"""Estimated squared distances from a block of queries to a run of tiles: the scan's inner loop.

With ``q`` and ``p`` the residuals of a query and a point, their *score* is::

    |q|^2 + |p|^2 - 2 * q_step * p_step * (q_code . p_code + slack)

Both squared norms are float32, so only the inner product has a quantization error. With no slack
the score estimates the squared distance. With ``codes.rounding_slack`` it is a lower bound on it,
up to float32 rounding.

A line is a point ``p`` that may slide along a unit direction ``u``. Sliding by ``t`` saves
``t * (2 * along - t)`` of the squared distance, where ``along = (q - p) . u``. So the best ``t`` is
``along``, clipped to the line's ends, and it takes a second product of codes, for ``q . u``. This
scoring is our own.

Layout
------
Scores are kept as the int32 bit patterns of float32 values, and compared as integers. That keeps
their order. An estimate below zero becomes some negative integer, which is below every limit.
Results go to a ``QueryBlock``, whose scores take 4 KB::

    scores[member, tile]    | 16 scores, one for each point of the tile |
    hits[member, tile]      whether any of those is below the query's limit

Overflow
--------
``codes`` bounds the integer products. ``projection`` clips coordinates so that the squares fit in
float32. A hidden slot has an infinite squared norm, and so a score that is below no limit.
"""

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from .simd.emitter import Emitter, primitive
from .simd.isa import I16, I32, LANES, WORDS
from .simd.products import QUERIES_AT_ONCE, Product

SPAN = LANES  # tiles that are scored at a time, so that a query's ``hits`` are one SIMD vector

# The rows of ``QueryBlock.terms``.
SQUARED_NORM = 0
TWICE_STEP = 1
INVERSE_STEP = 2


class QueryBlock(NamedTuple):
    """Scratch space for up to four queries, its *members*, that scan a list together."""

    queries: NDArray[np.int64]  # (4,): each member's position among all queries
    limits: NDArray[np.int32]  # (4,): only scores below it are wanted
    terms: NDArray[np.float32]  # (3, 4): the residual's squared norm, 2 * step and 1 / step
    codes: NDArray[np.int8]  # (4, components): plus ``QUERY_OFFSET``
    scores: NDArray[np.int32]  # (4, SPAN, 16), flat, as shortlists are
    hits: NDArray[np.int32]  # (4, SPAN)


class _Epilogues:
    """Writes the LLVM IR that turns products into scores, while they are still in registers.

    Its two public methods are called by ``Product``, with a member of the block, a tile counted
    from ``first_tile``, and their 16 integer products.
    """

    def __init__(
        self, emit: Emitter, tiles: ir.Value, first_tile: ir.Value, block: ir.Value, slack: ir.Value
    ) -> None:
        self.emit = emit
        self.builder = emit.builder
        self.tiles = tiles
        self.first_tile = first_tile
        self.block = block
        self.intp = first_tile.type
        self.are_lines = "direction_codes" in emit.type_of(tiles).fields
        self.scores = emit.field(block, "scores")
        self.hits = emit.field(block, "hits")
        self.limits = self._broadcast_per_member("limits", row=0)
        self.query_squares = self._broadcast_per_member("terms", SQUARED_NORM)
        self.twice_query_steps = self._broadcast_per_member("terms", TWICE_STEP)
        slack = emit.context.cast(self.builder, slack, emit.type_of(slack), types.int32)
        self.slack = emit.splat(slack)

    def store_savings(self, member: int, tile: ir.Value, products: ir.Value) -> None:
        """From products with directions, leave in ``scores`` what sliding along each line saves."""
        builder = self.builder
        emit = self.emit
        steps = self._per_slot("direction_steps", tile)
        offsets = self._per_slot("offsets", tile)
        lows = self._per_slot("lows", tile)
        highs = self._per_slot("highs", tile)
        twice_product = self._twice_inner_product(member, products, steps)
        along = builder.fsub(builder.fmul(twice_product, steps.type([0.5] * LANES)), offsets)
        slide = emit.minimum(emit.maximum(along, lows), highs)
        savings = builder.fmul(slide, builder.fsub(builder.fadd(along, along), slide))
        emit.store_vector(self.scores, self._place(member, tile), builder.bitcast(savings, WORDS))

    def store_scores(self, member: int, tile: ir.Value, products: ir.Value) -> None:
        """From products with points, fill ``scores`` and ``hits``."""
        builder = self.builder
        emit = self.emit
        place = self._place(member, tile)
        steps = self._per_slot("steps", tile)
        squares = self._per_slot("squares", tile)
        twice_product = self._twice_inner_product(member, builder.add(products, self.slack), steps)
        scores = builder.fsub(builder.fadd(squares, self.query_squares[member]), twice_product)
        if self.are_lines:
            savings = builder.bitcast(emit.load_vector(self.scores, place), scores.type)
            scores = builder.fsub(scores, savings)
        score_bits = builder.bitcast(scores, WORDS)
        emit.store_vector(self.scores, place, score_bits)
        mask = builder.bitcast(builder.icmp_signed("<", score_bits, self.limits[member]), I16)
        has_hits = builder.icmp_unsigned("!=", mask, I16(0))
        builder.store(builder.zext(has_hits, I32), builder.gep(self.hits.data, [place]))

    def _twice_inner_product(self, member: int, products: ir.Value, steps: ir.Value) -> ir.Value:
        """Scale integer products of codes by the steps of both sides, and by two."""
        builder = self.builder
        scaled = builder.fmul(builder.sitofp(products, steps.type), steps)
        return builder.fmul(scaled, self.twice_query_steps[member])

    def _broadcast_per_member(self, name: str, row: int) -> list[ir.Value]:
        """Each member's value in one row of a field of the block, in all lanes."""
        data = self.emit.field(self.block, name).data
        vectors = []
        for member in range(QUERIES_AT_ONCE):
            address = self.builder.gep(data, [self.intp(row * QUERIES_AT_ONCE + member)])
            vectors.append(self.emit.splat(self.builder.load(address)))
        return vectors

    def _per_slot(self, name: str, tile: ir.Value) -> ir.Value:
        """A tile's 16 values in a field of the lists."""
        array = self.emit.field(self.tiles, name)
        return self.emit.load_vector(array, self.builder.add(self.first_tile, tile))

    def _place(self, member: int, tile: ir.Value) -> ir.Value:
        """The flat position of ``[member, tile]`` in ``scores`` and ``hits``."""
        return self.builder.add(tile, self.intp(member * SPAN))


@primitive(lambda tiles, first_tile, n_tiles, block, n_members, slack, prefetch_from: types.none)
def score_tiles(
    emit: Emitter,
    tiles: ir.Value,
    first_tile: ir.Value,
    n_tiles: ir.Value,
    block: ir.Value,
    n_members: ir.Value,
    slack: ir.Value,
    prefetch_from: ir.Value,
) -> None:
    """Fill the ``scores`` and ``hits`` of a block's members for at most ``SPAN`` tiles.

    ``tiles`` is ``Tiles`` or ``LineTiles``, which is settled at compile time. Meanwhile, half as
    many tiles are prefetched, from word ``prefetch_from`` of the codes on.
    """
    epilogues = _Epilogues(emit, tiles, first_tile, block, slack)
    query_codes = emit.field(block, "codes")
    passes = [("codes", epilogues.store_scores)]
    if epilogues.are_lines:
        passes.insert(0, ("direction_codes", epilogues.store_savings))
    for name, epilogue in passes:
        codes = emit.field(tiles, name)
        product = Product(
            emit, codes, query_codes, epilogue, of_bytes=True, prefetch_from=prefetch_from
        )
        product.run(first_tile, n_tiles, n_members)
