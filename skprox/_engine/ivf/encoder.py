"""The encoder: how rows and queries become projected vectors, and how rows become codes."""

from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.projection import Projected
from ..calibration.long_rows import Reach
from ..core.space import Space
from ..metrics.row_math import squared_lengths
from ..projection.projection import Projection, finite_discarded
from ..runtime.threads import Workers
from ..storage.records import Record, SavedAs
from .lists import Assignments, InvertedLists, ListWriter, Vectors
from .quantizer import CoarseQuantizer

_FAR_SQUARE = 1.0  # a squared norm in the frame, which typical rows stay below


class NewRows(NamedTuple):
    """The rows that are being added to an index: those of a space from ``first`` on."""

    space: Space
    first: int = 0
    projected: Projected | None = None  # of these rows, if it is known and worth keeping

    @property
    def n_rows(self) -> int:
        return len(self.space) - self.first

    def positions(self, part: slice) -> slice:
        """Where a slice of the new rows lies in the space."""
        return slice(self.first + part.start, self.first + part.stop)


class Encoder(Record):
    """Knows what a row is. A query is always projected to a point, but a row may be a line."""

    lists_type: ClassVar[type[InvertedLists]] = InvertedLists  # that can hold its codes
    scores_products: ClassVar[bool] = False  # whether a score stands for an inner product

    projection: Projection
    # A row's score includes this share of the squared norm that the projection discarded from it.
    discarded_weight: float

    saved_as = SavedAs(projection="projection", discarded_weight="tail_weight")

    @property
    def is_euclidean(self) -> bool:
        """Whether codes stand for the rows themselves, as points under a Euclidean metric.

        A score is then a lower bound, which allows exact and radius search in the lists.
        """
        return False

    @property
    def reads_dense_rows(self) -> bool:
        """Whether kernels alone can project and rerank, so that a query is one compiled call."""
        return False

    @property
    def limited_to(self) -> Reach | None:
        """The lengths of the rows that it serves, unless it serves all."""
        return None

    def training_penalties(self, discarded: NDArray[np.float32]) -> NDArray[np.float32]:
        """The penalties of sampled vectors, for k-means. A row with no direction gets none."""
        return self.discarded_weight * finite_discarded(discarded)

    def assign(
        self,
        new: NewRows,
        quantizer: CoarseQuantizer,
        centroids: Vectors,
        n_assignments: int,
        workers: Workers,
    ) -> Assignments:
        """The lists that each new row belongs in."""
        raise NotImplementedError

    def encode(self, new: NewRows, part: slice, writer: ListWriter) -> NDArray[np.uint32]:
        """Write the codes of a slice of the new rows, and return their fingerprints."""
        raise NotImplementedError


class PointEncoder(Encoder):
    """Each row is one projected vector. The projection may begin with an ``Embedding``."""

    saved_as = SavedAs("cell_search")  # it is saved in one dictionary with its index

    @property
    def is_euclidean(self) -> bool:
        return self.reads_dense_rows

    @property
    def reads_dense_rows(self) -> bool:
        return self.projection.embedding is None

    @property
    def row_projection(self) -> Projection:
        """The projection of rows. Here it is that of queries."""
        return self.projection

    def for_partition(self, vectors: Vectors) -> Vectors:
        """The points by which these rows are split into lists."""
        return vectors

    def assign(
        self,
        new: NewRows,
        quantizer: CoarseQuantizer,
        centroids: Vectors,
        n_assignments: int,
        workers: Workers,
    ) -> Assignments:
        def assign_part(part: slice) -> Assignments:
            rows = new.space.rows[new.positions(part)] if quantizer.reads_rows else None
            vectors = self.projected(new, part).vectors
            return quantizer.assign(rows, vectors, centroids, n_assignments)

        parts = self.projection.row_chunks(new.n_rows, workers)
        return np.vstack(workers.map(assign_part, parts, "assigning"))

    def encode(self, new: NewRows, part: slice, writer: ListWriter) -> NDArray[np.uint32]:
        projected = self.projected(new, part)
        discarded = self._precise_discarded(new, part, projected)
        writer.write(part, projected.vectors, self.penalties(discarded))
        return projected.fingerprints

    def _precise_discarded(
        self, new: NewRows, part: slice, projected: Projected
    ) -> NDArray[np.float32]:
        """The discarded squared norms, from two passes for rows that lie far out.

        After one pass they err by a share of the row's squared norm, which would drown the
        distances within a far cluster.
        """
        if self.projection.n_passes > 1:
            return projected.discarded
        discarded = projected.discarded.copy()
        far = np.flatnonzero(squared_lengths(projected.vectors) > _FAR_SQUARE)
        if len(far):
            rows = new.space.rows[new.positions(part).start + far]
            discarded[far] = self.projection(rows, n_passes=2).discarded
        return discarded

    def penalties(self, discarded: NDArray[np.float32]) -> NDArray[np.float32]:
        """What is added to the scores of rows, given the squared norms discarded from them.

        Under an angular metric, a row of zeros has no direction, and an infinite ``discarded``. It
        is projected to the origin, and its penalty moves it as far as an orthogonal row.
        """
        has_no_direction = np.isinf(discarded)
        unit = self.projection.frame.unit if has_no_direction.any() else 0.0
        return np.where(has_no_direction, unit * unit, self.training_penalties(discarded))

    def projected(self, new: NewRows, part: slice) -> Projected:
        if new.projected is not None:
            return new.projected.part(part)
        return self.row_projection(new.space.rows[new.positions(part)], self.projection.n_passes)
