"""``deduplicate``: which rows to keep, and what each of the others duplicates."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._base.covering import net_of
from .._base.curation import check_same_columns, nothing_found, order_of, outcome
from .._base.seeds import rng_of
from .._base.validation import check_rows, in_format_of
from .._engine.balls.index import Ball, Batch
from .._engine.balls.joined_net import Covering
from .._engine.core.duplicates import distinct_rows, is_crowded
from .._engine.core.space import Space
from .._engine.runtime.threads import Workers
from .._engine.storage.rows import Rows
from ._centre_set import CentreSet
from ._inputs import checked_space

_FEWEST_FOR_INDEX = 256  # rows; scanning the others for fewer is quicker than indexing those


def deduplicate(
    X: ArrayLike,
    radius: float,
    *,
    metric: str | Callable[..., float] = "euclidean",
    priority: ArrayLike | None = None,
    against: ArrayLike | None = None,
    recall: float = 0.99,
    p: float | None = 2,
    metric_params: dict[str, Any] | None = None,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | None = None,
    verbose: bool = False,
) -> Bunch:
    """Drop each row that lies within a radius of a row that is kept.

    Rows are taken in order, and one is kept unless a kept row is found within ``radius``. So every
    dropped row has such a row, by true distance and with no slack. Duplicates do not chain.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The rows: embeddings, hashes, sets of shingles or any others.
    radius : float
        The largest distance of a duplicate, in the metric's own units. Zero drops only rows at
        distance zero.
    metric : str or callable, default="euclidean"
        Any metric of the two neighbour indexes, for dense or sparse rows, but for
        ``"inner_product"``, ``"nan_euclidean"`` and ``"precomputed"``. Under ``"cosine"``, a row of
        zeros is at distance 1 from every row. Under ``"jaccard"``, empty sets are equal.
    priority : array-like of shape (n_samples,), default=None
        Numbers or times. Rows of higher priority are kept first, and then earlier ones.
    against : {array-like, sparse matrix} of shape (n_others, n_features), default=None
        If given, a row is dropped if it lies within the radius of one of these, as when test rows
        have leaked from a training set. The rows of ``X`` are then not compared with each other.
    recall : float in (0, 1], default=0.99
        The least share of the true duplicates to find. 1.0 gives the plain greedy result, and so do
        fewer than 5,000 rows in all.
    p : float, default=2
        The power of ``metric="minkowski"``.
    metric_params : dict, default=None
        Further arguments of the metric.
    n_jobs : int, default=None
        Threads. None uses the cores that affinity, ``OMP_NUM_THREADS`` and joblib allow.
    random_state : int or RandomState, default=None
        Seeds the search. The result does not depend on the threads.
    verbose : bool, default=False
        Show progress bars.

    Returns
    -------
    result : Bunch
        With three arrays of shape (n_samples,).

        keep : ndarray of bool
            Whether each row is kept.
        duplicate_of : ndarray of int
            A kept row within the radius, not always the nearest; a kept row names itself. With
            ``against``, one of its rows, which at full recall is the nearest; -1 for a kept row.
        distance : ndarray of float
            The true distance to that row. For a kept row it is 0, or with ``against`` infinite.

    See Also
    --------
    ApproxRNet : The same thinning as an estimator, which can grow in batches.
    skprox.distributed.deduplicate : For the chunks of a Dask array.

    Examples
    --------
    >>> from skprox import deduplicate
    >>> X = [[0.0], [0.25], [4.0], [0.5]]
    >>> result = deduplicate(X, 0.3)
    >>> result.keep, result.duplicate_of, result.distance
    (array([ True, False,  True,  True]), array([0, 0, 2, 3]), array([0.  , 0.25, 0.  , 0.  ]))
    >>> deduplicate(X, 0.3, priority=[1, 9, 1, 1]).duplicate_of
    array([1, 1, 2, 1])
    >>> deduplicate(X, 0.3, against=[[9.0], [4.1]]).duplicate_of
    array([-1, -1,  1, -1])
    """
    space, workers = checked_space("deduplicate", X, locals())
    order = order_of(priority, len(space))
    ball = Ball(float(radius), float(recall))
    rng = rng_of(random_state)
    if against is not None:
        others = check_rows(None, against, workers, reset=True, metric=space.metric, name="against")
        check_same_columns(X, against, space.rows.shape[1], others.shape[1])
        return _against(space, in_format_of(space.rows, others), ball, rng, workers)

    if order is None:
        net, _ = net_of(Batch(space), ball, "auto", rng, workers)
    else:
        in_order, _ = net_of(Batch(space.subset(order)), ball, "auto", rng, workers)
        net = Covering.open(len(space))
        net.put(order, order[in_order.centre_of], in_order.distances)
    return outcome(net.centre_of == np.arange(len(space)), *net)


def _against(
    space: Space, others: Rows, ball: Ball, rng: np.random.Generator, workers: Workers
) -> Bunch:
    """Search for each row among the others. Crowds on either side take part only once."""
    ids = np.arange(others.shape[0])
    if is_crowded(others):
        ids, _ = distinct_rows(others)
        others = others[ids]
    centres = CentreSet.of(Space.of(others, space.metric))
    if len(space) >= _FEWEST_FOR_INDEX:
        centres = centres.indexed(ball, "auto", len(space) + len(ids), rng, workers)
    # To prove a row the nearest of many near copies takes a look at each of them.
    near_enough = 0.0 if ball.recall == 1 else ball.radius
    batch = centres.batch_of(space.rows.table, workers)
    distances, places = centres.covering(batch, ball, near_enough, rng, workers)

    result = nothing_found(len(space))
    leaked = np.flatnonzero((distances[:, 0] <= ball.radius) & (places[:, 0] >= 0))
    result.keep[leaked] = False
    result.duplicate_of[leaked] = ids[places[leaked, 0]]
    result.distance[leaked] = distances[leaked, 0]
    return result
