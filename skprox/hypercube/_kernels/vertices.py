"""The vertex of a vector, and the vertices nearest to it."""

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import kernel
from ..._kernels.simd.lanes import (
    below,
    count_bits,
    load,
    lowest_bit,
    splat,
    store,
    total,
)

_FAR = 127  # beyond any number of bits


@kernel
def inner_products(
    points: NDArray[np.float32], axes: NDArray[np.float32], out: NDArray[np.float32]
) -> None:
    """``points @ axes.T``, with the same rounding in any batch."""
    width = points.shape[1]
    for point in range(len(points)):
        for axis in range(len(axes)):
            sums = splat(np.float32(0))
            for column in range(0, width, LANES):
                sums += load(points, point * width + column) * load(axes, axis * width + column)
            out[point, axis] = total(sums)


@kernel
def nearest_vertices(
    vertices: NDArray[np.uint64],
    starts: NDArray[np.int64],
    own: NDArray[np.uint64],
    gaps: NDArray[np.int8],
    out: NDArray[np.int32],
) -> None:
    """List vertices from near to far in Hamming distance, as many as ``out`` is wide.

    Cube ``t`` has the vertices from ``starts[t]`` on, and query ``q`` lies on its vertex
    ``own[q, t]``. Only occupied vertices are looked at, so any number of bits costs the same.
    ``gaps`` is scratch for all vertices and 16 more.
    """
    n_vertices, wanted = len(vertices), out.shape[1]
    store(gaps, n_vertices, splat(np.int8(_FAR)))
    for query in range(len(own)):
        for cube in range(own.shape[1]):
            some, vertex = vertices[starts[cube] : starts[cube + 1]], own[query, cube]
            their_gaps = gaps[starts[cube] : starts[cube + 1]]
            for at in range(len(some)):
                their_gaps[at] = count_bits(some[at] ^ vertex)
        count = 0
        for gap in range(65):
            for at in range(0, n_vertices, LANES):
                bits = below(load(gaps, at), gap + 1)
                bits = bits & ~below(load(gaps, at), gap) if bits else 0
                while bits and count < wanted:
                    out[query, count] = at + lowest_bit(bits)
                    bits, count = bits & (bits - 1), count + 1
            if count == wanted:
                break
