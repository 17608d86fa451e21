"""``ProximityRegressor``: the weighted mean of the targets of a query's neighbours."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import RegressorMixin
from sklearn.utils import check_array

from .._base.atomic import reads
from ._predictor import Predictor, Targets


class ProximityRegressor(RegressorMixin, Predictor):
    """Predict the mean target of the nearest points, lines or curves.

    A drop-in for :class:`~sklearn.neighbors.KNeighborsRegressor`, whose predictions it gives on
    exact search.

    Parameters
    ----------
    n_neighbors : int, default=5
        Neighbours per query. It replaces that of ``neighbors``.
    neighbors : estimator, default=None
        Any neighbour estimator of skprox, which is cloned. It sets the metric and the recall. None
        is ``SlackProjectionNeighbors()``. A recall of 0.995 predicts nearly as exact search does.
    weights : {"uniform", "distance"} or callable, default="uniform"
        ``"distance"`` weighs a neighbour by the inverse of its distance; where some are at distance
        zero, only those count. A callable maps an array of distances to one of weights.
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
    n_features_in_ : int
        Columns seen in :meth:`fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.
    n_samples_fit_ : int
        Rows seen in :meth:`fit`.

    Examples
    --------
    >>> from skprox import CurveNeighbors, ProximityRegressor
    >>> model = ProximityRegressor(1, neighbors=CurveNeighbors())
    >>> model.fit([[0, 1, 0], [0, 3, 3, 0]], [10, 30]).predict([[0, 0, 0, 3, 0]])
    array([30.])
    """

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
            The means.

        Examples
        --------
        >>> from skprox import ProximityRegressor
        >>> ProximityRegressor(2).fit([[0.0], [1.0], [5.0]], [0, 1, 9]).predict([[0.2]])
        array([0.5])
        """
        weights, ids = self._weighted_neighbors(X)
        outputs = self._model.values.T
        sums_by_output = [(targets[ids] * weights).sum(axis=1) for targets in outputs]
        means = np.column_stack(sums_by_output) / weights.sum(axis=1, keepdims=True)
        return means[:, 0] if self._model.is_flat else means

    def _fit_targets(self, y: NDArray[Any]) -> Targets:
        """A float64 copy of ``y``, with a column for each output."""
        y = check_array(y, ensure_2d=False, dtype=np.float64, copy=True, input_name="y")
        return Targets(values=y.reshape(len(y), -1), is_flat=y.ndim == 1)
