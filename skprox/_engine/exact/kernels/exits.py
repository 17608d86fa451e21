"""The shortest edge out of each component, in one k-d tree of all rows.

A node whose rows all lie in one component carries its number, and that component's searches skip
it. The rows of one leaf and one component search together, and all searches of a component share
the shortest edge so far as their bound. This is a round of dual-tree Boruvka, with only leaves for
query nodes.

Layout
------
The tree is complete, and node ``i`` has the children ``2 i + 1`` and ``2 i + 2``. Rows are in the
order of the leaves. Lengths are sums of powers, or maxima, of which no root is taken.

Overflow
--------
The caller scales the rows so that no coordinate exceeds 1.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._kernels.simd.jit import index, inline, kernel

MIXED = -1  # for a node with rows of several components


class Nodes(NamedTuple):
    """The nodes of a k-d tree."""

    lows: NDArray[np.float64]  # (nodes, columns): a corner of each node's box
    highs: NDArray[np.float64]  # and the opposite one
    starts: NDArray[np.int64]  # of each node's rows
    stops: NDArray[np.int64]
    components: NDArray[np.int64]


class Shortest(NamedTuple):
    """For each component, the shortest edge out of it so far."""

    lengths: NDArray[np.float64]
    inside: NDArray[np.int64]
    outside: NDArray[np.int64]


@inline
def _added(length: float, gap: float, power: float) -> float:
    if power == 2:
        return length + gap * gap
    return length + gap if power == 1 else max(length, gap)


@inline
def _to_node(
    lows: NDArray[np.float64],
    highs: NDArray[np.float64],
    box: int,
    nodes: Nodes,
    node: int,
    power: float,
) -> float:
    """The length from a box to that of a node. A row is a box with no extent."""
    length = 0.0
    for column in range(lows.shape[1]):
        below = nodes.lows[node, column] - highs[box, column]
        above = lows[box, column] - nodes.highs[node, column]
        length = _added(length, max(below, above, 0.0), power)
    return length


@inline
def _meet_leaf(
    points: NDArray[np.float64],
    components: NDArray[np.int64],
    row: int,
    nodes: Nodes,
    leaf: int,
    power: float,
    shortest: Shortest,
) -> None:
    """Let one row shorten its component's edge, by the rows of a leaf."""
    own = components[row]
    if _to_node(points, points, row, nodes, leaf, power) >= shortest.lengths[own]:
        return
    for other in range(nodes.starts[leaf], nodes.stops[leaf]):
        length = 0.0
        for column in range(points.shape[1]):
            length = _added(length, abs(points[row, column] - points[other, column]), power)
        if length < shortest.lengths[own] and components[other] != own:
            shortest.lengths[own] = length
            shortest.inside[own] = row
            shortest.outside[own] = other


@kernel
def shorten_exits(
    points: NDArray[np.float64],
    components: NDArray[np.int64],
    nodes: Nodes,
    rows: NDArray[np.int64],
    bounds: NDArray[np.int64],
    lows: NDArray[np.float64],
    highs: NDArray[np.float64],
    power: float,
    stack: NDArray[np.int64],
    shortest: Shortest,
) -> None:
    """Let groups of rows search for an edge that is shorter than their component's so far.

    Group ``g`` has ``rows[bounds[g] : bounds[g + 1]]``, which lie in one component and in the box
    from ``lows[g]`` to ``highs[g]``. ``power`` is 1, 2 or inf. ``stack`` has room for one node more
    than the tree has levels.
    """
    first_leaf = len(nodes.starts) // 2
    for group in range(len(lows)):
        own = components[rows[bounds[group]]]
        stack[0] = 0
        n_stacked = 1
        while n_stacked:
            n_stacked -= 1
            node = stack[n_stacked]
            if nodes.components[node] == own:
                continue
            if _to_node(lows, highs, index(group), nodes, node, power) >= shortest.lengths[own]:
                continue
            if node >= first_leaf:
                for at in range(bounds[group], bounds[group + 1]):
                    _meet_leaf(points, components, rows[at], nodes, node, power, shortest)
                continue
            left = 2 * node + 1
            to_left = _to_node(lows, highs, index(group), nodes, left, power)
            to_right = _to_node(lows, highs, index(group), nodes, left + 1, power)
            is_right_nearer = index(to_right < to_left)
            stack[n_stacked] = left + 1 - is_right_nearer
            stack[n_stacked + 1] = left + is_right_nearer
            n_stacked += 2
