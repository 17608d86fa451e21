"""``ProximityClassifier``: a weighted vote among the classes of a query's neighbours."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets

from .._base.atomic import reads
from .._base.warning import warn
from .._engine.runtime.memory import require_memory
from .._engine.runtime.threads import chunks
from .._engine.storage.records import damaged
from ._predictor import Predictor, Targets

_VOTES_AT_ONCE = 2**22  # queries times classes, which holds a table of votes to 32 MiB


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
        weights, ids = self._weighted_neighbors(X)
        columns = []
        for class_of_row, classes in self._outputs():
            winners = []
            for part in chunks(len(ids), _VOTES_AT_ONCE // len(classes)):
                votes = _count_votes(class_of_row[ids[part]], weights[part], len(classes))
                winners.append(votes.argmax(axis=1))
            columns.append(classes[np.concatenate(winners)])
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
        weights, ids = self._weighted_neighbors(X)
        n_queries = len(ids)
        tables = []
        for class_of_row, classes in self._outputs():
            n_bytes = n_queries * len(classes) * weights.itemsize
            what = f"The shares of {len(classes):,} classes for {n_queries:,} queries"
            require_memory(n_bytes, what, "Use smaller batches.")
            shares = _count_votes(class_of_row[ids], weights, len(classes))
            shares /= shares.sum(axis=1, keepdims=True)
            tables.append(shares)
        return tables[0] if self._model.is_flat else tables

    def _outputs(self) -> list[tuple[NDArray[np.int64], NDArray[Any]]]:
        """For each output, the position of each fitted row's class, and the sorted classes."""
        classes_by_output = [self.classes_] if self._model.is_flat else self.classes_
        return list(zip(self._model.values.T, classes_by_output, strict=True))

    def _fit_targets(self, y: NDArray[Any]) -> Targets:
        """Set ``classes_``, and replace each label by its position there."""
        is_column_vector = y.shape[1:] == (1,)
        if is_column_vector:
            message = "A column-vector y was passed when a 1d array was expected. Use y.ravel()."
            warn(message, DataConversionWarning)
            y = y[:, 0]
        check_classification_targets(y)

        is_flat = y.ndim == 1
        outputs = [y] if is_flat else y.T
        classes_by_output = []
        positions_by_output = []
        for labels in outputs:
            classes, positions = np.unique(labels, return_inverse=True)
            classes_by_output.append(classes)
            positions_by_output.append(positions)
        self.classes_: Any = classes_by_output[0] if is_flat else classes_by_output
        values = np.column_stack(positions_by_output).astype(np.int64)
        return Targets(values=values, is_flat=is_flat)

    def _check_loaded(self) -> None:
        super()._check_loaded()
        for class_of_row, classes in self._outputs():
            are_positions = class_of_row.dtype == np.int64 and class_of_row.min() >= 0
            if not are_positions or class_of_row.max() >= len(classes):
                raise damaged("its targets disagree with classes_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


def _count_votes(
    neighbor_classes: NDArray[np.int64], weights: NDArray[np.float64], n_classes: int
) -> NDArray[Any]:
    """The total weight of each class among each query's neighbours, as (n_queries, n_classes).

    ``neighbor_classes`` holds positions of classes. It and ``weights`` have a row for each query.
    """
    n_queries = len(neighbor_classes)
    # Each query gets a range of bins of its own, so that one call counts for all.
    first_bins = n_classes * np.arange(n_queries)
    bins = neighbor_classes + first_bins[:, None]
    votes = np.bincount(bins.ravel(), weights.ravel(), minlength=n_queries * n_classes)
    return votes.reshape(n_queries, n_classes)
