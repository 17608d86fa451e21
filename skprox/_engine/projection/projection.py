"""Mapping rows to a few coordinates, in a way that lengthens no distance."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..._kernels import projection
from ..._kernels.projection import SHORT_LENGTH, Projected, Scratch
from ..._kernels.simd import products
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.products import QUERIES_AT_ONCE
from ..core.space import Space
from ..metrics.distances import KERNEL_METRICS, as_floats
from ..metrics.metric import Metric, squared_lengths, unit_vectors
from ..runtime.memory import aligned, aligned_empty, aligned_zeros, frozen, per_thread, round_up
from ..runtime.threads import Workers, chunks
from ..storage.records import Record, SavedAs
from ..storage.rows import DenseRows, Rows, take
from .embedding import Embedding

MAX_COMPONENTS = 4096
_WIDEST_COVARIANCE = 1280  # beyond it, subspace iteration beats a full eigendecomposition


class Frame(Record):
    """A shift and a scale that bring typical rows to about unit length."""

    metric: Metric
    origin: NDArray[np.float64]
    unit: float

    saved_as = SavedAs("frame", metric="metric", origin="origin", unit="unit")

    @classmethod
    def around(cls, sample: NDArray[Any], metric: Metric) -> "Frame":
        """Medians and a trimmed mean, so that outliers move neither."""
        rows = unit_vectors(sample, metric) if metric.is_angular else sample.astype(np.float64)
        middle = np.sort(rows[:: len(rows) // 64 + 1], axis=0)
        origin = middle[len(middle) // 2]
        with np.errstate(over="ignore"):
            peaks = np.minimum(np.abs(rows - origin).max(axis=1), 1e300)
        scale = max(float(np.median(peaks[peaks > 0])), 1e-300) if peaks.any() else 1.0
        frame = cls(metric, origin, 1 / scale / math.sqrt(rows.shape[1]))
        typical = frame.apply(sample)[peaks <= 4 * scale]
        return frame.replace(origin=origin + typical.mean(axis=0, dtype=np.float64) / frame.unit)

    def apply(self, rows: NDArray[Any]) -> NDArray[np.float32]:
        return self.precisely(rows).astype(np.float32)

    def precisely(self, rows: NDArray[Any]) -> NDArray[np.float64]:
        rows = unit_vectors(rows, self.metric) if self.metric.is_angular else rows
        with np.errstate(over="ignore"):
            gaps = rows - self.origin
            gaps *= self.unit
        return np.clip(gaps, -1e12, 1e12, out=gaps)


def finite_discarded(tails: NDArray[np.float32]) -> NDArray[np.float32]:
    """Dropped squared lengths, with zero for the rows that have no angle."""
    return np.nan_to_num(tails, posinf=0)


def random_axes(width: int, count: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Orthonormal columns that span a uniformly random subspace."""
    return linalg.qr(rng.standard_normal((width, count)), mode="economic", check_finite=False)[0]


def principal_axes(
    frame: Frame, sample: NDArray[Any], count: int, rng: np.random.Generator, workers: Workers
) -> NDArray[np.float64]:
    """Orthonormal columns along which the sample varies most, the widest first."""
    width, parts = sample.shape[1], chunks(len(sample), min(2048, 2**22 // sample.shape[1]))

    def trimmed(part: slice) -> NDArray[np.float32]:
        rows = frame.apply(sample[part])
        return rows / np.maximum(np.sqrt(squared_lengths(rows)) / 4, 1)[:, None]

    blocks = workers.map(trimmed, parts)
    if width <= _WIDEST_COVARIANCE:
        covariance = sum(workers.map(lambda rows: rows.T @ rows, blocks))
        return _eigenvectors(covariance)[:, :count]
    axes = rng.standard_normal((width, count), np.float32)
    for _ in range(2):
        spread = sum(workers.map(functools.partial(_spread, axes), blocks))
        axes = linalg.qr(spread, mode="economic", check_finite=False)[0]
    images = np.vstack(workers.map(lambda rows: rows @ axes, blocks))
    return axes @ _eigenvectors(images.T @ images)


def _spread(axes: NDArray[np.float32], rows: NDArray[np.float32]) -> NDArray[np.float32]:
    return rows.T @ (rows @ axes)


def _eigenvectors(covariance: Any) -> NDArray[np.float64]:
    return np.linalg.eigh(covariance.astype(np.float64))[1][:, ::-1]


class Projection(Record):
    frame: Frame
    axes: NDArray[np.int32]  # tiles of shorts
    n_components: int  # before padding to whole lanes
    n_passes: int = 2  # that approximate queries need; see ``_kernels.projection``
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
        """Rotates the axes at random, so that all coordinates use the range of a byte alike."""
        products.self_test()
        width, count = axes.shape
        rotated = axes @ random_axes(round_up(count, LANES), count, rng).T
        shorts = np.zeros((rotated.shape[1], round_up(width, LANES)), np.int16)
        scale, stretch = float(SHORT_LENGTH), np.inf
        while stretch > 1:  # rounding must not make the map lengthen anything
            shorts[:, :width] = np.rint(rotated.T * scale)
            gram = shorts.astype(np.float64) @ shorts.T.astype(np.float64)
            stretch = math.sqrt(np.linalg.eigvalsh(gram)[-1]) / SHORT_LENGTH
            scale *= (1 - 2e-5) / stretch
        return cls(frame, aligned(products.as_tiles(shorts)), count)

    @property
    def width(self) -> int:
        """Coordinates of an image."""
        return len(self.axes) * LANES

    @functools.cached_property
    def _origin(self) -> NDArray[np.float64]:
        products.self_test()  # a loaded model first needs kernels here
        return frozen(aligned(np.pad(self.frame.origin, (0, -len(self.frame.origin) % LANES))))

    def rounding_error(self, n_passes: int) -> float:
        """How far an image may be off, as a share of its row's distance from the origin."""
        return (0.51 * math.sqrt(len(self._origin)) / SHORT_LENGTH) ** n_passes + 1e-6

    def lengths(self, images: Projected, radii: NDArray[np.float64]) -> NDArray[np.float64]:
        """How far from each image, made in two passes, those of all rows within its radius lie."""
        from_origin = np.sqrt(squared_lengths(images.vectors) + images.discarded.astype(np.float64))
        with np.errstate(over="ignore"):
            lengths = self.frame.metric.as_length(radii) * self.frame.unit
            return lengths + self.rounding_error(n_passes=2) * (2 * from_origin + lengths)

    def kernel_arguments(self, n_passes: int) -> tuple[int, Any, float, Any, int, Scratch]:
        """What the kernel takes between its rows and its output, for the calling thread."""
        metric, scratch = (
            KERNEL_METRICS[self.frame.metric.name],
            _scratch(len(self._origin), self.width),
        )
        return metric, self._origin, self.frame.unit, self.axes, n_passes, scratch

    def empty_output(self, count: int) -> Projected:
        points = aligned_empty((count, self.width), np.float32)
        return Projected(points, np.empty(count, np.float32), np.empty(count, np.uint32))

    def __call__(self, rows: Rows, n_passes: int = 2, out: Projected | None = None) -> Projected:
        rows = self.embedding(rows) if self.embedding else rows
        images = out or self.empty_output(len(rows))
        projection.project(as_floats(rows), *self.kernel_arguments(n_passes), images)
        return images

    def in_chunks(self, rows: Rows, ids: NDArray[np.int64], workers: Workers) -> Projected:
        """The images of many rows."""
        images = self.empty_output(len(ids))

        def project(part: slice) -> None:
            self(take(rows, ids[part]), out=images.part(part))

        workers.map(project, self.row_chunks(len(ids), workers))
        return images

    def row_chunks(self, n_rows: int, workers: Workers) -> list[slice]:
        return workers.split(n_rows, min(2**20 // len(self.frame.origin), 4096), smallest=256)

    def check_against(self, space: Space) -> None:
        width = self.embedding.width(space.rows.shape[1]) if self.embedding else space.rows.shape[1]
        is_dense = isinstance(space.rows, DenseRows) or self.embedding is not None
        self.require(is_dense and len(self.frame.origin) == width, "the rows are of another kind")

    def check(self) -> None:
        self.frame.expect("origin", np.float64, None)
        self.expect("axes", np.int32, None, round_up(len(self.frame.origin), LANES) // 2, LANES)
        self.require(self.width > 0 and self.n_passes in (1, 2), "the settings are impossible")


@per_thread
def _scratch(n_columns: int, width: int) -> Scratch:
    return Scratch(
        aligned_zeros((1, n_columns), np.float64),
        aligned_zeros((QUERIES_AT_ONCE, n_columns), np.float32),
        aligned_zeros((QUERIES_AT_ONCE, n_columns), np.int16),
        aligned_zeros((QUERIES_AT_ONCE, width), np.int32),
        np.zeros(QUERIES_AT_ONCE, np.float32),
        np.zeros(QUERIES_AT_ONCE, np.float32),
    )
