"""Training an IVF index on a sample of the rows: first its encoder, then its coarse quantizer.

The result is an empty index, to which ``IVFIndex.add`` then adds rows.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.projection import Projected
from ..calibration.validation import held_out_count
from ..core.space import Space
from ..projection.embedding import Embedding
from ..projection.projection import gather
from ..projection.tuning import fit_projection
from ..runtime.threads import Workers
from ..storage.rows import Rows
from .encoder import NewRows, PointEncoder
from .handover import keep_vectors
from .index import IVFIndex
from .kmeans import train_kmeans
from .lists import Vectors
from .products import ProductEncoder
from .quantizer import CoarseQuantizer

SAMPLE_PER_LIST = 64  # rows on which k-means is trained
FEWEST_ROWS_PER_LIST = 64  # on average

_LISTS_PER_ROOT = 3.5  # times the root of the rows, which balances routing against scanning
_N_PRUNING_QUERIES = 16
_SPILL_SAMPLE = 1024  # rows that tell which are worth spilling
# The sample on which a projection is fitted, where its vectors have to be computed first.
_SAMPLE_VALUES = 2**24
_EXTRA_SAMPLE_ROWS = 256  # so that very wide rows still get a sample
_MAX_SAMPLE_ROWS = 50_000
# A fit keeps the projected vectors, and so projects each row once, if they take little memory: if
# they have at most this share of a row's width, or the next share and are few.
_NARROW_SHARE = 0.2
_NARROW_SHARE_IF_FEW = 0.6
_FEW_VALUES = 2**25


class TrainingSample(NamedTuple):
    """The rows of a fit in random order, and the encoder that has been trained on them.

    The first rows are held out to calibrate the index, so the quantizer is not trained on them.
    """

    rows: NewRows  # all of them
    shuffled: NDArray[np.int64]
    n_held_out: int
    encoder: PointEncoder

    @property
    def space(self) -> Space:
        return self.rows.space

    @property
    def held_out(self) -> NDArray[np.int64]:
        return self.shuffled[: self.n_held_out]

    @property
    def training_ids(self) -> NDArray[np.int64]:
        return self.shuffled[self.n_held_out :]

    @property
    def pruning_queries(self) -> Rows:
        """A few rows, which tell how well the lists prune exact search."""
        return self.space.rows[self.shuffled[:_N_PRUNING_QUERIES]]

    def with_vectors(self, workers: Workers) -> "TrainingSample":
        """With the projected vectors of all rows, so that no later step projects them again."""
        if self.rows.projected is not None:
            return self
        projected = self.encoder.row_projection.in_chunks(self.space.rows, None, workers)
        return self._replace(rows=self.rows._replace(projected=projected))

    def vectors(self, count: int, workers: Workers) -> tuple[Vectors, NDArray[np.float32]]:
        """The first ``count`` training rows as points to partition, and their penalties."""
        vectors, discarded, _ = self._projected(count, workers)
        return self.encoder.for_partition(vectors), self.encoder.training_penalties(discarded)

    def empty_index(
        self, partition: CoarseQuantizer, centroids: Vectors, n_cubes: int, workers: Workers
    ) -> IVFIndex:
        """The index of a partition of those points, which puts a row in a list of each cube."""
        encoder = self.encoder
        if not isinstance(encoder, ProductEncoder):
            return IVFIndex.empty(encoder, partition, centroids)
        vectors = self._projected(SAMPLE_PER_LIST * len(centroids), workers).vectors
        return IVFIndex.empty(
            encoder, *encoder.routing(partition, centroids, vectors, n_cubes, workers)
        )

    def _projected(self, count: int, workers: Workers) -> Projected:
        ids = self.training_ids[:count]
        projection = self.encoder.row_projection
        if (known := self.rows.projected) is None:
            projected = projection.in_chunks(self.space.rows, ids, workers)
        else:
            projected = projection.empty_output(len(ids))
            parts = projection.row_chunks(len(ids), workers)
            workers.map(lambda part: gather(known, ids[part], out=projected.part(part)), parts)
        return projected


def projection_sample_size(width: int) -> int:
    """How many vectors of this width to compute, in order to fit a projection to them."""
    return min(_SAMPLE_VALUES // width + _EXTRA_SAMPLE_ROWS, _MAX_SAMPLE_ROWS)


def train_encoder(
    space: Space,
    rng: np.random.Generator,
    workers: Workers,
    n_components: int | None = None,
    at_random: bool = False,
    candidate_weight: float = 1,
) -> TrainingSample:
    """Shuffle the rows, and fit an embedding if they need one, and a projection.

    The projection is on principal axes, unless ``at_random``. By default its width is tuned, as
    ``fit_projection`` says.
    """
    given_rows = space.rows.segments[0]
    space = space.in_bytes(workers)
    shuffled = rng.permutation(len(space))
    embedding = Embedding.for_space(space, rng)
    if embedding is None:
        euclidean = space
        order = shuffled
    else:
        width = max(embedding.width(space.rows.shape[1]), space.row_size)
        embedded = embedding(space.rows[shuffled[: projection_sample_size(width)]])
        euclidean = Space.of(embedded, embedding.embedded_metric, compiled=True)
        order = np.arange(len(euclidean))
    projection, discarded_weight = fit_projection(
        euclidean, order, len(space), n_components, at_random, rng, workers, candidate_weight
    )
    projection = projection.replace(embedding=embedding)
    if space.metric.is_product:
        encoder: PointEncoder = ProductEncoder.around(projection, space)
    else:
        encoder = PointEncoder(projection, discarded_weight)

    sample = TrainingSample(NewRows(space), shuffled, held_out_count(space, len(space)), encoder)
    are_few = projection.width * len(space) <= _FEW_VALUES
    narrow_share = _NARROW_SHARE_IF_FEW if are_few else _NARROW_SHARE
    if projection.width <= narrow_share * space.row_size and not space.stays_on_disk:
        sample = sample.with_vectors(workers)
        keep_vectors(encoder.row_projection, given_rows, sample.rows.projected)
    return sample


def kmeans_list_count(n_rows: int) -> int:
    """How many lists k-means is asked for. It may leave some empty, which are then dropped."""
    balanced = round(_LISTS_PER_ROOT * math.sqrt(n_rows))
    return max(min(balanced, n_rows // FEWEST_ROWS_PER_LIST), 1)


def train(sample: TrainingSample, workers: Workers) -> IVFIndex:
    """An empty index whose lists are k-means clusters of the sample."""
    n_lists = kmeans_list_count(len(sample.space))
    vectors, penalties = sample.vectors(SAMPLE_PER_LIST * n_lists, workers)
    centroids, quantizer = train_kmeans(vectors, penalties, n_lists, workers)
    # The last vectors, as the first have seeded the lists, and so lie deep in them.
    quantizer = quantizer.spilling_most(vectors[-_SPILL_SAMPLE:], centroids)
    return sample.empty_index(quantizer, centroids, 1, workers)
