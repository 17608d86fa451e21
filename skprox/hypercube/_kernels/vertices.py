"""The coarse quantizer of a random cube: the vertices nearest to a row's own.

Hashing maps each row to a vertex of a Hamming cube, and a query probes vertices in the order of
their Hamming distance from its own (Avarikioti, "Geometric Proximity Problems in High Dimensions",
2017, chapter 2). Enumerating the vertices around a query would take time exponential in that
distance, and most would be empty. So we compare the query with every occupied vertex instead, which
costs the same for any number of bits.

Layout
------
A vertex is a uint64 with one bit for each hash function. The occupied vertices of all cubes share
one array, and a vertex's position there is the id of its inverted list::

                starts[0]        starts[1]        starts[2]
                v                v                v
    vertices    |     cube 0     |     cube 1     |
    distances   |  one byte for each vertex       | 16 bytes of padding |

Overflow
--------
A Hamming distance is at most 64, so it fits in int8, and the padding is above any of them.
"""

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import kernel
from ..._kernels.simd.lanes import below, count_bits, load, lowest_bit, splat, store

_MAX_DISTANCE = 64  # the bits of a vertex
_PADDING = 127


@kernel
def nearest_vertices(
    vertices: NDArray[np.uint64],
    starts: NDArray[np.int64],
    query_vertices: NDArray[np.uint64],
    margins: NDArray[np.int64],
    distances: NDArray[np.int8],
    out: NDArray[np.int32],
) -> None:
    """Fill each query's row of ``out`` with the positions of its nearest vertices, in all cubes.

    They are ordered by Hamming distance, and then by position. ``query_vertices[q, c]`` is the
    vertex of query ``q`` in cube ``c``. Vertices that are further than the nearest by more than the
    query's margin give -1. ``distances`` is scratch space for all vertices and 16 more.
    """
    n_vertices = len(vertices)
    n_wanted = out.shape[1]
    store(distances, n_vertices, splat(np.int8(_PADDING)))
    for query in range(len(query_vertices)):
        for cube in range(query_vertices.shape[1]):
            start = starts[cube]
            stop = starts[cube + 1]
            cube_vertices = vertices[start:stop]
            cube_distances = distances[start:stop]
            query_vertex = query_vertices[query, cube]
            for i in range(len(cube_vertices)):
                cube_distances[i] = count_bits(cube_vertices[i] ^ query_vertex)

        # In place of a sort, one SIMD pass for each distance, until enough vertices are found.
        n_found = 0
        furthest = _MAX_DISTANCE
        for distance in range(_MAX_DISTANCE + 1):
            for first in range(0, n_vertices, LANES):
                some_distances = load(distances, first)
                within = below(some_distances, distance + 1)
                matches = within & ~below(some_distances, distance) if within else 0
                while matches and n_found < n_wanted:
                    out[query, n_found] = first + lowest_bit(matches)
                    n_found += 1
                    matches &= matches - 1
            if n_found:
                furthest = min(furthest, distance + margins[query])
            if n_found == n_wanted or distance == furthest:
                break
        for place in range(n_found, n_wanted):
            out[query, place] = -1
