"""Walking a tree of bounding boxes: the points in a ball, and the nearest points.

The tree is a k-d tree of which only every fourth level is kept, so a node has up to 16 children.
One pass over the columns then measures a query against all their boxes, one in each SIMD lane. A
leaf holds 16 points, which are measured in the same way.

Layout
------
Inner nodes are numbered level by level from the root, which is 0, and the leaves follow them. The
children of a node are consecutive. Each node has a *tile* of shape (columns, 16), whose lanes
beyond the node's size are padding. A point's *slot* is 16 times its leaf's position, plus its lane.

Overflow
--------
Coordinates are float32 and at most 1e15 in size, so a sum of squares is finite up to 10**7 columns.

Source
------
The search for the nearest points is the priority search of Arya, Mount, Netanyahu, Silverman and
Wu, which Anagnostopoulos, Emiris and Psarros describe in section 4.1. The wide nodes are our own.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.isa import LANES
from ..._kernels.simd.jit import inline, kernel
from ..._kernels.simd.lanes import (
    Lanes,
    below,
    count_bits,
    load,
    lowest_bit,
    maximum,
    minimum,
    prefetch,
    splat,
    store,
)

GROUP_SIZE = 62  # balls that walk together, each a bit of a positive int64

_MOST_TOUCHED = 2**24  # boxes and points in one call, so that Ctrl-C is not kept waiting


class Boxes(NamedTuple):
    """The arrays of a tree."""

    lows: NDArray[np.float32]  # a tile for each inner node: the lowest corners of its children
    highs: NDArray[np.float32]
    leaves: NDArray[np.float32]  # a tile of points for each leaf
    first_children: NDArray[np.int64]  # of each inner node
    sizes: NDArray[np.int64]  # the lanes in use, of each inner node and then of each leaf


class Heap(NamedTuple):
    """Room for a binary heap whose least key is first."""

    keys: NDArray[np.float32]
    values: NDArray[np.int64]


class Room(NamedTuple):
    """The scratch space of a search for the nearest points."""

    waiting: Heap  # with room for every node
    best: Heap  # the points kept, by their negated squared distance, so that the furthest is first
    scratch: NDArray[np.float32]  # for one value in each lane


class Balls(NamedTuple):
    """Balls to search. The distance to a box sums the gaps along the columns, or their squares."""

    centres: NDArray[np.float32]
    limits: NDArray[np.float32]  # a ball holds the points whose sum is below its limit
    box_limits: NDArray[np.float32]  # and they are sought in the boxes whose sum is below this
    caps: NDArray[np.float32]  # the most that one gap counts for
    margin: np.float32  # by which every box and point is widened on each side
    is_squared: bool


class Walk(NamedTuple):
    """Where the walk of a group of balls stands, so that it can go on in the next call."""

    nodes: NDArray[np.int64]  # a stack, with room for every node
    members: NDArray[np.int64]  # for each of those, the mask of the group's balls that reach it
    reaching: NDArray[np.int64]  # scratch: such a mask for each child of one node


@inline
def _to_boxes(
    lows: NDArray[np.float32],
    highs: NDArray[np.float32],
    centre: NDArray[np.float32],
    margin: np.float32,
    cap: np.float32,
    is_squared: bool,
) -> Lanes:
    """The sums, as of ``Balls``, from a centre to the boxes of one tile."""
    sums = splat(np.float32(0))
    for column in range(len(centre)):
        above = load(lows, column * LANES) - centre[column]
        beneath = splat(centre[column]) - load(highs, column * LANES)
        gaps = minimum(maximum(maximum(above, beneath) - margin, np.float32(0)), cap)
        sums += gaps * gaps if is_squared else gaps
    return sums


@inline
def _to_points(points: NDArray[np.float32], centre: NDArray[np.float32]) -> Lanes:
    """The squared distances from a centre to the points of one tile."""
    sums = splat(np.float32(0))
    for column in range(len(centre)):
        gaps = load(points, column * LANES) - centre[column]
        sums += gaps * gaps
    return sums


@inline
def _lanes_below(sums: Lanes, size: int, limit: np.float32) -> int:
    """The mask of the first ``size`` lanes whose sum is below the limit."""
    return below(sums, limit) & ((1 << size) - 1)


@inline
def _reached(boxes: Boxes, node: int, balls: Balls, ball: int) -> int:
    """The mask of a node's children, or of a leaf's points, that a ball reaches."""
    n_inner = len(boxes.lows)
    is_leaf = node >= n_inner
    lows = boxes.leaves[node - n_inner] if is_leaf else boxes.lows[node]
    highs = lows if is_leaf else boxes.highs[node]
    centre = balls.centres[ball]
    if is_leaf and balls.is_squared and balls.margin == 0:
        sums = _to_points(lows, centre)
    else:
        sums = _to_boxes(lows, highs, centre, balls.margin, balls.caps[ball], balls.is_squared)
    limit = balls.limits[ball] if is_leaf else balls.box_limits[ball]
    return _lanes_below(sums, boxes.sizes[node], limit)


@inline
def _prefetch_tile(tiles: NDArray[np.float32], tile: int) -> None:
    """Start loading a tile, in which each column is one cache line."""
    n_columns = tiles.shape[1]
    for column in range(n_columns):
        prefetch(tiles, (tile * n_columns + column) * LANES)


@inline
def _prefetch_node(boxes: Boxes, node: int) -> None:
    n_inner = len(boxes.lows)
    if node >= n_inner:
        _prefetch_tile(boxes.leaves, node - n_inner)
    else:
        _prefetch_tile(boxes.lows, node)
        _prefetch_tile(boxes.highs, node)


@kernel
def points_in_balls(
    boxes: Boxes,
    balls: Balls,
    walk: Walk,
    n_waiting: int,
    owners: NDArray[np.int64],
    slots: NDArray[np.int64],
) -> tuple[int, int, int, int]:
    """Write the pairs of a ball and a point that it reaches, for up to ``GROUP_SIZE`` balls.

    The balls walk together, so that a tile is read from memory once for all. The walk stops early
    if a leaf's pairs might not fit, or after a long time. Returns the nodes that are still waiting
    on its stack, the pairs written, and the boxes and points that were measured.
    """
    n_inner = len(boxes.lows)
    n_pairs = n_boxes = n_points = 0
    while n_waiting and n_pairs + GROUP_SIZE * LANES <= len(slots):
        if n_boxes + n_points > _MOST_TOUCHED:
            break
        n_waiting -= 1
        node = walk.nodes[n_waiting]
        members = walk.members[n_waiting]
        # A large tree is beyond the caches, and the walk would mostly wait for its tiles.
        if n_waiting:
            _prefetch_node(boxes, walk.nodes[n_waiting - 1])
        is_leaf = node >= n_inner
        if is_leaf:
            n_points += count_bits(members) * boxes.sizes[node]
        else:
            n_boxes += count_bits(members) * boxes.sizes[node]
            store(walk.reaching, 0, splat(np.int64(0)))

        while members:
            ball = lowest_bit(members)
            members &= members - 1
            hits = _reached(boxes, node, balls, ball)
            while hits:
                lane = lowest_bit(hits)
                hits &= hits - 1
                if is_leaf:
                    owners[n_pairs] = ball
                    slots[n_pairs] = (node - n_inner) * LANES + lane
                    n_pairs += 1
                else:
                    walk.reaching[lane] |= 1 << ball

        for lane in range(0 if is_leaf else LANES):
            if walk.reaching[lane]:
                walk.nodes[n_waiting] = boxes.first_children[node] + lane
                walk.members[n_waiting] = walk.reaching[lane]
                n_waiting += 1
    return n_waiting, n_pairs, n_boxes, n_points


@inline
def _push(heap: Heap, size: int, key: np.float32, value: int) -> None:
    """Add an entry to a heap of ``size`` entries."""
    at = size
    while at and heap.keys[(at - 1) // 2] > key:
        parent = (at - 1) // 2
        heap.keys[at] = heap.keys[parent]
        heap.values[at] = heap.values[parent]
        at = parent
    heap.keys[at] = key
    heap.values[at] = value


@inline
def _replace_least(heap: Heap, size: int, key: np.float32, value: int) -> None:
    """Put an entry in the place of the first, in a heap of ``size`` entries."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and heap.keys[child + 1] < heap.keys[child]:
            child += 1
        if heap.keys[child] >= key:
            break
        heap.keys[at] = heap.keys[child]
        heap.values[at] = heap.values[child]
        at = child
    heap.keys[at] = key
    heap.values[at] = value


@kernel
def nearest_points(
    boxes: Boxes,
    centres: NDArray[np.float32],
    shrink: np.float32,
    most_points: int,
    room: Room,
    slots: NDArray[np.int64],
) -> tuple[int, int, int]:
    """Fill each centre's row of ``slots`` with its nearest points, in no order.

    Nodes are opened from near to far. The search ends at one beyond ``shrink`` times the squared
    distance of the furthest point kept, or once ``most_points`` have been measured. Neither those
    nor all points may be fewer than a row of ``slots``.

    Returns the centres that are done, and the boxes and points that were measured.
    """
    waiting, best, scratch = room
    n_inner = len(boxes.lows)
    n_wanted = slots.shape[1]
    endless = np.float32(np.inf)
    n_boxes = n_points = 0
    for query in range(len(centres)):
        if n_boxes + n_points > _MOST_TOUCHED:
            return query, n_boxes, n_points
        last_point = n_points + most_points
        _push(waiting, 0, np.float32(0), 0)
        n_waiting = 1
        n_kept = 0
        to_beat = endless
        while n_waiting and n_points < last_point and waiting.keys[0] < shrink * to_beat:
            node = waiting.values[0]
            n_waiting -= 1
            _replace_least(waiting, n_waiting, waiting.keys[n_waiting], waiting.values[n_waiting])

            if node < n_inner:
                lows, highs = boxes.lows[node], boxes.highs[node]
                sums = _to_boxes(lows, highs, centres[query], np.float32(0), endless, True)
                n_boxes += boxes.sizes[node]
            else:
                sums = _to_points(boxes.leaves[node - n_inner], centres[query])
                n_points += boxes.sizes[node]
            store(scratch, 0, sums)
            hits = _lanes_below(sums, boxes.sizes[node], to_beat)
            while hits:
                lane = lowest_bit(hits)
                hits &= hits - 1
                if node < n_inner:
                    _push(waiting, n_waiting, scratch[lane], boxes.first_children[node] + lane)
                    n_waiting += 1
                    continue
                slot = (node - n_inner) * LANES + lane
                if n_kept < n_wanted:
                    _push(best, n_kept, -scratch[lane], slot)
                    n_kept += 1
                elif scratch[lane] < to_beat:
                    _replace_least(best, n_kept, -scratch[lane], slot)
                if n_kept == n_wanted:
                    to_beat = -best.keys[0]

        for place in range(n_wanted):
            slots[query, place] = best.values[place]
    return len(centres), n_boxes, n_points
