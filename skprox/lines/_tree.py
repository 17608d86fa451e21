"""Exact search among lines in few dimensions, by a k-d tree over their positions and directions.

Boxes around the lines themselves would serve short segments only. See ``_kernels.lines.Tree``.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Request
from .._engine.core.results import Neighbors, PairBudget, Pairs
from .._engine.metrics.distances import as_floats
from .._engine.metrics.metric import peak, squared_lengths
from .._engine.runtime.interrupts import Pace
from .._engine.runtime.memory import frozen
from .._engine.runtime.threads import Workers, chunks
from .._engine.storage.records import SavedAs
from .._engine.storage.rows import Rows
from ._brute import LineBrute
from ._kernels.lines import MAX_TREE_WIDTH, Tree, Walk, walk_tree
from ._sample_points import sample_points
from ._space import LineSpace, work_for

_LARGEST_LEAF = 24
_LEVELS_IN_CACHE = 10  # a subtree so deep is built on its own, from a copy of its lines
_LARGEST_K = 512  # beyond, sorted insertion loses to a scan
_FEWEST_ALLOWED = 0.002  # share of the lines; a tree wades through those that a mask hides
_N_TRIAL_QUERIES = 16  # that tell how many lines a walk meets
_FEWEST_FOR_SCAN = 32  # queries in one call; a scan first prepares every line
_WORTH_A_TRIAL = 512  # queries in one call; fewer go by the last trial
_SAMPLE_STEP = 16  # a tree over every so many lines foretells whether the whole one is hopeless
_SMALLEST_SAMPLE = 5000  # lines; a smaller tree has too few levels to foretell anything
_HOPELESS_SHARE = 0.85  # met in the sample, so that the whole tree meets a fifth or more

# Nanoseconds. A walk jumps about in memory, so a line costs it more in a larger tree.
_WALK_COST = 45  # a line met in a tree that fits in the cache
_LINES_IN_CACHE = 20_000
_WALK_COST_POWER = 0.25  # of the size of a larger tree, with which that cost grows
_SCAN_COSTS = {"line": 5.5, "ray": 8.0, "segment": 8.0}  # a line
_SCAN_OVERHEAD = 100_000  # a query


class LineTree(LineBrute):
    """Lines that come later get a chain of ever smaller trees, so adding costs a logarithm."""

    algorithm = "index"

    first: int  # the tree holds the lines from here to ``stop``
    stop: int
    nodes: NDArray[np.float64]
    members: NDArray[np.int32]
    origin: NDArray[np.float64]
    unit: float
    blur: float
    later: "LineTree | None" = None

    saved_as = SavedAs(
        "line_tree",
        first="first",
        stop="stop",
        nodes="nodes",
        members="members",
        origin="origin",
        unit="unit",
        blur="blur",
        later="later",
    )

    @classmethod
    def of(cls, space: LineSpace, first: int = 0) -> "LineTree":
        where, origin = slice(first, None), space.centre
        size = max(peak(space.rows[where]), peak(origin))
        if space.extent == "segment":
            size = max(size, peak(space.directions.rows[where]))
        unit = float(np.ldexp(1.0, -np.clip(np.frexp(size)[1], -1000, 1000)))
        points, steps, lows = _parametrised(space, where, origin, unit)
        # A tilt moves a line by as much times the distance at which it passes the queries.
        lever = 1.0 if space.extent == "segment" else np.sqrt(np.median(squared_lengths(points)))
        members = _leaves(np.hstack([points, steps * (lever or 1.0)]))
        nodes = _nodes(points, steps, lows, 1.0 if space.extent == "segment" else np.inf, members)
        ids = np.where(members < len(points), members + first, -1).astype(np.int32)
        return cls(first, len(space), nodes, ids, origin, unit, 1e-14 * size * unit)

    def nearest(self, space: Any, queries: Rows, k: int, request: Request) -> Neighbors:
        queries = as_floats(queries)
        if self._loses_to_scan(space, queries, k, request):
            return super().nearest(space, queries, k, request)
        result = Neighbors.unbeaten(len(queries), k)
        if len(queries) == 1:  # sharing out the work would take as long as the walk
            self._walk(space, queries, request, result)
            return result
        pace = Pace(_walk_cost(space, len(space)))

        def search(part: slice) -> None:
            for step in pace.steps(part):
                self._walk(space, queries[step], request, result.take(step))

        request.workers.map(search, request.workers.split(len(queries), 1024, 256), "search")
        return result

    def within(self, space: Any, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        queries, budget = as_floats(queries), PairBudget()
        if self._loses_to_scan(space, queries, 1, request):
            return super().within(space, queries, radii, request)
        pace = Pace(_walk_cost(space, len(space)))

        def batches(step: slice) -> Iterator[Pairs]:
            some = queries[step]
            limits = Neighbors(radii[step, None].copy(), np.empty((len(some), 1), np.int64))
            walk = _new_walk(space, request)
            for tree in self._chain(space):
                first, found = 0, np.empty((2, tree.members.size + 2**17), np.int32)
                while first < len(some):
                    first, count = walk_tree(tree, space.lines, some, first, walk, *limits, found)
                    owners, ids = found[:, :count].astype(np.int64)
                    yield Pairs(owners, ids, space.measure(some, owners, ids)).owned_by(step)

        def search(part: slice) -> Pairs:
            return budget.collect(pairs for step in pace.steps(part) for pairs in batches(step))

        parts = request.workers.split(len(queries), 1024, 256)
        return Pairs.join(request.workers.map(search, parts, "search"))

    def _walk(self, space: LineSpace, queries: Rows, request: Request, found: Neighbors) -> int:
        """Insert each query's nearest lines into ``found``, and return how many lines were met."""
        walk = _new_walk(space, request)
        no_pairs = np.empty((2, 0), np.int32)
        return sum(
            walk_tree(tree, space.lines, queries, 0, walk, *found, no_pairs)[1]
            for tree in self._chain(space)
        )

    def lines_met(self, space: LineSpace, queries: Rows, k: int, request: Request) -> float:
        """How many lines a walk meets on average, in a trial on a few of the queries."""
        few = frozen(queries[:: -(-len(queries) // _N_TRIAL_QUERIES)])
        return self._walk(space, few, request, Neighbors.unbeaten(len(few), k)) / len(few)

    def _loses_to_scan(self, space: LineSpace, queries: Rows, k: int, request: Request) -> bool:
        n_allowed = request.n_allowed(space)
        if k > _LARGEST_K or 0 < n_allowed < _FEWEST_ALLOWED * len(space):
            return True
        if not request.may_leave_index or len(queries) < _FEWEST_FOR_SCAN:
            return False
        if len(queries) >= _WORTH_A_TRIAL or "_n_met" not in vars(self):
            vars(self)["_n_met"] = self.lines_met(space, queries, k, request)
        scan_cost = _SCAN_OVERHEAD + _SCAN_COSTS[space.extent] * n_allowed
        return _walk_cost(space, vars(self)["_n_met"]) > scan_cost

    def _chain(self, space: LineSpace) -> Iterator[Tree]:
        frame = self.origin, float(self.unit), float(self.blur)
        yield Tree(self.nodes, self.members, *frame, space.extent != "segment")
        if self.later is not None:
            yield from self.later._chain(space)

    def extended(self, space: Any, first: int, workers: Workers) -> "LineTree":
        if 2 * (len(space) - self.stop) > self.stop - self.first:
            return self.of(space, self.first)
        if self.later is None:
            return self.replace(later=self.of(space, self.stop))
        return self.replace(later=self.later.extended(space, first, workers))

    def check_against(self, space: Any) -> None:
        super().check_against(space)
        self.expect("members", np.int32, None, None)
        self.expect("nodes", np.float64, 2 * len(self.members), 2 * space.row_size + 4)
        self.expect("origin", np.float64, space.row_size)
        self.require(space.compiled and space.row_size <= MAX_TREE_WIDTH, "the lines are too wide")
        n_held = np.count_nonzero(self.members >= 0)
        self.require(
            n_held == self.stop - self.first > 0
            and self.members.max() < self.stop <= len(space)
            and self.stop == (len(space) if self.later is None else self.later.first),
            "the leaves do not hold the fitted lines",
        )
        if self.later is not None:
            self.later.check_against(space)


def is_hopeless(space: LineSpace) -> bool:
    """Whether a tree would lose to a scan. Long lines in all directions defeat its bounds."""
    if len(space) < _SAMPLE_STEP * _SMALLEST_SAMPLE:
        return False
    queries = sample_points(space, np.linspace(0, len(space) - 1, _N_TRIAL_QUERIES, dtype=np.int64))
    sample = space.subset(np.arange(0, len(space), _SAMPLE_STEP))
    n_met = LineTree.of(sample).lines_met(sample, queries, 1, Request())
    return n_met > _HOPELESS_SHARE * len(sample)


def _walk_cost(space: LineSpace, n_met: float) -> float:
    return n_met * _WALK_COST * max(len(space) / _LINES_IN_CACHE, 1) ** _WALK_COST_POWER


def _new_walk(space: LineSpace, request: Request) -> Walk:
    allowed, width = request.allowed(space), space.row_size
    allowed = frozen(np.zeros(0, bool) if allowed is None else allowed)
    return Walk(work_for(width), np.empty(width), np.empty(64, np.int64), np.empty(64), allowed)


def _parametrised(
    space: LineSpace, where: slice, origin: NDArray[np.float64], unit: float
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """Each line's ``p``, ``v`` and least ``t``. A segment runs from -1 to 1 about its middle."""
    if space.extent == "segment":
        steps = space.directions.rows[where].astype(np.float64) * (unit / 2)
        points = space.rows[where].astype(np.float64) * unit - origin * unit + steps
        lows = np.full(len(points), -1.0)
    else:
        points, steps, lows, _ = space.anchored_near(where, origin)
        points, lows = points * unit - origin * unit, lows * unit
    if space.extent != "ray":
        steps *= np.where(steps[:, :1] < 0, -1, 1)
    return points, steps, lows


def _leaves(features: NDArray[np.float64]) -> NDArray[np.int64]:
    """Rows of equal length, by halving at the widest feature. Padding repeats ids, plus n."""
    n_rows, depth = len(features), ((len(features) - 1) // _LARGEST_LEAF).bit_length()
    n_below = min(depth, _LEVELS_IN_CACHE)
    leaves = []
    for ids in _halved(features, -(-n_rows >> depth) << depth, depth - n_below):
        leaves.append(ids[_halved(features.take(ids, axis=0, mode="wrap"), len(ids), n_below)])
    return np.vstack(leaves)


def _halved(features: NDArray[np.float64], n_places: int, n_levels: int) -> NDArray[np.int64]:
    members: Any = np.arange(n_places)
    for level in range(n_levels):
        members = members.reshape(2**level, -1)
        sample = members[:, :: members.shape[1] // 24 + 1].T
        widest = np.ptp(features.take(sample, axis=0, mode="wrap"), axis=0).argmax(axis=1)
        values = features.take(members * features.shape[1] + widest[:, None], mode="wrap")
        order = np.argpartition(values, members.shape[1] // 2, axis=1)
        members = np.take_along_axis(members, order, axis=1)
    return members.reshape(2**n_levels, -1)


def _nodes(
    points: NDArray[np.float64], steps: Any, lows: Any, high: float, members: NDArray[np.int64]
) -> NDArray[np.float64]:
    """From the boxes around ``p``, ``v`` and the least ``t``, merged from the leaves up."""
    table, width = np.column_stack([points, steps, lows]), points.shape[1]
    least, most = ([bound] for bound in np.empty((2, len(members), table.shape[1])))
    for part in chunks(len(members), 2**_LEVELS_IN_CACHE):
        in_leaves = table.take(members[part].T, axis=0, mode="wrap")
        least[0][part], most[0][part] = in_leaves.min(axis=0), in_leaves.max(axis=0)
    while len(least[0]) > 1:
        least.insert(0, np.minimum(least[0][::2], least[0][1::2]))
        most.insert(0, np.maximum(most[0][::2], most[0][1::2]))
    lower, upper = (np.vstack([corners[0], *corners]) for corners in (least, most))
    halves = (upper[:, :-1] - lower[:, :-1]) / 2
    radii = [np.sqrt(squared_lengths(part)) for part in (halves[:, :width], halves[:, width:])]
    return np.column_stack(
        [lower[:, :-1] + halves, *radii, lower[:, -1], np.full(len(lower), high)]
    )
