"""``ProximityRegressor``: the weighted mean of the targets of a query's neighbours."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import RegressorMixin
from sklearn.utils import check_array
from sklearn.utils.metaestimators import available_if

from .._base.atomic import reads, updates
from .._base.warning import warn
from ._predictor import Predictor, can_add_rows
from ._targets import Targets


class ProximityRegressor(RegressorMixin, Predictor):
    """Predict the mean target of the nearest points, lines or curves.

    A drop-in for :class:`~sklearn.neighbors.KNeighborsRegressor`, and with a ``radius`` for
    :class:`~sklearn.neighbors.RadiusNeighborsRegressor`. On exact search it gives their
    predictions.

    Parameters
    ----------
    n_neighbors : int, default=5
        Neighbours per query. It replaces that of ``neighbors``.
    radius : float, default=None
        If given, all rows within this distance count, and not the ``n_neighbors`` nearest. Under
        inner product it may be negative.
    weights : {"uniform", "distance"} or callable, default="uniform"
        ``"distance"`` weighs a neighbour by the inverse of its distance; where some are at distance
        zero, only those count. A callable maps a table of distances, with a row for each query, to
        one of weights. With a ``radius``, it gets a table for each size of ball. Inner product is
        no true distance, so it takes a callable but not ``"distance"``.
    recall : float in (0, 1], default=None
        The share of the true neighbours to find. None leaves it to ``neighbors``. Without that it
        is 0.995, or with a ``radius`` 1.0 on dense rows under Euclidean or cosine distance.
    metric : str or callable, default="minkowski"
        Any metric of scikit-learn, ``"precomputed"``, or ``"inner_product"``, whose distance is the
        negated product. While it and the next two are at their defaults, ``neighbors`` may have
        another. Otherwise the two must agree.
    p : float, default=2
        The power of the Minkowski metric.
    metric_params : dict, default=None
        Further arguments of the metric.
    algorithm : {"auto", "index", "brute", "kd_tree", "ball_tree"}, default="auto"
        ``"auto"`` leaves it to ``neighbors``, which uses an index where that wins. ``"index"``
        forces the index. The others are exact.
    leaf_size : int, default=30
        The leaf size of the two trees. The default leaves it to ``neighbors``.
    neighbors : estimator, default=None
        Any neighbour estimator of skprox, which is cloned. None is
        :class:`SlackProjectionNeighbors`, or :class:`HypercubeLSHNeighbors` where only that indexes
        the metric or the rows are sparse.
    n_jobs : int, default=None
        Threads. None leaves them to ``neighbors``.
    random_state : int or RandomState, default=None
        Seeds the index. None leaves it to ``neighbors``.
    verbose : bool, default=False
        Show progress bars.

    Attributes
    ----------
    neighbors_ : estimator
        The fitted clone. Its ``algorithm_`` and ``recall_`` tell how it searches.
    effective_metric_ : str or callable
        The metric, named as by scikit-learn. Only for points.
    effective_metric_params_ : dict
        Its arguments.
    n_features_in_ : int
        Columns seen in :meth:`fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.
    n_samples_fit_ : int
        Rows fitted so far.

    Examples
    --------
    >>> from skprox import CurveNeighbors, ProximityRegressor
    >>> model = ProximityRegressor(1, neighbors=CurveNeighbors())
    >>> model.fit([[0, 1, 0], [0, 3, 3, 0]], [10, 30]).predict([[0, 0, 0, 3, 0]])
    array([30.])
    """

    @available_if(can_add_rows)
    @updates
    def partial_fit(
        self, X: Any, y: Any, *, labels: ArrayLike | None = None, **params: Any
    ) -> "ProximityRegressor":
        """Add rows and their targets.

        A first call is :meth:`fit`. Not offered with ``metric="precomputed"``.

        Parameters
        ----------
        X : array-like of shape (n_new, n_features)
            The rows to add. They are copied, so the array may be reused.
        y : array-like of shape (n_new,) or (n_new, n_outputs)
            Their targets.
        labels : array-like of shape (n_new,), default=None
            As in :meth:`fit`. Needed if the fitted rows have labels, and refused otherwise.
        **params : dict
            Passed to the ``partial_fit`` of ``neighbors``.

        Returns
        -------
        self : object
            The updated estimator. If the call fails, nothing has changed.

        Examples
        --------
        >>> from skprox import ProximityRegressor
        >>> model = ProximityRegressor(2).partial_fit([[0.0]], [1]).partial_fit([[1.0]], [2])
        >>> model.predict([[0.2]])
        array([1.5])
        """
        y = self._checked_y(X, y)
        if self.__sklearn_is_fitted__():
            self._model = self._model.appended(self._as_targets(y))
        else:
            self._fit_targets(y)
        self._add_rows(X, labels, params)
        return self

    @reads
    def predict(self, X: Any) -> NDArray[np.float64]:
        """Give the weighted mean of the targets of each query's neighbours.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features) or None
            The queries. If None, every fitted row, which is not its own neighbour.

        Returns
        -------
        y : ndarray of shape (n_queries,) or (n_queries, n_outputs)
            The means. A query with no row within the ``radius`` gets NaN, with a warning.

        Examples
        --------
        >>> from skprox import ProximityRegressor
        >>> ProximityRegressor(2).fit([[0.0], [1.0], [5.0]], [0, 1, 9]).predict([[0.2]])
        array([0.5])
        """
        poll = self._poll(X)
        targets = self._model
        means = np.empty((poll.n_queries, targets.n_outputs))
        has_outliers = False
        for votes in poll.batches:
            are_outliers = votes.are_outliers()
            has_outliers |= bool(are_outliers.any())
            total_weights = np.where(are_outliers, np.nan, votes.total(votes.weights))
            for output in range(targets.n_outputs):
                sums = votes.total(targets.at(votes.ids, output) * votes.weights)
                means[votes.batch, output] = sums / total_weights
        if has_outliers:
            warn("One or more samples have no neighbors within specified radius; predicting NaN.")
        return means[:, 0] if self._model.is_flat else means

    def _fit_targets(self, y: NDArray[Any]) -> None:
        self._model = Targets(values=_as_columns(y), is_flat=y.ndim == 1)

    def _as_targets(self, y: NDArray[Any]) -> NDArray[np.float64]:
        values = _as_columns(y)
        self._check_n_outputs(values.shape[1])
        return values


def _as_columns(y: NDArray[Any]) -> NDArray[np.float64]:
    """A float64 copy of ``y``, with a column for each output."""
    y = check_array(y, ensure_2d=False, dtype=np.float64, copy=True, input_name="y")
    return y.reshape(len(y), -1)
