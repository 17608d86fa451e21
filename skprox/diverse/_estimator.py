"""The estimator of diverse neighbours."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.atomic import reads
from .._base.graphs import as_ragged
from .._base.parameters import COUNT, FINITE_LENGTH, NONE, Rule, options
from .._base.points import PointNeighbors
from .._base.validation import check_result_fits, check_sorting
from .._engine.core.backend import Backend, Request
from .._engine.core.results import Neighbors, Pairs
from .._engine.core.space import Space
from .._engine.exact.choice import exhaustive_backend
from .._engine.lsh.families import HASHED_METRICS
from .._engine.metrics.table import names_precomputed
from .._engine.runtime.threads import Workers
from ._balls import Question, ball_source
from ._paper.coresets import CoresetTables
from ._picking import diversities
from ._search import search
from ._summaries import SummarisedBackend

_CORESETS = "coreset", "robust_coreset"


class DiverseRadiusNeighbors(PointNeighbors):
    """Neighbours that are near the query and far from each other.

    From the rows within a radius, or from the ``n_candidates`` nearest, it picks the nearest row
    and then, again and again, the row farthest from all picks. Over a whole ball that gives at
    least half the best possible diversity, which is the least distance between two picks.

    Parameters
    ----------
    n_neighbors : int, default=5
        The most rows to pick per query.
    radius : float, default=1.0
        The radius of the ball, unless a call says otherwise or ``n_candidates`` is set.
    n_candidates : int, default=None
        If set, the ball is the one that holds so many nearest rows. A radius that is passed to a
        call still cuts it.
    eps : float, default=0.0
        Rows up to ``(1 + eps) * radius`` away may be picked.
    recall : float in (0, 1], default=0.95
        Of the index's searches for the nearest rows and for small balls. Of a large ball it sees
        a spread-out part. At 1.0 the answers are those of ``"brute"``.
    metric : str or callable, default="euclidean"
        Any metric of the two neighbour indexes, for dense or sparse rows.
    p : float, default=2
        The power of ``metric="minkowski"``.
    metric_params : dict, default=None
        Further arguments of the metric.
    algorithm : {"auto", "index", "brute", "coreset", "robust_coreset"}, default="auto"
        ``"brute"`` picks from the whole ball. ``"index"`` takes a time that does not grow with the
        ball, and ``"auto"`` chooses between those two. The coresets are the structures of [1]_,
        which probably reach a sixth of the best diversity within ``radius``. They are built for
        the constructor's ``radius`` and ``n_neighbors``, and ``"coreset"`` needs ``eps > 1``.
    mode : {"distance", "connectivity", "radius"}, default="distance"
        The graph that :meth:`transform` gives.
    n_jobs : int, default=None
        Threads. None uses the cores that affinity, ``OMP_NUM_THREADS`` and joblib allow.
    random_state : int or RandomState, default=None
        Seeds the index. Answers depend on neither the batch nor ``n_jobs``.
    verbose : bool, default=False
        Show progress bars.

    Attributes
    ----------
    algorithm_ : str
        ``"index"``, a coreset structure, or the exact method that finds the balls.
    recall_ : float
        The recall measured for the ``n_neighbors`` nearest rows. 1.0 for exact search.
    effective_metric_ : str or callable
        The metric, named as by scikit-learn.
    effective_metric_params_ : dict
        Its arguments.
    n_features_in_ : int
        Columns seen in :meth:`fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.
    n_samples_fit_ : int
        Ids given so far, removed ones included.

    References
    ----------
    .. [1] S. Mahabadi, "Approximate nearest neighbor and its many variants", 2013.

    Examples
    --------
    >>> from skprox import DiverseRadiusNeighbors
    >>> X = [[0.0], [0.1], [0.2], [1.0], [9.0]]
    >>> DiverseRadiusNeighbors(2, radius=2.0).fit(X).kneighbors([[0.0]])
    (array([[0., 1.]]), array([[0, 3]]))
    """

    _rules: ClassVar[dict[str, Rule]] = {
        **{name: rule for name, rule in PointNeighbors._rules.items() if name != "leaf_size"},
        "algorithm": options(["auto", "index", "brute", *_CORESETS]),
        "n_candidates": COUNT | NONE,
        "eps": FINITE_LENGTH,
    }
    _served = HASHED_METRICS
    _indexes_sparse_rows = True
    leaf_size = 30  # of an exact tree; the default of the point indexes, but no parameter here

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        radius: float | None = 1.0,
        n_candidates: int | None = None,
        eps: float = 0.0,
        recall: float = 0.95,
        metric: str | Callable[..., float] = "euclidean",
        p: float | None = 2,
        metric_params: dict[str, Any] | None = None,
        algorithm: str = "auto",
        mode: str = "distance",
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.radius = radius
        self.n_candidates = n_candidates
        self.eps = eps
        self.recall = recall
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.algorithm = algorithm
        self.mode = mode
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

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
        """Pick exactly ``n_neighbors`` rows for each query.

        A ball with too few distinct rows is filled up with the nearest rows not yet picked.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features), default=None
            The queries. If None, every remaining fitted row, which is not its own neighbour.
        n_neighbors : int, default=None
            How many to pick. If None, the constructor's value.
        return_distance : bool, default=True
            Whether to return distances too.
        recall : float in (0, 1], default=None
            The recall of this call only.
        mask : array-like of bool of shape (n_samples_fit,), default=None
            Pick only among the rows that are true here.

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
        """
        found = self._picks(X, None, n_neighbors, self._request(recall, mask), fill=True)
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
        recall: float | None = None,
        mask: ArrayLike | None = None,
    ) -> Any:
        """Pick up to ``n_neighbors`` rows of each query's ball, no two of them duplicates.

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
        recall : float in (0, 1], default=None
            The recall of this call only.
        mask : array-like of bool of shape (n_samples_fit,), default=None
            Pick only among the rows that are true here.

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
        found = self._picks(X, radius, n_neighbors, self._request(recall, mask), fill=False)
        pairs, bounds = _as_pairs(_by_distance(found) if sort_results else found)
        ids = as_ragged(pairs.ids, bounds)
        return (as_ragged(pairs.distances, bounds), ids) if return_distance else ids

    @reads
    def score(self, X: ArrayLike, y: Any = None) -> float:
        """Compare the diversity of :meth:`radius_neighbors` with that of ``"brute"``.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The queries.
        y : None
            Ignored.

        Returns
        -------
        share : float
            The mean diversity over that of farthest-first picks from each whole ball. An answer
            with fewer rows than those counts as zero. It can exceed 1, as neither is the best.

        Examples
        --------
        >>> from skprox import DiverseRadiusNeighbors
        >>> DiverseRadiusNeighbors(2).fit([[0.0], [0.1], [1.0]]).score([[0.0]])
        1.0
        """
        request = self._request()
        space = self._model.space
        backend = self._model.backend
        question = self._question(X, None, None, request, fill=False)
        picks = search(space, backend, question, request).ids
        exact_picks = search(space, backend, question, request._replace(recall=1.0)).ids
        is_complete = (picks >= 0).sum(axis=1) >= (exact_picks >= 0).sum(axis=1)
        exact_diversity = diversities(space, exact_picks).sum()
        if not exact_diversity:
            return 1.0
        return float(diversities(space, picks)[is_complete].sum() / exact_diversity)

    # The graph methods, and through them ``transform``, take their rows from these two.

    def _nearest(self, X: Any, n_neighbors: Any, request: Request) -> Neighbors:
        return _by_distance(self._picks(X, None, n_neighbors, request, fill=True))

    def _within(
        self, X: Any, radius: Any, by_distance: bool, request: Request
    ) -> tuple[Pairs, NDArray[np.int64]]:
        return _as_pairs(_by_distance(self._picks(X, radius, None, request, fill=False)))

    def _picks(
        self, X: Any, radius: Any, n_neighbors: Any, request: Request, fill: bool
    ) -> Neighbors:
        """Each query's ids in the order picked. Unless ``fill``, a row may end in inf and -1."""
        model = self._model
        question = self._question(X, radius, n_neighbors, request, fill)
        distances, positions = search(model.space, model.backend, question, request)
        return Neighbors(distances, np.where(positions < 0, -1, model.ids_at(positions)))

    def _question(
        self, X: Any, radius: Any, n_neighbors: Any, request: Request, fill: bool
    ) -> Question:
        """The checked arguments of a call."""
        model = self._model
        k = self._k(n_neighbors)
        queries, own = self._queries(X, request.workers)
        n_queries = queries.shape[0]
        n_candidates = self._parameter("n_candidates")
        if fill:
            self._check_enough_rows(k, n_queries, X is None, request)
        else:
            k = min(k, max(request.n_allowed(model.space), 1))
        check_result_fits(k, n_queries)
        if n_candidates and radius is None:
            radius = np.inf
        radii = self._radii(radius, n_queries)
        ball_source(model.backend).require_serves(k, radii, n_candidates)
        radii = radii * (1 + self._parameter("eps"))
        return Question(queries, radii, own, k=k, n_candidates=n_candidates, fill=fill)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if names_precomputed(self.metric):
            raise ValueError("metric='precomputed' is not served here. Pass rows and their metric.")
        if self.algorithm == "coreset" and self.eps <= 1:
            raise ValueError(
                f"algorithm='coreset' needs 1 + eps > 2, but eps is {self.eps}. Raise eps, or use "
                "algorithm='robust_coreset'."
            )
        if self.algorithm in _CORESETS and (self.radius is None or self.n_candidates):
            raise ValueError(f"algorithm={self.algorithm!r} needs a radius, and n_candidates=None.")

    def _serves(self, space: Space) -> bool:
        return space.metric.can_be_hashed(space.is_sparse)

    def _may_be_worth_indexing(self, space: Space) -> bool:
        # For sparse rows, exact search over posting lists beats an index over their sketches.
        return not space.is_sparse and super()._may_be_worth_indexing(space)

    def _build_index(
        self, space: Space, rng: np.random.Generator, workers: Workers
    ) -> tuple[Space, Backend]:
        space = space.packed()
        exact = exhaustive_backend(space)
        if self.algorithm not in _CORESETS:
            return SummarisedBackend.build(space, exact, rng, workers)
        radius = float(self._parameter("radius"))
        k = self._k(None) + 1  # ``transform`` asks for one more
        is_robust = self.algorithm == "robust_coreset"
        tables = CoresetTables.build(space, exact, radius, self.eps, k, is_robust, rng, workers)
        return space, tables


def _by_distance(picks: Neighbors) -> Neighbors:
    return Neighbors.best_of(picks.distances, picks.ids, picks.ids.shape[1])


def _as_pairs(picks: Neighbors) -> tuple[Pairs, NDArray[np.int64]]:
    """The filled places as pairs, and the bounds of each query's run of them."""
    pairs = Pairs.of(picks)
    return pairs, pairs.bounds(len(picks.ids))
