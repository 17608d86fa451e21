"""Lines in many dimensions: the IVF index with a ``LineEncoder``.

Lines do not say where queries will come, so sample points on them stand in for rows: they train the
projection and the centroids, and they calibrate. Recall must hold for each kind of sample point.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.calibration.schedule import Schedule
from .._engine.calibration.validation import FEWEST_QUERIES, FEWEST_TO_TELL, SHALLOWEST_TRUTH, Role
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
_N_HELD_OUT = 500  # for each kind of sample point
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
        """Train and add."""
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
        rows = np.concatenate(held_out)
        backend = backend.holding_out(space, rows)._reaching(backend.queries_at(space, rows))
        validation_sets = [
            each
            for each in backend.held_out_sets(space, SHALLOWEST_TRUTH, workers)
            if each.role is Role.TYPICAL and each.size
        ]
        # Where routing cannot help, one assignment wins, and calibration has all lists scanned.
        layouts = [widest.first(count) for count in range(1, n_assignments + 1)]
        cheapest = min(layouts, key=lambda layout: max(map(layout.cost, validation_sets)))
        return backend.replace(index=cheapest.filled(lines, workers)).repriced(space)

    def queries_at(self, space: Any, ids: NDArray[np.int64]) -> Rows:
        # Sample points depend on where the lines lie, so lines added since must not count.
        n_lines = len(space) if self.calibration is None else self.calibration.n_rows
        is_earlier = n_lines < len(space) and ids.max() < n_lines
        return sample_points(space.subset(np.arange(n_lines)) if is_earlier else space, ids)

    def by_kind(self, ids: NDArray[np.int64]) -> list[NDArray[np.int64]]:
        return [ids[ids % len(KINDS) == kind] for kind in KINDS]

    def calibrate(self, space: Space, queries: Rows, workers: Workers) -> "LineBackend":
        calibrated = super().calibrate(space, queries, workers)
        return calibrated._reaching(queries) if len(queries) >= FEWEST_TO_TELL else calibrated

    def _reaching(self, queries: Rows) -> "LineBackend":
        """With queries that lie as far out as these left to the index too."""
        reach = _NORM_MARGIN * float(np.quantile(self._norms(queries), _NORM_QUANTILE))
        is_first = math.isinf(self.max_query_norm)
        return self.replace(max_query_norm=reach if is_first else max(reach, self.max_query_norm))

    def search(
        self, space: Space, queries: Rows, k: int, schedule: Schedule, workers: Workers
    ) -> Neighbors:
        """Queries that lie far out are left empty, for the caller to answer exactly."""
        found = super().search(space, queries, k, schedule, workers)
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
        projected.append(projection(points_on(more_ids[part]), projection.n_passes))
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
