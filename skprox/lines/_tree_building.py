"""Building the arrays of a k-d tree of lines, in NumPy and one level at a time.

A line ``p + t v`` is treated as the point ``(p, v)``. Those points are halved again and again at
the median of their widest coordinate, and the boxes around the leaves are merged upwards into
nodes. ``_kernels/tree_walk.py`` describes the layout of the result.

All nodes of a level have the same size, so that one NumPy call splits them all. To that end the
``n`` lines are padded with repeats: position ``n + i`` stands for line ``i``, as it does to
``take(mode="wrap")``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.metrics.row_math import peak, squared_lengths
from .._engine.runtime.memory import round_up
from .._engine.runtime.threads import chunks
from ._kernels.tree_walk import Tree
from ._space import LineSpace

_MAX_EXPONENT = 1000  # of the frame's scale, so that both it and its inverse are normal floats
_FRAME_ROUNDING = (
    1e-14  # the most that a line moves on its way into the frame, relative to the peak
)
_SPLIT_SAMPLE = 24  # members of a node that tell which of its coordinates is the widest


class _FramedLines(NamedTuple):
    """Lines in the tree's frame: ``positions[i] + t * directions[i]``, ``lows[i] <= t <= high``."""

    positions: NDArray[np.float64]
    directions: NDArray[np.float64]
    lows: NDArray[np.float64]
    high: float


def build_tree(space: LineSpace, first: int, largest_leaf: int, levels_in_cache: int) -> Tree:
    """A tree of the lines from position ``first`` on, with at most ``largest_leaf`` in a leaf.

    The lowest ``levels_in_cache`` levels are built one subtree at a time, for speed.
    """
    where = slice(first, None)
    origin = space.centre
    is_segment = space.extent == "segment"
    magnitude = max(peak(space.rows[where]), peak(origin))
    if is_segment:
        magnitude = max(magnitude, peak(space.directions.rows[where]))
    # A power of two, so that scaling rounds nothing.
    _, exponent = np.frexp(magnitude)
    scale = float(np.ldexp(1.0, -np.clip(exponent, -_MAX_EXPONENT, _MAX_EXPONENT)))

    lines = _in_frame(space, where, origin, scale)
    direction_weight = 1.0 if is_segment else _typical_t(lines)
    features = np.hstack([lines.positions, lines.directions * direction_weight])
    leaves = _split_into_leaves(features, largest_leaf, levels_in_cache)
    is_padding = leaves >= len(features)
    return Tree(
        nodes=_nodes(lines, leaves, leaves_at_once=2**levels_in_cache),
        members=np.where(is_padding, -1, leaves + first).astype(np.int32),
        origin=origin,
        scale=scale,
        rounding_error=_FRAME_ROUNDING * magnitude * scale,
        has_unit_directions=not is_segment,
    )


def _in_frame(
    space: LineSpace, where: slice, origin: NDArray[np.float64], scale: float
) -> _FramedLines:
    """These lines in the frame ``(x - origin) * scale``, written so that like lines look alike.

    A segment runs from -1 to 1 about its midpoint. A line or ray has a unit direction, and is
    anchored where it is nearest to the origin.
    """
    if space.extent == "segment":
        directions = space.directions.rows[where].astype(np.float64) * (scale / 2)
        starts = space.rows[where].astype(np.float64) * scale - origin * scale
        positions = starts + directions
        lows = np.full(len(positions), -1.0)
        high = 1.0
    else:
        anchored = space.anchored_near(where, origin)
        directions = anchored.units
        positions = anchored.points * scale - origin * scale
        lows = anchored.lows * scale
        high = np.inf
    if space.extent != "ray":
        # v and -v give the same line or segment, so choose one of them.
        directions *= np.where(directions[:, :1] < 0, -1, 1)
    return _FramedLines(positions=positions, directions=directions, lows=lows, high=high)


def _typical_t(lines: _FramedLines) -> float:
    """How far along lines with unit directions queries are expected, or 1 if that would be 0.

    A change of direction moves a line by ``t`` times as much, so this weighs directions against
    positions. Queries are taken to be as far from the origin as the lines are.
    """
    return np.sqrt(np.median(squared_lengths(lines.positions))) or 1.0


def _split_into_leaves(
    features: NDArray[np.float64], largest_leaf: int, levels_in_cache: int
) -> NDArray[np.int64]:
    """The positions of each leaf's rows, padding included, as a table of ``(n_leaves, size)``."""
    depth = ((len(features) - 1) // largest_leaf).bit_length()
    n_padded = round_up(len(features), 2**depth)
    n_lower_levels = min(depth, levels_in_cache)
    leaves = []
    for subtree in _halve(features, n_padded, depth - n_lower_levels):
        # The lower levels read a compact copy, and do not jump about in the whole table.
        own_features = features.take(subtree, axis=0, mode="wrap")
        leaves.append(subtree[_halve(own_features, len(subtree), n_lower_levels)])
    return np.vstack(leaves)


def _halve(features: NDArray[np.float64], n_padded: int, n_levels: int) -> NDArray[np.int64]:
    """Split ``range(n_padded)`` in two, ``n_levels`` times over. Returns one row for each part."""
    n_features = features.shape[1]
    members: NDArray[np.int64] = np.arange(n_padded)
    for level in range(n_levels):
        members = members.reshape(2**level, -1)
        node_size = members.shape[1]
        sample = members[:, :: node_size // _SPLIT_SAMPLE + 1].T
        ranges = np.ptp(features.take(sample, axis=0, mode="wrap"), axis=0)
        widest = ranges.argmax(axis=1)
        # Each member's value in its node's widest column, gathered from the flattened table.
        values = features.take(members * n_features + widest[:, None], mode="wrap")
        order = np.argpartition(values, node_size // 2, axis=1)
        members = np.take_along_axis(members, order, axis=1)
    return members.reshape(2**n_levels, -1)


def _nodes(
    lines: _FramedLines, leaves: NDArray[np.int64], leaves_at_once: int
) -> NDArray[np.float64]:
    """The table of nodes, from the boxes around their members' ``p``, ``v`` and least ``t``.

    A node's middle line is the centre of its box, and its radii are half the box's diagonals.
    """
    table = np.column_stack([lines.positions, lines.directions, lines.lows])
    leaf_minima = np.empty((len(leaves), table.shape[1]))
    leaf_maxima = np.empty_like(leaf_minima)
    for part in chunks(len(leaves), leaves_at_once):
        in_leaves = table.take(leaves[part].T, axis=0, mode="wrap")
        leaf_minima[part] = in_leaves.min(axis=0)
        leaf_maxima[part] = in_leaves.max(axis=0)
    minima = _merged_upwards(leaf_minima, np.minimum)
    maxima = _merged_upwards(leaf_maxima, np.maximum)

    width = lines.positions.shape[1]
    half_sides = (maxima[:, :-1] - minima[:, :-1]) / 2
    middle_lines = minima[:, :-1] + half_sides
    position_radii = np.sqrt(squared_lengths(half_sides[:, :width]))
    direction_radii = np.sqrt(squared_lengths(half_sides[:, width:]))
    lows = minima[:, -1]
    highs = np.full(len(lows), lines.high)
    return np.column_stack([middle_lines, position_radii, direction_radii, lows, highs])


def _merged_upwards(leaf_values: NDArray[np.float64], merge: np.ufunc) -> NDArray[np.float64]:
    """One row for each node, in heap order: a leaf's own, or the merge of two children's rows."""
    levels = [leaf_values]
    while len(levels[0]) > 1:
        children = levels[0]
        levels.insert(0, merge(children[::2], children[1::2]))
    root = levels[0]
    return np.vstack([root, *levels])  # the root is node 1, and a copy of it fills row 0
