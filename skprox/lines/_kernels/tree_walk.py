"""Branch and bound in a k-d tree of lines.

Write each line as ``p + t v``. A node holds a *middle line* and two radii: every member's ``p`` is
within the position radius of the middle ``p``, and its ``v`` within the direction radius of the
middle ``v``. At any ``t``, a member is therefore no further from the middle line than
``position_radius + |t| * direction_radius``. The distance to the middle line, less that much, is a
lower bound for all members. The walk goes depth first, the nearer child first, and skips each node
whose bound exceeds the query's limit. Lines in the leaves are measured from the fitted rows.

Layout
------
The tree is complete, and stored like a heap: the root is node 1, node ``i`` has the children ``2
i`` and ``2 i + 1``, and leaf ``j`` is node ``n_leaves + j``. A node is one row::

    p (width), v (width), position radius, direction radius, least t, greatest t

Nodes are in the tree's *frame*, ``(x - origin) * scale``, where the lines' values are of order 1.

Overflow
--------
A query can be any distance away in that frame. If its squared offset from a node reaches
``_LARGEST_SQUARE``, the bound is minus infinity and skips nothing. The stack holds one node for
each level and one more, and int32 ids allow no more than 31 levels.

Source
------
Our own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.answers import insert_sorted
from ..._kernels.distances import EUCLIDEAN, fetch
from ..._kernels.simd.jit import index, inline, kernel
from ..._kernels.simd.lanes import prefetch
from .distances import MAX_SCALAR_WIDTH, QUERY_ROW, Lines, scalar_distance

# The walk measures lines in scalar arithmetic, and must get the same bits as ``measure_lines``.
MAX_TREE_WIDTH = MAX_SCALAR_WIDTH
N_NODE_EXTRAS = 4  # values of a node after its ``p`` and ``v``
STACK_SIZE = 64  # more than any tree needs

_ROOT = 1
# Squares between these two are well clear of both ends of float64's range.
_SMALLEST_SQUARE = 1e-280
_LARGEST_SQUARE = 1e280
# A margin for the rounding of a bound, as a share of the query's offset from the node.
_BOUND_ROUNDING = 1e-13


class Tree(NamedTuple):
    """One tree, in the layout that the module's docstring describes."""

    nodes: NDArray[np.float64]  # (2 * n_leaves, 2 * width + N_NODE_EXTRAS); row 0 is not used
    members: NDArray[np.int32]  # (n_leaves, leaf size): the ids of lines, or -1
    origin: NDArray[np.float64]  # (width,)
    scale: float
    rounding_error: float  # the most by which rounding has moved a line, in the frame
    has_unit_directions: bool  # lines and rays have, and segments have not


class Walk(NamedTuple):
    """One thread's scratch space for walking, and the lines that it may return."""

    work: NDArray[np.float64]  # for ``scalar_distance``; it holds the query as it was given
    point: NDArray[np.float64]  # (width,): the query in the tree's frame
    stack_nodes: NDArray[np.int64]  # (STACK_SIZE,): the nodes still to visit
    stack_bounds: NDArray[np.float64]  # (STACK_SIZE,): their lower bounds
    allowed: NDArray[np.bool_]  # by id; empty if all lines are allowed


@inline
def _lower_bound(tree: Tree, node: int, point: NDArray[np.float64]) -> float:
    """A distance that no member of the node is nearer than, in the units of the fitted rows.

    It is not clipped at zero, since a negative bound still tells which child to visit first.
    """
    width = len(point)
    nodes = tree.nodes
    position_radius = nodes[node, 2 * width]
    direction_radius = nodes[node, 2 * width + 1]
    low = nodes[node, 2 * width + 2]
    high = nodes[node, 2 * width + 3]

    along = 0.0
    direction_square = 0.0
    offset_square = 0.0
    for column in range(width):
        offset = point[column] - nodes[node, column]
        direction = nodes[node, width + column]
        along += offset * direction
        direction_square += direction * direction
        offset_square += offset * offset
    offset_length = math.sqrt(offset_square)

    # The largest |t| of any member's nearest point. With a unit direction, that is no more than
    # the distance from the query to the member's p.
    largest_t = offset_length + position_radius if tree.has_unit_directions else max(high, -low)
    t = 0.0
    if direction_square > _SMALLEST_SQUARE:
        t = min(max(along / direction_square, low, -largest_t), high, largest_t)

    square = 0.0
    for column in range(width):
        remainder = point[column] - nodes[node, column] - t * nodes[node, width + column]
        square += remainder * remainder
    margin = _BOUND_ROUNDING * offset_length + tree.rounding_error
    bound = math.sqrt(square) - position_radius - direction_radius * largest_t - margin
    return bound / tree.scale if offset_square < _LARGEST_SQUARE else -np.inf


@inline
def _start(tree: Tree, queries: NDArray[Any], query: int, walk: Walk) -> None:
    """Load a query into ``walk``, and put the root at the bottom of the stack."""
    fetch(queries, query, EUCLIDEAN, walk.work, index(QUERY_ROW))
    for column in range(len(walk.point)):
        walk.point[column] = (walk.work[QUERY_ROW, column] - tree.origin[column]) * tree.scale
    walk.stack_nodes[0] = _ROOT
    walk.stack_bounds[0] = 0.0


@inline
def _next_leaf(tree: Tree, lines: Lines, walk: Walk, height: int, limit: float) -> tuple[int, int]:
    """Go on to the next leaf whose bound is within the limit, and prefetch its lines.

    ``height`` is the number of nodes on the stack. Returns the leaf, or -1 if there is no other,
    and the new height.
    """
    n_leaves = len(tree.members)
    width = len(walk.point)
    while height:
        height -= 1
        node = walk.stack_nodes[height]
        if walk.stack_bounds[height] > limit:
            continue
        if node >= n_leaves:
            leaf = node - n_leaves
            for line in tree.members[leaf]:
                prefetch(lines.anchors, line * width)
                prefetch(lines.directions, line * width)
            return leaf, height

        left = 2 * node
        left_bound = _lower_bound(tree, left, walk.point)
        right_bound = _lower_bound(tree, left + 1, walk.point)
        nearer_side = index(right_bound < left_bound)  # 0 for the left child, 1 for the right
        # The nearer child goes on top, so that it is visited first.
        walk.stack_nodes[height] = left + 1 - nearer_side
        walk.stack_bounds[height] = max(left_bound, right_bound)
        walk.stack_nodes[height + 1] = left + nearer_side
        walk.stack_bounds[height + 1] = min(left_bound, right_bound)
        height += 2
    return -1, height


@kernel
def walk_tree(
    tree: Tree,
    lines: Lines,
    queries: NDArray[Any],
    first_query: int,
    walk: Walk,
    distances: NDArray[np.float64],
    ids: NDArray[np.int64],
    pairs: NDArray[np.int32],
) -> tuple[int, int]:
    """Search the tree for each query from ``first_query`` on. Returns the next query and a count.

    A query's limit is the last value in its row of ``distances``. One kernel serves both kinds of
    search, and the shape of ``pairs`` tells which is wanted:

    * ``(2, 0)``: the nearest lines. They are inserted into the query's sorted rows of ``distances``
      and ``ids``, which tightens its limit. The count is of the slots in the leaves scanned.
    * ``(2, capacity)``: all lines within the limit. Their owners are listed in row 0 of ``pairs``
      and their ids in row 1, and the count is of those pairs. The search stops before a query that
      might overrun the capacity, so call again from the query that is returned.
    """
    last = ids.shape[1] - 1
    capacity = pairs.shape[1]
    is_radius_search = capacity > 0
    count = 0
    for query in range(first_query, len(queries)):
        if is_radius_search and count + tree.members.size > capacity:
            return query, count
        _start(tree, queries, query, walk)
        height = index(1)
        while True:
            leaf, height = _next_leaf(tree, lines, walk, height, distances[query, last])
            if leaf < 0:
                break
            if not is_radius_search:
                count += tree.members.shape[1]
            for line in tree.members[leaf]:
                if line < 0 or (len(walk.allowed) and not walk.allowed[line]):
                    continue
                distance = scalar_distance(lines, index(line), walk.work)
                if distance > distances[query, last]:
                    continue
                if is_radius_search:
                    pairs[0, count] = query
                    pairs[1, count] = line
                    count += 1
                else:
                    insert_sorted(distances, ids, query, distance, index(line))
    return len(queries), count
