"""The public query methods of every neighbour estimator."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from .atomic import reads
from .graphs import as_graph, as_ragged, check_graph_mode
from .parameters import BOOL, Rule, options
from .searching import NeighborSearch
from .validation import check_sorting


class NeighborQueries(ClassNamePrefixFeaturesOutMixin, TransformerMixin, NeighborSearch):
    """scikit-learn's query methods and ours, which give the searches' results their public form."""

    _rules: ClassVar[dict[str, Rule]] = NeighborSearch._rules | {
        "mode": options(["distance", "connectivity", "radius"]),
    }
    mode: str

    @property
    def _n_features_out(self) -> int:
        """The width of the graph of ``transform``, from which scikit-learn names its columns."""
        return int(self._fitted_model().n_ids)

    @reads
    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        recall: float | None = None,
        mask: Any = None,
        only: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        allow_fewer: bool = False,
    ) -> Any:
        """Find the nearest fitted rows of each query.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features), default=None
            The queries. If None, every remaining fitted row, which is not its own neighbour.
        n_neighbors : int, default=None
            How many to find. If None, the constructor's value.
        return_distance : bool, default=True
            Whether to return distances too.
        recall : float in (0, 1], default=None
            The recall of this call only. 1.0 is exact.
        mask : {array-like, sparse matrix} of bool, default=None
            Search only the rows that are true here. It has the shape (n_samples_fit,), or
            (n_queries, n_samples_fit) for a mask of each query's own.
        only : label or array-like of shape (n_queries,), default=None
            Search only the rows with this label, or with each query's own. An unknown label
            matches no row.
        exclude : label or array-like of shape (n_queries,), default=None
            Leave out the rows with this label, or with each query's own. A row must pass all
            filters that are given, and recall refers to the nearest of those rows.
        allow_fewer : bool, default=False
            If a query is left with too few rows, pad its answer with infinity and -1. By default
            that is an error.

        Returns
        -------
        distances : ndarray of shape (n_queries, n_neighbors)
            True distances, ascending. Only with ``return_distance``.
        ids : ndarray of shape (n_queries, n_neighbors)
            Distinct fitted rows. Among the rows that the search finds, ties go to the lowest id.

        Examples
        --------
        >>> from skprox import SlackProjectionNeighbors
        >>> model = SlackProjectionNeighbors(2).fit([[0.0], [1.0], [5.0]])
        >>> model.kneighbors([[4.0]])
        (array([[1., 3.]]), array([[2, 1]]))
        >>> model = model.fit([[0.0], [1.0], [5.0]], labels=["a", "a", "b"])
        >>> model.kneighbors([[4.0], [4.0]], only=["a", "b"], allow_fewer=True)[1]
        array([[ 1,  0],
               [ 2, -1]])
        """
        if allow_fewer is not False:
            BOOL.check(allow_fewer, "allow_fewer", "kneighbors")
        found = None
        if only is None and exclude is None:
            found = self._nearest_of_one(X, n_neighbors, recall, mask)
        if found is None:
            selection = self._filter(mask, only, exclude)
            found = self._nearest(X, n_neighbors, self._request(recall), selection, allow_fewer)
        return (found.distances, found.ids) if return_distance else found.ids

    @reads
    def radius_neighbors(
        self,
        X: ArrayLike | None = None,
        radius: ArrayLike | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
        *,
        recall: float | None = None,
        mask: Any = None,
        only: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
    ) -> Any:
        """Find the fitted rows within a radius of each query, its edge included.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features), default=None
            The queries. If None, every remaining fitted row, which is not its own neighbour.
        radius : float or array-like of shape (n_queries,), default=None
            One radius for all, or one per query. If None, the constructor's value.
        return_distance : bool, default=True
            Whether to return distances too.
        sort_results : bool, default=False
            Order each query's rows by distance and not by id. Needs ``return_distance``.
        recall : float in (0, 1], default=None
            The share of all true pairs to find, in this call only.
        mask : {array-like, sparse matrix} of bool, default=None
            The rows to search, as in :meth:`kneighbors`.
        only, exclude : label or array-like of shape (n_queries,), default=None
            The label that rows must have, and must not have, as in :meth:`kneighbors`.

        Returns
        -------
        distances : ndarray of shape (n_queries,), of arrays
            True distances, none above the radius. Only with ``return_distance``.
        ids : ndarray of shape (n_queries,), of arrays
            The rows found.

        Examples
        --------
        >>> from skprox import SlackProjectionNeighbors
        >>> model = SlackProjectionNeighbors().fit([[0.0], [1.0], [5.0]])
        >>> model.radius_neighbors([[0.5]], radius=2.0, return_distance=False)[0]
        array([0, 1])
        """
        check_sorting(sort_results, return_distance)
        selection = self._filter(mask, only, exclude)
        pairs, bounds = self._within(X, radius, sort_results, self._request(recall), selection)
        ids = as_ragged(pairs.ids, bounds)
        if not return_distance:
            return ids
        return as_ragged(pairs.distances, bounds), ids

    @reads
    def kneighbors_graph(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        mode: str = "connectivity",
        *,
        recall: float | None = None,
        mask: Any = None,
        only: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
    ) -> Any:
        """Give the result of :meth:`kneighbors` as a sparse graph.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features), default=None
            The queries. If None, every remaining fitted row, which is not its own neighbour.
        n_neighbors : int, default=None
            Entries per row. If None, the constructor's value.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether entries are ones or distances.
        recall : float in (0, 1], default=None
            The recall of this call only.
        mask : {array-like, sparse matrix} of bool, default=None
            The rows to search, as in :meth:`kneighbors`.
        only, exclude : label or array-like of shape (n_queries,), default=None
            The label that rows must have, and must not have, as in :meth:`kneighbors`.

        Returns
        -------
        graph : CSR matrix of shape (n_queries, n_samples_fit)
            Each row's entries are ordered by distance. Zero distances are stored.

        Examples
        --------
        >>> from skprox import SlackProjectionNeighbors
        >>> model = SlackProjectionNeighbors(1).fit([[0.0], [1.0], [5.0]])
        >>> model.kneighbors_graph([[4.0]]).toarray()
        array([[0., 0., 1.]])
        """
        check_graph_mode(mode)
        selection = self._filter(mask, only, exclude)
        distances, ids = self._nearest(X, n_neighbors, self._request(recall), selection)
        k = ids.shape[1]
        bounds = np.arange(0, ids.size + 1, k)
        return as_graph(distances, ids, bounds, self._model.n_ids, mode)

    @reads
    def radius_neighbors_graph(
        self,
        X: ArrayLike | None = None,
        radius: ArrayLike | None = None,
        mode: str = "connectivity",
        sort_results: bool = False,
        *,
        recall: float | None = None,
        mask: Any = None,
        only: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
    ) -> Any:
        """Give the result of :meth:`radius_neighbors` as a sparse graph.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features), default=None
            The queries. If None, every remaining fitted row, which is not its own neighbour.
        radius : float or array-like of shape (n_queries,), default=None
            One radius for all, or one per query. If None, the constructor's value.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether entries are ones or distances.
        sort_results : bool, default=False
            In distance mode, order each row's entries by distance and not by id.
        recall : float in (0, 1], default=None
            The share of all true pairs to find, in this call only.
        mask : {array-like, sparse matrix} of bool, default=None
            The rows to search, as in :meth:`kneighbors`.
        only, exclude : label or array-like of shape (n_queries,), default=None
            The label that rows must have, and must not have, as in :meth:`kneighbors`.

        Returns
        -------
        graph : CSR matrix of shape (n_queries, n_samples_fit)
            Zero distances are stored.

        Examples
        --------
        >>> from skprox import SlackProjectionNeighbors
        >>> model = SlackProjectionNeighbors(radius=2.0).fit([[0.0], [1.0], [5.0]])
        >>> model.radius_neighbors_graph([[1.5]], mode="distance").toarray()
        array([[1.5, 0.5, 0. ]])
        """
        check_graph_mode(mode)
        by_distance = sort_results and mode == "distance"
        selection = self._filter(mask, only, exclude)
        pairs, bounds = self._within(X, radius, by_distance, self._request(recall), selection)
        return as_graph(pairs.distances, pairs.ids, bounds, self._model.n_ids, mode)

    @reads
    def transform(self, X: ArrayLike) -> Any:
        """Give the graph that estimators with ``metric="precomputed"`` take.

        It is that of :class:`~sklearn.neighbors.KNeighborsTransformer`, so in distance mode a row
        has ``n_neighbors + 1`` entries. With ``mode="radius"`` it is the distance graph of
        :class:`~sklearn.neighbors.RadiusNeighborsTransformer`.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The queries.

        Returns
        -------
        graph : CSR matrix of shape (n_queries, n_samples_fit)
            Each row's entries are ordered by distance.

        Examples
        --------
        >>> from skprox import SlackProjectionNeighbors
        >>> model = SlackProjectionNeighbors(1).fit([[0.0], [1.0], [5.0]])
        >>> model.transform([[4.0]]).toarray()
        array([[0., 3., 1.]])
        """
        self._fitted_model()  # not being fitted is the first thing to report
        mode = self._parameter("mode")
        if mode == "radius":
            return self.radius_neighbors_graph(X, mode="distance", sort_results=True)
        k = self._k(None)
        if mode == "distance":
            k += 1  # a fitted row is its own first neighbour, which the next step drops
        return self.kneighbors_graph(X, k, mode)

    @reads
    def near_neighbor(
        self,
        X: ArrayLike,
        radius: ArrayLike | None = None,
        eps: float = 0.0,
        *,
        recall: float | None = None,
        mask: Any = None,
        only: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
    ) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """Find any one fitted row near each query, stopping at the first.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The queries.
        radius : float or array-like of shape (n_queries,), default=None
            If a row lies within it, one is found with probability ``recall``. If None, the
            constructor's value.
        eps : float, default=0.0
            Accept rows up to ``eps * abs(radius)`` further away, so that more queries stop early.
        recall : float in (0, 1], default=None
            The recall of this call only.
        mask : {array-like, sparse matrix} of bool, default=None
            The rows to search, as in :meth:`kneighbors`.
        only, exclude : label or array-like of shape (n_queries,), default=None
            The label that rows must have, and must not have, as in :meth:`kneighbors`.

        Returns
        -------
        distances : ndarray of shape (n_queries,)
            The true distance of the row found, or infinity.
        ids : ndarray of shape (n_queries,)
            The row found, or -1.

        Examples
        --------
        >>> from skprox import SlackProjectionNeighbors
        >>> model = SlackProjectionNeighbors().fit([[0.0], [5.0]])
        >>> model.near_neighbor([[4.5], [2.5]], radius=1.0)
        (array([0.5, inf]), array([ 1, -1]))
        """
        selection = self._filter(mask, only, exclude)
        return self._any_within(X, radius, eps, self._request(recall), selection)

    @reads
    def score(self, X: ArrayLike, y: Any = None) -> float:
        """Measure the recall of :meth:`kneighbors` against exact search.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The queries.
        y : None
            Ignored.

        Returns
        -------
        recall : float
            The mean share of the true ``n_neighbors`` nearest that is returned, ties counting.

        Examples
        --------
        >>> from skprox import SlackProjectionNeighbors
        >>> SlackProjectionNeighbors(2).fit([[0.0], [1.0], [5.0]]).score([[4.0]])
        1.0
        """
        found = self._nearest(X, None, self._request()).distances
        exact = self._nearest(X, None, self._request(recall=1.0)).distances
        true_kth_distance = exact[:, -1:]
        return float(np.mean(found <= true_kth_distance))
