"""The classifier."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets

from .._base.atomic import reads
from .._engine.runtime.memory import require_memory
from .._engine.runtime.threads import chunks
from .._engine.storage.records import damaged
from ._predictor import Predictor, Targets


class ProximityClassifier(ClassifierMixin, Predictor):
    """Classify by a vote among the nearest points, lines or curves.

    A drop-in for :class:`~sklearn.neighbors.KNeighborsClassifier`, whose predictions it gives on
    exact search. A tied vote goes to the first class.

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
    classes_ : ndarray, or list of them
        The sorted labels; with several outputs, those of each.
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
    >>> from sklearn.datasets import load_digits
    >>> from skprox import ProximityClassifier
    >>> X, y = load_digits(return_X_y=True)
    >>> ProximityClassifier(3).fit(X[4:], y[4:]).predict(X[:4])
    array([0, 1, 2, 3])
    """

    @reads
    def predict(self, X: Any) -> NDArray[Any]:
        """Give the class with the most weight among each query's neighbours.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features) or None
            The queries. If None, every fitted row, which is not its own neighbour.

        Returns
        -------
        y : ndarray of shape (n_queries,) or (n_queries, n_outputs)
            The labels.

        Examples
        --------
        >>> from skprox import ProximityClassifier
        >>> ProximityClassifier(1).fit([[0.0], [5.0]], ["low", "high"]).predict([[4.0]])
        array(['high'], dtype='<U4')
        """
        (weights, ids), columns = self._weighted_neighbors(X), []
        for places, classes in self._outputs():
            parts = chunks(len(ids), 2**22 // len(classes))
            votes = (_votes(places[ids[part]], weights[part], len(classes)) for part in parts)
            columns.append(classes[np.concatenate([table.argmax(axis=1) for table in votes])])
        return columns[0] if self._model.is_flat else np.column_stack(columns)

    @reads
    def predict_proba(self, X: Any) -> Any:
        """Give each class's share of the weight among each query's neighbours.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features) or None
            The queries. If None, every fitted row, which is not its own neighbour.

        Returns
        -------
        shares : ndarray of shape (n_queries, n_classes), or a list with one per output
            In the order of ``classes_``.

        Examples
        --------
        >>> from skprox import ProximityClassifier
        >>> model = ProximityClassifier(2, weights="distance").fit([[0.0], [5.0]], [0, 1])
        >>> model.predict_proba([[4.0]])
        array([[0.2, 0.8]])
        """
        (weights, ids), tables = self._weighted_neighbors(X), []
        for places, classes in self._outputs():
            what = f"The shares of {len(classes):,} classes for {len(ids):,} queries"
            require_memory(8 * len(ids) * len(classes), what, "Use smaller batches.")
            tables.append(_votes(places[ids], weights, len(classes)))
            tables[-1] /= tables[-1].sum(axis=1, keepdims=True)
        return tables[0] if self._model.is_flat else tables

    def _outputs(self) -> list[tuple[NDArray[np.int64], NDArray[Any]]]:
        """For each output, the place of each row's class, and the classes."""
        classes = [self.classes_] if self._model.is_flat else self.classes_
        return list(zip(self._model.values.T, classes, strict=True))

    def _fit_targets(self, y: NDArray[Any]) -> Targets:
        if y.shape[1:] == (1,):
            message = "A column-vector y was passed when a 1d array was expected. Use y.ravel()."
            warnings.warn(message, DataConversionWarning, stacklevel=3)
            y = y[:, 0]
        check_classification_targets(y)
        columns = [y] if y.ndim == 1 else y.T
        classes, places = zip(*(np.unique(c, return_inverse=True) for c in columns), strict=True)
        self.classes_: Any = classes[0] if y.ndim == 1 else list(classes)
        return Targets(np.column_stack(places).astype(np.int64), y.ndim == 1)

    def _check_loaded(self) -> None:
        super()._check_loaded()
        for places, classes in self._outputs():
            if places.dtype != np.int64 or not 0 <= places.min() <= places.max() < len(classes):
                raise damaged("its targets disagree with classes_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


def _votes(places: NDArray[np.int64], weights: NDArray[Any], n_classes: int) -> NDArray[Any]:
    cells = places + n_classes * np.arange(len(places))[:, None]
    return np.bincount(cells.ravel(), weights.ravel(), len(cells) * n_classes).reshape(
        -1, n_classes
    )
