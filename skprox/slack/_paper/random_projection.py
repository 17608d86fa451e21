"""Random projections to so few dimensions that only a neighbour's distance is kept in check."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from ..._engine.core.space import Space
from ..._engine.papers.construction import CONFIDENCE, Lengths
from ..._engine.projection.projection import Frame, random_axes
from ..._engine.runtime.threads import chunks
from ..._engine.storage.records import Record, SavedAs
from ..._engine.storage.rows import Rows

CAUCHY_CAP = 3.0  # in radii. A Cauchy variable has no mean, so one coordinate may count no more.


class RandomProjection(Record):
    """Orthonormal axes for Euclidean distance, and Cauchy ones for Manhattan distance."""

    frame: Frame
    axes: NDArray[np.float64]  # (components, columns)

    saved_as = SavedAs("shadow", frame="frame", axes="axes")

    @classmethod
    def draw(cls, space: Space, n_components: int, rng: np.random.Generator) -> "RandomProjection":
        frame = Frame.around(space.rows[rng.permutation(len(space))[:1024]], space.metric)
        if space.metric.is_euclidean:
            n_components = min(n_components, space.row_size)
            return cls(frame, random_axes(space.row_size, n_components, rng).T)
        return cls(frame, rng.standard_cauchy((n_components, space.row_size)))

    @property
    def is_cauchy(self) -> bool:
        return not self.frame.metric.is_euclidean

    def cast(self, rows: Rows) -> NDArray[np.float64]:
        """Without BLAS, whose rounding would depend on the batch."""
        parts = chunks(len(rows), 2**18 // rows.shape[1])
        framed = (self.frame.precisely(rows[part]) for part in parts)
        return np.vstack([np.einsum("ij,kj->ik", some, self.axes) for some in framed])

    def lengths(self, distances: Any) -> Lengths:
        """Distances of the metric, as lengths in the frame."""
        with np.errstate(over="ignore"):
            return np.minimum(self.frame.metric.as_length(distances) * self.frame.unit, 1e100)

    @functools.cached_property
    def stretch(self) -> float:
        """What a unit vector's shadow stays below: its length, or its sum of capped gaps."""
        n_components, n_columns = self.axes.shape
        if self.is_cauchy:
            draws = np.abs(np.random.default_rng(0).standard_cauchy((8192, n_components)))
            return float(np.quantile(np.minimum(draws, CAUCHY_CAP).sum(axis=1), CONFIDENCE))
        if n_components == n_columns:
            return 1 + 1e-9
        return float(
            betaincinv(n_components / 2, (n_columns - n_components) / 2, CONFIDENCE) ** 0.5
        )

    def check_against(self, space: Space, n_components: int) -> None:
        self.expect("axes", np.float64, n_components, space.row_size)
        self.frame.expect("origin", np.float64, space.row_size)
