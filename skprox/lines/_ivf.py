"""Lines in many dimensions: the IVF index with a ``LineEncoder``.

Lines do not say where queries will come, so sample points on them stand in for rows: they train the
projection and the centroids, and they calibrate. Recall must hold for each kind of sample point.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.calibration.table import CalibrationTable, SearchParams
from .._engine.calibration.validation import FEWEST_QUERIES, ValidationSet
from .._engine.core.results import Neighbors
from .._engine.core.space import Space
from .._engine.ivf.backend import IVFBackend
from .._engine.ivf.encoder import NewRows
from .._engine.ivf.fit import BYTES_WHILE_ADDING, FINGERPRINT_BYTES, Layout, bytes_per_code
from .._engine.ivf.index import IVFIndex
from .._engine.ivf.kmeans import train_kmeans
from .._engine.ivf.train import FEWEST_ROWS_PER_LIST, SAMPLE_PER_LIST, projection_sample_size
from .._engine.metrics.metric import EUCLIDEAN
from .._engine.metrics.row_math import squared_lengths
from .._engine.projection.tuning import fit_projection
from .._engine.runtime.memory import require_memory
from .._engine.runtime.threads import Workers, chunks
from .._engine.storage.records import SavedAs
from .._engine.storage.rows import Rows
from ._brute import LineBrute
from ._encoder import LineEncoder
from ._sample_points import KINDS, sample_points
from ._space import LineSpace

# Fewer lists than for points, as adding a line compares it with every centroid.
_LISTS_PER_ROOT = 2.0  # times the root of the lines
_MAX_LISTS = 4096
_MAX_ASSIGNMENTS = 4
_MEMORY_SHARE = 0.85  # of anchors and directions as float32
_N_HELD_OUT = 600  # for each kind of sample point
_LINES_PER_HELD_OUT = 24  # at the least, so that most lines are left for training
_LEAST_DISCARDED_WEIGHT = 0.2  # at 0, a line along a discarded axis would lose its direction
# Calibration holds up to this multiple of the norm within which this share of its queries lie.
_NORM_MARGIN = 1.5
_NORM_QUANTILE = 0.98
_VALUES_IN_CACHE = 2**16
_VALUES_PER_TASK = 2**18


class LineBackend(IVFBackend):
    """A calibrated IVF index of lines.

    Lines go on where the lists' regions end, so a query that lies far out is searched exactly.
    """

    duplicate_share = 1e-4  # a point on a line is at distance 0 only up to rounding

    max_query_norm: float = math.inf  # in the frame of the projection

    saved_as = SavedAs("line_index", max_query_norm="territory")

    @classmethod
    def build(cls, space: LineSpace, rng: np.random.Generator, workers: Workers) -> "LineBackend":
        """Train, add and calibrate."""
        shuffled = rng.permutation(len(space))
        n_held_out = min(_N_HELD_OUT, len(space) // _LINES_PER_HELD_OUT)
        held_out = [shuffled[shuffled % len(KINDS) == kind][:n_held_out] for kind in KINDS]
        index = _train(space, shuffled[~np.isin(shuffled, held_out)], rng, workers)
        backend = cls(calibration=None, exact=LineBrute(), index=index)

        lines = NewRows(space)
        n_assignments = _affordable_assignments(space, index)
        widest = Layout(index, index.assign(lines, n_assignments, workers))
        if n_held_out < FEWEST_QUERIES:
            return backend.replace(index=widest.first(1).filled(lines, workers))
        validation_sets = [backend.validation_set_at(space, ids, workers) for ids in held_out]
        # Where routing cannot help, one assignment wins, and calibration has all lists scanned.
        layouts = [widest.first(count) for count in range(1, n_assignments + 1)]
        cheapest = min(layouts, key=lambda layout: max(map(layout.cost, validation_sets)))
        backend = backend.replace(index=cheapest.filled(lines, workers))

        by_kind = [backend.calibrated_on(space, each, workers) for each in validation_sets]
        tables: Any = [each.calibration for each in by_kind]
        return backend.replace(
            calibration=functools.reduce(CalibrationTable.no_better_than, tables),
            max_query_norm=max(each.max_query_norm for each in by_kind),
        )

    def queries_at(self, space: Any, ids: NDArray[np.int64]) -> Rows:
        return sample_points(space, ids)

    def calibrated_on(
        self, space: Space, validation: ValidationSet, workers: Workers
    ) -> "LineBackend":
        usual_norm = np.quantile(self._norms(validation.queries), _NORM_QUANTILE)
        calibrated = super().calibrated_on(space, validation, workers)
        return calibrated.replace(max_query_norm=_NORM_MARGIN * usual_norm)

    def search(
        self, space: Space, queries: Rows, k: int, params: SearchParams, workers: Workers
    ) -> Neighbors:
        """Queries that lie far out are left empty, for the caller to answer exactly."""
        found = super().search(space, queries, k, params, workers)
        is_far_out = self._norms(queries) > self.max_query_norm
        found.distances[is_far_out] = np.inf
        found.ids[is_far_out] = -1
        return found

    def _norms(self, queries: Rows) -> NDArray[np.float64]:
        frame = self.index.encoder.projection.frame
        parts = chunks(len(queries), _VALUES_IN_CACHE // queries.shape[1])
        squares = [squared_lengths(frame.apply(queries[part])) for part in parts]
        return np.sqrt(np.concatenate(squares, dtype=np.float64))

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.require(isinstance(self.index.encoder, LineEncoder), "the lists hold no lines")


def _train(
    space: LineSpace, training_ids: NDArray[np.int64], rng: np.random.Generator, workers: Workers
) -> IVFIndex:
    """An empty index, with a projection and k-means lists for the sample points of these lines."""
    n_lines, width = space.rows.shape
    balanced = round(_LISTS_PER_ROOT * math.sqrt(n_lines))
    n_lists = max(min(balanced, n_lines // FEWEST_ROWS_PER_LIST, _MAX_LISTS), 1)

    def points_on(ids: NDArray[np.int64]) -> NDArray[Any]:
        parts = chunks(len(ids), _VALUES_PER_TASK // width)
        return np.vstack(workers.map(lambda part: sample_points(space, ids[part]), parts))

    points = points_on(training_ids[: projection_sample_size(width)])
    sample = Space.of(points, EUCLIDEAN, compiled=True)
    order = np.arange(len(sample))
    projection, weight = fit_projection(
        sample, order, n_lines, n_components=None, at_random=False, rng=rng, workers=workers
    )
    encoder = LineEncoder(projection, max(weight, _LEAST_DISCARDED_WEIGHT))

    # k-means may want more points than that sample has. They are kept only as projected vectors.
    more_ids = training_ids[len(sample) : SAMPLE_PER_LIST * n_lists]
    projected = [projection.in_chunks(sample.rows, order, workers)]
    for part in chunks(len(more_ids), len(sample)):
        projected.append(projection(points_on(more_ids[part])))
    vectors = np.concatenate([each.vectors for each in projected])
    penalties = encoder.training_penalties(np.concatenate([each.discarded for each in projected]))
    centroids, quantizer = train_kmeans(vectors, penalties, n_lists, workers)
    return IVFIndex.empty(encoder, quantizer, centroids)


def _affordable_assignments(space: LineSpace, index: IVFIndex) -> int:
    """The most lists per line within the share of memory, or else 1. Raises if that cannot fit."""
    per_assignment = 2 * bytes_per_code(index.lists.width)  # a point and a direction
    per_line = 2 * np.dtype(np.float32).itemsize * space.row_size
    affordable = int((_MEMORY_SHARE * per_line - FINGERPRINT_BYTES) / per_assignment)
    n_assignments = max(min(affordable, _MAX_ASSIGNMENTS, index.n_lists), 1)
    require_memory(
        n_assignments * (per_assignment + BYTES_WHILE_ADDING) * len(space),
        f"An index of {len(space):,} lines",
        "Use algorithm='brute'.",
    )
    return n_assignments
