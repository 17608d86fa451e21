"""The estimator: an IVF index whose lists are the vertices of cubes, or plain hash tables."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from .._base.metrics import EXACT_ALGORITHMS, require_distance
from .._base.model import Model
from .._base.parameters import AUTO, COUNT, FACTOR, Rule, integer, options
from .._base.points import PointNeighbors
from .._engine.core.backend import Backend
from .._engine.core.space import Space
from .._engine.exact.choice import exhaustive_backend
from .._engine.lsh.families import HASHED_METRICS
from .._engine.runtime.threads import Workers
from ._cubes import MAX_BITS
from ._ivf import CubeBackend, CubeShape
from ._paper.ring_cover_building import RingCoverBuilder
from ._tables import TablesBackend
from ._tuning import PairSample

_MAX_TABLES = 4096
# Tables cannot search harder than they were built for. So they are built to miss only this share
# of what the target allows, where the target counts as no higher than the second figure.
_SHARE_OF_MISSES = 1 / 4
_HIGHEST_TARGET = 0.995
_WORTH_TABLES = 1 / 2  # the most that their query may cost, as a share of the posting lists'


class HypercubeLSHNeighbors(PointNeighbors):
    """Nearest neighbours of vectors, bits, sets and sparse rows, by hashing.

    A drop-in for :class:`~sklearn.neighbors.NearestNeighbors` and
    :class:`~sklearn.neighbors.KNeighborsTransformer`. Each row is hashed to a vertex of one or more
    cubes [1]_, and a query probes vertices from near to far, as the lists of an IVF index. Only
    the choice of neighbours is approximate, never a distance. Recall is calibrated, not proven: it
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
        Euclidean, cosine, Manhattan and Jaccard distance, Minkowski distance with ``1 < p < 2``
        and the inner product, on dense and sparse rows; and Hamming and correlation distance on
        dense rows. Everything else is searched exactly. Under ``"inner_product"`` the distance is
        the negated product, so a radius may be negative, and a row need not be its own nearest.
    p : float, default=2
        The power of the Minkowski metric.
    metric_params : dict, default=None
        Further arguments of the metric.
    algorithm : str, default="auto"
        ``"index"`` forces the cubes. ``"tables"`` forces the hash tables of [2]_, in which a query
        reads one bucket each. ``"brute"``, ``"kd_tree"`` and ``"ball_tree"`` are exact. ``"auto"``
        takes the cubes for dense rows and the tables for sparse rows, each only where they beat
        exact search. ``"ring_cover"`` is the tree of [2]_: slower, but with a guarantee (see
        :doc:`/papers`).
    eps : float, default=0.5
        With ``"ring_cover"``, the first neighbour is within ``1 + eps`` of the nearest for at least
        90% of queries. It takes the place of any ``recall`` below 1.0, and of ``n_bits``,
        ``n_tables``, ``max_candidates`` and ``hashing``.
    leaf_size : int, default=30
        The leaf size of the three trees.
    mode : {"distance", "connectivity", "radius"}, default="distance"
        The graph that :meth:`transform` gives.
    n_bits : int or "auto", default="auto"
        The dimension of a cube, or the number of hash values in a table's key; at most 64. More
        make smaller buckets, of which a query needs more.
    n_tables : int or "auto", default="auto"
        Independent cubes or tables. Each costs memory, and lets a query look at fewer rows. For
        cubes ``"auto"`` is one, and a learned one holds a row on two vertices if that pays.
    max_candidates : int or "auto", default="auto"
        A k-nearest query stops once it has scanned so many rows, and at least k. A number
        replaces the constructor's ``recall``, unless that is 1.0. A call's ``recall`` replaces
        both.
    hashing : {"learned", "random"}, default="learned"
        ``"learned"`` fits each bit to the rows that the bits before it leave together, and orders
        vertices by the query's distance to their centroids. ``"random"`` is the cube of [1]_: one
        bit from each function of the metric's hash family, and vertices in order of Hamming
        distance, or for inner products by their centroids. Tables are always random.
    n_jobs : int, default=None
        Threads. None uses the cores that affinity, ``OMP_NUM_THREADS`` and joblib allow.
    random_state : int or RandomState, default=None
        Seeds the index. Answers depend on neither the batch nor ``n_jobs``.
    verbose : bool, default=False
        Show progress bars.

    Attributes
    ----------
    algorithm_ : str
        ``"index"``, ``"tables"``, ``"ring_cover"``, or the exact method that was chosen. Exact
        search over posting lists is ``"brute"``.
    recall_ : float
        The recall measured for ``n_neighbors`` on validation queries. 1.0 for exact search.
    n_bits_ : int or None
        Bits per cube, or hash values per key. None for the other methods.
    n_tables_ : int or None
        The number of cubes or tables. None for the other methods.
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

    See Also
    --------
    SlackProjectionNeighbors : Lists from k-means, for dense rows under Euclidean or cosine
        distance.

    References
    ----------
    .. [1] G. Avarikioti, "Geometric proximity problems in high dimensions", 2017.
    .. [2] P. Indyk and R. Motwani, "Approximate nearest neighbors: towards removing the curse of
       dimensionality", 1998.

    Examples
    --------
    >>> from sklearn.feature_extraction.text import CountVectorizer
    >>> from skprox import HypercubeLSHNeighbors
    >>> texts = ["the cat sat on the mat", "a dog barked", "the cat sat on a hat"]
    >>> words = CountVectorizer().fit_transform(texts)
    >>> model = HypercubeLSHNeighbors(1, metric="jaccard").fit(words[:2])
    >>> model.kneighbors(words[2:])
    (array([[0.33333333]]), array([[0]]))
    """

    _rules: ClassVar[dict[str, Rule]] = PointNeighbors._rules | {
        "algorithm": options(["auto", "index", "tables", "ring_cover", *EXACT_ALGORITHMS]),
        "eps": FACTOR,
        "n_bits": integer(1, MAX_BITS) | AUTO,
        "n_tables": integer(1, _MAX_TABLES) | AUTO,
        "max_candidates": COUNT | AUTO,
        "hashing": options(["learned", "random"]),
    }
    _served = f"{HASHED_METRICS} (and unless algorithm='ring_cover' also inner_product)"
    _indexes_sparse_rows = True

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
        n_bits: int | str = "auto",
        n_tables: int | str = "auto",
        max_candidates: int | str = "auto",
        hashing: str = "learned",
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
        self.n_bits = n_bits
        self.n_tables = n_tables
        self.max_candidates = max_candidates
        self.hashing = hashing
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _serves(self, space: Space) -> bool:
        return space.metric.is_product or space.metric.can_be_hashed(space.is_sparse)

    def _build_index(
        self, space: Space, rng: np.random.Generator, workers: Workers
    ) -> tuple[Space, Backend]:
        space = space.packed()
        if self.algorithm == "ring_cover":
            require_distance(space.metric, f"algorithm={self.algorithm!r}")
            return space, RingCoverBuilder(space, self.eps, self.leaf_size, rng, workers).tree()
        exact = exhaustive_backend(space)
        shape = CubeShape(self._count_or_auto("n_bits"), self._count_or_auto("n_tables"))
        if self.algorithm == "tables" or (self.algorithm == "auto" and space.is_sparse):
            return space, self._build_tables(space, exact, shape, rng, workers)
        return CubeBackend.build(space, exact, self.hashing == "learned", shape, rng, workers)

    def _build_tables(
        self,
        space: Space,
        exact: Backend,
        shape: CubeShape,
        rng: np.random.Generator,
        workers: Workers,
    ) -> Backend:
        """Hash tables, or under ``"auto"`` the exact backend if that is predicted to win."""
        recall = 1 - (1 - min(self.recall, _HIGHEST_TARGET)) * _SHARE_OF_MISSES
        pairs = PairSample(space, exact, self._typical_k(space) + 1, rng, workers)
        choice = pairs.best_tables(shape.n_bits, shape.n_cubes, recall)
        if self.algorithm == "auto":
            is_too_slow = choice.cost > _WORTH_TABLES * exact.cost(space, len(space))
            if choice.shortfall or is_too_slow:
                return exact
        return TablesBackend.build(space, exact, choice, rng, workers)

    def _fixed_candidates(self) -> int | None:
        return self._count_or_auto("max_candidates")

    def _set_fitted_attributes(self, model: Model) -> None:
        backend: Any = model.backend
        self.n_bits_ = self.n_tables_ = None
        if backend.algorithm in ("index", "tables"):
            self.n_bits_, self.n_tables_ = backend.shape
