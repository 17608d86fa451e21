"""Exact search among curves, with or without lower bounds."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Backend, Request
from .._engine.core.results import Neighbors, PairBudget, Pairs
from .._engine.runtime.memory import round_up
from .._engine.runtime.threads import Workers, chunks
from .._engine.storage.records import Record, SavedAs
from .._kernels.simd.isa import LANES
from ._candidates import Visits, among_all
from ._curves import Curves
from ._kernels.envelopes import Summaries
from ._small import small_distances
from ._space import CurveSpace

_VERTICES_PER_STRETCH, _MAX_STRETCHES = 8, 16
_SURVIVING_SHARE = 0.1  # of the curves, past the coarse bounds; a guess for costs


class CurveSummaries(Record):
    """See ``_kernels.envelopes.Summaries``."""

    points: NDArray[np.float64]
    lengths: NDArray[np.int64]
    ids: NDArray[np.int32]

    saved_as = SavedAs("curve_summaries", points="points", lengths="lengths", ids="ids")

    @classmethod
    def of(cls, curves: Curves, n_stretches: int, first_id: int = 0) -> "CurveSummaries":
        count, dim = curves.shape
        order = np.argsort(curves.lengths, kind="stable")
        order = np.pad(order, (0, round_up(count, LANES) - count), mode="edge").reshape(-1, LANES)
        points = np.empty((len(order), n_stretches + 4, dim, LANES))
        for part in chunks(len(order), len(order) * 2**20 // curves.vertices.size):
            some = _summarised(curves[order[part].ravel()], n_stretches)
            points[part] = np.moveaxis(some.reshape(-1, LANES, n_stretches + 4, dim), 1, 3)
        ids = np.where(np.arange(order.size) < count, order.ravel() + first_id, -1)
        return cls(points, curves.lengths[order[:, [0, -1]]], ids.astype(np.int32))

    @property
    def arrays(self) -> Summaries:
        return Summaries(self.points, self.lengths, self.ids)

    def extended(self, curves: Curves, first: int) -> "CurveSummaries":
        """A last tile that is not full is made anew, if it holds the latest curves."""
        latest = np.sort(self.ids[-LANES:][self.ids[-LANES:] >= 0])
        is_redone = len(latest) < LANES and latest[0] == first - len(latest)
        first, n_kept = first - is_redone * len(latest), len(self.points) - is_redone
        new: Any = self.of(curves[first:], self.points.shape[1] - 4, first).arrays
        kept: Any = self.points[:n_kept], self.lengths[:n_kept], self.ids[: n_kept * LANES]
        return CurveSummaries(*map(np.concatenate, zip(kept, new, strict=True)))

    def check_against(self, curves: Curves) -> None:
        self.expect("points", np.float64, None, None, curves.shape[1], LANES)
        self.expect("lengths", np.int64, len(self.points), 2)
        self.expect("ids", np.int32, LANES * len(self.points))
        shortest, longest = self.lengths.T
        self.require(
            self.points.shape[1] >= 4
            and np.all((shortest >= 1) & (shortest <= longest) & (longest <= curves.longest))
            and np.count_nonzero(self.ids >= 0) == len(curves) > self.ids.max(initial=0),
            "they are not those of the fitted curves",
        )


def _summarised(curves: Curves, n_stretches: int) -> NDArray[np.float64]:
    lengths, vertices, starts = curves.lengths[:, None], curves.vertices, curves.starts
    edges = 1 + np.maximum(lengths - 2, 0) * np.arange(n_stretches + 1) // n_stretches
    corners = [extreme.reduceat(vertices, starts[:-1]) for extreme in (np.minimum, np.maximum)]
    rest = np.stack([vertices[starts[1:] - 1], *corners], axis=1)
    means = curves.means(np.minimum(edges, lengths - 1))
    return np.hstack([vertices[starts[:-1], None], means, rest])


class CurveScan(Backend):
    summaries: CurveSummaries | None = None  # None computes every distance in full

    saved_as = SavedAs("curve_scan", summaries="summaries")

    @classmethod
    def pruning(cls, space: CurveSpace) -> "CurveScan":
        length = len(space.curves.vertices) // len(space)
        n_stretches = min(length // _VERTICES_PER_STRETCH, _MAX_STRETCHES)
        return cls(CurveSummaries.of(space.curves, max(n_stretches, 1)))

    @property
    def algorithm(self) -> str:  # type: ignore[override]
        return "brute" if self.summaries is None else "index"

    def nearest(self, space: Any, queries: Curves, k: int, request: Request) -> Neighbors:
        if (pairs := self._small(space, queries, request)) is not None:
            return pairs.nearest(len(queries), k)
        result = Neighbors.empty(len(queries), k)

        def search(part: slice) -> None:
            result.put(part, self._visits(space, queries[part], request).nearest(k))

        request.workers.map(search, self._parts(space, queries, request.workers), "exact search")
        return result

    def within(self, space: Any, queries: Curves, radii: NDArray[Any], request: Request) -> Pairs:
        if (pairs := self._small(space, queries, request)) is not None:
            return pairs.within(radii)
        budget, parts = PairBudget(), self._parts(space, queries, request.workers)

        def search(part: slice) -> Pairs:
            found = self._visits(space, queries[part], request).within(radii[part])
            return budget.collect([found]).owned_by(part)

        return Pairs.join(request.workers.map(search, parts, "exact search"))

    def _small(self, space: CurveSpace, queries: Curves, request: Request) -> Pairs | None:
        """All allowed pairs, if they are few and the index is not asked for."""
        if not len(queries) or (self.summaries is not None and not request.may_leave_index):
            return None
        if (table := small_distances(space.curves, queries, space.warping)) is None:
            return None
        (owners, ids), allowed = np.indices(table.shape).reshape(2, -1), request.allowed(space)
        pairs = Pairs(owners, ids, table.ravel())
        return pairs if allowed is None else pairs.take(allowed[ids])

    def _visits(self, space: CurveSpace, queries: Curves, request: Request) -> Visits:
        summaries = None if self.summaries is None else self.summaries.arrays
        return among_all(space.curves, space.warping, queries, summaries, request.allowed(space))

    def _parts(self, space: CurveSpace, queries: Curves, workers: Workers) -> list[slice]:
        """Short enough to share among threads, and for a radius query's pairs to fit."""
        largest = min(int(1e8 / self.cost(space, len(space))), 2**21 // len(space), 256)
        return workers.split(len(queries), max(largest, 1), smallest=1)

    def cost(self, space: Any, n_allowed: int) -> float:
        if self.summaries is None:
            return 2 * n_allowed * space.rerank_cost
        return 5 * len(space) + _SURVIVING_SHARE * n_allowed * space.rerank_cost

    def extended(self, space: Any, first: int, workers: Workers) -> "CurveScan":
        return CurveScan(self.summaries and self.summaries.extended(space.curves, first))

    def check_against(self, space: Any) -> None:
        self.require(isinstance(space, CurveSpace), "the rows are no curves")
        if self.summaries is not None:
            self.summaries.check_against(space.curves)
