"""The ring-cover tree (Indyk and Motwani, section 3): nearest neighbours by near-neighbour queries.

Any set of rows has a *ring*, a wide and nearly empty shell around a pivot with many rows on both
sides, or else a cluster that small groups *cover*. At a ring, the distance to the pivot picks a
side. At a cover, a binary search over a few instances of point location either finds a good enough
row, or a row so near that only the surroundings of its group matter. The number of instances does
not depend on the spread of the data.

*Lengths* are distances, or their square roots where only those obey the triangle inequality.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.backend import Request
from ..._engine.core.results import Pairs, nearest_of_batches
from ..._engine.core.space import Space
from ..._engine.papers.candidates import (
    Candidates,
    Ids,
    Lengths,
    every_pair,
    grouped,
    measured,
    renumbered,
)
from ..._engine.papers.construction import Construction, SearchState, state_after_nearest_search
from ..._engine.papers.radius_grid import by_radius_step
from ..._engine.storage.records import SavedAs
from ..._engine.storage.rows import Rows, take
from .equal_balls import UNBOUNDED, Instance, PointLocator

# The kinds of nodes, as they are saved.
LEAF = 0
RING = 1
COVER = 2

NO_NODE = -1
INSTANCE_COLUMNS = tuple(name for name in Instance._fields if name != "radius")

# Rows read from each bucket, in successive rounds; None is all. One near row settles a query,
# which then need not read a large bucket to its end.
_BUCKET_DEPTHS = 2, 32, 512, None
_ROUNDING_FACTOR = 1 + 1e-6  # widens a ball before the triangle inequality prunes a child


class Node(NamedTuple):
    """One row of ``RingCoverTree.nodes``. The order of the fields is part of the saved format."""

    kind: int
    pivot: int = 0  # a fitted row
    members_start: int = 0  # the rows of a leaf or a cover, in ``members``
    members_stop: int = 0
    inner: int = NO_NODE  # the child for the rows within a ring's outer radius
    outer: int = NO_NODE  # the child for the rows beyond a ring's inner radius, or outside a cover
    instances_start: int = 0  # a cover's instances, by ascending radius
    instances_stop: int = 0


def length_eps(space: Space, eps: float) -> float:
    """The relative error of lengths that amounts to a relative error of ``eps`` in distances."""
    return math.expm1(math.log1p(eps) / space.metric.degree)


def as_lengths(space: Space, distances: Lengths) -> Lengths:
    """The power of these distances that obeys the triangle inequality."""
    return distances ** (1 / space.metric.degree)


class RingCoverTree(Construction):
    """``algorithm="ring_cover"``, as flat arrays. Nodes follow their children; the root is last."""

    locator: PointLocator
    nodes: NDArray[np.int64]  # (nodes, fields of ``Node``)
    node_radii: Lengths  # a ring's inner radius, or how far a cover's members lie from its pivot
    members: NDArray[np.int32]  # fitted rows, ascending within each node
    group_nodes: NDArray[np.int32]  # for each member of a cover, the child for its group, if any
    instances: NDArray[np.int64]  # (instances, ``INSTANCE_COLUMNS``)
    instance_radii: NDArray[np.float64]  # distances, not lengths
    entries: NDArray[np.uint64]  # the tables of all instances, end to end

    algorithm = "ring_cover"

    saved_as = SavedAs(
        "ring_cover",
        locator="locator",
        nodes="nodes",
        node_radii="radii",
        members="members",
        group_nodes="groups",
        instances="balls",
        instance_radii="ball_radii",
        entries="entries",
    )

    @property
    def root(self) -> int:
        return len(self.nodes) - 1

    def node(self, number: int) -> Node:
        return Node._make(self.nodes[number].tolist())

    def members_of(self, node: Node) -> NDArray[np.int32]:
        return self.members[node.members_start : node.members_stop]

    def radius_grid_of(self, cover: Node) -> NDArray[np.float64]:
        """The ascending radii of a cover's instances."""
        return self.instance_radii[cover.instances_start : cover.instances_stop]

    def instance_of(self, cover: Node, step: int) -> Instance:
        """A cover's instance for one step of its radius grid."""
        number = cover.instances_start + step
        return Instance(float(self.instance_radii[number]), *self.instances[number].tolist())

    def initial_search(self, space: Space, queries: Rows, k: int, request: Request) -> SearchState:
        """Follow the paper's search, on one path from the root for each query."""
        n_queries = queries.shape[0]
        batches = _Descent(self, space, queries).nearest(self.root, np.arange(n_queries))
        return state_after_nearest_search(batches, n_queries, k, self.eps, request.allowed(space))

    def ball_candidates(self, space: Space, queries: Rows, radii: Lengths) -> Candidates:
        descent = _Descent(self, space, queries)
        return descent.ball_candidates(self.root, np.arange(len(radii)), radii)

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.locator.functions.check_against(space.rows.shape[1])
        self.expect("nodes", np.int64, None, len(Node._fields))
        self.expect("node_radii", np.float64, len(self.nodes))
        node_columns = dict(zip(Node._fields, self.nodes.T, strict=True))
        self.expect("members", np.int32, node_columns["members_stop"].max())
        self.expect("group_nodes", np.int32, len(self.members))
        n_instances = node_columns["instances_stop"].max()
        self.expect("instances", np.int64, n_instances, len(INSTANCE_COLUMNS))
        self.expect("instance_radii", np.float64, len(self.instances))
        entry_stops = self.instances[:, INSTANCE_COLUMNS.index("stop")]
        self.expect("entries", np.uint64, entry_stops.max(initial=0))
        ids = np.r_[node_columns["pivot"], self.members]
        self.require(ids.min() >= 0 and ids.max() < len(space), "nodes name unknown rows")


class _Descent:
    """A batch of queries on its way down the tree.

    In each method, ``owners`` are the positions in the batch of the queries at the node.
    """

    def __init__(self, tree: RingCoverTree, space: Space, queries: Rows) -> None:
        self.tree = tree
        self.space = space
        self.queries = queries
        # From over so many times a node's radius away, its pivot is within ``1 + eps`` of being as
        # near as any row inside that radius.
        self.far_factor = 1 + 1 / length_eps(space, tree.eps)

    def nearest(self, number: int, owners: Ids) -> Iterator[Pairs]:
        """Search below a node, and yield measured pairs.

        Each query's best pair is probably within ``1 + eps`` of its nearest row below the node.
        """
        node = self.tree.node(number)
        if node.kind == LEAF:
            members = self.tree.members_of(node)
            yield from measured(self.space, self.queries, every_pair(owners, members))
            return
        to_pivot = self._to_pivot(node, owners)
        yield to_pivot
        pivot_lengths = as_lengths(self.space, to_pivot.distances)
        is_close = pivot_lengths <= self.far_factor * self.tree.node_radii[number]
        children = np.where(is_close, node.inner, node.outer)
        if node.kind == COVER:
            best_members = self._bisect_radii(node, to_pivot.take(is_close))
            yield best_members
            children[is_close] = self._children_of_cover(node, best_members)
        for child, positions in grouped(children):
            if child != NO_NODE:
                yield from self.nearest(child, owners[positions])

    def _bisect_radii(self, cover: Node, to_pivot: Pairs) -> Pairs:
        """Each query's best member of a cover, by binary search over the radii of its instances.

        The search starts from the pivot. It ends once the best member lies within the step that
        follows the last one found empty.
        """
        owners = to_pivot.owners
        best_ids = to_pivot.ids.copy()
        best_distances = to_pivot.distances.copy()
        radius_grid = self.tree.radius_grid_of(cover)
        last_empty = np.full(len(owners), -1)  # the highest step known to have no member
        while True:
            first_occupied = np.searchsorted(radius_grid, best_distances)
            pending = np.flatnonzero(first_occupied - last_empty > 1)
            if not len(pending):
                return Pairs(owners, best_ids, best_distances)
            middles = (last_empty[pending] + first_occupied[pending]) // 2
            for step, among_pending in grouped(middles):
                positions = pending[among_pending]
                for located in self._locate(cover, step, owners[positions]):
                    pairs = located.owned_by(positions)
                    better = pairs.take(pairs.distances < best_distances[pairs.owners])
                    best_ids[better.owners] = better.ids
                    best_distances[better.owners] = better.distances
                is_empty = best_distances[positions] > radius_grid[step]
                last_empty[positions[is_empty]] = step

    def _children_of_cover(self, cover: Node, best_members: Pairs) -> NDArray[np.int32]:
        """The next node for each query, given its best member of the cover.

        Within the smallest radius of a member, the nearest row is in the surroundings of that
        member's group. Otherwise the cover is settled, and the rows outside it remain.
        """
        positions = np.searchsorted(self.tree.members_of(cover), best_members.ids)
        group_nodes = self.tree.group_nodes[cover.members_start + positions]
        smallest_radius = self.tree.radius_grid_of(cover)[0]
        return np.where(best_members.distances <= smallest_radius, group_nodes, cover.outer)

    def _locate(self, cover: Node, step: int, owners: Ids) -> Iterator[Pairs]:
        """Read an instance's buckets ever deeper, until each query has a member within its radius.

        Each round yields the best member of every query that took part. The pairs name queries by
        their position in ``owners``.
        """
        instance = self.tree.instance_of(cover, step)
        members = self.tree.members_of(cover)
        queries = take(self.queries, owners)
        keys = self.tree.locator.keys(self.space, instance, queries)
        pending = np.arange(len(owners))
        for depth in _BUCKET_DEPTHS:
            listed = instance.candidates(self.tree.entries, len(members), keys[pending], depth)
            batches = measured(self.space, queries, renumbered(listed, pending, members))
            best = nearest_of_batches(batches, len(owners), 1)
            yield Pairs.of(best)
            pending = pending[best.distances[pending, 0] > instance.radius]
            has_read_all = depth is None or depth >= len(members)
            if has_read_all or not len(pending):
                return

    def ball_candidates(self, number: int, owners: Ids, radii: Lengths) -> Candidates:
        """List candidates for the rows below a node that are within each query's radius.

        ``radii`` has an entry for every query of the batch. A ball may enter both children.
        """
        if not len(owners):
            return
        node = self.tree.node(number)
        if node.kind == LEAF:
            yield from every_pair(owners, self.tree.members_of(node))
            return
        pivot_lengths = as_lengths(self.space, self._to_pivot(node, owners).distances)
        ball_lengths = as_lengths(self.space, radii[owners])
        node_radius = self.tree.node_radii[number]
        reaches_node_radius = pivot_lengths <= (ball_lengths + node_radius) * _ROUNDING_FACTOR
        if node.kind == RING:
            outer_radius = 2 * self.far_factor * node_radius
            is_inside = (pivot_lengths + ball_lengths) * _ROUNDING_FACTOR < outer_radius
            needs_inner = reaches_node_radius | is_inside
            yield from self.ball_candidates(node.inner, owners[needs_inner], radii)
            yield from self.ball_candidates(node.outer, owners[~is_inside], radii)
            return
        yield from self._cover_candidates(node, owners[reaches_node_radius], radii)
        if node.outer != NO_NODE:
            yield from self.ball_candidates(node.outer, owners, radii)

    def _cover_candidates(self, cover: Node, owners: Ids, radii: Lengths) -> Candidates:
        """The members that the smallest instance to hold each ball lists, or else all members."""
        members = self.tree.members_of(cover)
        radius_grid = self.tree.radius_grid_of(cover)
        for step, positions in by_radius_step(radius_grid, radii[owners]):
            instance = self.tree.instance_of(cover, step) if step < len(radius_grid) else UNBOUNDED
            of_step = owners[positions]
            keys = self.tree.locator.keys(self.space, instance, take(self.queries, of_step))
            listed = instance.candidates(self.tree.entries, len(members), keys)
            yield from renumbered(listed, of_step, members)

    def _to_pivot(self, node: Node, owners: Ids) -> Pairs:
        pivots = np.full(len(owners), node.pivot)
        return Pairs(owners, pivots, self.space.measure(self.queries, owners, pivots))
