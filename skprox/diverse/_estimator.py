"""The estimator of diverse neighbours."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from .._base.metrics import require_distance
from .._base.parameters import COUNT, FINITE_LENGTH, NONE, Rule, options, real
from .._base.points import PointNeighbors
from .._engine.core.backend import Backend
from .._engine.core.space import Space
from .._engine.exact.choice import exhaustive_backend
from .._engine.lsh.families import HASHED_METRICS
from .._engine.metrics.table import names_precomputed
from .._engine.runtime.threads import Workers
from ._paper.coresets import CoresetTables, require_full_diversity
from ._queries import DiverseQueries
from ._summaries import SummarisedBackend

_CORESETS = "coreset", "robust_coreset"


class DiverseRadiusNeighbors(DiverseQueries):
    """Neighbours that are near the query and far from each other.

    From the rows within a radius, or from the ``n_candidates`` nearest, it picks the nearest row
    and then, again and again, the row farthest from all picks. Over a whole ball that gives at
    least half the best possible diversity, which is the least distance between two picks.

    With ``diversity`` below 1 it also prefers rows near the query, by maximal marginal relevance
    (MMR) [2]_.

    Parameters
    ----------
    n_neighbors : int, default=5
        The most rows to pick per query.
    radius : float, default=1.0
        The radius of the ball, unless a call says otherwise or ``n_candidates`` is set.
    n_candidates : int, default=None
        If set, the ball is the one that holds so many nearest rows. A radius that is passed to a
        call still cuts it.
    diversity : float in [0, 1], default=1.0
        Each pick after the first maximises ``diversity * (distance to the nearest pick) -
        (1 - diversity) * (distance to the query)``, with ties going to the lowest id. 0 gives the
        nearest rows in order. Under cosine distance this is MMR with ``lambda = 1 - diversity``,
        for which 0.3 to 0.5 is usual. At 1 a duplicate of a pick is left out. Below, it competes
        like any other row.
    eps : float, default=0.0
        Rows up to ``(1 + eps) * radius`` away may be picked.
    recall : float in (0, 1], default=0.95
        Of the index's searches for the nearest rows and for small balls. Of a large ball it sees
        a spread-out part. At 1.0 the answers are those of ``"brute"``.
    metric : str or callable, default="euclidean"
        Any metric of the two neighbour indexes, for dense or sparse rows, but not
        ``"inner_product"`` or ``"precomputed"``.
    p : float, default=2
        The power of ``metric="minkowski"``.
    metric_params : dict, default=None
        Further arguments of the metric.
    algorithm : {"auto", "index", "brute", "coreset", "robust_coreset"}, default="auto"
        ``"brute"`` picks from the whole ball. ``"index"`` takes a time that does not grow with the
        ball, and ``"auto"`` chooses between those two. The coresets are the structures of [1]_,
        which probably reach a sixth of the best diversity within ``radius``. They are built for
        the constructor's ``radius`` and ``n_neighbors``, and need ``diversity=1``.
        ``"coreset"`` also needs ``eps > 1``.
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
    .. [2] J. Carbonell and J. Goldstein, "The use of MMR, diversity-based reranking for reordering
       documents and producing summaries", 1998.

    Examples
    --------
    >>> from skprox import DiverseRadiusNeighbors
    >>> X = [[0.0], [0.1], [0.2], [1.0], [9.0]]
    >>> DiverseRadiusNeighbors(2, radius=2.0).fit(X).kneighbors([[0.0]])
    (array([[0., 1.]]), array([[0, 3]]))
    >>> DiverseRadiusNeighbors(2, radius=2.0, diversity=0.3).fit(X).kneighbors([[0.0]])[1]
    array([[0, 1]])
    """

    _rules: ClassVar[dict[str, Rule]] = {
        **{name: rule for name, rule in PointNeighbors._rules.items() if name != "leaf_size"},
        "algorithm": options(["auto", "index", "brute", *_CORESETS]),
        "n_candidates": COUNT | NONE,
        "diversity": real(0, 1),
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
        diversity: float = 1.0,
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
        self.diversity = diversity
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

    def _checked_space(self, X: Any) -> Space:
        space = super()._checked_space(X)
        require_distance(space.metric, type(self).__name__)
        return space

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
        if self.algorithm in _CORESETS:
            require_full_diversity(self.algorithm, self.diversity)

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
