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
They go to a ``QueryBlock``, where they take 4 KB. A mask of 64 bits tells where to look::

    scores[member, tile]        | 16 scores, one for each point of the tile |
    bit 16 * member + tile      whether any of those is a *hit*: below the query's limit

Overflow
--------
``codes`` bounds the integer products. ``projection`` clips coordinates so that the squares fit in
float32. A hidden slot has an infinite squared norm, and so a score that is below no limit.
"""

from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from .simd.emitter import Emitter, primitive
from .simd.isa import I32, LANES, WORDS
from .simd.products import QUERIES_AT_ONCE, Product

SPAN = 16  # tiles that are scored at a time, so that the hits of a block fit in one mask
_MEMBERS_PER_WORD = I32.width // SPAN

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


class _Epilogues:
    """Writes the LLVM IR that turns products into scores, while they are still in registers.

    The two methods that store are called by ``Product``, with a member of the block, a tile counted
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
        # Each lane collects the mask of its own hits, as combining the lanes takes long.
        self.hits_by_lane = [
            cgutils.alloca_once_value(self.builder, WORDS(None))
            for _ in range(QUERIES_AT_ONCE // _MEMBERS_PER_WORD)
        ]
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
        """From products with points, fill ``scores`` and note the hits."""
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

        word, member_in_word = divmod(member, _MEMBERS_PER_WORD)
        bit = builder.shl(I32(1 << member_in_word * SPAN), builder.trunc(tile, I32))
        are_hits = emit.compare("<", score_bits, self.limits[member])
        new_hits = builder.select(are_hits, emit.splat(bit), WORDS(None))
        hits = self.hits_by_lane[word]
        builder.store(builder.or_(builder.load(hits), new_hits), hits)

    def hits(self, n_members: ir.Value) -> ir.Value:
        """The mask of the hits that ``store_scores`` has noted."""
        builder = self.builder
        mask = self.intp(0)
        for word, by_lane in enumerate(self.hits_by_lane):
            (bits,) = self.emit.fold(builder.load(by_lane), builder.or_, n_left=1)
            shifted = builder.shl(builder.zext(bits, self.intp), self.intp(word * I32.width))
            mask = builder.or_(mask, shifted)
        # Three members are scored as four.
        n_unused = builder.mul(builder.sub(self.intp(QUERIES_AT_ONCE), n_members), self.intp(SPAN))
        return builder.and_(mask, builder.lshr(self.intp(-1), n_unused))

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
        """The flat position of ``[member, tile]`` in ``scores``."""
        return self.builder.add(tile, self.intp(member * SPAN))


@primitive(lambda tiles, first_tile, n_tiles, block, n_members, slack, prefetch_from: types.int64)
def score_tiles(
    emit: Emitter,
    tiles: ir.Value,
    first_tile: ir.Value,
    n_tiles: ir.Value,
    block: ir.Value,
    n_members: ir.Value,
    slack: ir.Value,
    prefetch_from: ir.Value,
) -> ir.Value:
    """Fill the ``scores`` of a block's members for at most ``SPAN`` tiles, and return their hits.

    ``tiles`` is ``Tiles`` or ``LineTiles``, which is settled at compile time. The block must have a
    member. Meanwhile, half as many tiles are prefetched, from word ``prefetch_from`` of the codes.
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
    return epilogues.hits(n_members)
