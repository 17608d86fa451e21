"""What the classifier and the regressor share: fitting, and the queries of ``neighbors_``."""

import copy
from typing import Any, TypeVar

from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from sklearn.utils import Tags, check_array, check_consistent_length
from sklearn.utils.metaestimators import available_if

from .._base.atomic import reads, updates, view_of
from .._base.containers import as_table, is_sparse_frame
from .._base.queries import NeighborQueries
from .._base.validation import MAX_ROWS
from .._base.wrapping import with_query_settings
from .._engine.metrics.table import names_precomputed
from .._engine.storage.records import Record, SavedAs, damaged
from ._metric import check_precomputed
from ._parameters import PredictorParameters
from ._votes import Poll, poll_balls, poll_nearest

Self = TypeVar("Self", bound="Predictor")


class Targets(Record):
    """The ``y`` of the fitted rows, with a column for each output."""

    values: NDArray[Any]  # (n_rows, n_outputs): numbers, or positions in ``classes_``
    is_flat: bool  # whether predictions have one axis

    saved_as = SavedAs("targets", values="values", is_flat="is_flat")

    def check(self) -> None:
        is_table = self.values.ndim == 2 and self.values.dtype.kind in "if"
        self.require(is_table, "values are no table")


# As in scikit-learn, a predictor has only the queries on which its predictions rest.


def _has_radius(predictor: "Predictor") -> bool:
    if predictor.radius is None:
        raise AttributeError("Set a radius, or use neighbors_.radius_neighbors.")
    return True


def _has_no_radius(predictor: "Predictor") -> bool:
    if predictor.radius is not None:
        raise AttributeError("With a radius, use radius_neighbors, or neighbors_.kneighbors.")
    return True


def can_add_rows(predictor: "Predictor") -> bool:
    """Whether it has ``partial_fit``."""
    if names_precomputed(getattr(predictor._wrapped, "metric", None)):
        raise AttributeError("Precomputed distances cannot grow. Call fit with the whole matrix.")
    return True


class Predictor(PredictorParameters):
    """An estimator that predicts from the targets of each query's neighbours.

    The fitted state is a neighbour estimator, ``neighbors_``, and the ``Targets`` in ``_model``.
    A subclass gives ``_fit_targets``, a ``partial_fit`` that builds on ``_add_rows``, and a
    ``predict`` that builds on ``_poll``.
    """

    _model: Targets
    neighbors_: Any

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

    @updates
    def fit(self: Self, X: Any, y: Any, **params: Any) -> Self:
        """Fit a clone of ``neighbors``, and keep the targets.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Or whatever else ``neighbors`` takes, such as a list of curves.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The targets.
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
        self._adopt(self._new_neighbors(X).fit(X, **self._routed(params)))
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
        n_kept = self._model.values.shape[1]
        if n_outputs != n_kept:
            raise ValueError(
                f"y has {n_outputs} outputs, but {type(self).__name__} was fitted with {n_kept}. "
                "Call fit to start anew."
            )

    def _new_neighbors(self, X: Any) -> Any:
        """An unfitted neighbour estimator for these rows."""
        check_precomputed(self, X)
        self.__dict__.pop("_saved_default_recall", None)
        return self._unfitted_for(is_sparse=sparse.issparse(X) or is_sparse_frame(X))

    def _add_rows(self, X: Any, params: dict[str, Any]) -> None:
        """Add rows to a view of ``neighbors_``, as queries may still be reading the old one."""
        has_rows = hasattr(self, "neighbors_")
        neighbors = self._neighbors_for(X) if has_rows else self._new_neighbors(X)
        self._adopt(neighbors.partial_fit(X, **self._routed(params, "partial_fit")))

    def _adopt(self, neighbors: Any) -> None:
        self.neighbors_ = neighbors
        self.n_samples_fit_ = neighbors.n_samples_fit_
        self._copy_input_attributes(vars(neighbors))

    def __copy__(self: Self) -> Self:
        """A copy with a ``neighbors_`` of its own, or both would add rows to the same buffers."""
        attributes = vars(self).copy()
        if "neighbors_" in attributes:
            attributes["neighbors_"] = copy.copy(attributes["neighbors_"])
        return view_of(self, attributes)

    # Queries.

    @available_if(_has_no_radius)
    @reads
    def kneighbors(
        self,
        X: Any = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        recall: float | None = None,
        mask: ArrayLike | None = None,
    ) -> Any:
        """Find the nearest fitted rows of each query. Only without a ``radius``.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features), default=None
            The queries. If None, every fitted row, which is not its own neighbour.
        n_neighbors : int, default=None
            How many to find. If None, the constructor's value.
        return_distance : bool, default=True
            Whether to return distances too.
        recall : float in (0, 1], default=None
            The recall of this call only.
        mask : array-like of bool of shape (n_samples_fit,), default=None
            Search only the rows that are true here.

        Returns
        -------
        distances, ids : ndarray of shape (n_queries, n_neighbors)
            As ``neighbors`` gives them.

        Examples
        --------
        >>> from skprox import ProximityRegressor
        >>> ProximityRegressor(1).fit([[0.0], [5.0]], [1, 2]).kneighbors([[4.0]])
        (array([[1.]]), array([[1]]))
        """
        return self._neighbors_for(X).kneighbors(
            X, n_neighbors, return_distance, recall=recall, mask=mask
        )

    @available_if(_has_no_radius)
    @reads
    def kneighbors_graph(
        self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> Any:
        """Give the result of :meth:`kneighbors` as a sparse graph.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features), default=None
            The queries. If None, every fitted row, which is not its own neighbour.
        n_neighbors : int, default=None
            Entries per row. If None, the constructor's value.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether entries are ones or distances.

        Returns
        -------
        graph : CSR matrix of shape (n_queries, n_samples_fit)
            Each row's entries are ordered by distance.

        Examples
        --------
        >>> from skprox import ProximityRegressor
        >>> ProximityRegressor(1).fit([[0.0], [5.0]], [1, 2]).kneighbors_graph([[4.0]]).toarray()
        array([[0., 1.]])
        """
        return self._neighbors_for(X).kneighbors_graph(X, n_neighbors, mode)

    @available_if(_has_radius)
    @reads
    def radius_neighbors(
        self,
        X: Any = None,
        radius: ArrayLike | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
        *,
        recall: float | None = None,
        mask: ArrayLike | None = None,
    ) -> Any:
        """Find the fitted rows in the ball of each query. Only with a ``radius``.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features), default=None
            The queries. If None, every fitted row, which is not its own neighbour.
        radius : float or array-like of shape (n_queries,), default=None
            One radius for all, or one per query. If None, the constructor's value.
        return_distance : bool, default=True
            Whether to return distances too.
        sort_results : bool, default=False
            Order each query's rows by distance. Needs ``return_distance``.
        recall : float in (0, 1], default=None
            The share of all true pairs to find, in this call only.
        mask : array-like of bool of shape (n_samples_fit,), default=None
            Search only the rows that are true here.

        Returns
        -------
        distances, ids : ndarray of shape (n_queries,), of arrays
            As ``neighbors`` gives them.

        Examples
        --------
        >>> from skprox import ProximityRegressor
        >>> model = ProximityRegressor(radius=2.0).fit([[0.0], [1.0], [5.0]], [1, 2, 3])
        >>> model.radius_neighbors([[0.5]], return_distance=False)[0]
        array([0, 1])
        """
        return self._neighbors_for(X).radius_neighbors(
            X, radius, return_distance, sort_results, recall=recall, mask=mask
        )

    @available_if(_has_radius)
    @reads
    def radius_neighbors_graph(
        self,
        X: Any = None,
        radius: ArrayLike | None = None,
        mode: str = "connectivity",
        sort_results: bool = False,
    ) -> Any:
        """Give the result of :meth:`radius_neighbors` as a sparse graph.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features), default=None
            The queries. If None, every fitted row, which is not its own neighbour.
        radius : float or array-like of shape (n_queries,), default=None
            One radius for all, or one per query. If None, the constructor's value.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether entries are ones or distances.
        sort_results : bool, default=False
            In distance mode, order each row's entries by distance.

        Returns
        -------
        graph : CSR matrix of shape (n_queries, n_samples_fit)
            Zero distances are stored.

        Examples
        --------
        >>> from skprox import ProximityRegressor
        >>> model = ProximityRegressor(radius=2.0).fit([[0.0], [1.0], [5.0]], [1, 2, 3])
        >>> model.radius_neighbors_graph([[0.5]]).toarray()
        array([[1., 1., 0.]])
        """
        return self._neighbors_for(X).radius_neighbors_graph(X, radius, mode, sort_results)

    def _neighbors_for(self, X: Any) -> Any:
        """A view of ``neighbors_`` to pass ``X`` to. It has the present query settings."""
        self._fitted_model()  # raises if there is none
        self._check_parameters()
        check_precomputed(self, X)
        source = self._wrapped_for(self.neighbors_._model.space.is_sparse)
        with_settings = view_of(source, vars(source) | self._settings())  # quicker than a clone
        return with_query_settings(self.neighbors_, with_settings)

    def _poll(self, X: Any, largest_batch: int = MAX_ROWS) -> Poll:
        """The votes of each query's neighbours, in batches of at most so many queries."""
        poll = poll_nearest if self.radius is None else poll_balls
        return poll(self._neighbors_for(X), X, self.weights, largest_batch)

    def _check_loaded(self) -> None:
        has_targets = isinstance(self._model, Targets)
        has_neighbors = isinstance(getattr(self, "neighbors_", None), NeighborQueries)
        is_whole = has_targets and has_neighbors
        if not is_whole or len(self._model.values) != self.neighbors_.n_samples_fit_:
            raise damaged("its targets disagree with the fitted rows")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
