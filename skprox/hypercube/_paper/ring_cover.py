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
from ..._engine.core.results import Neighbors, Pairs, nearest_of_batches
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
from ..._engine.papers.work import count_work
from ..._engine.storage.records import SavedAs
from ..._engine.storage.rows import Rows, take
from .equal_balls import UNBOUNDED, Instance, PointLocator

# The kinds of nodes, as they are saved.
LEAF = 0
RING = 1
COVER = 2

NO_NODE = -1
INSTANCE_COLUMNS = tuple(name for name in Instance._fields if name != "radius")

# One near row settles a query, which then need not read the other tables, nor a large bucket to its
# end. So tables are read in rounds, each as large as all before, and buckets in these pieces.
_FIRST_TABLES = 8
_BUCKET_PIECES = (0, 16), (16, 512), (512, None)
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
    # A descent takes hundreds of small NumPy steps, whatever its queries, and those hold the GIL.
    queries_per_task = 1024, 4096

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
        follows the last one found empty. All queries halve the same ranges of steps, so that a
        batch opens each instance once.
        """
        owners = to_pivot.owners
        best = Neighbors(to_pivot.distances[:, None].copy(), to_pivot.ids[:, None].copy())
        radius_grid = self.tree.radius_grid_of(cover)

        def bisect(positions: Ids, steps: range) -> None:
            if not (len(positions) and steps):
                return
            half = len(steps) // 2
            located = self._locate(cover, steps[half], owners[positions], best.take(positions))
            best.put(positions, located)
            is_empty = located.distances[:, 0] > radius_grid[steps[half]]
            bisect(positions[~is_empty], steps[:half])
            bisect(positions[is_empty], steps[half + 1 :])

        bisect(np.arange(len(owners)), range(len(radius_grid)))
        return Pairs(owners, best.ids[:, 0], best.distances[:, 0])

    def _children_of_cover(self, cover: Node, best_members: Pairs) -> NDArray[np.int32]:
        """The next node for each query, given its best member of the cover.

        Within the smallest radius of a member, the nearest row is in the surroundings of that
        member's group. Otherwise the cover is settled, and the rows outside it remain.
        """
        positions = np.searchsorted(self.tree.members_of(cover), best_members.ids)
        group_nodes = self.tree.group_nodes[cover.members_start + positions]
        smallest_radius = self.tree.radius_grid_of(cover)[0]
        return np.where(best_members.distances <= smallest_radius, group_nodes, cover.outer)

    def _locate(self, cover: Node, step: int, owners: Ids, best: Neighbors) -> Neighbors:
        """Improve each query's ``best`` member in an instance, until it is within the radius.

        A member that is not ``1 + eps`` times as near as the best would not matter. So as the best
        improves, fewer tables suffice to show that there is none.
        """
        tree = self.tree
        instance = tree.instance_of(cover, step)
        members = tree.members_of(cover)
        tables = range(_FIRST_TABLES)
        while True:
            pending = np.flatnonzero(best.distances[:, 0] > instance.radius)
            if tables.start:
                radii = np.minimum(best.distances[pending, 0] / (1 + tree.eps), instance.radius)
                n_needed = tree.locator.tables_needed(self.space, instance, radii)
                pending = pending[n_needed > tables.start]
            if not len(pending):
                return best
            queries = take(self.queries, owners[pending])
            existing = tables[: instance.n_tables - tables.start]
            buckets = tree.locator.look_up(
                self.space, instance, tree.entries, members, queries, existing
            )
            found = best.take(pending)
            for first, stop in _BUCKET_PIECES:
                has_more = (buckets.sizes > first).any(axis=1)
                reads_on = has_more & (found.distances[:, 0] > instance.radius)
                if not reads_on.any():
                    break
                listed = buckets.read(np.flatnonzero(reads_on), first, stop)
                batches = measured(self.space, queries, listed)
                found = nearest_of_batches(batches, len(pending), 1, found)
            best.put(pending, found)
            tables = range(tables.stop, 2 * tables.stop)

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
            buckets = self.tree.locator.look_up(
                self.space, instance, self.tree.entries, members, take(self.queries, of_step)
            )
            yield from renumbered(buckets.read(np.arange(len(of_step))), of_step)

    def _to_pivot(self, node: Node, owners: Ids) -> Pairs:
        count_work(rows=len(owners))
        pivots = np.full(len(owners), node.pivot)
        return Pairs(owners, pivots, self.space.measure(self.queries, owners, pivots))
