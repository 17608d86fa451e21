"""The calibrated index: turns a recall into an effort, and knows when exact search is cheaper."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import costs
from .brute import Brute
from .calibration import Calibration, Effort
from .cell_search import CellSearch
from .cell_tally import tabulate
from .index import K_MAX, Index, Trial
from .results import Neighbors, Pairs
from .space import Request, Searcher, Space
from .threads import Workers

_SURVIVOR_K = 64


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CellIndex(Index, kind="cell_index"):
    search: CellSearch
    survivors: float  # rows that an exact search for ``_SURVIVOR_K`` neighbours must measure

    @classmethod
    def uncalibrated(
        cls, search: CellSearch, space: Space, queries: Any, workers: Workers
    ) -> "CellIndex":
        """An index that only searches exactly. A few queries tell how well its bounds prune."""
        radii = search.kth_distance_bound(space, queries, min(_SURVIVOR_K, len(space)), workers)
        n_survivors = search.thinned(space, _SURVIVOR_K).count_survivors(queries, radii)
        return cls(None, search, n_survivors / len(queries))

    def approximate(
        self, space: Space, queries: NDArray[Any], k: int, effort: Effort, workers: Workers
    ) -> Neighbors:
        return self.search.nearest(space, queries, k, effort, workers)

    def tabulate(self, space: Space, trial: Trial, workers: Workers) -> Calibration:
        n_probes = 4 if self.calibration is None else int(self.calibration.probes[-1])
        return tabulate(self.search, space, trial, n_probes, workers)

    def _pruning_cost(self, space: Space, k: int) -> float:
        survivors = max(self.survivors * math.sqrt(k / _SURVIVOR_K), k)
        scan = costs.scan(len(self.search.cells), len(space), self.search.projection.width)
        return float(scan + costs.rerank(survivors, space.row_size, space.rows.itemsize))

    def exact_cost(self, space: Space, k: int, n_allowed: int) -> float:
        return min(self._pruning_cost(space, k), costs.brute(n_allowed, space.row_size))

    def _pruned(self, space: Space, k: int, request: Request) -> CellSearch | None:
        """The cells to search exactly, or None where scanning the allowed rows is cheaper."""
        if request.mask is None and not request.may_leave_index and self.calibration is not None:
            return self.search
        n_allowed = space.n_alive if request.mask is None else np.count_nonzero(request.mask)
        if costs.brute(int(n_allowed), space.row_size) < self._pruning_cost(space, k):
            return None
        return self.search if request.mask is None else self.search.restricted(request.mask)

    def exact_nearest(self, space: Space, queries: Any, k: int, request: Request) -> Neighbors:
        search = self._pruned(space, k, request)
        if search is None:
            return Brute().nearest(space, queries, k, request)
        return search.exact_nearest(space, queries, k, request.workers)

    def within(self, space: Space, queries: Any, radii: NDArray[Any], request: Request) -> Pairs:
        if request.is_exact or request.mask is not None or self.calibration is None:
            search = self._pruned(space, 1, request)
            if search is None:
                return Brute().within(space, queries, radii, request)
            return search.within(space, queries, radii, None, request.workers)
        probes_for_ball = functools.partial(self._probes_for_ball, self.calibration, space, request)
        return self.search.within(space, queries, radii, probes_for_ball, request.workers)

    def _probes_for_ball(
        self, table: Calibration, space: Space, request: Request, size: int
    ) -> int:
        n_probes = table.probes_for_ball(self.as_calibrated(space, size), request.recall)
        n_cells = len(self.search.cells)
        return max(n_probes or n_cells, 3 * size * n_cells // len(space))

    def effort(self, space: Space, k: int, request: Request) -> Effort | None:
        effort = super().effort(space, k, request)
        if effort is None or (k <= K_MAX and request.n_candidates is None):
            return effort
        # Past the end of the table, still probe enough cells to hold the candidates.
        enough = effort.n_candidates * len(self.search.cells) // len(space)
        return effort._replace(n_probes=enough) if enough > effort.n_probes else effort

    def extended(self, space: Space, first: int, workers: Workers) -> Searcher:
        rows = space.rows[first:]
        homes = self.search.place(rows, self.search.n_copies, workers)
        return self.replace(search=self.search.with_rows(rows, homes, first, workers))

    def without(self, space: Space) -> Searcher:
        assert space.alive is not None
        return self.replace(search=self.search.restricted(space.alive))

    def check_against(self, space: Space) -> None:
        self.require(space.compiled and not space.is_sparse, "the rows are of another kind")
        self.search.check_against(space)
