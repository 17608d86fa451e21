"""Questions about each row's nearest neighbour.

An approximate search gives every row an upper bound on that distance. Exact searches of small
balls, which prune well, then settle only the rows on which the answer depends.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.metrics import EXACT_ALGORITHMS
from .._base.parameters import integer
from .._engine.results import Pairs
from .._engine.space import Space, take
from .._engine.subsets import Ids
from .._engine.threads import chunks
from ._inputs import checked_space, class_numbers, neighbors_of

_GUESS_RECALL = 0.9
_ROWS_AT_ONCE = 2048


class NearestRows:
    """For each row another one, and the true distance to it: an upper bound on the nearest."""

    def __init__(self, space: Space, recall: float, **parameters: Any) -> None:
        self.space, self.model = space, neighbors_of(space, recall=recall, **parameters)
        distances, ids = self.model.kneighbors(None, 1)
        self.distances, self.ids = distances[:, 0], ids[:, 0]
        self.is_exact = self.model.algorithm_ in EXACT_ALGORITHMS
        self.settled_to = np.full(len(space), np.inf if self.is_exact else -np.inf)

    def settle(self, ids: Ids, radius: float) -> None:
        """Make the bound of these rows exact, if their nearest lies within the radius."""
        ids = ids[self.settled_to[ids] < np.minimum(self.distances[ids], radius)]
        for part, pairs in self.balls(ids, np.minimum(self.distances[ids], radius)):
            distances, nearest = pairs.take(pairs.ids != part[pairs.owners]).nearest(len(part), 1)
            found = nearest[:, 0] >= 0
            self.distances[part[found]], self.ids[part[found]] = (
                distances[found, 0],
                nearest[found, 0],
            )
        self.settled_to[ids] = radius

    def balls(
        self, ids: Ids, radii: NDArray[np.float64], mask: Any = None
    ) -> Iterator[tuple[Ids, Pairs]]:
        """Chunks of these rows, with all rows within their radii, which may shrink meanwhile."""
        for part in chunks(len(ids), _ROWS_AT_ONCE):
            rows = take(self.space.rows, ids[part])
            graph = self.model.radius_neighbors_graph(
                rows, radii[part], "distance", recall=1.0, mask=mask
            )
            owners = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
            yield ids[part], Pairs(owners, graph.indices.astype(np.int64), graph.data)

    def kth(self, k: int, eps: float) -> tuple[float, int, int]:
        """A row whose bound is the k-th smallest, and within ``1 + eps`` of the true k-th."""
        while True:
            row = np.argsort(self.distances, kind="stable")[k - 1]
            floor = self.distances[row] / (1 + eps)
            if floor > 0:
                self.settle(np.flatnonzero(self.distances >= floor), floor)
            if np.count_nonzero(self.distances < floor) < k:  # so the true k-th is no lower
                row = np.argsort(self.distances, kind="stable")[k - 1]
                return float(self.distances[row]), int(row), int(self.ids[row])


def _require_two_rows(space: Space, function: str) -> None:
    if len(space) < 2:
        raise ValueError(f"{function} needs at least 2 rows. Got {len(space)} sample.")


def far_points(
    X: ArrayLike,
    radius: float,
    *,
    eps: float = 0.1,
    metric: str | Callable[..., float] = "euclidean",
    p: float | None = 2,
    metric_params: dict[str, Any] | None = None,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | None = None,
) -> NDArray[np.bool_]:
    """Find the rows that have no other row near.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The rows.
    radius : float
        A row with another within it is certain not to be far.
    eps : float, default=0.1
        A row with no other within ``(1 + eps) * radius`` is certain to be far. Rows in between
        may get either answer, which saves time.
    metric : str or callable, default="euclidean"
        Any metric of the two neighbour indexes, for dense or sparse rows.
    p : float, default=2
        The power of ``metric="minkowski"``.
    metric_params : dict, default=None
        Further arguments of the metric.
    n_jobs : int, default=None
        Threads. None uses the cores that affinity, ``OMP_NUM_THREADS`` and joblib allow.
    random_state : int or RandomState, default=None
        Seeds the search.

    Returns
    -------
    is_far : ndarray of bool of shape (n_samples,)
        True for the far rows.

    Examples
    --------
    >>> from skprox import far_points
    >>> far_points([[0.0], [0.5], [9.0]], 1.0)
    array([False, False,  True])
    """
    space, _ = checked_space("far_points", X, locals())
    if len(space) == 1:
        return np.ones(1, bool)
    nearest = NearestRows(space, _GUESS_RECALL, n_jobs=n_jobs, random_state=random_state)
    reach = (1 + eps) * radius  # a guess within it is not settled, so it may hide a nearer row
    nearest.settle(np.flatnonzero(nearest.distances > reach), radius)
    return nearest.distances > reach


def kth_neighbor_distance(
    X: ArrayLike,
    k: int,
    *,
    eps: float = 0.1,
    algorithm: str = "auto",
    metric: str | Callable[..., float] = "euclidean",
    p: float | None = 2,
    metric_params: dict[str, Any] | None = None,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | None = None,
) -> tuple[float, int, int]:
    """Find the k-th smallest of the rows' distances to their nearest neighbours.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The rows.
    k : int
        From 1, for the closest pair, to ``n_samples``, for the most isolated row.
    eps : float, default=0.1
        The result is certain to lie between the true value and ``1 + eps`` times it.
    algorithm : {"auto", "index", "brute"}, default="auto"
        How neighbours are searched, as in the two neighbour indexes.
    metric : str or callable, default="euclidean"
        Any metric of the two neighbour indexes, for dense or sparse rows.
    p : float, default=2
        The power of ``metric="minkowski"``.
    metric_params : dict, default=None
        Further arguments of the metric.
    n_jobs : int, default=None
        Threads. None uses the cores that affinity, ``OMP_NUM_THREADS`` and joblib allow.
    random_state : int or RandomState, default=None
        Seeds the search.

    Returns
    -------
    distance : float
        The value.
    i, j : int
        Two rows that lie so far apart.

    Examples
    --------
    >>> from skprox import kth_neighbor_distance
    >>> kth_neighbor_distance([[0.0], [1.0], [5.0]], 3)
    (4.0, 2, 1)
    """
    space, _ = checked_space("kth_neighbor_distance", X, locals())
    _require_two_rows(space, "kth_neighbor_distance")
    integer(1, len(space)).check(k, "k", "kth_neighbor_distance")
    options = {"algorithm": algorithm, "n_jobs": n_jobs, "random_state": random_state}
    return NearestRows(space, _GUESS_RECALL, **options).kth(k, eps)


def closest_pair(
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    recall: float = 1.0,
    metric: str | Callable[..., float] = "euclidean",
    p: float | None = 2,
    metric_params: dict[str, Any] | None = None,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | None = None,
) -> tuple[float, int, int]:
    """Find the two rows that are closest, or the closest two of different classes.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The rows.
    y : array-like of shape (n_samples,), default=None
        Their classes. If given, the two rows differ in class.
    recall : float in (0, 1], default=1.0
        At 1.0 the pair is certain to be the closest. Below, it is found about as surely as a
        nearest neighbour at this recall. With ``y``, it is always certain.
    metric : str or callable, default="euclidean"
        Any metric of the two neighbour indexes, for dense or sparse rows.
    p : float, default=2
        The power of ``metric="minkowski"``.
    metric_params : dict, default=None
        Further arguments of the metric.
    n_jobs : int, default=None
        Threads. None uses the cores that affinity, ``OMP_NUM_THREADS`` and joblib allow.
    random_state : int or RandomState, default=None
        Seeds the search.

    Returns
    -------
    distance : float
        The true distance of the pair.
    i, j : int
        Its rows, with ``i < j``.

    Examples
    --------
    >>> from skprox import closest_pair
    >>> closest_pair([[0.0], [1.0], [5.0]])
    (1.0, 0, 1)
    >>> closest_pair([[0.0], [1.0], [5.0]], ["a", "a", "b"])
    (4.0, 1, 2)
    """
    space, _ = checked_space("closest_pair", X, locals())
    _require_two_rows(space, "closest_pair")
    classes = None if y is None else class_numbers(y, len(space), "closest_pair")
    if classes is not None and not classes.any():
        raise ValueError("y holds one class only, so no two rows differ in class.")
    target = recall if recall < 1 else _GUESS_RECALL
    nearest = NearestRows(space, target, n_jobs=n_jobs, random_state=random_state)
    if classes is not None:
        return _closest_across(nearest, classes)
    if recall < 1:
        nearest.settled_to[:] = np.inf
    distance, *rows = nearest.kth(1, eps=0.0)
    return distance, min(rows), max(rows)


def _closest_across(nearest: NearestRows, classes: NDArray[np.int64]) -> tuple[float, int, int]:
    """Two classes differ in some bit of their numbers, so a search per bit meets every pair."""
    rows = np.flatnonzero(classes != classes[nearest.ids])
    best = _least(nearest.distances[rows], rows, nearest.ids[rows])
    for bit in range(int(classes.max()).bit_length()):
        mask = (classes >> bit) % 2 == 1
        mask = mask if 2 * mask.sum() > len(mask) else ~mask
        queries = np.flatnonzero(
            ~mask & (nearest.distances <= best[0] if nearest.is_exact else True)
        )
        if not len(queries):
            continue
        few = queries if nearest.is_exact else queries[:: len(queries) // 256 + 1]
        distances, ids = nearest.model.kneighbors(take(nearest.space.rows, few), 1, mask=mask)
        best = min(best, _least(distances[:, 0], few, ids[:, 0]))
        if not nearest.is_exact and best[0] > 0:
            radii = np.full(len(queries), best[0])
            for part, pairs in nearest.balls(queries, radii, mask):
                best = min(best, _least(pairs.distances, part[pairs.owners], pairs.ids))
                radii[:] = best[0]
    return best


def _least(distances: NDArray[np.float64], left: Ids, right: Ids) -> tuple[float, int, int]:
    """The closest of these pairs, and among equals the one with the lowest rows."""
    if not len(distances):
        return np.inf, np.iinfo(np.int64).max, 0
    low, high = np.minimum(left, right), np.maximum(left, right)
    first = np.lexsort((high, low, distances))[0]
    return float(distances[first]), int(low[first]), int(high[first])
