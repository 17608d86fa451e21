"""The calibrated index of cells, which under a Euclidean metric also searches exactly."""

import functools
import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..calibration.backend import K_MAX, CalibratedBackend, ValidationSet
from ..calibration.table import CalibrationTable, SearchParams
from ..core.backend import Backend, Request
from ..core.results import Neighbors, Pairs
from ..core.space import Space
from ..runtime import costs
from ..runtime.threads import Workers
from ..storage.records import SavedAs
from ..storage.rows import Rows
from . import radius
from .index import IVFIndex
from .recall_sweep import tabulate

Self = TypeVar("Self", bound="IVFBackend")

_SURVIVOR_K = 64


class IVFBackend(CalibratedBackend):
    search: IVFIndex
    survivors: float  # rows that an exact search for 64 neighbours measures; inf without bounds

    saved_as = SavedAs("cell_index", search="search", survivors="survivors")

    @classmethod
    def uncalibrated(
        cls: type[Self],
        search: IVFIndex,
        exact: Backend,
        space: Space,
        queries: Rows,
        workers: Workers,
    ) -> Self:
        """An index that only searches exactly. A few queries tell how well its bounds prune."""
        survivors, k = math.inf, min(_SURVIVOR_K, len(space))
        if search.projection.embedding is None:
            survivors = radius.mean_survivors(search, space, queries, k, workers)
        return cls(None, exact, search, survivors)

    @property
    def n_components(self) -> int:
        return self.search.projection.n_components

    def approximate(
        self, space: Space, queries: Rows, k: int, effort: SearchParams, workers: Workers
    ) -> Neighbors:
        return self.search.nearest(space, queries, k, effort, workers)

    def tabulate(self, space: Space, trial: ValidationSet, workers: Workers) -> CalibrationTable:
        n_probes = 4 if self.calibration is None else int(self.calibration.probes[-1])
        return tabulate(self.search, space, trial, n_probes, workers)

    def effort(self, space: Space, k: int, request: Request) -> SearchParams | None:
        effort = super().effort(space, k, request)
        if effort is None or (k <= K_MAX and request.n_candidates is None):
            return effort
        # Past the end of the table, still probe enough cells to hold the candidates.
        enough = effort.n_candidates * len(self.search.cells) // len(space)
        return effort._replace(n_probes=max(enough, effort.n_probes))

    def _pruning_cost(self, space: Space, k: int) -> float:
        survivors = max(self.survivors * math.sqrt(k / _SURVIVOR_K), k)
        n_cells = np.count_nonzero(self.search.cells.home_sizes)
        scan = costs.scan(n_cells, len(space), self.search.projection.width)
        return float(scan + survivors * space.rerank_cost)

    def exact_cost(self, space: Space, k: int, n_allowed: int) -> float:
        return min(self._pruning_cost(space, k), self.exact.cost(space, n_allowed))

    def pruning(self, space: Space, k: int, request: Request) -> IVFIndex | None:
        """The cells to search exactly, or None where a plain exact search is cheaper."""
        is_forced = request.mask is None and not request.may_leave_index
        if is_forced and self.calibration is not None and self.survivors < math.inf:
            return self.search
        if self.exact.cost(space, request.n_allowed(space)) < self._pruning_cost(space, k):
            return None
        return self.search if request.mask is None else self.search.restricted(request.mask)

    def exact_nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        if search := self.pruning(space, k, request):
            return radius.exact_nearest(search, space, queries, k, request.workers)
        return super().exact_nearest(space, queries, k, request)

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        if self.survivors == math.inf:
            return super().within(space, queries, radii, request)
        if request.is_exact or request.mask is not None or self.calibration is None:
            if search := self.pruning(space, 1, request):
                return radius.within(search, space, queries, radii, None, request.workers)
            return self.exact.within(space, queries, radii, request)
        probes = functools.partial(self.probes_for_ball, self.calibration, space, request.recall)
        return radius.within(self.search, space, queries, radii, probes, request.workers)

    def probes_for_ball(
        self, table: CalibrationTable, space: Space, recall: float, size: int
    ) -> int:
        n_probes = table.probes_for_ball(self.as_calibrated(space, size), recall)
        n_cells = len(self.search.cells)
        return max(n_probes or n_cells, 3 * size * n_cells // len(space))

    def extended(self: Self, space: Space, first: int, workers: Workers) -> Self:
        homes = self.search.place(space.rows, first, self.search.n_copies, workers)
        search = self.search.with_rows(space.rows, first, homes, workers)
        return super().extended(space, first, workers).replace(search=search)

    def without(self: Self, space: Space) -> Self:
        assert space.alive is not None
        return super().without(space).replace(search=self.search.restricted(space.alive))

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.search.check_against(space)
        has_bounds = self.search.projection.embedding is None
        self.require(has_bounds or self.survivors == math.inf, "an embedding is used as a bound")
