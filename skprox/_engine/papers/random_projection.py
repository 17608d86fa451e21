"""Random projections to so few dimensions that distances are bounded on one side only.

A near row probably stays near: its projected distance is at most the *stretch* times the true one.
Far rows may come near too. That is the *slack*, and it only adds candidates.

All queries of a model share its projection. If their neighbours are offset in one direction, they
all succeed or fail together. So the stretch is sized for the far smaller risk of a whole model.

Rows are first moved into a ``Frame``. *Lengths* are distances in that frame.
"""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from ..core.space import Space
from ..projection.projection import Frame, random_axes
from ..runtime.threads import chunks
from ..storage.records import Record, SavedAs
from ..storage.rows import Rows
from .candidates import Lengths
from .construction import MODEL_RISK

Vectors = NDArray[np.float64]  # projected rows or queries, of shape (count, components)

CAUCHY_CAP = 3.0  # in radii. A Cauchy variable has no mean, so one coordinate may count no more.
MAX_LENGTH = 1e100  # so that squares stay finite

_N_FRAME_ROWS = 1024  # the sample that the frame is fitted on
_VALUES_AT_ONCE = 2**18  # of rows, which are copied as float64 to be projected
_N_CAUCHY_DRAWS = 2**16  # simulated projections, from which a quantile is read
_ROTATION_STRETCH = 1 + 1e-9  # a rotation keeps lengths, except for rounding


class RandomProjection(Record):
    """Orthonormal axes for Euclidean distance, or Cauchy ones for Manhattan distance."""

    frame: Frame
    axes: NDArray[np.float64]  # (components, columns)

    saved_as = SavedAs("shadow", frame="frame", axes="axes")

    @classmethod
    def draw(cls, space: Space, n_components: int, rng: np.random.Generator) -> "RandomProjection":
        """A projection for the space's metric. Orthonormal axes never outnumber the columns.

        They span a random subspace, and within it follow the principal axes of the rows. That
        changes no projected distance, but lets boxes and cells fit the rows closely.
        """
        sample = space.rows[rng.permutation(len(space))[:_N_FRAME_ROWS]]
        frame = Frame.around(sample, space.metric)
        if not space.metric.is_euclidean:
            return cls(frame, rng.standard_cauchy((n_components, space.row_size)))
        axes = random_axes(space.row_size, min(n_components, space.row_size), rng)
        projected = frame.apply_float64(sample) @ axes
        _, rotation = np.linalg.eigh(projected.T @ projected)
        return cls(frame, (axes @ rotation[:, ::-1]).T)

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

    def stretch(self, risk: float = MODEL_RISK) -> float:
        """The size that a projected unit vector exceeds only with this chance.

        Under orthonormal axes the size is the length. Under Cauchy axes it is the sum of the
        coordinates' magnitudes, each capped at ``CAUCHY_CAP``.
        """
        n_components, n_columns = self.axes.shape
        if self.is_cauchy:
            return _cauchy_stretch(n_components, risk)
        return orthonormal_stretch(n_components, n_columns, risk)

    def check_against(self, space: Space, n_components: int) -> None:
        """Raise unless a loaded projection maps this space's rows to so many dimensions."""
        self.expect("axes", np.float64, n_components, space.row_size)
        self.frame.expect("origin", np.float64, space.row_size)


def orthonormal_stretch(n_components: int, n_columns: int, risk: float) -> float:
    """The stretch of orthonormal axes, under which a squared length has a beta distribution."""
    if n_components == n_columns:
        return _ROTATION_STRETCH
    squared_length = betaincinv(n_components / 2, (n_columns - n_components) / 2, 1 - risk)
    return float(squared_length**0.5)


@functools.lru_cache(16)
def _cauchy_stretch(n_components: int, risk: float) -> float:
    rng = np.random.default_rng(0)
    sizes = np.zeros(_N_CAUCHY_DRAWS)
    for _ in range(n_components):
        sizes += np.minimum(np.abs(rng.standard_cauchy(_N_CAUCHY_DRAWS)), CAUCHY_CAP)
    return float(np.quantile(sizes, 1 - risk))
