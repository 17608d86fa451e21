"""Splitting rows by rings and covers (Indyk and Motwani, Theorems 1 and 2)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.space import Space
from ..._engine.exact.bounds import true_distances
from ..._engine.exact.sparse import exhaustive_backend
from ..._engine.papers.construction import PAIRS_AT_ONCE, Ids, Lengths, radius_grid
from ..._engine.papers.size_limit import SizeLimit
from ..._engine.runtime.threads import Workers, chunks
from ..._engine.subsets.exact import Subset
from .equal_balls import Balls, Locator
from .ring_cover import COVER, LEAF, NO_NODE, RING, Node, RingCoverTree, length_eps

_N_PIVOTS = 16  # tried per node, where the paper tries all rows
_MAX_DEPTH = 200


class RingCoverBuilder:
    def __init__(
        self, space: Space, eps: float, leaf_size: int, rng: np.random.Generator, workers: Workers
    ) -> None:
        self.space, self.eps, self.leaf_size, self.rng = space, eps, leaf_size, rng
        self.workers, self.step = Workers(workers.n_jobs), 1 + max(length_eps(space, eps), 1e-12)
        log_n = math.log2(max(len(space), 4))
        self.far = self.step / (self.step - 1)
        self.beta, self.alpha, self.growth = 2 * self.far, (1 - 1 / log_n) / 2, 1 + 1 / log_n
        # A group grows for log_b n rounds at most, so it stays within the cluster's inner radius.
        self.neighbourhood = 1 / (self.beta * math.log(max(len(space), 4), self.growth))
        self.n_rungs = math.ceil(math.log(2 * self.far / self.neighbourhood, self.step))
        what = f"algorithm='ring_cover' on {len(space):,} rows at eps={eps}"
        self.size_limit = SizeLimit.of_memory(what, "Raise eps")
        self.locator = Locator.draw(space, length_eps(space, eps), rng)
        self.nodes: list[tuple[Node, float]] = []
        self.members: list[tuple[Ids, Ids]] = []  # with the nodes of their groups
        self.balls: list[Balls] = []
        self.entries: list[NDArray[np.uint64]] = [np.empty(0, np.uint64)]
        self.n_members = 0

    def tree(self) -> RingCoverTree:
        space, ids = self.space, np.arange(len(self.space))
        per_rung = self.locator.plan(space, ids, 1e-3)[1]
        self.size_limit.require(8 * self.n_rungs * (per_rung + 10_000))  # each also takes time
        self._grow(ids, 0)
        exact, (nodes, radii) = exhaustive_backend(space), zip(*self.nodes, strict=True)
        members, groups = map(np.concatenate, zip(*self.members, strict=True))
        return RingCoverTree(
            exact,
            self.eps,
            radius_grid(space, exact, 1 + self.eps, self.rng),
            self.locator,
            np.array(nodes, np.int64),
            np.array(radii),
            members.astype(np.int32),
            groups.astype(np.int32),
            np.array([one[1:] for one in self.balls], np.int64).reshape(-1, len(Balls._fields) - 1),
            np.array([one.radius for one in self.balls], np.float64),
            np.concatenate(self.entries),
        )

    def _grow(self, ids: Ids, depth: int) -> int:
        """The number of a new node for these ascending rows."""
        if not len(ids):
            return NO_NODE
        if len(ids) <= self.leaf_size or depth > _MAX_DEPTH:
            return self._leaf(ids)
        pivots = self.rng.permutation(ids)[:_N_PIVOTS]
        table = self._lengths(pivots, ids)
        radii, sides = np.transpose([self._balance(lengths) for lengths in table])
        is_ring = sides.max() >= self.alpha * len(ids)
        best = sides.argmax() if is_ring else radii.argmin()
        pivot, radius, lengths = int(pivots[best]), float(radii[best]), table[best]
        is_inside = (lengths <= self.beta * radius) | (ids == pivot)
        if not np.isfinite(self.beta * self.far * radius) or (is_inside.all() and not radius):
            return self._leaf(ids)
        if is_ring or not radius:
            inner, outer = ids[is_inside], ids[(lengths > radius) & (ids != pivot)]
            children = self._grow(inner, depth + 1), self._grow(outer, depth + 1)
            return self._add(Node(RING, pivot, 0, 0, *children), radius)
        return self._cover(ids, pivot, lengths, is_inside, depth)

    def _balance(self, lengths: Lengths) -> tuple[float, int]:
        """The least r with as many rows within r as beyond beta r, and how many lie beyond.

        Where the two counts cross at a ring, it is the r of the ring with the fullest sides.
        """
        lengths = np.sort(lengths)
        radii = np.unique(np.r_[lengths, np.nextafter(lengths[lengths > 0] / self.beta, np.inf)])
        within = np.searchsorted(lengths, radii, side="right")
        with np.errstate(over="ignore"):
            beyond = len(lengths) - np.searchsorted(lengths, self.beta * radii, side="right")
        sides = np.minimum(within, beyond)
        is_ring = sides.max() >= self.alpha * len(lengths)
        best = sides.argmax() if is_ring else np.argmax(within >= beyond)
        return radii[best], sides[best]

    def _cover(self, ids: Ids, pivot: int, lengths: Lengths, in_cluster: Any, depth: int) -> int:
        reach = self.neighbourhood * lengths[in_cluster].max()
        group_of, surroundings = self._groups(ids, in_cluster, reach)
        if not reach > 1e-150 ** (2 / self.space.metric.degree) or any(
            len(around) == len(ids) for around in surroundings
        ):
            return self._leaf(ids)
        is_member = in_cluster | (group_of >= 0)
        members, radius = ids[is_member], float(lengths[is_member].max())
        children = np.array([*(self._grow(around, depth + 1) for around in surroundings), NO_NODE])
        outer = self._grow(ids[~is_member], depth + 1)
        # A query within half the reach of a member has its nearest row within the reach of it.
        n_rungs = math.ceil(math.log(2 * self.far * radius / reach, self.step))
        radii = (reach / 2 * self.step ** np.arange(n_rungs)) ** self.space.metric.degree
        first = len(self.balls)
        self._locate_in(members, radii)
        span = self._keep(members, children[group_of[is_member]])
        return self._add(Node(COVER, pivot, *span, NO_NODE, outer, first, len(self.balls)), radius)

    def _groups(self, ids: Ids, in_cluster: Any, reach: float) -> tuple[Ids, list[Ids]]:
        """Grow groups until their surroundings add little. Rows with none near get no group."""
        group_of = np.full(len(ids), -1)
        surroundings: list[Ids] = []
        subset, seeds = Subset(self.space, ids, self.workers), np.flatnonzero(in_cluster)
        second = subset.nearest_few(ids[seeds], 2).distances[:, 1]
        for seed in seeds[second ** (1 / self.space.metric.degree) <= reach]:
            if group_of[seed] >= 0:
                continue
            group, is_around = np.array([seed]), np.arange(len(ids)) == seed
            newest = group
            while True:
                for part in chunks(len(newest), PAIRS_AT_ONCE // len(ids)):
                    is_around |= (self._lengths(ids[newest[part]], ids) <= reach).any(axis=0)
                grown = np.flatnonzero(is_around & (group_of < 0))
                if len(grown) <= self.growth * len(group):
                    break
                group, newest = grown, np.setdiff1d(grown, group)
            group_of[group] = len(surroundings)
            surroundings.append(ids[is_around])
        return group_of, surroundings

    def _locate_in(self, members: Ids, radii: Lengths) -> None:
        plans = [self.locator.plan(self.space, members, float(radius)) for radius in radii]
        self.size_limit.spend(8 * sum(size for _, size in plans))
        built = self.workers.map(
            lambda one: self.locator.entries(self.space, members, one[0]), plans
        )
        for (balls, _), entries in zip(plans, built, strict=True):
            start = self.balls[-1].stop if self.balls else 0
            self.balls.append(balls._replace(start=start, stop=start + len(entries)))
            self.entries.append(entries)

    def _lengths(self, some: Ids, ids: Ids) -> Lengths:
        distances = true_distances(self.space, self.space.rows[some], ids)
        return distances ** (1 / self.space.metric.degree)

    def _keep(self, members: Ids, groups: Ids) -> tuple[int, int]:
        self.members.append((members, groups))
        self.n_members += len(members)
        return self.n_members - len(members), self.n_members

    def _leaf(self, ids: Ids) -> int:
        return self._add(Node(LEAF, 0, *self._keep(ids, np.full(len(ids), NO_NODE))), 0.0)

    def _add(self, node: Node, radius: float) -> int:
        self.nodes.append((node, radius))
        return len(self.nodes) - 1
