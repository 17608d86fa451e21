"""The two graph functions, with scikit-learn's arguments and results."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn import neighbors

from .._base.functions import check_arguments, space_of
from .._base.graphs import as_graph
from .._base.metrics import METRIC_RULES, canonical_metric, effective_metric
from .._base.own_neighbors import OwnNeighbors
from .._base.parameters import (
    AUTO,
    BOOL,
    COMMON_RULES,
    COUNT,
    LENGTH,
    RECALL,
    SIGNED_LENGTH,
    options,
)
from .._base.points import PointNeighbors
from .._base.seeds import rng_of
from .._base.validation import check_enough_rows, check_result_fits, is_signed
from .._engine.core.space import Space
from .._engine.metrics.table import entry_of
from .._engine.runtime.threads import Workers
from ..slack import SlackProjectionNeighbors
from ._connected import connected_pairs, require_joinable

_RULES = (
    COMMON_RULES
    | METRIC_RULES
    | {
        "n_neighbors": COUNT,
        "radius": LENGTH,
        "mode": options(["connectivity", "distance"]),
        "include_self": BOOL | AUTO,
        "recall": RECALL,
        "connected": BOOL,
    }
)
_ESTIMATOR_PARAMETERS = *METRIC_RULES, "n_neighbors", "recall", "n_jobs", "random_state", "verbose"
_TYPICAL_BALL = 16  # rows; it only sets the least size of a list


def kneighbors_graph(
    X: ArrayLike,
    n_neighbors: int,
    *,
    mode: str = "connectivity",
    metric: str | Callable[..., float] = "minkowski",
    p: float | None = 2,
    metric_params: dict[str, Any] | None = None,
    include_self: bool | str = False,
    recall: float = 0.95,
    connected: bool = False,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | None = None,
    verbose: bool = False,
) -> Any:
    """Link each row to its nearest rows.

    A drop-in for :func:`sklearn.neighbors.kneighbors_graph`. It is quicker than an estimator's
    ``fit_transform``, as it prepares nothing for later queries, and may miss other neighbours.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The rows, or with ``metric="precomputed"`` their square distance matrix. A fitted estimator
        of neighbours of points stands for its rows, and answers with its own method.
    n_neighbors : int
        Entries per row.
    mode : {"connectivity", "distance"}, default="connectivity"
        Whether entries are ones or true distances.
    metric : str or callable, default="minkowski"
        Any metric of the neighbour estimators. Those that neither indexes are searched exactly.
        Under ``"inner_product"`` the graph is that of an estimator, and a row that may be its own
        neighbour need not be among its nearest.
    p : float, default=2
        The power of ``metric="minkowski"``.
    metric_params : dict, default=None
        Further arguments of the metric.
    include_self : bool or "auto", default=False
        Whether each row counts as its own nearest. ``"auto"`` is true in connectivity mode.
    recall : float in (0, 1], default=0.95
        The mean share of the true neighbours to find, over all rows and over the most isolated
        hundredth. 1.0 is exact, and so are fewer than 10,000 rows.
    connected : bool, default=False
        Make the graph symmetric, and join its components by their shortest edges, as clustering and
        manifold learning need. Rows then have ``n_neighbors`` entries or more. Below full recall, a
        joining edge may be a little longer than it need be. The metric must be a distance.
    n_jobs : int, default=None
        Threads. None uses the cores that affinity, ``OMP_NUM_THREADS`` and joblib allow.
    random_state : int or RandomState, default=None
        Seeds the search. The graph does not depend on the threads.
    verbose : bool, default=False
        Show progress bars.

    Returns
    -------
    graph : CSR matrix of shape (n_samples, n_samples)
        Each row's entries are distinct and ordered by distance. Zero distances are stored. In a
        ``connected`` graph, that between two rows is 1.2e-38 instead, as SciPy's spanning tree,
        and so ``HDBSCAN``, would drop an edge of length zero.

    Examples
    --------
    >>> from skprox import kneighbors_graph
    >>> kneighbors_graph([[0.0], [1.0], [5.0]], 1, mode="distance").toarray()
    array([[0., 1., 0.],
           [1., 0., 0.],
           [0., 4., 0.]])
    >>> kneighbors_graph([[0.0], [1.0], [5.0], [7.0]], 1, mode="distance", connected=True).toarray()
    array([[0., 1., 0., 0.],
           [1., 0., 4., 0.],
           [0., 4., 0., 2.],
           [0., 0., 2., 0.]])
    """
    arguments = locals()
    check_arguments(_RULES, arguments, "kneighbors_graph")
    with_own = _includes_self(include_self, mode)
    if connected and hasattr(X, "kneighbors_graph"):
        raise ValueError("connected=True needs the rows themselves, not a fitted estimator.")
    if hasattr(X, "kneighbors_graph"):
        return _graph_of_fitted(X, "kneighbors_graph", n_neighbors, with_own, arguments)
    # The builder needs near rows to have near neighbours.
    if entry_of(metric).is_product and not connected:
        parameters = {name: arguments[name] for name in _ESTIMATOR_PARAMETERS}
        estimator = SlackProjectionNeighbors(**parameters).fit(X)
        return _graph_of_fitted(estimator, "kneighbors_graph", n_neighbors, with_own, arguments)

    workers = Workers(n_jobs, bool(verbose))
    space = _space_of(X, arguments, workers)
    n_rows = len(space)
    k = int(n_neighbors)
    check_enough_rows(k, n_rows, skips_own=not with_own, n_allowed=n_rows, n_ids=n_rows)
    check_result_fits(k, n_rows)
    if connected:
        require_joinable(space)
        rows = OwnNeighbors(space, k, rng_of(random_state), workers)
        pairs = connected_pairs(rows, k, recall, with_own)
        return as_graph(pairs.distances, pairs.ids, pairs.bounds(n_rows), n_rows, mode)
    # The index is not kept, so that it is gone when the graph's arrays are converted.
    found = OwnNeighbors(space, k, rng_of(random_state), workers).nearest_graph(k, recall, with_own)
    return as_graph(found.distances, found.ids, np.arange(0, n_rows * k + 1, k), n_rows, mode)


def radius_neighbors_graph(
    X: ArrayLike,
    radius: float,
    *,
    mode: str = "connectivity",
    metric: str | Callable[..., float] = "minkowski",
    p: float | None = 2,
    metric_params: dict[str, Any] | None = None,
    include_self: bool | str = False,
    recall: float = 0.95,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | None = None,
    verbose: bool = False,
) -> Any:
    """Link each row to the rows within a radius, its edge included.

    A drop-in for :func:`sklearn.neighbors.radius_neighbors_graph`. It prepares nothing for later
    queries, and may miss other pairs than an estimator would.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The rows, or with ``metric="precomputed"`` their square distance matrix. A fitted estimator
        of neighbours of points stands for its rows, and answers with its own method.
    radius : float
        The largest distance of a linked pair.
    mode : {"connectivity", "distance"}, default="connectivity"
        Whether entries are ones or true distances.
    metric : str or callable, default="minkowski"
        Any metric of the neighbour estimators. Those that neither indexes are searched exactly,
        and so is ``"inner_product"``, under which the radius may be negative.
    p : float, default=2
        The power of ``metric="minkowski"``.
    metric_params : dict, default=None
        Further arguments of the metric.
    include_self : bool or "auto", default=False
        Whether each row is linked to itself. ``"auto"`` is true in connectivity mode.
    recall : float in (0, 1], default=0.95
        The share of all true pairs to find. 1.0 is exact, and so are fewer than 10,000 rows.
    n_jobs : int, default=None
        Threads. None uses the cores that affinity, ``OMP_NUM_THREADS`` and joblib allow.
    random_state : int or RandomState, default=None
        Seeds the search. The graph does not depend on the threads.
    verbose : bool, default=False
        Show progress bars.

    Returns
    -------
    graph : CSR matrix of shape (n_samples, n_samples)
        Each row's entries are ordered by column. Zero distances are stored. Where one row has
        found another, the other has it too.

    Examples
    --------
    >>> from skprox import radius_neighbors_graph
    >>> radius_neighbors_graph([[0.0], [1.0], [5.0]], 2.0).toarray()
    array([[0., 1., 0.],
           [1., 0., 0.],
           [0., 0., 0.]])
    """
    arguments = locals()
    rules = _RULES | {"radius": SIGNED_LENGTH} if is_signed(entry_of(metric)) else _RULES
    check_arguments(rules, arguments, "radius_neighbors_graph")
    with_own = _includes_self(include_self, mode)
    if hasattr(X, "radius_neighbors_graph"):
        return _graph_of_fitted(X, "radius_neighbors_graph", radius, with_own, arguments)

    workers = Workers(n_jobs, bool(verbose))
    space = _space_of(X, arguments, workers)
    rows = OwnNeighbors(space, _TYPICAL_BALL, rng_of(random_state), workers)
    pairs = rows.radius_graph(float(radius), recall, with_own)
    return as_graph(pairs.distances, pairs.ids, pairs.bounds(len(space)), len(space), mode)


def _includes_self(include_self: bool | str, mode: str) -> bool:
    return mode == "connectivity" if isinstance(include_self, str) else bool(include_self)


def _space_of(X: Any, arguments: dict[str, Any], workers: Workers) -> Space:
    names = effective_metric(arguments["metric"], arguments["p"], arguments["metric_params"])
    return space_of(X, canonical_metric(*names), workers)


def _graph_of_fitted(
    estimator: Any, method: str, size: float, with_own: bool, arguments: dict[str, Any]
) -> Any:
    """The graph of a fitted estimator's rows, by its own method. Its metric must be the call's."""
    metric = {name: arguments[name] for name in METRIC_RULES}
    mode = arguments["mode"]
    if not isinstance(estimator, PointNeighbors):
        function = getattr(neighbors, method)  # which takes scikit-learn's, and refuses all others
        return function(estimator, size, mode=mode, include_self=with_own, **metric)
    for name, value in metric.items():
        if value != getattr(estimator, name):
            raise ValueError(
                f"Got {value} for {name}, while the estimator has {getattr(estimator, name)} for "
                "the same parameter."
            )
    space = estimator._fitted_model().space
    queries = space.rows[space.remaining()] if with_own else None
    return getattr(estimator, method)(queries, size, mode, recall=arguments["recall"])
