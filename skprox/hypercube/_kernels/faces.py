"""The subcubes of a learned cube that lie across a point's nearest faces.

A bit's hyperplane depends on the bits before it, so the hyperplanes form a complete binary tree. A
path through it gives a vertex its first bits, and so names a subcube. A path's *detour* is the sum
of the point's distances to the hyperplanes at which the path takes the other side. The point's own
subcube has none.

A beam search finds the subcubes with the shortest detours, and misses none: every path can be
completed at no further detour, so the best subcubes begin with the best paths of each length. Its
inner products do not wait for each other, which makes it quicker than a best-first search.

Layout
------
Nodes are numbered as in a binary heap: the root is 0, and node ``i`` has the children ``2i + 1``
for the bit 0 and ``2i + 2`` for the bit 1. Normals have unit length, and their width is a multiple
of 16. A path is ranked by an int32 key::

    | the high 28 bits of its detour as float32 | its place among the paths, in 4 bits |

So no two keys are equal, and a path's rank is the number of keys below its own.

Overflow
--------
A detour is not negative, so its bits order as it does. Whatever they are, even those of NaN, the
ranks are a permutation of the places.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import inline, kernel
from ..._kernels.simd.lanes import below, bit_patterns, count_bits, load, splat, store, total

MAX_PATHS = LANES  # so that their keys are one vector
BEAM_WIDTH = MAX_PATHS // 2
_PLACE_BITS = 4


class Paths(NamedTuple):
    """Scratch space for ``MAX_PATHS`` paths from the root."""

    nodes: NDArray[np.int32]  # at which they end
    detours: NDArray[np.float32]


@kernel
def subcubes_across_faces(
    points: NDArray[np.float32],
    normals: NDArray[np.float32],
    thresholds: NDArray[np.float32],
    beam: Paths,
    longer: Paths,
    places: NDArray[np.int32],
    keys: NDArray[np.int32],
    out: NDArray[np.int32],
) -> None:
    """Fill each point's row of ``out`` with the subcubes of the shortest detours, in that order.

    A subcube is a number whose highest bit is the first. ``places`` is ``arange(MAX_PATHS)``, and
    ``keys`` is scratch space for as many. ``out`` must have no more columns than there are
    subcubes, nor than ``BEAM_WIDTH``.
    """
    n_nodes = len(thresholds)
    n_wanted = out.shape[1]
    for point in range(len(points)):
        beam.nodes[0] = 0
        beam.detours[0] = 0
        n_paths = 1
        while beam.nodes[0] < n_nodes:
            for path in range(n_paths):
                node = beam.nodes[path]
                detour = beam.detours[path]
                height = _inner_product(points, point, normals, node) - thresholds[node]
                bit = np.int32(height > 0)
                longer.nodes[2 * path] = 2 * node + 1 + bit
                longer.detours[2 * path] = detour
                longer.nodes[2 * path + 1] = 2 * node + 2 - bit
                longer.detours[2 * path + 1] = detour + abs(height)
            _sort_paths(longer, 2 * n_paths, places, keys, beam)
            n_paths = min(2 * n_paths, n_wanted)
        for path in range(n_wanted):
            out[point, path] = beam.nodes[path] - n_nodes


@inline
def _inner_product(
    points: NDArray[np.float32], point: int, normals: NDArray[np.float32], node: int
) -> np.float32:
    """Unlike BLAS, this rounds alike in any batch, so a point always gets the same subcubes."""
    width = points.shape[1]
    sums = splat(np.float32(0))
    for column in range(0, width, LANES):
        sums += load(points, point * width + column) * load(normals, node * width + column)
    return total(sums)


@inline
def _sort_paths(
    paths: Paths, n_paths: int, places: NDArray[np.int32], keys: NDArray[np.int32], out: Paths
) -> None:
    """Copy the first paths to ``out`` in order of detour. Counting ranks needs no branch."""
    high_bits = bit_patterns(load(paths.detours, 0)) >> _PLACE_BITS
    all_keys = (high_bits << _PLACE_BITS) + load(places, 0)
    store(keys, 0, all_keys)
    is_path = (1 << n_paths) - 1
    for path in range(n_paths):
        rank = count_bits(below(all_keys, keys[path]) & is_path)
        out.nodes[rank] = paths.nodes[path]
        out.detours[rank] = paths.detours[path]
