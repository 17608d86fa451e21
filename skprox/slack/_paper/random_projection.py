"""Random projections to so few dimensions that distances are bounded on one side only.

A near row probably stays near: its projected distance is at most ``stretch`` times the true one,
at ``CONFIDENCE``. Far rows may come near too. That is the *slack*, and it only adds candidates.

Rows are first moved into a ``Frame``. *Lengths* are distances in that frame.
"""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from ..._engine.core.space import Space
from ..._engine.papers.candidates import Lengths
from ..._engine.papers.construction import CONFIDENCE, Construction
from ..._engine.projection.projection import Frame, random_axes
from ..._engine.runtime.threads import chunks
from ..._engine.storage.records import Record, SavedAs
from ..._engine.storage.rows import Rows

Vectors = NDArray[np.float64]  # projected rows or queries, of shape (count, components)

CAUCHY_CAP = 3.0  # in radii. A Cauchy variable has no mean, so one coordinate may count no more.
MAX_LENGTH = 1e100  # so that squares stay finite

_N_FRAME_ROWS = 1024  # the sample that the frame is fitted on
_VALUES_AT_ONCE = 2**18  # of rows, which are copied as float64 to be projected
_N_CAUCHY_DRAWS = 8192  # simulated projections, from which a quantile is read
_ROTATION_STRETCH = 1 + 1e-9  # a rotation keeps lengths, except for rounding


class RandomProjection(Record):
    """Orthonormal axes for Euclidean distance, or Cauchy ones for Manhattan distance."""

    frame: Frame
    axes: NDArray[np.float64]  # (components, columns)

    saved_as = SavedAs("shadow", frame="frame", axes="axes")

    @classmethod
    def draw(cls, space: Space, n_components: int, rng: np.random.Generator) -> "RandomProjection":
        """A projection for the space's metric. Orthonormal axes never outnumber the columns."""
        sample = space.rows[rng.permutation(len(space))[:_N_FRAME_ROWS]]
        frame = Frame.around(sample, space.metric)
        if space.metric.is_euclidean:
            n_components = min(n_components, space.row_size)
            return cls(frame, random_axes(space.row_size, n_components, rng).T)
        return cls(frame, rng.standard_cauchy((n_components, space.row_size)))

    @property
    def is_cauchy(self) -> bool:
        return not self.frame.metric.is_euclidean

    def project(self, rows: Rows) -> Vectors:
        """The projected vectors of these rows. It avoids BLAS, which rounds by the batch."""
        projected = []
        for part in chunks(len(rows), _VALUES_AT_ONCE // rows.shape[1]):
            framed = self.frame.apply_float64(rows[part])
            projected.append(np.einsum("ij,kj->ik", framed, self.axes))
        return np.vstack(projected)

    def projected_radii(self, distances: Lengths) -> Lengths:
        """Convert distances of the metric to lengths in the frame, before any projection."""
        with np.errstate(over="ignore"):
            return np.minimum(self.frame.metric.as_length(distances) * self.frame.unit, MAX_LENGTH)

    def projected_radius(self, distance: float) -> float:
        """Convert one distance of the metric to a length in the frame."""
        return float(self.projected_radii(np.asarray(distance)))

    @functools.cached_property
    def stretch(self) -> float:
        """The size that a projected unit vector stays below, at ``CONFIDENCE``.

        Under orthonormal axes the size is the length, whose square has a beta distribution. Under
        Cauchy axes it is the sum of the coordinates' magnitudes, each capped at ``CAUCHY_CAP``.
        """
        n_components, n_columns = self.axes.shape
        if self.is_cauchy:
            draws = np.random.default_rng(0).standard_cauchy((_N_CAUCHY_DRAWS, n_components))
            sizes = np.minimum(np.abs(draws), CAUCHY_CAP).sum(axis=1)
            return float(np.quantile(sizes, CONFIDENCE))
        if n_components == n_columns:
            return _ROTATION_STRETCH
        n_discarded = n_columns - n_components
        squared_length = betaincinv(n_components / 2, n_discarded / 2, CONFIDENCE)
        return float(squared_length**0.5)

    def check_against(self, space: Space, n_components: int) -> None:
        """Raise unless a loaded projection maps this space's rows to so many dimensions."""
        self.expect("axes", np.float64, n_components, space.row_size)
        self.frame.expect("origin", np.float64, space.row_size)


class ProjectedConstruction(Construction):
    """A paper's structure that searches among randomly projected rows."""

    projection: RandomProjection

    saved_as = SavedAs(projection="shadow")

    @property
    def n_components(self) -> int:
        return len(self.projection.axes)
