"""Building the ring-cover tree (Indyk and Motwani, Theorems 1 and 2, and section 3.1).

A pivot has a ring if, for some r, a share ``alpha`` of the rows lies within r of it and as large a
share beyond ``beta * r``. Rows in between go to both children. If no pivot has one, the rows
around some pivot form a cluster, which is covered by disjoint *groups*. The *surroundings* of a
group are the rows within a short *reach* of it, and become a child.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.space import Space
from ..._engine.exact.bounds import true_distances
from ..._engine.exact.choice import exhaustive_backend
from ..._engine.papers.candidates import PAIRS_AT_ONCE, Ids, Lengths
from ..._engine.papers.radius_grid import choose_radius_grid
from ..._engine.papers.size_limit import SizeLimit
from ..._engine.runtime.threads import Workers, chunks
from ..._engine.subsets.exact import Subset
from .equal_balls import Instance, InstancePlan, PointLocator
from .ring_cover import (
    COVER,
    INSTANCE_COLUMNS,
    LEAF,
    NO_NODE,
    RING,
    Node,
    RingCoverTree,
    as_lengths,
    length_eps,
)

Mask = NDArray[np.bool_]

_N_PIVOTS = 16  # tried per node, where the paper tries all rows
_N_SAMPLED_MEMBERS = 16  # of a cover, whose distances to all others size its tables
_MAX_DEPTH = 200  # deeper nodes become leaves, which bounds the recursion
_MIN_EPS = 1e-12  # so that ``1 + eps`` differs from 1
_MIN_ROWS_IN_FORMULAS = 4  # keeps ``alpha`` positive
_ROOT_OF_MIN_DISTANCE = 1e-150  # a cover whose reach is a smaller distance could underflow
_NO_GROUP = -1
# For the estimate of the tree's size.
_BYTES_PER_ENTRY = 8
_ENTRIES_PER_INSTANCE = 10_000  # charged on top, as even a tiny instance takes time


class _Split(NamedTuple):
    """The best way to split some rows around one pivot."""

    radius: float  # the r of a ring
    smaller_side: int  # the rows within r or the rows beyond ``beta * r``, whichever are fewer


class RingCoverBuilder:
    """Collects the nodes of a tree, children first. Call ``tree`` once."""

    def __init__(
        self, space: Space, eps: float, leaf_size: int, rng: np.random.Generator, workers: Workers
    ) -> None:
        self.space = space
        self.eps = eps
        self.leaf_size = leaf_size
        self.rng = rng
        self.workers = Workers(workers.n_jobs)  # without a progress bar for each node

        n_rows = max(len(space), _MIN_ROWS_IN_FORMULAS)
        log_n = math.log2(n_rows)
        self.radius_ratio = 1 + max(length_eps(space, eps), _MIN_EPS)  # of a cover's instances
        self.far_factor = self.radius_ratio / (self.radius_ratio - 1)  # 1 + 1 / eps
        self.alpha = (1 - 1 / log_n) / 2
        self.beta = 2 * self.far_factor
        self.min_growth = 1 + 1 / log_n  # b: a group grows while each round gains this factor
        # The reach, as a share of the cluster's radius. A group grows for log_b n rounds at most,
        # so it stays within the cluster's inner radius.
        self.reach_share = 1 / (self.beta * math.log(n_rows, self.min_growth))

        what = f"algorithm='ring_cover' on {len(space):,} rows at eps={eps}"
        self.size_limit = SizeLimit.of_memory(what, "Raise eps")
        self.locator = PointLocator.draw(space, length_eps(space, eps), rng)

        # The parts of the fields of the same names in ``RingCoverTree``.
        self.nodes: list[Node] = []
        self.node_radii: list[float] = []
        self.members: list[Ids] = []
        self.group_nodes: list[Ids] = []
        self.instances: list[Instance] = []
        self.entries: list[NDArray[np.uint64]] = [np.empty(0, np.uint64)]
        self.n_members = 0
        self.n_entries = 0

    def tree(self) -> RingCoverTree:
        """Build the tree of all rows, or raise if it would be too large."""
        ids = np.arange(len(self.space))
        self._require_room_for_cover(ids)
        self._add_subtree(ids, depth=0)
        exact = exhaustive_backend(self.space)
        instances = [[getattr(one, name) for name in INSTANCE_COLUMNS] for one in self.instances]
        return RingCoverTree(
            exact=exact,
            eps=self.eps,
            radius_grid=choose_radius_grid(self.space, exact, 1 + self.eps, self.rng),
            locator=self.locator,
            nodes=np.array(self.nodes, np.int64),
            node_radii=np.array(self.node_radii),
            members=np.concatenate(self.members).astype(np.int32),
            group_nodes=np.concatenate(self.group_nodes).astype(np.int32),
            instances=np.array(instances, np.int64).reshape(-1, len(INSTANCE_COLUMNS)),
            instance_radii=np.array([one.radius for one in self.instances], np.float64),
            entries=np.concatenate(self.entries),
        )

    def _require_room_for_cover(self, ids: Ids) -> None:
        """Raise if a single cover of these rows would exceed the size limit."""
        n_instances = math.ceil(math.log(2 * self.far_factor / self.reach_share, self.radius_ratio))
        charged_entries = self.locator.most_entries(self.space, len(ids)) + _ENTRIES_PER_INSTANCE
        self.size_limit.require(_BYTES_PER_ENTRY * n_instances * charged_entries)

    def _add_subtree(self, ids: Ids, depth: int) -> int:
        """Add the nodes for these ascending rows, and return the number of the top one."""
        if not len(ids):
            return NO_NODE
        if len(ids) <= self.leaf_size or depth > _MAX_DEPTH:
            return self._add_leaf(ids)
        pivot, lengths, split = self._choose_pivot(ids)
        radius = float(split.radius)
        is_inside = (lengths <= self.beta * radius) | (ids == pivot)
        overflows = not np.isfinite(self.beta * self.far_factor * radius)
        are_all_duplicates = radius == 0 and is_inside.all()
        if overflows or are_all_duplicates:
            return self._add_leaf(ids)
        # At a radius of zero, a ring splits off the pivot's duplicates, however few.
        if self._is_ring(split.smaller_side, len(ids)) or radius == 0:
            is_outside = (lengths > radius) & (ids != pivot)
            inner = self._add_subtree(ids[is_inside], depth + 1)
            outer = self._add_subtree(ids[is_outside], depth + 1)
            return self._add_node(Node(kind=RING, pivot=pivot, inner=inner, outer=outer), radius)
        return self._add_cover(ids, pivot, lengths, is_inside, depth)

    def _is_ring(self, smaller_side: int, n_rows: int) -> bool:
        return smaller_side >= self.alpha * n_rows

    def _choose_pivot(self, ids: Ids) -> tuple[int, Lengths, _Split]:
        """Of some random pivots, the one with the best ring, or else with the tightest cluster.

        Returns the pivot, its lengths to all these rows, and its split.
        """
        pivots = self.rng.permutation(ids)[:_N_PIVOTS]
        lengths = self._lengths_between(pivots, ids)
        splits = [self._best_split(from_pivot) for from_pivot in lengths]
        best = np.argmax([split.smaller_side for split in splits])
        if not self._is_ring(splits[best].smaller_side, len(ids)):
            best = np.argmin([split.radius for split in splits])
        return int(pivots[best]), lengths[best], splits[best]

    def _best_split(self, lengths: Lengths) -> _Split:
        """The ring with the fullest sides around a pivot, given its lengths to the rows.

        Without a ring, it is the least r with as many rows within r as beyond ``beta * r``.
        """
        lengths = np.sort(lengths)
        # The counts change only where r, or ``beta * r``, passes a row.
        outer_edge_radii = np.nextafter(lengths[lengths > 0] / self.beta, np.inf)
        radii = np.unique(np.r_[lengths, outer_edge_radii])
        n_within = np.searchsorted(lengths, radii, side="right")
        with np.errstate(over="ignore"):
            n_beyond = len(lengths) - np.searchsorted(lengths, self.beta * radii, side="right")
        smaller_sides = np.minimum(n_within, n_beyond)
        best = smaller_sides.argmax()
        if not self._is_ring(smaller_sides[best], len(lengths)):
            best = np.argmax(n_within >= n_beyond)
        return _Split(radii[best], smaller_sides[best])

    def _add_cover(
        self, ids: Ids, pivot: int, lengths: Lengths, in_cluster: Mask, depth: int
    ) -> int:
        """Add a cover of the cluster with its children, or a leaf if the rows cannot be split."""
        degree = self.space.metric.degree
        reach = self.reach_share * lengths[in_cluster].max()
        group_of, surroundings = self._find_groups(ids, in_cluster, reach)
        is_reach_usable = reach > _ROOT_OF_MIN_DISTANCE ** (2 / degree)
        are_children_smaller = all(len(around) < len(ids) for around in surroundings)
        if not (is_reach_usable and are_children_smaller):
            return self._add_leaf(ids)

        is_member = in_cluster | (group_of != _NO_GROUP)
        members = ids[is_member]
        radius = float(lengths[is_member].max())
        children = [self._add_subtree(around, depth + 1) for around in surroundings]
        node_of_group = np.array([*children, NO_NODE])  # ``_NO_GROUP`` indexes the last
        outer = self._add_subtree(ids[~is_member], depth + 1)

        # The radii start at half the reach: a query that near to a member has its nearest row
        # within the reach of it. They end where the pivot alone is good enough.
        n_instances = math.ceil(math.log(2 * self.far_factor * radius / reach, self.radius_ratio))
        instance_lengths = reach / 2 * self.radius_ratio ** np.arange(n_instances)
        instances = self._add_instances(members, instance_lengths**degree)
        stored = self._add_members(members, node_of_group[group_of[is_member]])
        cover = Node(
            kind=COVER,
            pivot=pivot,
            members_start=stored.start,
            members_stop=stored.stop,
            outer=outer,
            instances_start=instances.start,
            instances_stop=instances.stop,
        )
        return self._add_node(cover, radius)

    def _find_groups(self, ids: Ids, in_cluster: Mask, reach: float) -> tuple[Ids, list[Ids]]:
        """Cover the cluster: return the group of each row, and the surroundings of each group.

        A row with no other within the reach needs no group, as a query near it is settled.
        """
        group_of = np.full(len(ids), _NO_GROUP)
        surroundings: list[Ids] = []
        seeds = np.flatnonzero(in_cluster)
        itself_and_nearest = Subset(self.space, ids, self.workers).nearest_few(ids[seeds], 2)
        has_neighbour = as_lengths(self.space, itself_and_nearest.distances[:, 1]) <= reach
        for seed in seeds[has_neighbour]:
            if group_of[seed] == _NO_GROUP:
                group, is_around = self._grow_group(ids, seed, group_of == _NO_GROUP, reach)
                group_of[group] = len(surroundings)
                surroundings.append(ids[is_around])
        return group_of, surroundings

    def _grow_group(self, ids: Ids, seed: int, is_free: Mask, reach: float) -> tuple[Ids, Mask]:
        """From one row, take in the free rows within the reach, until that would add few.

        Returns the group, as positions in ``ids``, and which rows are within the reach of it.
        """
        group = np.array([seed])
        newest = group
        is_around = np.arange(len(ids)) == seed
        while True:
            for part in chunks(len(newest), PAIRS_AT_ONCE // len(ids)):
                is_around |= (self._lengths_between(ids[newest[part]], ids) <= reach).any(axis=0)
            grown = np.flatnonzero(is_around & is_free)
            if len(grown) <= self.min_growth * len(group):
                return group, is_around
            newest = np.setdiff1d(grown, group)
            group = grown

    def _lengths_between(self, from_ids: Ids, to_ids: Ids) -> Lengths:
        distances = true_distances(self.space, self.space.rows[from_ids], to_ids)
        return as_lengths(self.space, distances)

    def _add_instances(self, members: Ids, radii: NDArray[np.float64]) -> range:
        """Build an instance of point location for each radius, and return their numbers."""
        sample = self.rng.permutation(members)[:_N_SAMPLED_MEMBERS]
        distances = true_distances(self.space, self.space.rows[sample], members)
        plans = self.locator.plans(self.space, members, radii, distances)
        self.size_limit.spend(_BYTES_PER_ENTRY * sum(plan.n_entries for plan in plans))

        def entries_of(plan: InstancePlan) -> NDArray[np.uint64]:
            return self.locator.entries(self.space, members, plan.instance)

        first = len(self.instances)
        for plan, entries in zip(plans, self.workers.map(entries_of, plans), strict=True):
            start = self.n_entries
            self.n_entries += len(entries)
            self.instances.append(plan.instance._replace(start=start, stop=self.n_entries))
            self.entries.append(entries)
        return range(first, len(self.instances))

    def _add_members(self, members: Ids, group_nodes: Ids) -> range:
        """Store the rows of a node, and return their positions among those of all nodes."""
        start = self.n_members
        self.n_members += len(members)
        self.members.append(members)
        self.group_nodes.append(group_nodes)
        return range(start, self.n_members)

    def _add_leaf(self, ids: Ids) -> int:
        stored = self._add_members(ids, np.full(len(ids), NO_NODE))
        leaf = Node(kind=LEAF, members_start=stored.start, members_stop=stored.stop)
        return self._add_node(leaf, radius=0.0)

    def _add_node(self, node: Node, radius: float) -> int:
        self.nodes.append(node)
        self.node_radii.append(radius)
        return len(self.nodes) - 1
