"""The neighbour queries of a predictor, which ``neighbors_`` answers."""

from typing import Any

from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if

from .._base.atomic import reads, view_of
from .._base.wrapping import with_query_settings
from ._metric import check_precomputed
from ._parameters import PredictorParameters

# As in scikit-learn, a predictor has only the queries on which its predictions rest.


def _has_radius(predictor: PredictorParameters) -> bool:
    if predictor.radius is None:
        raise AttributeError("Set a radius, or use neighbors_.radius_neighbors.")
    return True


def _has_no_radius(predictor: PredictorParameters) -> bool:
    if predictor.radius is not None:
        raise AttributeError("With a radius, use radius_neighbors, or neighbors_.kneighbors.")
    return True


class PredictorQueries(PredictorParameters):
    """scikit-learn's query methods, with the predictor's present settings."""

    neighbors_: Any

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
        only: Any = None,
        exclude: Any = None,
        allow_fewer: bool = False,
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
        mask : {array-like, sparse matrix} of bool, default=None
            Search only the rows that are true here. Its shape is (n_samples_fit,), or
            (n_queries, n_samples_fit) for a mask per query.
        only : label or array-like of shape (n_queries,), default=None
            Search only the rows with this label, or with each query's own.
        exclude : label or array-like of shape (n_queries,), default=None
            Skip the rows with this label, or with each query's own.
        allow_fewer : bool, default=False
            If the filters leave a query too few rows, pad its answer with infinity and -1, instead
            of raising an error.

        Returns
        -------
        distances, ids : ndarray of shape (n_queries, n_neighbors)
            As ``neighbors`` gives them.

        Examples
        --------
        >>> from skprox import ProximityRegressor
        >>> ProximityRegressor(1).fit([[0.0], [5.0]], [1, 2]).kneighbors([[4.0]])
        (array([[1.]]), array([[1]]))
        >>> model = ProximityRegressor(2).fit([[0.0], [5.0]], [1, 2], labels=["eu", "us"])
        >>> model.kneighbors([[4.0]], only="eu", allow_fewer=True)
        (array([[ 4., inf]]), array([[ 0, -1]]))
        """
        return self._neighbors_for(X).kneighbors(
            X,
            n_neighbors,
            return_distance,
            recall=recall,
            mask=mask,
            only=only,
            exclude=exclude,
            allow_fewer=allow_fewer,
        )

    @available_if(_has_no_radius)
    @reads
    def kneighbors_graph(
        self,
        X: Any = None,
        n_neighbors: int | None = None,
        mode: str = "connectivity",
        *,
        recall: float | None = None,
        mask: ArrayLike | None = None,
        only: Any = None,
        exclude: Any = None,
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
        recall : float in (0, 1], default=None
            The recall of this call only.
        mask : {array-like, sparse matrix} of bool, default=None
            Search only the rows that are true here. Its shape is (n_samples_fit,), or
            (n_queries, n_samples_fit) for a mask per query.
        only : label or array-like of shape (n_queries,), default=None
            Search only the rows with this label, or with each query's own.
        exclude : label or array-like of shape (n_queries,), default=None
            Skip the rows with this label, or with each query's own.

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
        return self._neighbors_for(X).kneighbors_graph(
            X, n_neighbors, mode, recall=recall, mask=mask, only=only, exclude=exclude
        )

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
        only: Any = None,
        exclude: Any = None,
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
        mask : {array-like, sparse matrix} of bool, default=None
            Search only the rows that are true here. Its shape is (n_samples_fit,), or
            (n_queries, n_samples_fit) for a mask per query.
        only : label or array-like of shape (n_queries,), default=None
            Search only the rows with this label, or with each query's own.
        exclude : label or array-like of shape (n_queries,), default=None
            Skip the rows with this label, or with each query's own.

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
            X,
            radius,
            return_distance,
            sort_results,
            recall=recall,
            mask=mask,
            only=only,
            exclude=exclude,
        )

    @available_if(_has_radius)
    @reads
    def radius_neighbors_graph(
        self,
        X: Any = None,
        radius: ArrayLike | None = None,
        mode: str = "connectivity",
        sort_results: bool = False,
        *,
        recall: float | None = None,
        mask: ArrayLike | None = None,
        only: Any = None,
        exclude: Any = None,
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
        recall : float in (0, 1], default=None
            The share of all true pairs to find, in this call only.
        mask : {array-like, sparse matrix} of bool, default=None
            Search only the rows that are true here. Its shape is (n_samples_fit,), or
            (n_queries, n_samples_fit) for a mask per query.
        only : label or array-like of shape (n_queries,), default=None
            Search only the rows with this label, or with each query's own.
        exclude : label or array-like of shape (n_queries,), default=None
            Skip the rows with this label, or with each query's own.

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
        return self._neighbors_for(X).radius_neighbors_graph(
            X, radius, mode, sort_results, recall=recall, mask=mask, only=only, exclude=exclude
        )

    def _neighbors_for(self, X: Any) -> Any:
        """A view of ``neighbors_`` to pass ``X`` to. It has the present query settings."""
        self._fitted_model()  # raises if there is none
        self._check_parameters()
        check_precomputed(self, X)
        source = self._wrapped_for(self.neighbors_._model.space.is_sparse)
        with_settings = view_of(source, vars(source) | self._settings())  # quicker than a clone
        return with_query_settings(self.neighbors_, with_settings)
