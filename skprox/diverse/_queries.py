"""The query methods of diverse neighbours."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.atomic import reads, view_of
from .._base.filters import NO_FILTER, Filter
from .._base.graphs import as_ragged
from .._base.parameters import BOOL
from .._base.points import PointNeighbors
from .._base.validation import check_enough_rows, check_result_fits, check_sorting
from .._engine.core.backend import Request
from .._engine.core.results import Neighbors, Pairs
from ._balls import Question, ball_source
from ._pool import Pool
from ._scoring import share_of
from ._search import search


class DiverseQueries(PointNeighbors):
    """The public methods, which check a call's arguments and put its ``Question`` to ``search``.

    A subclass has the parameters ``n_candidates``, ``diversity`` and ``eps``.
    """

    @reads
    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        diversity: float | None = None,
        n_candidates: int | None = None,
        recall: float | None = None,
        mask: Any = None,
        only: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        allow_fewer: bool = False,
    ) -> Any:
        """Pick exactly ``n_neighbors`` rows for each query.

        If its ball gives too few, the nearest rows not yet picked follow, whether they lie outside
        it or are duplicates.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features), default=None
            The queries. If None, every remaining fitted row, which is not its own neighbour.
        n_neighbors : int, default=None
            How many to pick. If None, the constructor's value.
        return_distance : bool, default=True
            Whether to return distances too.
        diversity : float in [0, 1], default=None
            The diversity of this call only. If None, the constructor's value.
        n_candidates : int, default=None
            Pick from so many nearest rows, in this call only. If None, the constructor's ball.
        recall : float in (0, 1], default=None
            The recall of this call only.
        mask : {array-like, sparse matrix} of bool, default=None
            Pick only among the rows that are true here. It has the shape (n_samples_fit,), or
            (n_queries, n_samples_fit) for a mask of each query's own.
        only : label or array-like of shape (n_queries,), default=None
            Pick only among the rows with this label, or with each query's own.
        exclude : label or array-like of shape (n_queries,), default=None
            Leave out the rows with this label, or with each query's own. A row must pass all
            filters that are given, and ``n_candidates`` counts only the rows that do.
        allow_fewer : bool, default=False
            If a query is left with too few rows, pad its answer with infinity and -1. By default
            that is an error.

        Returns
        -------
        distances : ndarray of shape (n_queries, n_neighbors)
            True distances to the query. Only with ``return_distance``.
        ids : ndarray of shape (n_queries, n_neighbors)
            Distinct rows in the order picked, the nearest first.

        Examples
        --------
        >>> from skprox import DiverseRadiusNeighbors
        >>> model = DiverseRadiusNeighbors(3, n_candidates=3).fit([[0.5], [1.0], [0.0], [7.0]])
        >>> model.kneighbors([[0.0]], return_distance=False)
        array([[2, 1, 0]])
        >>> model.kneighbors([[0.0]], return_distance=False, diversity=0.0)
        array([[2, 0, 1]])
        """
        BOOL.check(allow_fewer, "allow_fewer", "kneighbors")
        selection = self._filter(mask, only, exclude)
        call = self._with(diversity=diversity, n_candidates=n_candidates)
        found = call._filled_picks(X, n_neighbors, self._request(recall), selection, allow_fewer)
        return (found.distances, found.ids) if return_distance else found.ids

    @reads
    def radius_neighbors(
        self,
        X: ArrayLike | None = None,
        radius: ArrayLike | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
        *,
        n_neighbors: int | None = None,
        diversity: float | None = None,
        n_candidates: int | None = None,
        recall: float | None = None,
        mask: Any = None,
        only: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
    ) -> Any:
        """Pick up to ``n_neighbors`` rows of each query's ball.

        At a diversity of 1, no two of them are duplicates.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features), default=None
            The queries. If None, every remaining fitted row, which is not its own neighbour.
        radius : float or array-like of shape (n_queries,), default=None
            One radius for all, or one per query. If None, the constructor's ball.
        return_distance : bool, default=True
            Whether to return distances too.
        sort_results : bool, default=False
            Order each query's rows by distance, and not as picked. Needs ``return_distance``.
        n_neighbors : int, default=None
            The most to pick. If None, the constructor's value.
        diversity, n_candidates : float in [0, 1] and int, default=None
            Those of this call only. If None, the constructor's values.
        recall : float in (0, 1], default=None
            The recall of this call only.
        mask : {array-like, sparse matrix} of bool, default=None
            The rows to pick among, as in :meth:`kneighbors`.
        only, exclude : label or array-like of shape (n_queries,), default=None
            The label that rows must have, and must not have, as in :meth:`kneighbors`.

        Returns
        -------
        distances : ndarray of shape (n_queries,), of arrays
            True distances, none above ``(1 + eps) * radius``. Only with ``return_distance``.
        ids : ndarray of shape (n_queries,), of arrays
            The rows picked, the nearest first.

        Examples
        --------
        >>> from skprox import DiverseRadiusNeighbors
        >>> model = DiverseRadiusNeighbors(5, radius=2.0).fit([[0.5], [1.0], [0.0], [7.0]])
        >>> model.radius_neighbors([[0.0]], return_distance=False)[0]
        array([2, 1, 0])
        """
        check_sorting(sort_results, return_distance)
        selection = self._filter(mask, only, exclude)
        call = self._with(diversity=diversity, n_candidates=n_candidates)
        found = call._picks(X, radius, n_neighbors, self._request(recall), selection)
        pairs, bounds = _as_pairs(_by_distance(found) if sort_results else found)
        ids = as_ragged(pairs.ids, bounds)
        return (as_ragged(pairs.distances, bounds), ids) if return_distance else ids

    @reads
    def kneighbors_graph(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        mode: str = "connectivity",
        *,
        diversity: float | None = None,
        n_candidates: int | None = None,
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
        diversity, n_candidates : float in [0, 1] and int, default=None
            Those of this call only. If None, the constructor's values.
        recall : float in (0, 1], default=None
            The recall of this call only.
        mask : {array-like, sparse matrix} of bool, default=None
            The rows to pick among, as in :meth:`kneighbors`.
        only, exclude : label or array-like of shape (n_queries,), default=None
            The label that rows must have, and must not have, as in :meth:`kneighbors`.

        Returns
        -------
        graph : CSR matrix of shape (n_queries, n_samples_fit)
            Each row's entries are ordered by distance. Zero distances are stored.

        Examples
        --------
        >>> from skprox import DiverseRadiusNeighbors
        >>> model = DiverseRadiusNeighbors(2).fit([[0.0], [0.1], [1.0], [7.0]])
        >>> model.kneighbors_graph([[0.0]], n_candidates=4).toarray()
        array([[1., 0., 0., 1.]])
        """
        call = self._with(diversity=diversity, n_candidates=n_candidates)
        graph_of = super(DiverseQueries, call).kneighbors_graph
        return graph_of(X, n_neighbors, mode, recall=recall, mask=mask, only=only, exclude=exclude)

    @reads
    def radius_neighbors_graph(
        self,
        X: ArrayLike | None = None,
        radius: ArrayLike | None = None,
        mode: str = "connectivity",
        sort_results: bool = False,
        *,
        diversity: float | None = None,
        n_candidates: int | None = None,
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
            One radius for all, or one per query. If None, the constructor's ball.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether entries are ones or distances.
        sort_results : bool, default=False
            Ignored, as the entries are always sorted.
        diversity, n_candidates : float in [0, 1] and int, default=None
            Those of this call only. If None, the constructor's values.
        recall : float in (0, 1], default=None
            The recall of this call only.
        mask : {array-like, sparse matrix} of bool, default=None
            The rows to pick among, as in :meth:`kneighbors`.
        only, exclude : label or array-like of shape (n_queries,), default=None
            The label that rows must have, and must not have, as in :meth:`kneighbors`.

        Returns
        -------
        graph : CSR matrix of shape (n_queries, n_samples_fit)
            Each row's entries are ordered by distance. Zero distances are stored.

        Examples
        --------
        >>> from skprox import DiverseRadiusNeighbors
        >>> model = DiverseRadiusNeighbors(2).fit([[0.0], [0.1], [1.0], [7.0]])
        >>> model.radius_neighbors_graph([[0.0]], diversity=0.0).toarray()
        array([[1., 1., 0., 0.]])
        """
        call = self._with(diversity=diversity, n_candidates=n_candidates)
        graph_of = super(DiverseQueries, call).radius_neighbors_graph
        return graph_of(X, radius, mode, recall=recall, mask=mask, only=only, exclude=exclude)

    @reads
    def score(self, X: ArrayLike, y: Any = None) -> float:
        """Compare the picks of :meth:`radius_neighbors` with those of ``"brute"``.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The queries.
        y : None
            Ignored.

        Returns
        -------
        share : float
            ``diversity`` times their share of its diversity, plus ``1 - diversity`` times their
            share of its nearness, which is its mean distance to the query over theirs. An answer
            with fewer rows counts as zero. It can exceed 1, as neither is the best.

        Examples
        --------
        >>> from skprox import DiverseRadiusNeighbors
        >>> DiverseRadiusNeighbors(2).fit([[0.0], [0.1], [1.0]]).score([[0.0]])
        1.0
        """
        request = self._request()
        question = self._question(X, None, None, request, NO_FILTER, fill=False)
        picks = search(question, request)
        exact_picks = search(question, request._replace(recall=1.0))
        return share_of(question.pool.space, picks, exact_picks, question.diversity)

    # The graph methods, and through them ``transform``, take their rows from these two.

    def _nearest(
        self,
        X: Any,
        n_neighbors: int | None,
        request: Request,
        selection: Filter = NO_FILTER,
        allow_fewer: bool = False,
    ) -> Neighbors:
        return _by_distance(self._filled_picks(X, n_neighbors, request, selection, allow_fewer))

    def _within(
        self,
        X: Any,
        radius: ArrayLike | None,
        by_distance: bool,
        request: Request,
        selection: Filter = NO_FILTER,
    ) -> tuple[Pairs, NDArray[np.int64]]:
        return _as_pairs(_by_distance(self._picks(X, radius, None, request, selection)))

    def _with(self, **parameters: Any) -> "DiverseQueries":
        """A view of this estimator with those of a call's parameters that are not None."""
        given = {
            name: self._rules[name].check(value, name, "a query")
            for name, value in parameters.items()
            if value is not None
        }
        return view_of(self, vars(self) | given)

    def _picks(
        self, X: Any, radius: Any, n_neighbors: Any, request: Request, selection: Filter
    ) -> Neighbors:
        """Each query's ids in the order picked, and then inf and -1."""
        question = self._question(X, radius, n_neighbors, request, selection, fill=False)
        return _answer(question, request)

    def _filled_picks(
        self, X: Any, n_neighbors: Any, request: Request, selection: Filter, allow_fewer: bool
    ) -> Neighbors:
        """Each query's ids in the order picked, and then the nearest others."""
        model = self._model
        k = self._k(n_neighbors)
        question = self._question(X, None, k, request, selection, fill=True)
        n_queries = len(question.radii)
        if not allow_fewer and not question.is_filtered:
            check_enough_rows(k, n_queries, question.own is not None, model.n_alive, model.n_ids)

        found = _answer(question, request)
        if not allow_fewer and question.is_filtered:  # only the search tells what a filter leaves
            _check_none_is_short(found, k, model.n_ids)
        check_result_fits(k, n_queries)
        return found.widened(k)

    def _question(
        self, X: Any, radius: Any, n_neighbors: Any, request: Request, selection: Filter, fill: bool
    ) -> Question:
        """The checked arguments of a call. It asks for no more rows than the model has."""
        model = self._model
        n_rows = max(model.n_alive, 1)
        k = min(self._k(n_neighbors), n_rows)
        diversity = float(self._parameter("diversity"))
        n_candidates = self._parameter("n_candidates")
        queries, own_ids = self._queries(X, request.workers)
        n_queries = queries.shape[0]
        selection.check_count(n_queries)
        check_result_fits(k, n_queries)

        if n_candidates and radius is None:
            radius = np.inf
        radii = self._radii(radius, n_queries)
        ball_source(model.backend).require_serves(k, radii, n_candidates, diversity)
        pool = Pool.of(model)
        return Question(
            model=model,
            pool=pool,
            queries=queries,
            radii=radii * (1 + self._parameter("eps")),
            own=None if own_ids is None else pool.positions_of(own_ids),
            selection=selection,
            k=k,
            diversity=diversity,
            n_candidates=min(int(n_candidates), n_rows) if n_candidates else None,
            fill=fill,
        )


def _answer(question: Question, request: Request) -> Neighbors:
    distances, positions = search(question, request)
    return Neighbors(distances, question.pool.ids_at(positions))


def _check_none_is_short(found: Neighbors, k: int, n_ids: int) -> None:
    """Raise if a filter has left a query fewer than ``k`` rows."""
    counts = np.count_nonzero(found.ids >= 0, axis=1)
    if len(counts):
        worst = int(counts.argmin())
        hint = f" Query {worst} has the fewest. With allow_fewer=True, kneighbors pads its answer."
        check_enough_rows(k, len(counts), False, int(counts[worst]), n_ids, hint)


def _by_distance(picks: Neighbors) -> Neighbors:
    return Neighbors.best_of(picks.distances, picks.ids, picks.ids.shape[1])


def _as_pairs(picks: Neighbors) -> tuple[Pairs, NDArray[np.int64]]:
    """The filled places as pairs, and the bounds of each query's run of them."""
    pairs = Pairs.of(picks)
    return pairs, pairs.bounds(len(picks.ids))
