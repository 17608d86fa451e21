"""Projecting rows to a few coordinates, in a way that lengthens no distance.

A row is first centred and scaled by a ``Frame``, and then multiplied by orthonormal axes: principal
ones (PCA) or random ones. The distance between two projected vectors is therefore a lower bound on
that between their rows, in the frame's units and up to ``Projection.rounding_error``. A row's
*discarded squared norm* is the part of its squared norm that lies outside the axes.

The axes are found here, with BLAS. They are applied in 16-bit integers by ``_kernels.projection``,
so that a row's projected vector is the same in any batch.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..._kernels import projection
from ..._kernels.projection import MAX_COORDINATE, SHORT_LENGTH, Projected, Scratch
from ..._kernels.simd import products
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.products import QUERIES_AT_ONCE
from ..core.space import Space
from ..metrics.distances import as_floats
from ..metrics.metric import Metric
from ..metrics.row_math import squared_lengths
from ..runtime.memory import aligned, aligned_empty, aligned_zeros, frozen, per_thread, round_up
from ..runtime.threads import Workers, chunks
from ..storage.records import Record, SavedAs
from ..storage.rows import DenseRows, Rows, take
from .embedding import Embedding

MAX_COMPONENTS = 4096

# Fitting a frame.
_N_ROWS_FOR_MEDIAN = 64  # the median is only a first guess at the origin
_OUTLIER_FACTOR = 4  # a row that lies so many times further out than is typical is an outlier
_MIN_SCALE = 1e-300  # with the next, keeps a scale and its inverse finite
_MAX_SCALE = 1e300


# Finding principal axes.
_WIDEST_COVARIANCE = 1280  # columns; beyond, multiplying by the rows beats forming their covariance
_COLUMNS_PER_ITERATED_AXIS = 2.5  # with fewer, a full eigendecomposition is as quick
_MAX_BLOCK_ROWS = 1024  # a block of the sample is one thread's task
_MAX_BLOCK_VALUES = 2**22

# Rounding to 16 bits.
_SHRINK_MARGIN = 1 - 2e-5  # shrink a little more than needed, as the next rounding errs anew
_ROUNDING_STEPS = 0.51  # the error of a rounded coordinate: half a step, and a margin
_FLOAT32_ERROR = 1e-6  # relative; no number of passes removes it

# A chunk of rows to project is one thread's task, and may be copied.
_MAX_CHUNK_VALUES = 2**20
_MAX_CHUNK_ROWS = 4096
_MIN_CHUNK_ROWS = 256


class Frame(Record):
    """A shift and a scale that bring typical rows to about unit length around zero.

    A row becomes ``(row - origin) * unit``, after it is normalised if the metric is angular. This
    lets float32 hold data of any offset and scale.
    """

    metric: Metric
    origin: NDArray[np.float64]
    unit: float  # the length, in the frame, of one unit of the data

    saved_as = SavedAs("frame", metric="metric", origin="origin", unit="unit")

    @classmethod
    def around(cls, sample: NDArray[Any], metric: Metric) -> "Frame":
        """Fit a frame to a sample of rows, in a way that outliers do not sway.

        The scale is the median of the rows' largest deviations from a coordinate-wise median. The
        origin is the mean of the rows that are no outliers by that scale.
        """
        rows = metric.map_rows(sample) if metric.is_angular else sample.astype(np.float64)
        stride = len(rows) // _N_ROWS_FOR_MEDIAN + 1
        ordered = np.sort(rows[::stride], axis=0)
        median = ordered[len(ordered) // 2]
        with np.errstate(over="ignore"):
            deviations = np.minimum(np.abs(rows - median).max(axis=1), _MAX_SCALE)
        scale = 1.0
        if deviations.any():
            scale = max(float(np.median(deviations[deviations > 0])), _MIN_SCALE)
        unit = 1 / scale / math.sqrt(rows.shape[1])

        # The mean is taken within a first frame, where its sum cannot overflow.
        around_median = cls(metric, median, unit)
        inliers = around_median.apply(sample)[deviations <= _OUTLIER_FACTOR * scale]
        mean = median + inliers.mean(axis=0, dtype=np.float64) / unit
        return cls(metric, mean, unit)

    def length(self, distances: Any) -> Any:
        """Distances under the metric, as lengths in this frame."""
        return self.metric.as_length(distances) * self.unit

    def apply(self, rows: NDArray[Any]) -> NDArray[np.float32]:
        """The rows in this frame, in float32."""
        return self.apply_float64(rows).astype(np.float32)

    def apply_float64(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        """The rows in this frame, in float64. Coordinates beyond 1e12 are clipped."""
        if self.metric.is_angular:
            rows = self.metric.map_rows(rows)
        with np.errstate(over="ignore"):
            framed = rows - self.origin
            framed *= self.unit
        return np.clip(framed, -MAX_COORDINATE, MAX_COORDINATE, out=framed)


def finite_discarded(discarded: NDArray[np.float32]) -> NDArray[np.float32]:
    """Discarded squared norms, with zero in place of the inf that marks a row with no angle."""
    return np.nan_to_num(discarded, posinf=0)


def gather(
    tables: Sequence[NDArray[Any]], positions: NDArray[np.int64], out: Sequence[NDArray[Any]]
) -> None:
    """Copy the rows at these positions of each table, as of a ``Projected``, to its ``out``."""
    for whole, chosen in zip(tables, out, strict=True):
        whole.take(positions, axis=0, out=chosen, mode="clip")  # "raise" would buffer the output


def random_axes(width: int, count: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """``count`` orthonormal columns of ``width`` entries that span a uniformly random subspace."""
    return orthonormalised(rng.standard_normal((width, count)))


def principal_axes(
    frame: Frame, sample: NDArray[Any], count: int, rng: np.random.Generator, workers: Workers
) -> NDArray[np.float64]:
    """The ``count`` orthonormal columns along which the sample varies most, the widest first.

    Where they are few of many, they are approximate, and drawn with ``rng``.
    """
    width = sample.shape[1]

    def framed_block(part: slice) -> NDArray[np.float32]:
        """Rows in the frame, with outliers shortened so that they claim no axis."""
        rows = frame.apply(sample[part])
        norms = np.sqrt(squared_lengths(rows))
        rows /= np.maximum(norms / _OUTLIER_FACTOR, 1)[:, None]
        return rows

    def own_covariance(part: slice) -> NDArray[np.float32]:
        rows = framed_block(part)
        return rows.T @ rows

    parts = chunks(len(sample), min(_MAX_BLOCK_ROWS, _MAX_BLOCK_VALUES // width))
    if width > _WIDEST_COVARIANCE:
        blocks = workers.map(framed_block, parts)

        def times_covariance(axes: NDArray[np.float32]) -> Any:
            return sum(workers.map(lambda rows: rows.T @ (rows @ axes), blocks))

        return _axes_by_subspace_iteration(times_covariance, width, count, rng)
    covariance: Any = sum(workers.map(own_covariance, parts))
    if count * _COLUMNS_PER_ITERATED_AXIS <= width:
        return _axes_by_subspace_iteration(lambda axes: covariance @ axes, width, count, rng)
    return _eigenvectors(covariance)[:, :count]


def _axes_by_subspace_iteration(
    times_covariance: Callable[[Any], Any], width: int, count: int, rng: np.random.Generator
) -> NDArray[np.float64]:
    """Approximate principal axes, from products with the covariance alone.

    Multiplying random axes by the covariance turns them towards the leading subspace. A small
    eigendecomposition then orders the directions within it.
    """
    axes = rng.standard_normal((width, count), np.float32)
    # Between two products, an LU factor keeps the axes apart as well as QR would, and is quicker.
    axes, _ = linalg.lu(times_covariance(axes), permute_l=True, check_finite=False)
    axes = orthonormalised(times_covariance(axes))
    return axes @ _eigenvectors(axes.T @ times_covariance(axes))


def orthonormalised(columns: Any) -> NDArray[Any]:
    """Orthonormal columns with the same span and dtype."""
    basis, _ = linalg.qr(columns, mode="economic", check_finite=False)
    return basis


def _eigenvectors(covariance: Any) -> NDArray[np.float64]:
    """The eigenvectors of a symmetric matrix, as columns, from the largest eigenvalue down."""
    _, ascending = np.linalg.eigh(covariance.astype(np.float64))
    return ascending[:, ::-1]


def _rounded_to_shorts(axes: NDArray[np.float64]) -> NDArray[np.int16]:
    """Columns as rows of int16, scaled by about ``SHORT_LENGTH`` and padded to whole SIMD vectors.

    Rounding could make the map lengthen some vector, and so break its lower bound. The scale is
    lowered until the spectral norm shows that it does not.
    """
    n_columns, n_axes = axes.shape
    shorts = np.zeros((n_axes, round_up(n_columns, LANES)), np.int16)
    scale = float(SHORT_LENGTH)
    while True:
        shorts[:, :n_columns] = np.rint(axes.T * scale)
        gram = shorts.astype(np.float64) @ shorts.T.astype(np.float64)
        stretch = math.sqrt(np.linalg.eigvalsh(gram)[-1]) / SHORT_LENGTH
        if stretch <= 1:
            return shorts
        scale *= _SHRINK_MARGIN / stretch


class Projection(Record):
    """The fitted map from rows to projected vectors: an embedding if any, a frame, and axes.

    The kernel rounds each row to 16 bits. In one *pass* it projects that; a second pass projects
    what was rounded away, which doubles the work and gives the precision of float32.
    """

    frame: Frame
    axes: NDArray[np.int32]  # in the tiles of ``products.as_tiles``, two int16 to an entry
    n_components: int  # before padding to whole SIMD vectors
    n_passes: int = 2  # that rows and queries need
    embedding: Embedding | None = None  # comes first, for rows that are not Euclidean vectors

    saved_as = SavedAs(
        "projection",
        frame="frame",
        axes="axes",
        n_components="n_components",
        n_passes="n_passes",
        embedding="embedding",
    )

    @classmethod
    def onto(
        cls, frame: Frame, axes: NDArray[np.float64], rng: np.random.Generator
    ) -> "Projection":
        """The projection on the span of these orthonormal columns.

        They are rotated at random, which changes no distance. It spreads the variance over all
        coordinates, padding included, so that scalar quantization uses the range of a byte in each.
        """
        products.self_test()
        n_components = axes.shape[1]
        rotation = random_axes(round_up(n_components, LANES), n_components, rng)
        shorts = _rounded_to_shorts(axes @ rotation.T)
        return cls(frame, aligned(products.as_tiles(shorts)), n_components)

    @property
    def width(self) -> int:
        """The coordinates of a projected vector: ``n_components``, padded to whole SIMD vectors."""
        return len(self.axes) * LANES

    @functools.cached_property
    def _padded_origin(self) -> NDArray[np.float64]:
        """The frame's origin as the kernel reads it: aligned, and in whole SIMD vectors."""
        products.self_test()  # a loaded model first needs kernels here
        n_missing = -len(self.frame.origin) % LANES
        return frozen(aligned(np.pad(self.frame.origin, (0, n_missing))))

    def rounding_error(self, n_passes: int) -> float:
        """How far a projected vector may be off, as a share of its row's norm in the frame."""
        per_pass = _ROUNDING_STEPS * math.sqrt(len(self._padded_origin)) / SHORT_LENGTH
        return per_pass**n_passes + _FLOAT32_ERROR

    def projected_radii(
        self, queries: Projected, radii: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Turn each query's radius under the metric into a radius among projected vectors.

        Every row within the first is projected to within the second, rounding included, provided
        that the queries were projected in two passes, and the rows in ``n_passes``.
        """
        norms = np.sqrt(squared_lengths(queries.vectors) + queries.discarded.astype(np.float64))
        with np.errstate(over="ignore"):
            framed_radii = self.frame.length(radii)
            # Both vectors err, and the row lies at most a radius further out than the query.
            query_errors = self.rounding_error(n_passes=2) * norms
            row_errors = self.rounding_error(self.n_passes) * (norms + framed_radii)
            return framed_radii + query_errors + row_errors

    def kernel_arguments(
        self, n_passes: int
    ) -> tuple[int, NDArray[np.float64], float, NDArray[np.int32], int, Scratch]:
        """The arguments of the kernel ``project`` that stand between its rows and its output.

        The scratch memory among them belongs to the calling thread.
        """
        metric = self.frame.metric.kernel_code
        scratch = _scratch(len(self._padded_origin), self.width)
        return metric, self._padded_origin, self.frame.unit, self.axes, n_passes, scratch

    def empty_output(self, count: int) -> Projected:
        """Uninitialised arrays to project ``count`` rows into."""
        vectors = aligned_empty((count, self.width), np.float32)
        discarded = np.empty(count, np.float32)
        fingerprints = np.empty(count, np.uint32)
        return Projected(vectors, discarded, fingerprints)

    def __call__(self, rows: Rows, n_passes: int = 2, out: Projected | None = None) -> Projected:
        """Project the rows on the calling thread, into ``out`` if that is given."""
        if self.embedding is not None:
            rows = self.embedding(rows)
        if out is None:
            out = self.empty_output(len(rows))
        projection.project(as_floats(rows), *self.kernel_arguments(n_passes), out)
        return out

    def in_chunks(self, rows: Rows, ids: NDArray[np.int64] | None, workers: Workers) -> Projected:
        """Project ``rows[ids]``, or all rows, in ``n_passes``: on all threads, chunk by chunk."""
        n_rows = rows.shape[0] if ids is None else len(ids)
        projected = self.empty_output(n_rows)

        def project(part: slice) -> None:
            chunk = take(rows, part if ids is None else ids[part])
            self(chunk, self.n_passes, out=projected.part(part))

        workers.map(project, self.row_chunks(n_rows, workers))
        return projected

    def row_chunks(self, n_rows: int, workers: Workers) -> list[slice]:
        """Split rows to be projected into chunks that keep all threads busy in little memory."""
        largest = min(_MAX_CHUNK_VALUES // len(self.frame.origin), _MAX_CHUNK_ROWS)
        return workers.split(n_rows, largest, smallest=_MIN_CHUNK_ROWS)

    def check_against(self, space: Space) -> None:
        """Raise unless the space's rows, once embedded, are dense and as wide as the frame."""
        n_columns = space.rows.shape[1]
        is_dense = isinstance(space.rows, DenseRows)
        if self.embedding is not None:
            n_columns = self.embedding.width(n_columns)
            is_dense = True
        self.require(
            is_dense and len(self.frame.origin) == n_columns, "the rows are of another kind"
        )

    def check(self) -> None:
        self.frame.expect("origin", np.float64, None)
        n_column_pairs = round_up(len(self.frame.origin), LANES) // 2
        self.expect("axes", np.int32, None, n_column_pairs, LANES)
        self.require(self.width > 0 and self.n_passes in (1, 2), "the settings are impossible")


@per_thread
def _scratch(n_columns: int, width: int) -> Scratch:
    """The kernel's working memory, for padded rows of ``n_columns`` and vectors of ``width``."""
    return Scratch(
        row=aligned_zeros((1, n_columns), np.float64),
        centred=aligned_zeros((QUERIES_AT_ONCE, n_columns), np.float32),
        shorts=aligned_zeros((QUERIES_AT_ONCE, n_columns), np.int16),
        products=aligned_zeros((QUERIES_AT_ONCE, width), np.int32),
        squares=np.zeros(QUERIES_AT_ONCE, np.float32),
        steps=np.zeros(QUERIES_AT_ONCE, np.float32),
    )
