"""A tree of bounding boxes over points in few dimensions, which reports what a query touches.

It stands in for the papers' BBD tree, and finds the occupied cells of a grid. It is a cache: a
structure saves its points, and builds the tree when it first searches them.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.isa import LANES
from ..core.results import distinct_pairs
from ..runtime.interrupts import check_stop
from ..runtime.memory import aligned, frozen
from ..runtime.threads import chunks
from . import kernels
from .candidates import Candidates, Ids, Lengths
from .work import count_work

Points = NDArray[Any]  # of shape (count, columns)

_MAX_COORDINATE = 1e15  # Clipping moves no two points apart, so it loses none.
_N_SPREAD_POINTS = 32  # of a node, from which its widest column is judged
_PAIRS_PER_BATCH = 2**17
# The tree is in float32, so a ball is widened by a share of its radius and of its centre's size.
_RELATIVE_ROUNDING = 1e-4
_COORDINATE_ROUNDING = 2.0**-22
_LEAST_RADIUS = 1e-15  # whose square is still a normal float32


class BoxTree:
    """The tree of these points. With a ``margin``, each is the centre of a cube of twice that."""

    def __init__(self, points: Points, margin: float = 0.0) -> None:
        points = _as_singles(points)
        self.margin = np.float32(margin)
        self.point_in_slot = _tree_order(points)
        self.boxes = _boxes_over(points[self.point_in_slot])

    def __len__(self) -> int:
        return len(self.point_in_slot)

    def in_balls(
        self, centres: Points, radii: Lengths, caps: Lengths | None = None, reach: float = 1.0
    ) -> Candidates:
        """Yield batches of a ball and a point in it, each with ascending balls.

        Only boxes within ``reach`` times the radius are opened. At 1, no point is missed.

        Distance is Euclidean. With ``caps`` it is Manhattan distance instead, in which one column
        counts for at most the ball's cap.
        """
        is_squared = caps is None
        centres = _as_singles(centres)
        limits = _limits(centres, radii, is_squared)
        box_limits = _limits(centres, reach * radii, is_squared)
        with np.errstate(over="ignore"):
            single_caps = np.full(len(radii), np.inf if caps is None else caps, np.float32)
        # Balls that are near each other read many of the same tiles, so they walk together. The
        # first column of a projection is its widest.
        order = np.argsort(centres[:, 0], kind="stable")
        for part in chunks(len(centres), kernels.GROUP_SIZE):
            group = order[part]
            balls = kernels.Balls(
                centres[group],
                limits[group],
                box_limits[group],
                single_caps[group],
                self.margin,
                is_squared,
            )
            for owners, slots in self._walk(balls):
                yield distinct_pairs(group[owners], self.point_in_slot[slots])

    def _walk(self, balls: kernels.Balls) -> Iterator[tuple[Ids, Ids]]:
        """The pairs of one group of balls, in no order. Each batch overwrites the one before."""
        nodes, members = np.empty((2, len(self.boxes.sizes)), np.int64)
        walk = kernels.Walk(nodes, members, reaching=np.empty(LANES, np.int64))
        owners, slots = np.empty((2, _PAIRS_PER_BATCH), np.int64)
        # All balls start at the root.
        nodes[0] = 0
        members[0] = 2 ** len(balls.centres) - 1
        n_waiting = 1
        while n_waiting:
            check_stop()
            n_waiting, n_pairs, n_boxes, n_points = kernels.points_in_balls(
                self.boxes, balls, walk, n_waiting, owners, slots
            )
            self._count(n_boxes, n_points)
            yield owners[:n_pairs], slots[:n_pairs]

    def nearest(
        self, centres: Points, count: int, eps: float = 0.0, most_points: int | None = None
    ) -> Ids:
        """A table of each centre's ``count`` nearest points, or of all points if they are fewer.

        None that is left out is ``1 + eps`` times as near as one that is listed, unless the search
        has stopped because it had measured ``most_points``.
        """
        centres = frozen(_as_singles(centres))
        count = min(count, len(self))
        most_points = max(most_points or len(self), count)
        shrink = np.float32(max((1 + eps) ** -2, _LEAST_RADIUS))
        room = kernels.Room(
            waiting=_empty_heap(len(self.boxes.sizes)),
            best=_empty_heap(count),
            scratch=np.empty(LANES, np.float32),
        )
        slots = np.empty((len(centres), count), np.int64)
        first = 0
        while first < len(centres):
            check_stop()
            n_done, n_boxes, n_points = kernels.nearest_points(
                self.boxes, centres[first:], shrink, most_points, room, slots[first:]
            )
            self._count(n_boxes, n_points)
            first += n_done
        return self.point_in_slot[slots]

    def to_leaves_of(self, points: Ids, centres: Points) -> Lengths:
        """The distance from ``centres[i]`` to the box of the leaf that holds ``points[i]``."""
        slot_of_point = np.empty(len(self), np.int64)
        slot_of_point[self.point_in_slot] = np.arange(len(self))
        leaves = self.boxes.leaves[slot_of_point[points] // LANES]
        nearest_in_boxes = np.clip(centres, leaves.min(axis=2), leaves.max(axis=2))
        return np.linalg.norm(centres - nearest_in_boxes, axis=1)

    def _count(self, n_boxes: int, n_points: int) -> None:
        """Report work. With a margin, the points are the cells of a grid."""
        if self.margin:
            count_work(cells=n_boxes + n_points)
        else:
            count_work(cells=n_boxes, points=n_points)


def _as_singles(points: Points) -> NDArray[np.float32]:
    return np.clip(points, -_MAX_COORDINATE, _MAX_COORDINATE).astype(np.float32, order="C")


def _limits(centres: NDArray[np.float32], radii: Lengths, is_squared: bool) -> NDArray[np.float32]:
    """What a kernel's sums stay below for every point within these radii, despite rounding."""
    rounding = _COORDINATE_ROUNDING * np.abs(centres).sum(axis=1, dtype=np.float64)
    with np.errstate(over="ignore"):
        widened = radii * (1 + _RELATIVE_ROUNDING) + rounding + _LEAST_RADIUS
        return (widened**2 if is_squared else widened).astype(np.float32)


def _empty_heap(size: int) -> kernels.Heap:
    return kernels.Heap(np.empty(size, np.float32), np.empty(size, np.int64))


def _tree_order(points: NDArray[np.float32]) -> Ids:
    """The order of a k-d tree in which every aligned block of ``2**j`` points is a node."""
    order = np.arange(len(points), dtype=np.int64)
    half = 2 ** (len(points) - 1).bit_length() // 2
    while half >= LANES:
        check_stop()
        whole, rest = np.split(order, [len(order) - len(order) % (2 * half)])
        for blocks in whole.reshape(-1, 2 * half), rest[None]:
            if blocks.size > half:
                blocks[:] = _split(points, blocks, half)
        half //= 2
    return order


def _split(points: NDArray[np.float32], blocks: Ids, n_first: int) -> Ids:
    """Each block with those ``n_first`` points in front that are lowest in its widest column."""
    sample = points[blocks[:, :: math.ceil(blocks.shape[1] / _N_SPREAD_POINTS)]]
    sample -= sample.mean(axis=1, keepdims=True)
    widest = np.einsum("ijk,ijk->ik", sample, sample).argmax(axis=1)
    # A partition would be quicker, but orders ties in a way that depends on the CPU.
    ranks = np.argsort(points[blocks, widest[:, None]], axis=1, kind="stable")
    return np.take_along_axis(blocks, ranks, axis=1)


def _tiles(points: NDArray[np.float32]) -> tuple[NDArray[np.float32], Ids]:
    """The points in tiles of shape (columns, 16), and their sizes. The last point pads."""
    padded = np.pad(points, [(0, -len(points) % LANES), (0, 0)], mode="edge")
    tiles = padded.reshape(-1, LANES, points.shape[1]).transpose(0, 2, 1)
    return tiles, np.minimum(len(points) - LANES * np.arange(len(tiles), dtype=np.int64), LANES)


def _boxes_over(points: NDArray[np.float32]) -> kernels.Boxes:
    """The nodes over points in tree order. Levels are made from the leaves up."""
    leaves, leaf_sizes = _tiles(points)
    lows, highs, sizes = [leaves], [leaves], [leaf_sizes]
    while len(lows) == 1 or len(lows[0]) > 1:
        level_lows, level_sizes = _tiles(lows[0].min(axis=2))
        lows.insert(0, level_lows)
        highs.insert(0, _tiles(highs[0].max(axis=2))[0])
        sizes.insert(0, level_sizes)
    inner_sizes = np.concatenate(sizes[:-1])
    return kernels.Boxes(
        lows=frozen(aligned(np.concatenate(lows[:-1]))),
        highs=frozen(aligned(np.concatenate(highs[:-1]))),
        leaves=frozen(aligned(leaves)),
        first_children=frozen(1 + np.cumsum(inner_sizes) - inner_sizes),
        sizes=frozen(np.concatenate(sizes)),
    )
