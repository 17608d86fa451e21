"""``ProximityClassifier``: a weighted vote among the classes of a query's neighbours."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from .._base.atomic import reads, updates
from .._base.parameters import NONE, Rule
from .._base.warning import warn
from .._engine.runtime.memory import require_memory
from .._engine.storage.records import damaged
from ._classes import (
    declared_classes,
    following,
    is_list,
    label_columns,
    most_frequent,
    numbered,
    placing,
    stated_outlier_labels,
    with_classes,
)
from ._predictor import Predictor, can_add_rows
from ._targets import Targets
from ._votes import Poll, Weighting

_VOTES_AT_ONCE = 2**22  # queries times classes, which holds a table of votes to 32 MiB
_LABELS = Rule("a label or a list of them", lambda value: np.isscalar(value) or is_list(value))


class ProximityClassifier(ClassifierMixin, Predictor):
    """Classify by a vote among the nearest points, lines or curves.

    A drop-in for :class:`~sklearn.neighbors.KNeighborsClassifier`, and with a ``radius`` for
    :class:`~sklearn.neighbors.RadiusNeighborsClassifier`. On exact search it gives their
    predictions. A tied vote goes to the first class.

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
    outlier_label : label, "most_frequent" or list of labels, default=None
        The class of a query with no row within the ``radius``; a list has one for each output. With
        None, such a query raises an error. No miss of an index makes a query an outlier.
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
    classes_ : ndarray, or list of them
        The sorted labels; with several outputs, those of each.
    outputs_2d_ : bool
        Whether there are several outputs.
    outlier_label_ : list or None
        The label of outliers for each output.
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
    >>> from sklearn.datasets import load_digits
    >>> from skprox import ProximityClassifier
    >>> X, y = load_digits(return_X_y=True)
    >>> ProximityClassifier(3).fit(X[4:], y[4:]).predict(X[:4])
    array([0, 1, 2, 3])
    """

    _rules: ClassVar[dict[str, Rule]] = Predictor._rules | {"outlier_label": _LABELS | NONE}

    def __init__(
        self,
        n_neighbors: int | None = 5,
        *,
        radius: float | None = None,
        weights: Weighting = "uniform",
        outlier_label: Any = None,
        recall: float | None = None,
        metric: str | Callable[..., float] = "minkowski",
        p: float | None = 2,
        metric_params: dict[str, Any] | None = None,
        algorithm: str = "auto",
        leaf_size: int = 30,
        neighbors: Any = None,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        super().__init__(
            n_neighbors,
            radius=radius,
            weights=weights,
            recall=recall,
            metric=metric,
            p=p,
            metric_params=metric_params,
            algorithm=algorithm,
            leaf_size=leaf_size,
            neighbors=neighbors,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
        )
        self.outlier_label = outlier_label

    @property
    def outputs_2d_(self) -> bool:
        """Whether there are several outputs."""
        return not self._model.is_flat

    @property
    def outlier_label_(self) -> list[Any] | None:
        """The label of outliers for each output, or None if they raise an error."""
        classes = self._classes_by_output()
        if self.outlier_label is None:
            return None
        stated = stated_outlier_labels(self.outlier_label, classes)
        return most_frequent(self._model, classes) if stated is None else stated

    @available_if(can_add_rows)
    @updates
    def partial_fit(
        self, X: Any, y: Any, classes: Any = None, *, labels: ArrayLike | None = None, **params: Any
    ) -> "ProximityClassifier":
        """Add rows and their classes.

        A first call is :meth:`fit`. Not offered with ``metric="precomputed"``.

        Parameters
        ----------
        X : array-like of shape (n_new, n_features)
            The rows to add. They are copied, so the array may be reused.
        y : array-like of shape (n_new,) or (n_new, n_outputs)
            Their classes. New ones join ``classes_``, which stays sorted. One that does not sort
            last takes a pass over all targets.
        classes : array-like, or a list with one per output, default=None
            Classes that join ``classes_`` even if no row has them yet, so that the columns of
            :meth:`predict_proba` stay in place. If given, they must include all of ``y``.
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
        >>> from skprox import ProximityClassifier
        >>> model = ProximityClassifier(1).partial_fit([[0.0]], ["low"])
        >>> model.partial_fit([[5.0]], ["high"]).predict([[4.0]])
        array(['high'], dtype='<U4')
        """
        y = self._checked_y(X, y)
        columns = label_columns(y)
        if self.__sklearn_is_fitted__():
            values = self._numbered(columns)  # first, as it may renumber the kept targets
            self._model = self._model.appended(values)
        else:
            self._fit_columns(columns)
        if classes is not None:
            self._add_classes(declared_classes(classes, columns))
        self._add_rows(X, labels, params)
        return self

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
        poll = self._poll_for_classes(X)
        outputs = self._classes_by_output()
        winners = np.empty((len(outputs), poll.n_queries), np.int64)
        are_outliers = np.empty(poll.n_queries, bool)
        for votes in poll.batches:
            are_outliers[votes.batch] = votes.are_outliers()
            for output, classes in enumerate(outputs):
                totals = votes.by_class(self._model.at(votes.ids, output), len(classes))
                winners[output, votes.batch] = totals.argmax(axis=1)
        labels = self._labels_for(are_outliers)
        columns = []
        for row, classes, label in zip(winners, outputs, labels, strict=True):
            choices = classes
            if label is not None:
                choices, position = placing(classes, label)
                row[are_outliers] = position
            columns.append(choices[row])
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
            In the order of ``classes_``. An outlier's are all zero if its label is no class.

        Examples
        --------
        >>> from skprox import ProximityClassifier
        >>> model = ProximityClassifier(2, weights="distance").fit([[0.0], [5.0]], [0, 1])
        >>> model.predict_proba([[4.0]])
        array([[0.2, 0.8]])
        """
        poll = self._poll_for_classes(X)
        outputs = self._classes_by_output()
        tables = [_table_of_shares(poll.n_queries, len(classes)) for classes in outputs]
        are_outliers = np.empty(poll.n_queries, bool)
        for votes in poll.batches:
            are_outliers[votes.batch] = votes.are_outliers()
            for output, classes in enumerate(outputs):
                totals = votes.by_class(self._model.at(votes.ids, output), len(classes))
                tables[output][votes.batch] = totals
        labels = self._labels_for(are_outliers)
        for shares, classes, label in zip(tables, outputs, labels, strict=True):
            shares /= np.where(are_outliers, 1, shares.sum(axis=1))[:, None]
            if label is not None:
                shares[are_outliers] = classes == label
        return tables[0] if self._model.is_flat else tables

    def _poll_for_classes(self, X: Any) -> Poll:
        """The votes, in batches whose tables of classes are small."""
        self._fitted_model()  # raises if there is none
        most_classes = max(map(len, self._classes_by_output()))
        return self._poll(X, largest_batch=max(_VOTES_AT_ONCE // most_classes, 1))

    def _labels_for(self, are_outliers: NDArray[np.bool_]) -> list[Any]:
        """Each output's label for the outliers, or None if there are none. Raises if unset."""
        outputs = self._classes_by_output()
        if not are_outliers.any():
            return [None] * len(outputs)
        labels = self.outlier_label_
        if labels is None:
            raise ValueError(
                f"No neighbors found for test samples {np.flatnonzero(are_outliers)!r}, you can "
                "try using larger radius, giving a label for outliers, or considering removing "
                "them from your dataset."
            )
        for label, classes in zip(labels, outputs, strict=True):
            if label not in classes:
                warn(
                    f"Outlier label {label} is not in training classes. All class probabilities "
                    "of outliers will be assigned with 0."
                )
        return labels

    def _classes_by_output(self) -> list[NDArray[Any]]:
        return [self.classes_] if self._model.is_flat else self.classes_

    def _fit_targets(self, y: NDArray[Any]) -> None:
        self._fit_columns(label_columns(y))

    def _as_targets(self, y: NDArray[Any]) -> NDArray[np.int64]:
        return self._numbered(label_columns(y))

    def _fit_columns(self, columns: list[NDArray[Any]]) -> None:
        """Make these the targets of each output, and their values the classes."""
        classes = [np.unique(column) for column in columns]
        self._model = Targets(numbered(columns, classes), is_flat=len(columns) == 1)
        self._keep_classes(classes)

    def _numbered(self, columns: list[NDArray[Any]]) -> NDArray[np.int64]:
        """More targets as positions in ``classes_``, which takes in those that are new."""
        self._check_n_outputs(len(columns))
        self._add_classes(columns)
        return numbered(columns, self._classes_by_output())

    def _add_classes(self, more: list[NDArray[Any]]) -> None:
        """Let these join the classes of each output, and renumber the kept targets to match."""
        before = self._classes_by_output()
        after = list(map(with_classes, before, more))
        for output, (old, new) in enumerate(zip(before, after, strict=True)):
            self._model = following(self._model, output, old, new)
        self._keep_classes(after)

    def _keep_classes(self, classes: list[NDArray[Any]]) -> None:
        """Make these ``classes_``. Raises if ``outlier_label`` does not suit them."""
        stated_outlier_labels(self.outlier_label, classes)
        unmapped = [np.require(each, None, ["OWNDATA", "ENSUREARRAY"]) for each in classes]
        self.classes_: Any = unmapped[0] if self._model.is_flat else unmapped

    def _check_loaded(self) -> None:
        super()._check_loaded()
        outputs = zip(self._model.table().T, self._classes_by_output(), strict=True)
        for class_of_row, classes in outputs:
            are_positions = class_of_row.dtype == np.int64 and class_of_row.min() >= 0
            if not are_positions or class_of_row.max() >= len(classes):
                raise damaged("its targets disagree with classes_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


def _table_of_shares(n_queries: int, n_classes: int) -> NDArray[np.float64]:
    """An uninitialised table, if it fits in memory."""
    n_bytes = n_queries * n_classes * np.dtype(np.float64).itemsize
    what = f"The shares of {n_classes:,} classes for {n_queries:,} queries"
    require_memory(n_bytes, what, "Use smaller batches.")
    return np.empty((n_queries, n_classes))
