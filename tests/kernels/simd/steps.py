"""The three steps of the chosen instruction set against NumPy, at the edges of what they allow."""

import itertools

import numpy as np

from skprox._kernels.simd.isa import LANES
from skprox._kernels.simd.jit import kernel
from skprox._kernels.simd.lanes import load, store_chosen
from skprox._kernels.simd.products import (
    QUERIES_AT_ONCE,
    QUERY_OFFSET,
    as_tiles,
    multiply_bytes,
    multiply_shorts,
)

N_TILES = 10  # the first is skipped, which leaves two of the largest blocks and a tile over
N_POINTS = N_TILES * LANES
HALF_WIDTH = 64


@kernel
def byte_products(tiles, first_tile, n_tiles, queries, n_queries, out):
    multiply_bytes(tiles, first_tile, n_tiles, queries, n_queries, out)


@kernel
def short_products(tiles, first_tile, n_tiles, queries, n_queries, out):
    multiply_shorts(tiles, first_tile, n_tiles, queries, n_queries, out)


@kernel
def compress_by_every_mask(words, out):
    for mask in range(len(out)):
        store_chosen(out, mask * LANES, load(words, 0), mask)


def padded(values):
    return np.pad(values, (0, HALF_WIDTH - len(values)))


def agrees_in_every_block(multiply, tiles, queries, expected):
    """Whether all numbers of queries and tiles give these products, and leave later tiles alone."""
    for n_queries, n_tiles in itertools.product(range(1, QUERIES_AT_ONCE + 1), range(N_TILES)):
        out = np.zeros((QUERIES_AT_ONCE, N_POINTS), np.int32)
        multiply(tiles, 1, n_tiles, queries, n_queries, out)
        done, later = np.hsplit(out[:n_queries], [n_tiles * LANES])
        wanted = expected[:n_queries, LANES : (1 + n_tiles) * LANES]
        if later.any() or not np.array_equal(done, wanted):
            return False
    return True


def bytes_agree(rng):
    longest = padded([63] * 8 + [28, 15])  # its square is 181**2
    peaked = padded([127, 127, 22])  # which all but saturates a pair of products
    flat = np.full(HALF_WIDTH, 22)  # whose sum, times the query's offset, wraps around
    mixed = rng.integers(-22, 23, HALF_WIDTH)
    halves = [sign * half for half in (longest, peaked, flat, mixed) for sign in (1, -1)]
    point_halves = rng.permutation(list(itertools.product(halves, repeat=2)) * 3)[:N_POINTS]
    query_halves = np.array(
        [(longest, -longest), (-longest, flat), (flat, mixed), (mixed, longest)]
    )

    def interleaved(halves):
        return halves.reshape(len(halves), 2, -1, 2).swapaxes(1, 2).reshape(len(halves), -1)

    points = interleaved(point_halves)
    queries = interleaved(query_halves)
    half_sums = point_halves.sum(axis=2).astype(np.int16)
    tiles = as_tiles(np.hstack([points.astype(np.int8), half_sums.view(np.int8)]))
    query_bytes = (queries + QUERY_OFFSET).astype(np.uint8)
    return agrees_in_every_block(byte_products, tiles, query_bytes, queries @ points.T)


def shorts_agree(rng):
    peaked = padded([32767, 32767])  # its square is just below 2**31
    flat = np.full(HALF_WIDTH, 5792)  # and so is this one's
    mixed = rng.integers(-5792, 5793, (N_POINTS // 2, HALF_WIDTH))
    extremes = np.tile([peaked, -peaked, flat, -flat], (N_POINTS // 8, 1))
    points = rng.permutation(np.vstack([extremes, mixed]))
    queries = np.array([peaked, -flat, mixed[0], -peaked])
    tiles = as_tiles(points.astype(np.int16))
    query_shorts = queries.astype(np.int16)
    return agrees_in_every_block(short_products, tiles, query_shorts, queries @ points.T)


def compress_agrees(rng):
    words = rng.integers(-(2**31), 2**31, LANES, np.int32)
    out = np.zeros((2**LANES, LANES), np.int32)
    compress_by_every_mask(words, out)
    is_chosen = (np.arange(len(out))[:, None] >> np.arange(LANES)) & 1 == 1
    is_filled = np.arange(LANES) < is_chosen.sum(axis=1, keepdims=True)
    return np.array_equal(out[is_filled], np.broadcast_to(words, out.shape)[is_chosen])


def wrong_steps():
    """The names of the steps that disagree with NumPy."""
    checks = {"bytes": bytes_agree, "shorts": shorts_agree, "compress": compress_agrees}
    return [name for name, agrees in checks.items() if not agrees(np.random.default_rng(0))]
