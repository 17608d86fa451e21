"""True distances from points to lines, rays and segments, and a tree over those in few dimensions.

A distance is the length of what remains of ``query - anchor`` once its part along the line is taken
away. The difference of two squares would be quicker, but cancels for a far anchor.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.distances import EUCLIDEAN, SAFE_HIGH, SAFE_LOW, fetch, line_product, rescale
from ..._kernels.selection import insert_sorted
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import index, inline, kernel
from ..._kernels.simd.lanes import convert, load, load_some, prefetch, splat, store, total

MAX_TREE_WIDTH = 4  # up to here, scalar arithmetic also beats lanes


class Lines(NamedTuple):
    """The points ``anchor + t * direction`` for ``t`` from ``low`` to ``high``."""

    anchors: NDArray[Any]
    directions: NDArray[Any]
    low: float
    high: float


class Tree(NamedTuple):
    """Node ``i`` has the children ``2 i`` and ``2 i + 1``, and the root is node 1.

    A node is a middle line ``p + t v``, then four numbers: how far its members' ``p`` and ``v`` lie
    from those, and the range of their ``t``. All is in the frame ``(x - origin) * unit``.
    """

    nodes: NDArray[np.float64]  # (2 * leaves, 2 * width + 4)
    members: NDArray[np.int32]  # (leaves, leaf size): ids, or -1
    origin: NDArray[np.float64]
    unit: float
    blur: float  # the most by which rounding moves a line, in the frame
    has_unit_directions: bool


class Walk(NamedTuple):
    work: NDArray[np.float64]  # see ``_at_any_scale``
    point: NDArray[np.float64]  # (width,): the query in the frame
    nodes: NDArray[np.int64]  # (64,): a stack
    bounds: NDArray[np.float64]
    allowed: NDArray[np.bool_]  # by id; empty if all are


@inline
def _at_any_scale(lines: Lines, row: int, work: NDArray[np.float64]) -> float:
    """The distance from line 0 of ``work``, which has three lines padded to whole lanes."""
    width, stride, one, two = lines.anchors.shape[1], work.shape[1], index(1), index(2)
    fetch(lines.anchors, row, EUCLIDEAN, work, one)
    fetch(lines.directions, row, EUCLIDEAN, work, two)
    for at in range(0, width, LANES):
        store(work, stride + at, load(work, at) - load(work, stride + at))
    high = lines.high * rescale(work, two, width)
    square = line_product(work, two, two, width)
    slid = min(max(line_product(work, one, two, width) / square, lines.low), high) if square else 0
    for at in range(stride, stride + width, LANES):
        store(work, at, load(work, at) - load(work, stride + at) * slid)
    unit = rescale(work, one, width)
    distance = math.sqrt(line_product(work, one, one, width)) * unit
    return distance if distance >= 0 else np.inf  # beyond the range of floats


@inline
def _in_scalars(lines: Lines, row: int, work: NDArray[np.float64]) -> float:
    along = square = rest = 0.0
    for column in range(lines.anchors.shape[1]):
        step = np.float64(lines.directions[row, column])
        along += (work[0, column] - lines.anchors[row, column]) * step
        square += step * step
    slid = min(max(along / square, lines.low), lines.high) if square else 0.0
    for column in range(lines.anchors.shape[1]):
        gap = work[0, column] - lines.anchors[row, column] - slid * lines.directions[row, column]
        rest += gap * gap
    is_safe = SAFE_LOW < square < SAFE_HIGH and SAFE_LOW < rest < SAFE_HIGH
    return math.sqrt(rest) if is_safe else _at_any_scale(lines, row, work)


@inline
def _in_lanes(lines: Lines, row: int, ahead: int, work: NDArray[np.float64]) -> float:
    width, stride = lines.anchors.shape[1], work.shape[1]
    alongs = squares = rests = splat(0.0)
    for column in range(0, width, LANES):
        prefetch(lines.anchors, ahead * width + column)
        prefetch(lines.directions, ahead * width + column)
        at, count = row * width + column, width - column
        gaps = load(work, column) - convert(load_some(lines.anchors, at, count), np.float64)
        steps = convert(load_some(lines.directions, at, count), np.float64)
        store(work, stride + column, gaps)
        store(work, 2 * stride + column, steps)
        alongs += gaps * steps
        squares += steps * steps
    square = total(squares)
    slid = min(max(total(alongs) / square, lines.low), lines.high) if square else 0.0
    for column in range(stride, stride + width, LANES):
        gaps = load(work, column) - load(work, stride + column) * slid
        rests += gaps * gaps
    rest = total(rests)
    is_safe = SAFE_LOW < square < SAFE_HIGH and SAFE_LOW < rest < SAFE_HIGH
    return math.sqrt(rest) if is_safe else _at_any_scale(lines, row, work)


@kernel
def measure_lines(
    lines: Lines,
    queries: NDArray[Any],
    owners: NDArray[np.int64],
    ids: NDArray[np.int32],
    work: NDArray[np.float64],
    out: NDArray[np.float64],
) -> None:
    """Set ``out[i]`` to the distance from ``queries[owners[i]]`` to line ``ids[i]``, or inf."""
    owner = -1
    for pair in range(len(ids)):
        row, ahead = index(ids[pair]), index(ids[min(pair + 1, len(ids) - 1)])
        if owners[pair] != owner:
            owner = owners[pair]
            fetch(queries, owner, EUCLIDEAN, work, index(0))
        if row < 0:
            out[pair] = np.inf
        elif lines.anchors.shape[1] <= MAX_TREE_WIDTH:
            out[pair] = _in_scalars(lines, row, work)
        else:
            out[pair] = _in_lanes(lines, row, ahead, work)


@inline
def _bound(tree: Tree, node: int, point: NDArray[np.float64]) -> float:
    """No member is nearer, as each passes within ``spread + |t| tilt`` of the middle line."""
    width, nodes, along, square, away, rest = len(point), tree.nodes, 0.0, 0.0, 0.0, 0.0
    spread, tilt = nodes[node, 2 * width], nodes[node, 2 * width + 1]
    low, high = nodes[node, 2 * width + 2], nodes[node, 2 * width + 3]
    for column in range(width):
        gap, step = point[column] - nodes[node, column], nodes[node, width + column]
        along, square, away = along + gap * step, square + step * step, away + gap * gap
    reach = math.sqrt(away) + spread if tree.has_unit_directions else max(high, -low)
    slid = min(max(along / square, low, -reach), high, reach) if square > 1e-280 else 0.0
    for column in range(width):
        gap = point[column] - nodes[node, column] - slid * nodes[node, width + column]
        rest += gap * gap
    doubt = 1e-13 * math.sqrt(away) + tree.blur
    bound = math.sqrt(rest) - spread - tilt * reach - doubt
    return bound / tree.unit if away < 1e280 else -np.inf  # below 0 it still orders the children


@inline
def _start(tree: Tree, queries: NDArray[Any], query: int, walk: Walk) -> None:
    fetch(queries, query, EUCLIDEAN, walk.work, index(0))
    for column in range(len(walk.point)):
        walk.point[column] = (walk.work[0, column] - tree.origin[column]) * tree.unit
    walk.nodes[0], walk.bounds[0] = 1, 0.0


@inline
def _next_leaf(tree: Tree, lines: Lines, walk: Walk, height: int, limit: float) -> tuple[int, int]:
    """Descend, the nearer child first. Returns a leaf within the limit or -1, and the height."""
    n_leaves, width = len(tree.members), len(walk.point)
    while height:
        height -= 1
        node = walk.nodes[height]
        if walk.bounds[height] > limit:
            continue
        if node >= n_leaves:
            for row in tree.members[node - n_leaves]:
                prefetch(lines.anchors, row * width)
                prefetch(lines.directions, row * width)
            return node - n_leaves, height
        left, right = _bound(tree, 2 * node, walk.point), _bound(tree, 2 * node + 1, walk.point)
        is_right = index(right < left)
        walk.nodes[height], walk.bounds[height] = 2 * node + 1 - is_right, max(left, right)
        walk.nodes[height + 1], walk.bounds[height + 1] = 2 * node + is_right, min(left, right)
        height += 2
    return -1, height


@kernel
def walk_tree(
    tree: Tree,
    lines: Lines,
    queries: NDArray[Any],
    first: int,
    walk: Walk,
    distances: NDArray[np.float64],
    ids: NDArray[np.int64],
    pairs: NDArray[np.int32],
) -> tuple[int, int]:
    """Improve each query's sorted row of ``distances`` and ``ids``, from query ``first`` on.

    If the two rows of ``pairs`` have any room, list there the owners and ids within the row's last
    distance instead, and stop where all members might not fit. Returns the next query and the
    number of pairs listed, or if none are to be listed, the number of lines met.
    """
    last, count, is_listing = ids.shape[1] - 1, 0, pairs.shape[1] > 0
    for query in range(first, len(queries)):
        if is_listing and count + tree.members.size > pairs.shape[1]:
            return query, count
        _start(tree, queries, query, walk)
        height = index(1)
        while True:
            leaf, height = _next_leaf(tree, lines, walk, height, distances[query, last])
            if leaf < 0:
                break
            count += 0 if is_listing else tree.members.shape[1]
            for row in tree.members[leaf]:
                if row < 0 or (len(walk.allowed) and not walk.allowed[row]):
                    continue
                distance = _in_scalars(lines, index(row), walk.work)
                if distance > distances[query, last]:
                    continue
                if is_listing:
                    pairs[0, count], pairs[1, count], count = query, row, count + 1
                else:
                    insert_sorted(distances, ids, query, distance, index(row))
    return len(queries), count
