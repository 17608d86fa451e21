"""Preparing calls of the search kernel."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.core.results import Neighbors, Pairs
from .._engine.runtime.interrupts import StopFlag, run_stoppable
from .._engine.runtime.memory import aligned_zeros, frozen, require_memory
from .._kernels.simd.isa import LANES
from ._curves import Curves
from ._kernels.envelopes import Envelopes, Summaries
from ._kernels.search import N_BUCKETS, Candidates, Found, Scratch, search_curves
from ._kernels.warping import Batch, Warping

_NO_SUMMARIES = Summaries(
    frozen(np.zeros((0, 4, 1, LANES))),
    frozen(np.zeros((0, 2), np.int64)),
    frozen(np.zeros(0, np.int32)),
)
_EVERY = frozen(np.zeros(0, bool))
_MOST_CELLS_UNINTERRUPTED = 2e8  # of warping tables: about 0.1 s, for which Ctrl-C may wait


class Visits(NamedTuple):
    """Some queries, and the curves that each is to meet."""

    curves: Curves
    warping: Warping
    queries: Curves
    candidates: Candidates
    prunes: bool
    summaries: Summaries = _NO_SUMMARIES

    def nearest(self, k: int) -> Neighbors:
        """Places stay empty where there are too few candidates."""
        found = Neighbors.unbeaten(len(self.queries), k)
        self._run(Found(found.distances, found.ids, *Pairs.join([])))
        found.ids[found.ids >= len(self.curves)] = -1
        return found

    def within(self, radii: NDArray[np.float64]) -> Pairs:
        """In the order met. Takes memory for all candidates."""
        room = int((self.candidates.stops - self.candidates.starts).sum()) + 1
        pairs = Pairs(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))
        limits, no_ids = radii[:, None].copy(), np.empty((len(radii), 1), np.int64)
        return pairs.take(np.arange(self._run(Found(limits, no_ids, *pairs))))

    def _run(self, found: Found) -> int:
        queries = self.queries.replace(
            vertices=self.queries.vertices.astype(np.float64, copy=False)
        )
        tables, plan = (self.curves.table, queries.table), (self.summaries, self.candidates)

        def search(stop: StopFlag) -> int:
            scratch = self._scratch(stop)
            return search_curves(*tables, self.warping, *plan, self.prunes, scratch, found)

        return run_stoppable(search, may_be_long=self._most_cells() > _MOST_CELLS_UNINTERRUPTED)

    def _most_cells(self) -> float:
        """Of all warping tables, if no bound helps."""
        n_pairs = float((self.candidates.stops - self.candidates.starts).sum())
        longest = max(self.queries.longest, self.curves.longest)
        return n_pairs * longest * longest * self.curves.shape[1]

    def _scratch(self, stop: StopFlag) -> Scratch:
        n, m, dim = self.queries.longest, self.curves.longest, self.curves.shape[1]
        n_points, n_levels = self.summaries.points.shape[1] - 2, n.bit_length()
        n_bytes = 8 * dim * (18 * m + 2 * n * n_levels) + 256 * (n + m)
        require_memory(n_bytes, f"Warping {n:,} vertices against {m:,}", "Resample the curves.")
        shapes = (LANES,), (m, dim, LANES), (n + 1, LANES), (n + m, LANES), (m, LANES)
        ids, lengths = np.zeros((2, LANES), np.int64)
        tables = (aligned_zeros(shape, np.float64) for shape in shapes)
        batch = Batch._make((ids, lengths, *tables, stop))
        boxes = (2, n_levels, n, dim), (2, m * dim + LANES), (2, n_points, dim), (n_points,)
        bounds, buckets = np.empty((2, len(self.summaries.ids))), np.empty(N_BUCKETS + 1, np.int64)
        return Scratch(batch, Envelopes(*map(np.empty, boxes)), bounds, buckets)


def among(
    curves: Curves, warping: Warping, queries: Curves, bounds: Any, ids: Any, prunes: bool = True
) -> Visits:
    """Query ``i`` meets ``ids[bounds[i] : bounds[i + 1]]``, in that order."""
    candidates = Candidates(bounds[:-1].copy(), bounds[1:].copy(), ids.astype(np.int32), _EVERY)
    return Visits(curves, warping, queries, candidates, prunes)


def among_all(
    curves: Curves, warping: Warping, queries: Curves, summaries: Summaries | None, allowed: Any
) -> Visits:
    """Without summaries, every distance is computed in full."""
    ids = np.arange(len(curves) if summaries is None else len(summaries.ids), dtype=np.int32)
    ends = np.zeros(len(queries), np.int64), np.full(len(queries), len(ids))
    candidates = Candidates(*ends, ids, _EVERY if allowed is None else frozen(allowed))
    prunes = summaries is not None
    return Visits(curves, warping, queries, candidates, prunes, summaries or _NO_SUMMARIES)
