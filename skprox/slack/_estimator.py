"""The estimator: an IVF index with k-means lists, over a projection of the rows."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from .._base.metrics import EXACT_ALGORITHMS, require_distance
from .._base.model import Model
from .._base.parameters import AUTO, COUNT, FACTOR, Rule, integer, options
from .._base.points import PointNeighbors
from .._engine.core.backend import Backend
from .._engine.core.space import Space
from .._engine.exact.brute import Brute
from .._engine.ivf.backend import IVFBackend
from .._engine.ivf.fit import add_rows, kmeans_layouts
from .._engine.ivf.train import train_encoder
from .._engine.metrics.table import in_words, names_where
from .._engine.projection.projection import MAX_COMPONENTS
from .._engine.runtime.threads import Workers
from ._paper.grid import Grid
from ._paper.net_grid import NetGrid
from ._paper.projected_tree import ProjectedTree

_CONSTRUCTIONS = "projected_tree", "grid", "net_grid"


class SlackProjectionNeighbors(PointNeighbors):
    """Nearest neighbours of dense rows, at the recall that you state.

    A drop-in for :class:`~sklearn.neighbors.NearestNeighbors` and
    :class:`~sklearn.neighbors.KNeighborsTransformer`. Rows are projected to few dimensions and kept
    as byte codes in an IVF index. There a true neighbour need only be among the ``n_candidates``
    nearest, which are then reranked by their true distance. Only the choice of neighbours is
    approximate, never a distance. Recall is calibrated, not proven: it
    holds on average, as each query gets the effort that its difficulty calls for.

    Parameters
    ----------
    n_neighbors : int, default=5
        Neighbours per query, unless a call says otherwise.
    radius : float, default=1.0
        The radius of radius queries, unless a call says otherwise.
    recall : float in (0, 1], default=0.95
        The mean share of the true neighbours to return. 1.0 is exact. It can change without a
        refit.
    metric : str or callable, default="minkowski"
        Any metric of scikit-learn, or ``"inner_product"``. The index serves Euclidean, squared
        Euclidean, cosine and correlation distance and the inner product, on dense rows. Everything
        else is searched exactly. Under ``"inner_product"`` the distance is the negated product, so
        a radius may be negative, and a row need not be its own nearest.
    p : float, default=2
        The power of the Minkowski metric.
    metric_params : dict, default=None
        Further arguments of the metric.
    algorithm : str, default="auto"
        ``"auto"`` uses the index where it wins, and an exact method for data that is small, has
        few columns or no structure. ``"index"`` forces the index. ``"brute"``, ``"kd_tree"`` and
        ``"ball_tree"`` are exact. ``"projected_tree"``, ``"grid"`` and ``"net_grid"`` are the
        structures of [1]_: slower than the index, but with a guarantee (see :doc:`/papers`).
        ``"net_grid"`` also serves Manhattan distance.
    eps : float, default=0.5
        With those three structures, the first neighbour is within ``1 + eps`` of the nearest for
        at least 90% of queries. It takes the place of any ``recall`` below 1.0.
    leaf_size : int, default=30
        The leaf size of ``"kd_tree"`` and ``"ball_tree"``.
    mode : {"distance", "connectivity", "radius"}, default="distance"
        The graph that :meth:`transform` gives.
    n_components : int or "auto", default="auto"
        Dimensions to project to, at most the number of columns. Fewer make the scan cheaper and
        need more candidates. ``"auto"`` weighs the two on a sample.
    n_candidates : int or "auto", default="auto"
        Rows to measure exactly per k-nearest query, and at least k. A number replaces the
        constructor's ``recall``, unless that is 1.0. A call's ``recall`` replaces both. The
        two grids take no number.
    projection : {"pca", "random"}, default="pca"
        Project on the principal axes, or on a random subspace as in [1]_.
    n_jobs : int, default=None
        Threads. None uses the cores that affinity, ``OMP_NUM_THREADS`` and joblib allow.
    random_state : int or RandomState, default=None
        Seeds the index. Answers depend on neither the batch nor ``n_jobs``.
    verbose : bool, default=False
        Show progress bars.

    Attributes
    ----------
    algorithm_ : str
        ``"index"``, the structure that was asked for, or the exact method that was chosen.
    recall_ : float
        The recall measured for ``n_neighbors`` on validation queries. 1.0 for exact search.
    n_components_ : int or None
        The dimensions projected to. None for exact search.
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

    Notes
    -----
    The index adds up to 0.6 of the size of float32 rows with 32 or more columns. Its first use
    compiles kernels, which are then cached on disk.

    References
    ----------
    .. [1] E. Anagnostopoulos, I. Z. Emiris and I. Psarros, "Randomized embeddings with slack, and
       high-dimensional approximate nearest neighbor", 2018.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from skprox import SlackProjectionNeighbors
    >>> X = load_digits().data.astype("float32")
    >>> model = SlackProjectionNeighbors(3, algorithm="index", random_state=0).fit(X[1:])
    >>> distances, ids = model.kneighbors(X[:1])
    >>> ids
    array([[ 876, 1364, 1540]])
    """

    _rules: ClassVar[dict[str, Rule]] = PointNeighbors._rules | {
        "algorithm": options(["auto", "index", *EXACT_ALGORITHMS, *_CONSTRUCTIONS]),
        "eps": FACTOR,
        "n_components": integer(1, MAX_COMPONENTS) | AUTO,
        "n_candidates": COUNT | AUTO,
        "projection": options(["pca", "random"]),
    }
    _served = (
        f"the {in_words(names_where(lambda entry: entry.is_euclidean))} metrics on dense rows "
        "(and with algorithm='index' also inner_product, and with 'net_grid' manhattan)"
    )

    def __init__(
        self,
        n_neighbors: int | None = 5,
        *,
        radius: float | None = 1.0,
        recall: float = 0.95,
        metric: str | Callable[..., float] = "minkowski",
        p: float | None = 2,
        metric_params: dict[str, Any] | None = None,
        algorithm: str = "auto",
        eps: float = 0.5,
        leaf_size: int = 30,
        mode: str = "distance",
        n_components: int | str = "auto",
        n_candidates: int | str = "auto",
        projection: str = "pca",
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.radius = radius
        self.recall = recall
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.algorithm = algorithm
        self.eps = eps
        self.leaf_size = leaf_size
        self.mode = mode
        self.n_components = n_components
        self.n_candidates = n_candidates
        self.projection = projection
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _serves(self, space: Space) -> bool:
        serves_manhattan = self.algorithm == "net_grid" and space.metric.power == 1
        is_served = space.metric.is_euclidean or space.metric.is_product or serves_manhattan
        return is_served and not space.is_sparse

    def _build_index(
        self, space: Space, rng: np.random.Generator, workers: Workers
    ) -> tuple[Space, Backend]:
        n_components = self._count_or_auto("n_components")
        eps = float(self.eps)
        if self.algorithm in _CONSTRUCTIONS:
            require_distance(space.metric, f"algorithm={self.algorithm!r}")
        if self.algorithm == "projected_tree":
            is_plain = self._fixed_candidates() is not None
            return space, ProjectedTree.build(space, eps, n_components, is_plain, rng, workers)
        if self.algorithm == "grid":
            return space, Grid.build(space, eps, n_components, rng, workers)
        if self.algorithm == "net_grid":
            return space, NetGrid.build(space, eps, n_components, rng, workers)
        at_random = self.projection == "random"
        sample = train_encoder(space, rng, workers, n_components, at_random)
        layouts = kmeans_layouts(sample, workers)
        return add_rows(IVFBackend, space, Brute(), sample, layouts, workers)

    def _fixed_candidates(self) -> int | None:
        return self._count_or_auto("n_candidates")

    def _set_fitted_attributes(self, model: Model) -> None:
        self.n_components_ = model.backend.n_components
