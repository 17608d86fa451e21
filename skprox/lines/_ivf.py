"""The calibrated index of lines in many dimensions."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.calibration.backend import CalibratedBackend, ValidationSet
from .._engine.calibration.table import CalibrationTable, SearchParams
from .._engine.core.results import Neighbors
from .._engine.core.space import Space
from .._engine.ivf.backend import IVFBackend
from .._engine.ivf.build import Layout, scan_cost
from .._engine.ivf.kmeans import partition
from .._engine.metrics.metric import EUCLIDEAN, squared_lengths
from .._engine.projection.tuning import fit_projection
from .._engine.runtime.memory import require_memory
from .._engine.runtime.threads import Workers, chunks
from .._engine.storage.records import SavedAs
from .._engine.storage.rows import Rows
from ._brute import LineBrute
from ._encoder import LineLists, LineSearch
from ._sample_points import KINDS, sample_points
from ._space import LineSpace

_CELLS_PER_ROOT, _MAX_CELLS, _SAMPLE_PER_CELL = 2.0, 4096, 64
_MAX_COPIES = 4
_MEMORY_SHARE = 0.85  # of anchors and directions as float32
_TRIAL_SIZE = 600  # of each kind of station
_LEAST_TAIL_WEIGHT = 0.2  # at none, a line along a dropped axis would lose its direction
_TERRITORY = 1.5  # times the distance from the origin within which nearly all trial queries lie


class LineBackend(IVFBackend):
    """Lines go on where cells end, so a query beyond ``territory`` is searched exactly."""

    twin_share = 1e-4  # a point on a line is at distance 0 only up to rounding

    search: LineSearch
    territory: float = math.inf  # in the frame of the projection

    saved_as = SavedAs("line_index", territory="territory")

    @classmethod
    def build(cls, space: LineSpace, rng: np.random.Generator, workers: Workers) -> "LineBackend":
        shuffled, count = rng.permutation(len(space)), min(_TRIAL_SIZE, len(space) // 24)
        held_out = [shuffled[shuffled % len(KINDS) == kind][:count] for kind in KINDS]
        training = shuffled[~np.isin(shuffled, held_out)]
        search = _empty_cells(space, training, rng, workers)
        bytes_per_copy = 2.12 * (search.projection.width + 20)
        affordable = int((_MEMORY_SHARE * 8 * space.row_size - 8) / bytes_per_copy)
        n_copies = max(min(affordable, _MAX_COPIES, len(search.cells)), 1)
        what, way_out = f"An index of {len(space):,} lines", "Use algorithm='brute'."
        require_memory(n_copies * (bytes_per_copy + 32) * len(space), what, way_out)
        homes = search.passes(space, 0, n_copies, workers)
        index = cls(None, LineBrute(), search, math.inf)
        if count < 8:
            return index.replace(search=search.with_lines(space, 0, homes[:, :1], workers))

        # Where routing cannot pay, one copy wins, and the calibration has every cell scanned.
        trials = [index.trial_on_rows(space, ids, workers) for ids in held_out]
        layouts = (Layout(search, homes[:, : 1 + n]) for n in range(n_copies))
        best = min(layouts, key=lambda layout: max(scan_cost(layout, trial) for trial in trials))
        index = index.replace(search=search.with_lines(space, 0, best.homes, workers))
        indexes = [index.calibrated(space, trial, workers) for trial in trials]
        tables: Any = [each.calibration for each in indexes]
        return index.replace(
            calibration=functools.reduce(CalibrationTable.no_better_than, tables),
            territory=max(each.territory for each in indexes),
        )

    def queries_at(self, space: Any, ids: NDArray[np.int64]) -> Rows:
        return sample_points(space, ids)

    def calibrated(self, space: Space, trial: ValidationSet, workers: Workers) -> "LineBackend":
        usual = np.quantile(self._from_origin(trial.queries), 0.98)
        return super().calibrated(space, trial, workers).replace(territory=_TERRITORY * usual)

    def _from_origin(self, queries: Rows) -> NDArray[np.float64]:
        frame, parts = self.search.projection.frame, chunks(len(queries), 2**16 // queries.shape[1])
        squares = [squared_lengths(frame.apply(queries[part])) for part in parts]
        return np.sqrt(np.concatenate(squares, dtype=np.float64))

    def approximate(
        self, space: Space, queries: Rows, k: int, effort: SearchParams, workers: Workers
    ) -> Neighbors:
        found = super().approximate(space, queries, k, effort, workers)
        outside = self._from_origin(queries) > self.territory
        found.distances[outside], found.ids[outside] = np.inf, -1
        return found

    def extended(self, space: Any, first: int, workers: Workers) -> "LineBackend":
        homes = self.search.passes(space, first, self.search.n_copies, workers)
        search = self.search.with_lines(space, first, homes, workers)
        return CalibratedBackend.extended(self, space, first, workers).replace(search=search)

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.require(isinstance(self.search.cells, LineLists), "the cells hold no lines")


def _empty_cells(
    space: LineSpace, training: NDArray[np.int64], rng: np.random.Generator, workers: Workers
) -> LineSearch:
    """A projection and k-means cells for the stations of these lines."""
    n_lines, width = space.rows.shape
    n_cells = max(min(round(_CELLS_PER_ROOT * math.sqrt(n_lines)), n_lines // 64, _MAX_CELLS), 1)

    def stations_of(ids: NDArray[np.int64]) -> NDArray[Any]:
        parts = chunks(len(ids), 2**18 // width)
        return np.vstack(workers.map(lambda part: sample_points(space, ids[part]), parts))

    sample = Space.of(stations_of(training[: min(2**24 // width + 256, 50_000)]), EUCLIDEAN, True)
    order = np.arange(len(sample))
    projection, weight = fit_projection(sample, order, n_lines, None, False, rng, workers)
    weight, rest = (
        max(weight, _LEAST_TAIL_WEIGHT),
        training[len(sample) : _SAMPLE_PER_CELL * n_cells],
    )
    images = [projection.in_chunks(sample.rows, order, workers)]
    images += [projection(stations_of(rest[part])) for part in chunks(len(rest), len(sample))]
    points, tails, _ = map(np.concatenate, zip(*images, strict=True))
    centres, router = partition(points, weight * tails, n_cells, workers)
    return LineSearch(
        projection, router, LineLists.empty(centres), 1, weight, np.zeros(0, np.uint64)
    )
