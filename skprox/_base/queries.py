"""The query methods of every neighbour estimator."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from .._engine.core.backend import Request
from .._engine.core.duplicates import distinct_rows, is_crowded
from .._engine.core.results import Neighbors, PairBudget, Pairs
from .._engine.runtime.memory_limits import memory_limit
from .._engine.runtime.threads import Workers
from .._engine.storage.rows import Rows, take
from .atomic import reads
from .estimator import Estimator
from .graphs import as_graph, as_ragged, check_graph_mode
from .model import Model
from .parameters import COMMON_RULES, COUNT, LENGTH, NONE, RECALL, Rule, options
from .validation import (
    check_enough_rows,
    check_k,
    check_mask,
    check_radii,
    check_result_fits,
    check_sorting,
)

_N_TRIAL_BALLS = 16  # that foretell whether the result of a radius query fits in memory


class NeighborQueries(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """Subclasses fit a ``Model`` and say how to validate queries."""

    _rules: ClassVar[dict[str, Rule]] = COMMON_RULES | {
        "n_neighbors": COUNT | NONE,
        "radius": LENGTH | NONE,
        "recall": RECALL,
        "mode": options(["distance", "connectivity", "radius"]),
    }
    _model: Model
    n_neighbors: int | None
    radius: float | None
    recall: float
    mode: str
    algorithm: str

    def _check_queries(self, X: Any, workers: Workers) -> Rows:
        raise NotImplementedError

    def _fixed_candidates(self) -> int | None:
        """The number of candidates, if the user has set it."""
        return None

    @property
    def _n_features_out(self) -> int:
        return int(self._fitted_model().n_ids)

    @reads
    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        recall: float | None = None,
        mask: ArrayLike | None = None,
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
        mask : array-like of bool of shape (n_samples_fit,), default=None
            Search only the rows that are true here.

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
        """
        found = self._nearest(X, n_neighbors, self._request(recall, mask))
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
        mask: ArrayLike | None = None,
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
        mask : array-like of bool of shape (n_samples_fit,), default=None
            Search only the rows that are true here.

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
        pairs, bounds = self._within(X, radius, sort_results, self._request(recall, mask))
        ids = as_ragged(pairs.ids, bounds)
        return (as_ragged(pairs.distances, bounds), ids) if return_distance else ids

    @reads
    def kneighbors_graph(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        mode: str = "connectivity",
        *,
        recall: float | None = None,
        mask: ArrayLike | None = None,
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
        mask : array-like of bool of shape (n_samples_fit,), default=None
            Search only the rows that are true here.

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
        distances, ids = self._nearest(X, n_neighbors, self._request(recall, mask))
        bounds = np.arange(0, ids.size + 1, ids.shape[1])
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
        mask: ArrayLike | None = None,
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
        mask : array-like of bool of shape (n_samples_fit,), default=None
            Search only the rows that are true here.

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
        pairs, bounds = self._within(X, radius, by_distance, self._request(recall, mask))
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
        self._fitted_model()
        mode = self._parameter("mode")
        if mode == "radius":
            return self.radius_neighbors_graph(X, mode="distance", sort_results=True)
        return self.kneighbors_graph(X, self._k(None) + (mode == "distance"), mode)

    @reads
    def near_neighbor(
        self,
        X: ArrayLike,
        radius: ArrayLike | None = None,
        eps: float = 0.0,
        *,
        recall: float | None = None,
        mask: ArrayLike | None = None,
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
            Accept rows up to ``(1 + eps) * radius`` away, which lets more queries stop early.
        recall : float in (0, 1], default=None
            The recall of this call only.
        mask : array-like of bool of shape (n_samples_fit,), default=None
            Search only the rows that are true here.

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
        request, model = self._request(recall, mask), self._model
        queries = self._check_queries(X, request.workers)
        radii = self._radii(radius, queries.shape[0])
        radii[radii > 0] *= 1 + LENGTH.check(eps, "eps", "near_neighbor")
        if not request.n_allowed(model.space):
            return np.full(len(radii), np.inf), np.full(len(radii), -1)
        any_within = model.backend.any_within
        if is_crowded(queries) and radii.min() == radii.max():
            firsts, copies = distinct_rows(queries)
            found = any_within(model.space, take(queries, firsts), radii[firsts], request).take(
                copies
            )
        else:
            found = any_within(model.space, queries, radii, request)
        distances, places = found
        is_near = distances[:, 0] <= radii
        ids = model.ids_at(places[:, 0])
        return np.where(is_near, distances[:, 0], np.inf), np.where(is_near, ids, -1)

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
        return float(np.mean(found <= exact[:, -1:]))

    def _request(self, recall: float | None = None, mask: Any = None) -> Request:
        model = self._fitted_model()
        allowed = None if mask is None else model.allowed_by(check_mask(mask, model.n_ids))
        return self._request_among(allowed, recall)

    def _request_among(self, allowed: Any = None, recall: float | None = None) -> Request:
        n_candidates = None
        if recall is not None:
            RECALL.check(recall, "recall", "a query")
        elif (recall := self._parameter("recall")) < 1:
            n_candidates = self._fixed_candidates()
        return Request(
            self._workers(), float(recall), n_candidates, allowed, self.algorithm == "auto"
        )

    def _k(self, n_neighbors: Any) -> int:
        return check_k(self._parameter("n_neighbors") if n_neighbors is None else n_neighbors)

    def _radii(self, radius: Any, n_queries: int) -> NDArray[np.float64]:
        return check_radii(self._parameter("radius") if radius is None else radius, n_queries)

    def _queries(self, X: Any, workers: Workers) -> tuple[Rows, NDArray[np.int64] | None]:
        """The queries and, where they are the fitted rows, their own positions."""
        if X is not None:
            return self._check_queries(X, workers), None
        space, own = self._model.space, self._model.remaining()
        return space.rows[slice(None) if space.alive is None else own], own

    def _check_enough_rows(self, k: int, n_queries: int, skips_own: bool, request: Request) -> None:
        model = self._model
        check_enough_rows(k, n_queries, skips_own, request.n_allowed(model.space), model.n_ids)

    def _nearest(self, X: Any, n_neighbors: Any, request: Request) -> Neighbors:
        model, k = self._model, self._k(n_neighbors)
        queries, own = self._queries(X, request.workers)
        self._check_enough_rows(k, queries.shape[0], X is None, request)
        check_result_fits(k, queries.shape[0])
        search, depth = model.backend.nearest, k + (X is None)
        if is_crowded(queries):  # each would meet its whole crowd among the fitted rows
            firsts, copies = distinct_rows(queries)
            found = search(model.space, take(queries, firsts), depth, request).take(copies)
        else:
            found = search(model.space, queries, depth, request)
        if own is not None:
            found = found.without_own(own, request.mask)
        return Neighbors(found.distances, model.ids_at(found.ids))

    def _within(
        self, X: Any, radius: Any, by_distance: bool, request: Request
    ) -> tuple[Pairs, NDArray[np.int64]]:
        """The pairs, and the bounds of each query's run of them."""
        model = self._model
        queries, own = self._queries(X, request.workers)
        n_queries, n_allowed = queries.shape[0], request.n_allowed(model.space)
        radii, pairs = self._radii(radius, n_queries), Pairs.join([])
        radii[radii >= model.space.metric.diameter] = np.inf  # for which no index skips a row
        most_bytes = n_queries * n_allowed * PairBudget.BYTES_PER_PAIR
        if n_queries > _N_TRIAL_BALLS and most_bytes > memory_limit():
            few = slice(0, None, n_queries // _N_TRIAL_BALLS + 1)
            quiet = Workers(request.workers.n_jobs)
            trial = request._replace(workers=quiet)
            sizes = model.backend.within(model.space, queries[few], radii[few], trial).owners
            PairBudget().spend(n_queries * np.median(np.bincount(sizes, minlength=len(radii[few]))))
        if n_queries and n_allowed:
            pairs = model.backend.within(model.space, queries, radii, request)
        if own is not None:
            pairs = pairs.take(pairs.ids != own[pairs.owners])
        pairs = pairs.by_distance() if by_distance else pairs
        return pairs._replace(ids=model.ids_at(pairs.ids)), pairs.bounds(n_queries)
