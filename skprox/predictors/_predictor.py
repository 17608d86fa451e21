"""What the classifier and the regressor share: fitting, updating, and polling the neighbours."""

import copy
from typing import Any, TypeVar

from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from sklearn.utils import Tags, check_array, check_consistent_length
from sklearn.utils.metaestimators import available_if

from .._base.atomic import updates, view_of
from .._base.containers import as_table, is_sparse_frame
from .._base.queries import NeighborQueries
from .._base.validation import MAX_ROWS, check_ids_of_rows
from .._engine.metrics.table import names_precomputed
from .._engine.storage.records import damaged
from ._metric import check_precomputed, check_weights
from ._queries import PredictorQueries
from ._targets import Targets
from ._votes import Poll, poll_balls, poll_nearest

Self = TypeVar("Self", bound="Predictor")


def can_add_rows(predictor: "Predictor") -> bool:
    """Whether it has ``partial_fit``."""
    if names_precomputed(getattr(predictor._wrapped, "metric", None)):
        raise AttributeError("Precomputed distances cannot grow. Call fit with the whole matrix.")
    return True


def _can_change_rows(predictor: "Predictor") -> bool:
    return can_add_rows(predictor) and predictor._offers("update")


class Predictor(PredictorQueries):
    """An estimator that predicts from the targets of each query's neighbours.

    The fitted state is a neighbour estimator, ``neighbors_``, and the ``Targets`` in ``_model``.
    A subclass gives ``_fit_targets``, ``_as_targets``, a ``partial_fit`` that builds on
    ``_add_rows``, and a ``predict`` that builds on ``_poll``.
    """

    _model: Targets

    @property
    def effective_metric_(self) -> Any:
        """The metric, named as by scikit-learn. Only for points."""
        return self.neighbors_.effective_metric_

    @property
    def effective_metric_params_(self) -> Any:
        """The arguments of that metric."""
        return self.neighbors_.effective_metric_params_

    # Fitting.

    def _fit_targets(self, y: NDArray[Any]) -> None:
        """Check that ``y`` suits this kind of prediction, and keep it in place of any other."""
        raise NotImplementedError

    def _as_targets(self, y: NDArray[Any]) -> NDArray[Any]:
        """Check that ``y`` suits the kept targets, and give it in their form."""
        raise NotImplementedError

    @updates
    def fit(self: Self, X: Any, y: Any, *, labels: ArrayLike | None = None, **params: Any) -> Self:
        """Fit a clone of ``neighbors``, and keep the targets.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Or whatever else ``neighbors`` takes, such as a list of curves.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The targets.
        labels : array-like of shape (n_samples,), default=None
            An integer, string or category for each row, such as its tenant or group, by which
            ``only`` and ``exclude`` filter neighbours. It is no target, and changes no prediction.
        **params : dict
            Passed to the ``fit`` of ``neighbors``, as ``directions`` is for lines.

        Returns
        -------
        self : object
            The fitted estimator.

        Examples
        --------
        >>> from skprox import LineNeighbors, ProximityClassifier
        >>> model = ProximityClassifier(1, neighbors=LineNeighbors())
        >>> model = model.fit([[0, 0], [5, 0]], ["flat", "upright"], directions=[[1, 0], [0, 1]])
        >>> model.predict([[9, 1]])
        array(['flat'], dtype='<U7')
        """
        self._fit_targets(self._checked_y(X, y))
        self._adopt(self._new_neighbors(X).fit(X, **self._fit_params(labels, params)))
        return self

    @available_if(_can_change_rows)
    @updates
    def update(
        self: Self, ids: ArrayLike, X: Any, y: Any = None, *, labels: ArrayLike | None = None
    ) -> Self:
        """Replace fitted rows, which keep their ids.

        Only for points, and not with ``metric="precomputed"``.

        Parameters
        ----------
        ids : array-like of int of shape (n_changed,)
            The rows to replace. An unknown or repeated id raises an error.
        X : {array-like, sparse matrix} of shape (n_changed, n_features)
            Their new values. They are copied, so the array may be reused.
        y : array-like of shape (n_changed,) or (n_changed, n_outputs), default=None
            Their new targets, as for ``partial_fit``. None keeps the old ones.
        labels : array-like of shape (n_changed,), default=None
            Their new labels, if the fitted rows have labels. None keeps the old ones.

        Returns
        -------
        self : object
            The updated estimator. If the call fails, nothing has changed.

        Examples
        --------
        >>> from skprox import ProximityRegressor
        >>> model = ProximityRegressor(1).fit([[0.0], [5.0]], [1, 2])
        >>> model.update([0], [[9.0]]).predict([[8.0]])
        array([1.])
        >>> model.update([0], [[9.0]], y=[3]).predict([[8.0]])
        array([3.])
        """
        neighbors = self._neighbors_for(X)
        values = None if y is None else self._as_targets(self._checked_y(X, y))
        self._adopt(neighbors.update(ids, X, labels=labels))
        if values is not None:
            self._model = self._model.changed(check_ids_of_rows(ids, len(values)), values)
        return self

    def _checked_y(self, X: Any, y: Any) -> NDArray[Any]:
        """``y`` as an array with a target for each row. The parameters are checked first."""
        self._check_parameters()
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        y = as_table(y, "y")
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y")
        check_consistent_length(X, y)
        return y

    def _check_n_outputs(self, n_outputs: int) -> None:
        """Raise unless targets with so many outputs can join those that are kept."""
        n_kept = self._model.n_outputs
        if n_outputs != n_kept:
            raise ValueError(
                f"y has {n_outputs} outputs, but {type(self).__name__} was fitted with {n_kept}. "
                "Call fit to start anew."
            )

    def _new_neighbors(self, X: Any) -> Any:
        """An unfitted neighbour estimator for these rows."""
        check_precomputed(self, X)
        check_weights(self, self._wrapped)
        self.__dict__.pop("_saved_default_recall", None)
        return self._unfitted_for(is_sparse=sparse.issparse(X) or is_sparse_frame(X))

    def _add_rows(self, X: Any, labels: ArrayLike | None, params: dict[str, Any]) -> None:
        """Add rows to a view of ``neighbors_``, as queries may still be reading the old one."""
        has_rows = hasattr(self, "neighbors_")
        neighbors = self._neighbors_for(X) if has_rows else self._new_neighbors(X)
        self._adopt(neighbors.partial_fit(X, **self._fit_params(labels, params, "partial_fit")))

    def _adopt(self, neighbors: Any) -> None:
        self.neighbors_ = neighbors
        self.n_samples_fit_ = neighbors.n_samples_fit_
        self._copy_input_attributes(vars(neighbors))

    def __copy__(self: Self) -> Self:
        """A copy with buffers of its own, or both would add rows and targets to the same ones."""
        attributes = vars(self).copy()
        if "neighbors_" in attributes:
            attributes["neighbors_"] = copy.copy(attributes["neighbors_"])
            attributes["_model"] = attributes["_model"].replace(buffer=None)
        return view_of(self, attributes)

    # Predicting.

    def _poll(self, X: Any, largest_batch: int = MAX_ROWS) -> Poll:
        """The votes of each query's neighbours, in batches of at most so many queries."""
        poll = poll_nearest if self.radius is None else poll_balls
        neighbors = self._neighbors_for(X)
        check_weights(self, neighbors)  # which may have been set since ``fit``
        return poll(neighbors, X, self.weights, largest_batch)

    def _check_loaded(self) -> None:
        has_targets = isinstance(self._model, Targets)
        has_neighbors = isinstance(getattr(self, "neighbors_", None), NeighborQueries)
        is_whole = has_targets and has_neighbors
        if not is_whole or len(self._model) != self.neighbors_.n_samples_fit_:
            raise damaged("its targets disagree with the fitted rows")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
