"""Approximate search in curves: the IVF index over an embedding, with a reranker that warps."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.results import runs
from .._engine.core.space import Space
from .._engine.ivf.backend import IVFBackend
from .._engine.ivf.fit import kmeans_layouts
from .._engine.ivf.reranker import Reranker
from .._engine.ivf.train import train_encoder
from .._engine.metrics.metric import EUCLIDEAN
from .._engine.runtime.threads import Workers
from .._engine.storage.records import SavedAs
from ._candidates import search_among
from ._curves import Curves
from ._pivots import Pivots
from ._scan import CurveScan
from ._space import CurveSpace

# Limits on one chunk of queries. Warping is slow, so chunks are short enough to share out evenly.
_COST_AT_ONCE = 2e8  # in the units of ``costs``: a fifth of a second
_CANDIDATES_AT_ONCE = 2**19
_QUERIES_AT_ONCE = 256


class WarpingReranker(Reranker):
    """Warps candidates in the order of their score, so that later ones can be abandoned early."""

    needs_order = True
    fewest_queries = 1

    space: CurveSpace

    def most_queries(self, n_candidates: int) -> int:
        affordable = int(_COST_AT_ONCE / (n_candidates * self.space.rerank_cost))
        return max(min(affordable, _CANDIDATES_AT_ONCE // n_candidates, _QUERIES_AT_ONCE), 1)

    def rerank_table(self, owners: NDArray[np.int64], candidates: NDArray[np.int32]) -> None:
        space = self.space
        bounds = np.arange(0, candidates.size + 1, candidates.shape[1])
        search = search_among(
            space.curves, space.warping, self.queries[owners], bounds, candidates.ravel()
        )
        self.result.put(owners, search.nearest(self.result.ids.shape[1]))


class CurveBackend(IVFBackend):
    """A calibrated IVF index of curves, each in one list, by its distances to some pivot curves."""

    reranker = WarpingReranker

    saved_as = SavedAs("curve_index")

    @classmethod
    def build(cls, space: CurveSpace, rng: np.random.Generator, workers: Workers) -> "CurveBackend":
        """Train and add."""
        # Embedding a curve is expensive, so each is embedded once and then indexed as a point.
        pivots = Pivots.drawn_from(space, rng, workers)
        points = Space.of(pivots.in_chunks(space.curves, workers), EUCLIDEAN, compiled=True)
        sample = train_encoder(points, rng, workers, n_components=points.row_size)
        index = next(kmeans_layouts(sample, workers)).filled(sample.rows, workers)

        # From here on, queries and new rows are curves.
        projection = index.encoder.projection.replace(embedding=pivots)
        index = index.replace(encoder=index.encoder.replace(projection=projection))
        backend = cls(calibration=None, exact=CurveScan.with_lower_bounds(space), index=index)
        return backend.holding_out(space, sample.held_out)

    def pushed_off(
        self, space: Space, queries: Curves, count: int, rng: np.random.Generator
    ) -> Curves:
        """Curves that begin as one of these, and at a random point jump to another."""
        heads, tails = rng.integers(len(queries), size=(2, count))
        shares = rng.random(count)
        head_lengths = np.rint(shares * queries.lengths[heads]).astype(np.int64)
        tail_lengths = np.ceil((1 - shares) * queries.lengths[tails]).astype(np.int64)
        starts = np.column_stack([queries.starts[heads], queries.starts[tails + 1] - tail_lengths])
        lengths = np.column_stack([head_lengths, tail_lengths])
        vertices = queries.vertices[runs(starts.ravel(), lengths.ravel())]
        return Curves.of(vertices, lengths.sum(axis=1))

    def check_against(self, space: Any) -> None:
        super().check_against(space)
        pivots = self.index.encoder.projection.embedding
        has_pivots = isinstance(pivots, Pivots) and pivots.curves.shape[1] == space.rows.shape[1]
        self.require(has_pivots and self.index.n_assignments == 1, "the lists hold no such curves")
