"""The ring-cover tree (Indyk and Motwani, section 3): nearest neighbours by near-neighbour queries.

Any set of rows has a *ring*, a wide gap around a pivot with many rows on both sides, or else a
cluster that small groups *cover*. At a ring, the distance to the pivot picks a side. At a cover, a
binary search over a few instances of point location either finds a good enough row, or a row so
near that only its group matters. How many instances does not depend on the spread of the data.

Lengths are distances, or their square roots where only those obey the triangle inequality.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.backend import Request
from ..._engine.core.results import Neighbors, Pairs, nearest_of_batches
from ..._engine.core.space import Space
from ..._engine.papers.construction import (
    Candidates,
    Construction,
    Ids,
    Lengths,
    by_grid_step,
    every_pair,
    grouped,
    measured,
    renamed,
)
from ..._engine.storage.records import SavedAs
from ..._engine.storage.rows import Rows, take
from .equal_balls import Balls, Locator, read

LEAF, RING, COVER = range(3)
NO_NODE = -1


class Node(NamedTuple):
    kind: int
    pivot: int = 0
    start: int = 0  # of the members of a leaf or a cover
    stop: int = 0
    inner: int = NO_NODE  # a ring's rows within its outer radius
    outer: int = NO_NODE  # a ring's rows beyond its inner radius, or the rows outside a cover
    first_balls: int = 0  # a cover's instances, by ascending radius
    last_balls: int = 0


def length_eps(space: Space, eps: float) -> float:
    """What ``eps`` allows of lengths."""
    return math.expm1(math.log1p(eps) / space.metric.degree)


class RingCoverTree(Construction):
    """Nodes come after their children, so the last is the root."""

    locator: Locator
    nodes: NDArray[np.int64]  # a ``Node`` per row
    radii: Lengths  # a ring's inner length, or how far a cover's members lie from its pivot
    members: NDArray[np.int32]
    groups: NDArray[np.int32]  # for each member of a cover, the node of the rows around it
    balls: NDArray[np.int64]  # per instance, a ``Balls`` without its radius
    ball_radii: Lengths
    entries: NDArray[np.uint64]

    algorithm = "ring_cover"

    saved_as = SavedAs(
        "ring_cover",
        locator="locator",
        nodes="nodes",
        radii="radii",
        members="members",
        groups="groups",
        balls="balls",
        ball_radii="ball_radii",
        entries="entries",
    )

    def seek(
        self, space: Space, queries: Rows, k: int, request: Request
    ) -> tuple[Neighbors, Lengths]:
        n_queries, allowed = queries.shape[0], request.allowed(space)
        least = np.full(n_queries, np.inf)

        def batches() -> Iterator[Pairs]:
            for pairs in _Descent(self, space, queries).search(-1, np.arange(n_queries)):
                np.minimum.at(least, pairs.owners, pairs.distances)
                yield pairs if allowed is None else pairs.take(allowed[pairs.ids])

        found = nearest_of_batches(batches(), n_queries, k)
        return found, np.where(np.isfinite(least), least / (1 + self.eps), -np.inf)

    def near(self, space: Space, queries: Rows, radii: Lengths) -> Candidates:
        return _Descent(self, space, queries).gather(-1, np.arange(len(radii)), radii)

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.locator.functions.check_against(space.rows.shape[1])
        self.expect("nodes", np.int64, None, len(Node._fields))
        self.expect("radii", np.float64, len(self.nodes))
        nodes: Any = Node(*self.nodes.T)
        self.expect("members", np.int32, nodes.stop.max())
        self.expect("groups", np.int32, len(self.members))
        self.expect("balls", np.int64, nodes.last_balls.max(), len(Balls._fields) - 1)
        self.expect("ball_radii", np.float64, len(self.balls))
        self.expect("entries", np.uint64, self.balls[:, -1].max(initial=0))
        rows = np.r_[nodes.pivot, self.members]
        self.require(rows.min() >= 0 and rows.max() < len(space), "nodes name unknown rows")


class _Descent:
    """Some queries on their way down. ``some`` names those that are at a node."""

    def __init__(self, tree: RingCoverTree, space: Space, queries: Rows) -> None:
        self.tree, self.space, self.queries = tree, space, queries
        self.root, self.far = 1 / space.metric.degree, 1 + 1 / length_eps(space, tree.eps)

    def search(self, number: int, some: Ids) -> Iterator[Pairs]:
        """The pairs measured on the way. Each query's best is within ``1 + eps`` of its nearest."""
        node = Node(*self.tree.nodes[number].tolist())
        if node.kind == LEAF:
            yield from measured(self.space, self.queries, every_pair(some, self._members(node)))
            return
        to_pivot = self._to_pivot(node, some)
        yield to_pivot
        # Seen from further off, the pivot is as good as any row within the node's radius of it.
        is_close = to_pivot.distances**self.root <= self.far * self.tree.radii[number]
        children = np.where(is_close, node.inner, node.outer)
        if node.kind == COVER:
            children[is_close] = yield from self._bisect(node, to_pivot.take(is_close))
        for child, places in grouped(children):
            if child != NO_NODE:
                yield from self.search(child, some[places])

    def _bisect(self, node: Node, to_pivot: Pairs) -> Any:
        """Find the least radius at which a query has a member near, and so its next node."""
        some, best, distances = to_pivot.owners, to_pivot.ids.copy(), to_pivot.distances.copy()
        radii = self.tree.ball_radii[node.first_balls : node.last_balls]
        empty = np.full(len(some), -1)  # the highest instance that had no member near
        while np.any(is_open := (held := np.searchsorted(radii, distances)) - empty > 1):
            for rung, places in grouped(np.where(is_open, (empty + held) // 2, -1)):
                if rung >= 0:
                    for pairs in self._locate(node, rung, some[places]):
                        better = pairs.take(pairs.distances < distances[places[pairs.owners]])
                        best[places[better.owners]] = better.ids
                        distances[places[better.owners]] = better.distances
                    empty[places[distances[places] > radii[rung]]] = rung
        yield Pairs(some, best, distances)
        groups = self.tree.groups[node.start + np.searchsorted(self._members(node), best)]
        return np.where(distances <= radii[0], groups, node.outer)

    def _locate(self, node: Node, rung: int, some: Ids) -> Iterator[Pairs]:
        """Each query's best row so far, as buckets are read ever deeper until one is near."""
        balls, members = self._balls(node, rung), self._members(node)
        queries = take(self.queries, some)
        keys, pending = self.tree.locator.keys(self.space, balls, queries), np.arange(len(some))
        for depth in 2, 32, 512, None:
            found = read(balls, self.tree.entries, len(members), keys[pending], depth)
            batches = measured(self.space, queries, renamed(found, pending, members))
            best = nearest_of_batches(batches, len(some), 1)
            yield Pairs.of(best)
            pending = pending[best.distances[pending, 0] > balls.radius]
            if not len(pending) or (depth or 0) >= len(members):
                return

    def gather(self, number: int, some: Ids, radii: Lengths) -> Candidates:
        """Candidates for all rows within the radii, which belong to all queries."""
        if not len(some):
            return
        node = Node(*self.tree.nodes[number].tolist())
        if node.kind == LEAF:
            yield from every_pair(some, self._members(node))
            return
        lengths, own = self._to_pivot(node, some).distances ** self.root, radii[some] ** self.root
        radius = self.tree.radii[number]
        meets_core = lengths <= (own + radius) * (1 + 1e-6)
        if node.kind == RING:
            is_inside = (lengths + own) * (1 + 1e-6) < 2 * self.far * radius
            yield from self.gather(node.inner, some[meets_core | is_inside], radii)
            yield from self.gather(node.outer, some[~is_inside], radii)
            return
        members, close = self._members(node), some[meets_core]
        ladder = self.tree.ball_radii[node.first_balls : node.last_balls]
        for rung, places in by_grid_step(ladder, radii[close]):
            balls = self._balls(node, rung) if rung < len(ladder) else Balls(np.inf, 0, 0, 0)
            keys = self.tree.locator.keys(self.space, balls, take(self.queries, close[places]))
            found = read(balls, self.tree.entries, len(members), keys)
            yield from renamed(found, close[places], members)
        if node.outer != NO_NODE:
            yield from self.gather(node.outer, some, radii)

    def _members(self, node: Node) -> NDArray[np.int32]:
        return self.tree.members[node.start : node.stop]

    def _balls(self, node: Node, rung: int) -> Balls:
        at = node.first_balls + rung
        return Balls(float(self.tree.ball_radii[at]), *self.tree.balls[at].tolist())

    def _to_pivot(self, node: Node, some: Ids) -> Pairs:
        pivots = np.full(len(some), node.pivot)
        return Pairs(some, pivots, self.space.measure(self.queries, some, pivots))
