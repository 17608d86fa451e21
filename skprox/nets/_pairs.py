"""Questions about each row's nearest neighbour: far points, the k-th distance, the closest pair.

These functions check their arguments and choose a method. ``NearestRows`` does the searching.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.parameters import FACTOR, integer
from .._base.seeds import rng_of
from .._engine.core.space import Space
from ._across_classes import closest_across_classes
from ._inputs import checked_space, class_numbers
from ._nearest_rows import GUESS_RECALL, NearestRows
from ._paper.net_prune import NetAndPrune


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
    space, workers = checked_space("far_points", X, locals())
    if len(space) == 1:
        return np.ones(1, bool)
    nearest = NearestRows(space, GUESS_RECALL, rng_of(random_state), workers)
    return nearest.is_far(radius, eps)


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
    algorithm : {"auto", "index", "brute", "net_prune"}, default="auto"
        How neighbours are searched, as in the two neighbour indexes. ``"net_prune"`` is the slower
        Net and Prune scheme (see :doc:`/papers`), which needs an ``eps`` above 0.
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
        The k-th smallest nearest-neighbour distance, within the factor ``1 + eps``.
    i, j : int
        Two rows that lie so far apart.

    Examples
    --------
    >>> from skprox import kth_neighbor_distance
    >>> kth_neighbor_distance([[0.0], [1.0], [5.0]], 3)
    (4.0, 2, 1)
    """
    space, workers = checked_space("kth_neighbor_distance", X, locals())
    _require_two_rows(space, "kth_neighbor_distance")
    integer(1, len(space)).check(k, "k", "kth_neighbor_distance")
    if algorithm == "net_prune":
        FACTOR.check(eps, "eps", "kth_neighbor_distance with algorithm='net_prune'")
        pair = NetAndPrune(space, k, rng_of(random_state), workers).pair(eps)
    else:
        nearest = NearestRows(space, GUESS_RECALL, rng_of(random_state), workers, algorithm)
        pair = nearest.kth_distance(k, eps)
    return pair.distance, pair.row, pair.other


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
    space, workers = checked_space("closest_pair", X, locals())
    _require_two_rows(space, "closest_pair")
    first_recall = recall if recall < 1 else GUESS_RECALL  # at 1, exact searches follow the first

    if y is not None:
        classes = class_numbers(y, len(space), "closest_pair")
        if not classes.any():
            raise ValueError("y holds one class only, so no two rows differ in class.")
        pair = closest_across_classes(space, classes, first_recall, rng_of(random_state), workers)
    else:
        nearest = NearestRows(space, first_recall, rng_of(random_state), workers)
        pair = nearest.kth_bound(1) if recall < 1 else nearest.kth_distance(1, eps=0.0)
    i, j = sorted([pair.row, pair.other])
    return pair.distance, i, j
