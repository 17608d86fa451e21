"""The parts by which an IVF index serves inner products: an encoder, and a coarse quantizer.

The scan knows only squared distances, to which it adds a penalty for each row. Let queries have
length 1, let no row be longer, and give a row ``x`` the penalty ``1 - |x|^2``. Its score is then::

    |q - x|^2 + 1 - |x|^2  =  2 - 2 q.x

That is the usual reduction to Euclidean distance (Bachrach and others, 2014), without its extra
column. Shifting all rows alike changes no query's order, so they are centred first.

Lists of near rows would serve badly, as a query's neighbours are the few long rows that point its
way, and those are near to nothing. So rows are *partitioned* by direction and by the log of their
length, and lists of short rows are seldom probed. A list is ranked by the product of its centroid
plus a multiple of its rows' spread (optimistic routing; Bruch and others, 2024).
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.isa import LANES
from ..calibration.long_rows import Reach
from ..core.space import Space
from ..metrics.metric import COSINE, EUCLIDEAN
from ..metrics.row_math import squared_lengths
from ..projection.projection import Frame, Projection
from ..runtime.memory import aligned_zeros
from ..runtime.threads import Workers, chunks
from ..storage.records import SavedAs
from ..storage.rows import Rows
from .encoder import NewRows, PointEncoder
from .kmeans import means_by_label
from .lists import Assignments, InvertedLists, ListWriter, Vectors
from .quantizer import CentroidQuantizer, CoarseQuantizer, RoutedByCentroids, flat_list

# In the partition, rows whose lengths differ by a factor of e lie so far apart. Orthogonal rows lie
# 1.4 apart.
_LENGTH_WEIGHT = 1.5
_SHORTEST = 1e-6  # of the reach; the scan can hardly tell shorter rows apart
# A list's best row lies about so many standard deviations above the product of its centroid.
_OPTIMISM = 2.2
_N_SPREAD_QUERIES = 64
_VECTORS_AT_ONCE = 4096


class ProductEncoder(PointEncoder):
    """Projects queries at unit length, and rows as a share of the reach, on the same axes."""

    scores_products = True

    row_frame: Frame
    reach: Reach

    saved_as = SavedAs("product_search", row_frame="row_frame", reach="reach")

    @classmethod
    def around(cls, projection: Projection, space: Space) -> "ProductEncoder":
        """The encoder whose axes are those of a Euclidean projection of the space's rows."""
        frame = projection.frame
        embedding = projection.embedding
        if embedding is None:
            reach = Reach.of(space, frame.origin)
            length = reach.length
        else:
            reach = Reach.of(space, origin=None)
            length = embedding.stretch * reach.length + math.hypot(*frame.origin)
            embedding = embedding.replace(metric=COSINE)
        by_angle = Frame(COSINE, np.zeros_like(frame.origin), unit=1.0)
        return cls(
            projection=projection.replace(frame=by_angle, embedding=embedding),
            discarded_weight=0.0,
            row_frame=frame.replace(unit=1 / length),
            reach=reach,
        )

    @property
    def is_euclidean(self) -> bool:
        return False

    @property
    def limited_to(self) -> Reach:
        return self.reach

    @functools.cached_property
    def row_projection(self) -> Projection:
        embedding = self.projection.embedding
        if embedding is not None:
            embedding = embedding.replace(metric=EUCLIDEAN)  # the same sketch, which keeps lengths
        return self.projection.replace(frame=self.row_frame, embedding=embedding)

    def for_partition(self, vectors: Vectors) -> Vectors:
        return _directions_and_lengths(vectors)

    def encode(self, new: NewRows, part: slice, writer: ListWriter) -> NDArray[np.uint32]:
        projected = self.projected(new, part)
        vectors = _within_reach(projected.vectors)
        writer.write(part, vectors, _penalties(vectors))
        return projected.fingerprints

    def routing(
        self,
        partition: CoarseQuantizer,
        centres: Vectors,
        vectors: Vectors,
        n_cubes: int,
        workers: Workers,
    ) -> tuple["ProductQuantizer", Vectors]:
        """The quantizer of a partition, and its lists' centroids, given a sample of the rows."""

        def lists_of(part: slice) -> Assignments:
            return _assigned(partition, centres, vectors[part], n_cubes)

        lists = np.vstack(workers.map(lists_of, chunks(len(vectors), _VECTORS_AT_ONCE)))
        # Where a further cube has no list to offer, the row counts twice in its first.
        lists = np.where(lists < 0, lists[:, :1], lists)
        vectors = _within_reach(vectors)
        members = vectors.repeat(n_cubes, axis=0)
        centroids = means_by_label(members, lists.ravel(), len(centres))
        queries = self._queries_like(vectors[-_N_SPREAD_QUERIES:])
        squares = _mean_squares(members, centroids, lists.ravel(), queries)
        bonuses = 2 * _OPTIMISM * np.sqrt(squares)
        router = CentroidQuantizer(flat_list(centroids, _penalties(centroids) - bonuses))
        return ProductQuantizer(router, partition, centres), centroids

    def _queries_like(self, vectors: Vectors) -> Vectors:
        """The directions of rows, from their centre and from zero, as queries may have either."""
        frame = self.row_frame
        zero = self.row_projection.replace(embedding=None)(np.zeros((1, len(frame.origin))))
        queries = np.vstack([vectors, vectors - zero.vectors])
        queries /= _lengths(queries)[:, None]
        return queries

    def check(self) -> None:
        self.row_frame.expect("origin", np.float64, len(self.projection.frame.origin))
        if self.reach.origin is not None:
            self.reach.expect("origin", np.float64, len(self.row_frame.origin))


class ProductQuantizer(RoutedByCentroids):
    """Assigns rows by any partition of their directions and lengths, and routes optimistically."""

    partition: CoarseQuantizer
    centres: Vectors  # of the partition's regions, in its own space

    saved_as = SavedAs("product_router", partition="partition", centres="centres")

    @property
    def assigner(self) -> CoarseQuantizer:
        return self.partition

    def assign(
        self, rows: Rows, vectors: Vectors, centroids: Vectors, n_assignments: int
    ) -> Assignments:
        return _assigned(self.partition, self.centres, vectors, n_assignments)

    def check_against(self, lists: InvertedLists, n_columns: int) -> None:
        super().check_against(lists, n_columns)
        width = lists.width + LANES
        self.expect("centres", np.float32, len(lists), width)
        self.partition.check_against(InvertedLists.empty(self.centres), width)


def _assigned(
    partition: CoarseQuantizer, centres: Vectors, vectors: Vectors, n_assignments: int
) -> Assignments:
    points = _directions_and_lengths(vectors)
    return partition.assign(points, points, centres, n_assignments)


def _lengths(vectors: Vectors) -> NDArray[np.float32]:
    return np.maximum(np.sqrt(squared_lengths(vectors)), np.float32(_SHORTEST))


def _within_reach(vectors: Vectors) -> Vectors:
    """With none longer than 1, as a negative penalty would let the scan skip a good list."""
    return np.divide(vectors, np.maximum(_lengths(vectors), 1)[:, None])


def _penalties(vectors: Vectors) -> NDArray[np.float32]:
    return np.float32(1) - squared_lengths(vectors)


def _directions_and_lengths(vectors: Vectors) -> Vectors:
    """Unit vectors, and then the log of each length, spread evenly over one more SIMD vector."""
    n_vectors, width = vectors.shape
    lengths = _lengths(vectors)[:, None]
    points = aligned_zeros((n_vectors, width + LANES), np.float32)
    np.divide(vectors, lengths, out=points[:, :width])
    points[:, width:] = _LENGTH_WEIGHT / math.sqrt(LANES) * np.log(np.minimum(lengths, 1))
    return points


def _mean_squares(
    vectors: Vectors, centroids: Vectors, labels: NDArray[np.int32], queries: Vectors
) -> NDArray[np.float32]:
    """For each list, the mean squared product of its rows' residuals and these queries."""
    squares = np.empty(len(vectors), np.float32)
    for part in chunks(len(vectors), _VECTORS_AT_ONCE):
        products = (vectors[part] - centroids[labels[part]]) @ queries.T
        squares[part] = squared_lengths(products) / len(queries)
    return means_by_label(squares, labels, len(centroids))
