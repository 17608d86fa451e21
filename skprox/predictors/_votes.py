"""From queries to the weighted votes of their neighbours: the k nearest, or those in a radius.

Either search gives flat arrays, in batches of bounded size. So one count serves both.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.metrics import EXACT_ALGORITHMS
from .._base.searching import NeighborSearch, Queries
from .._engine.core.backend import Request
from .._engine.core.results import Pairs
from .._engine.runtime.memory import TooLargeError
from .._engine.runtime.threads import chunks

Weighting = str | Callable[[NDArray[np.float64]], ArrayLike] | None

_PAIRS_AT_ONCE = 2**21  # that a batch of balls is meant to hold, which takes some 100 MiB
# A batch is sized by the balls of the last one. These limit the harm if the next are far larger.
_BATCH_GROWTH = 8
_MOST_QUERIES_PER_THREAD = 1024


class Votes(NamedTuple):
    """The votes for a batch of queries, with one entry for each neighbour of each."""

    batch: slice  # of all queries
    owners: NDArray[np.int64]  # the query, counted from the start of the batch
    ids: NDArray[np.int64]
    weights: NDArray[np.float64]  # finite

    @property
    def n_queries(self) -> int:
        return int(self.batch.stop - self.batch.start)

    def total(self, values: NDArray[Any]) -> NDArray[Any]:
        """The sum of each query's entries, given a value for every vote."""
        return np.bincount(self.owners, values, minlength=self.n_queries)

    def by_class(self, class_of_vote: NDArray[np.int64], n_classes: int) -> NDArray[Any]:
        """The weight that each query gives to each class, as (n_queries, n_classes)."""
        # Each query gets a range of bins of its own, so that one call counts for all.
        bins = n_classes * self.owners + class_of_vote
        totals = np.bincount(bins, self.weights, minlength=self.n_queries * n_classes)
        return totals.reshape(self.n_queries, n_classes)

    def are_outliers(self) -> NDArray[np.bool_]:
        """Which queries have no neighbour, or none with any weight."""
        return self.total(self.weights != 0) == 0


class Poll(NamedTuple):
    """The votes for all queries of a call, to be read once."""

    n_queries: int
    batches: Iterator[Votes]


def poll_nearest(neighbors: Any, X: Any, weighting: Weighting, largest_batch: int) -> Poll:
    """The votes of each query's nearest rows. No query is an outlier."""
    distances, ids = neighbors.kneighbors(X)
    weights = _weights_of_table(distances, weighting)
    if not weights.any(axis=1).all():
        raise ValueError(
            "All neighbors of some sample is getting zero weights. Please modify 'weights' to "
            "avoid this case if you are using a user-defined function."
        )
    n_queries, k = ids.shape

    def votes_of(batch: slice) -> Votes:
        owners = np.arange(batch.stop - batch.start).repeat(k)
        return Votes(batch, owners, ids[batch].ravel(), weights[batch].ravel())

    batches = chunks(n_queries, min(largest_batch, _PAIRS_AT_ONCE // k))
    return Poll(n_queries, map(votes_of, batches))


def poll_balls(neighbors: NeighborSearch, X: Any, weighting: Weighting, largest_batch: int) -> Poll:
    """The votes of the rows within the radius of ``neighbors``. A batch is searched when read."""
    request = neighbors._request()
    queries = Queries(*neighbors._queries(X, request.workers))
    n_queries = queries.rows.shape[0]
    safe_size = max(_PAIRS_AT_ONCE // neighbors._model.n_ids, 1)  # even if balls hold every row

    def size_after(size: int, n_pairs: int) -> int:
        expected_to_fit = size * _PAIRS_AT_ONCE // max(n_pairs, 1)
        most = min(_BATCH_GROWTH * size, _MOST_QUERIES_PER_THREAD * request.workers.count)
        return max(min(expected_to_fit, most), safe_size)

    def batches() -> Iterator[Votes]:
        start = 0
        size = safe_size
        while start < n_queries:
            batch = slice(start, min(start + min(size, largest_batch), n_queries))
            try:
                pairs = _balls(neighbors, queries.take(batch), request)
            except TooLargeError:
                if size == safe_size:
                    raise
                size = safe_size
                continue
            yield Votes(batch, pairs.owners, pairs.ids, _weights_of_balls(pairs, weighting))
            start = batch.stop
            size = size_after(batch.stop - batch.start, len(pairs.ids))

    return Poll(n_queries, batches())


def _balls(neighbors: Any, queries: Queries, request: Request) -> Pairs:
    """The rows found around each query, ordered by query. A ball is empty only if it truly is."""
    pairs, bounds = neighbors._within(queries, None, False, request)
    empty = np.flatnonzero(np.diff(bounds) == 0)
    if not len(empty) or request.is_exact or neighbors.algorithm_ in EXACT_ALGORITHMS:
        return pairs
    missed, _ = neighbors._within(queries.take(empty), None, False, neighbors._request(recall=1.0))
    return Pairs.join([pairs, missed.owned_by(empty)]).by_id() if len(missed.ids) else pairs


def _is_uniform(weighting: Weighting) -> bool:
    return weighting is None or weighting == "uniform"


def _weights_of_balls(pairs: Pairs, weighting: Weighting) -> NDArray[np.float64]:
    """The weight of each pair. Balls of one size are weighed together, as a table."""
    weights = np.ones(len(pairs.ids))
    if _is_uniform(weighting):
        return weights
    sizes = np.bincount(pairs.owners)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        places = starts[sizes == size, None] + np.arange(size)
        weights[places] = _weights_of_table(pairs.distances[places], weighting)
    return weights


def _weights_of_table(distances: NDArray[np.float64], weighting: Weighting) -> NDArray[np.float64]:
    """Finite weights for a table of distances with a row for each query.

    An infinite weight, as a duplicate of the query gets, outweighs all finite ones. So where a
    query has any, they become 1 and its other weights 0.
    """
    if _is_uniform(weighting):
        return np.ones(distances.shape)
    if callable(weighting):
        weights = _checked_weights(weighting(distances), distances.shape)
    else:
        with np.errstate(divide="ignore", over="ignore"):
            weights = 1 / distances
    is_infinite = np.isinf(weights)
    has_infinite = is_infinite.any(axis=1, keepdims=True)
    return np.where(has_infinite, is_infinite, weights)


def _checked_weights(returned: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """What the user's function has returned, as a table of this shape."""
    # One that was written for scikit-learn's radius estimators may return an array of arrays.
    if isinstance(returned, np.ndarray) and returned.dtype == object:
        returned = returned.tolist()
    weights = np.asarray(returned, np.float64)
    if weights.shape != shape or np.isnan(weights).any():
        raise ValueError(
            f"weights must return a number for each distance: shape {shape}, without NaN. "
            f"Got shape {weights.shape}."
        )
    return weights
