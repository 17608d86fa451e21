"""Approximate search: the point index over an embedding proposes curves, and warping ranks them."""

import math
from typing import Any

import numpy as np

from .._engine.calibration.table import SearchParams
from .._engine.core.results import Neighbors
from .._engine.core.space import Space
from .._engine.exact.brute import Brute
from .._engine.ivf.backend import IVFBackend
from .._engine.ivf.build import CellBuilder, kmeans_layouts
from .._engine.ivf.lists import scan_best
from .._engine.ivf.single_query import N_DUPLICATES
from .._engine.metrics.metric import EUCLIDEAN
from .._engine.runtime.threads import Workers
from .._engine.storage.records import SavedAs
from .._kernels.selection import add_duplicates
from ._candidates import among
from ._curves import Curves
from ._pivots import Pivots
from ._scan import CurveScan
from ._space import CurveSpace


class CurveBackend(IVFBackend):
    saved_as = SavedAs("curve_index")

    @classmethod
    def build(cls, space: CurveSpace, rng: np.random.Generator, workers: Workers) -> "CurveBackend":
        pivots = Pivots.drawn_from(space, rng, workers)
        images = Space.of(pivots.in_chunks(space.curves, workers), EUCLIDEAN, compiled=True)
        builder = CellBuilder(images, Brute(), images.row_size, False, rng, workers)
        search, homes = next(kmeans_layouts(builder))
        search = search.with_rows(images.rows, 0, homes, workers)
        search = search.replace(projection=search.projection.replace(embedding=pivots))
        index = cls(None, CurveScan.pruning(space), search, math.inf)
        trial = index.trial_on_rows(space, builder.held_out, workers)
        return index.calibrated(space, trial, workers)

    def approximate(
        self, space: Any, queries: Curves, k: int, effort: SearchParams, workers: Workers
    ) -> Neighbors:
        """Candidates are warped in the order of their score, so that the limit falls early."""
        result, search = Neighbors.empty(len(queries), k), self.search
        keep = min(effort.n_candidates, len(space))

        def answer(part: slice) -> None:
            some = queries[part]
            images = search.projection(some, search.projection.n_passes)
            visits = images.vectors, search.route(some, images.vectors, effort.n_probes), keep
            ids = scan_best(search.cells.ranking, *visits, n_spare=N_DUPLICATES, in_order=True)
            add_duplicates(search.twins, images, N_DUPLICATES, ids)
            bounds = np.arange(0, ids.size + 1, ids.shape[1])
            result.put(
                part, among(space.curves, space.warping, some, bounds, ids.ravel()).nearest(k)
            )

        size = min(int(2e8 / (keep * space.rerank_cost)), 2**19 // keep, 256)
        workers.map(answer, workers.split(len(queries), max(size, 1), smallest=1), "search")
        return result

    def check_against(self, space: Any) -> None:
        super().check_against(space)
        pivots = self.search.projection.embedding
        has_pivots = isinstance(pivots, Pivots) and pivots.curves.shape[1] == space.rows.shape[1]
        self.require(has_pivots and self.search.n_copies == 1, "the cells hold no such curves")
