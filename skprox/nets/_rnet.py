"""``ApproxRNet``: a net of the rows, as a clusterer and a transformer that can grow in batches."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import OneToOneFeatureMixin

from .._base.atomic import reads, updates
from .._base.covering import net_of
from .._base.graphs import as_graph
from .._base.parameters import Rule, options
from .._base.seeds import rng_of
from .._base.subsets import IN_LARGE_JOB
from .._engine.balls.index import Ball, Batch, Ids
from .._engine.core.space import Space
from .._engine.papers.construction import not_offered
from .._engine.runtime.memory import require_memory
from .._engine.runtime.threads import Workers
from .._engine.storage.rows import Rows
from ._centres import Centres
from ._inputs import RULES
from ._paper.aggregation import aggregation_net


class ApproxRNet(Centres):
    """Thin rows out to centres that lie apart and leave no row far away.

    Every row is within ``(1 + eps) * radius`` of its centre, by true distance. Centres are fitted
    rows, and at least ``radius`` apart. Earlier rows are preferred, so put the best first.

    To drop near-duplicates, use :func:`deduplicate`. Here ``eps`` is 0.1 by default, so a row may
    be left out although no centre is within ``radius`` of it.

    Parameters
    ----------
    radius : float, default=1.0
        In the metric's own units. Zero keeps one of each distinct row.
    eps : float, default=0.1
        How much further than ``radius`` a row may lie from its centre. More is quicker, and gives
        fewer centres. 0 leaves out only rows that have a centre within ``radius``.
    recall : float in (0, 1], default=1.0
        At 1.0, centres are certain to lie apart. Below, a share of up to ``1 - recall`` of them
        may have another too near, which saves time on large data. Covering always holds.
    encode : {"distance", "onehot", "center"}, default="distance"
        What :meth:`transform` gives for a row: its distance to each centre, a sparse indicator of
        the nearest, or that centre itself.
    algorithm : {"auto", "index", "brute", "aggregation"}, default="auto"
        ``"index"`` searches in compiled code: over byte codes for dense rows under Euclidean,
        cosine or correlation distance, and for other rows in hash tables, or at full recall
        exhaustively. ``"brute"`` needs no compilation. ``"auto"`` takes the first from 5,000 rows
        on, with tables only where they pay. ``"aggregation"`` is the construction of [1]_, for some
        thousands of dense rows (see :doc:`/papers`). It is far slower, prefers no rows to others,
        and takes no ``recall``.
    metric : str or callable, default="euclidean"
        Any metric of the two neighbour indexes, for dense or sparse rows.
    p : float, default=2
        The power of ``metric="minkowski"``.
    metric_params : dict, default=None
        Further arguments of the metric.
    n_jobs : int, default=None
        Threads. None uses the cores that affinity, ``OMP_NUM_THREADS`` and joblib allow.
    random_state : int or RandomState, default=None
        Seeds the search.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    center_indices_ : ndarray of shape (n_centers,)
        The rows that are centres, ascending, counted over all rows seen.
    cluster_centers_ : {ndarray, sparse array} of shape (n_centers, n_features)
        Those rows.
    labels_ : ndarray of shape (n_samples,)
        For each row seen, the position of a centre that covers it; not always the nearest.
    weights_ : ndarray of shape (n_centers,)
        How many rows each centre covers.
    algorithm_ : str
        ``"aggregation"``, ``"index"`` for byte codes or hash tables, or the exact method that
        searched the latest rows.
    n_features_in_ : int
        Columns seen in :meth:`fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    deduplicate : Drop near-duplicates, and tell what each of them duplicates.
    KCenter : State the number of centres instead of their distance.
    RNetSampler : One net per class, as a resampling step.

    References
    ----------
    .. [1] G. Avarikioti, "Geometric proximity problems in high dimensions", 2017.

    Examples
    --------
    >>> from skprox import ApproxRNet
    >>> net = ApproxRNet(1.0).fit([[0.0], [0.5], [4.0], [4.2], [0.1]])
    >>> net.center_indices_, net.labels_, net.weights_
    (array([0, 2]), array([0, 0, 1, 1, 0]), array([3, 2]))
    """

    _rules: ClassVar[dict[str, Rule]] = Centres._rules | {
        "encode": options(["distance", "onehot", "center"]),
        "algorithm": options(["auto", "index", "brute", "aggregation"]),
        "radius": RULES["radius"],
        "recall": RULES["recall"],
    }
    _way_out = "Use encode='onehot', which is sparse, or transform smaller batches."

    def __init__(
        self,
        radius: float = 1.0,
        *,
        eps: float = 0.1,
        recall: float = 1.0,
        encode: str = "distance",
        algorithm: str = "auto",
        metric: str | Callable[..., float] = "euclidean",
        p: float | None = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        self.radius = radius
        self.eps = eps
        self.recall = recall
        self.encode = encode
        self.algorithm = algorithm
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @updates
    def fit(self, X: ArrayLike, y: Any = None) -> "ApproxRNet":
        """Choose the centres.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted estimator.

        Examples
        --------
        >>> from skprox import ApproxRNet
        >>> ApproxRNet(0.0).fit([[1.0], [1.0], [2.0]]).center_indices_
        array([0, 2])
        """
        workers = self._workers()
        space = self._fit_space(X, workers)
        centre_of, self.algorithm_ = self._net_of(space, workers)
        self.center_indices_ = np.flatnonzero(centre_of == np.arange(len(space)))
        self.labels_ = np.searchsorted(self.center_indices_, centre_of)
        self.weights_ = np.bincount(self.labels_)
        self._keep_centres(space, self.center_indices_)
        return self

    @updates
    def partial_fit(self, X: ArrayLike, y: Any = None) -> "ApproxRNet":
        """Extend the net over more rows. No centre is dropped. A first call is :meth:`fit`.

        A large net keeps an index of its centres from call to call, and saves it.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_new, n_features)
            The rows, which are numbered on from those seen before. Only centres are kept.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The updated estimator.

        Examples
        --------
        >>> from skprox import ApproxRNet
        >>> ApproxRNet(1.0).fit([[0.0], [0.5]]).partial_fit([[0.2], [4.0]]).center_indices_
        array([0, 3])
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X)
        self._check_parameters()
        if self.algorithm == "aggregation":
            raise not_offered("partial_fit", self.algorithm)
        self._extend(self._check_rows(X), rng_of(self.random_state), self._workers())
        return self

    @reads
    def is_covered(self, X: ArrayLike) -> NDArray[np.bool_]:
        """Tell which rows have a centre within ``(1 + eps) * radius``, exactly.

        The others are new to the net. Nothing is added to it.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        is_covered : ndarray of bool, of shape (n_samples,)
            True where a centre is so near.

        Examples
        --------
        >>> from skprox import ApproxRNet
        >>> ApproxRNet(1.0, eps=0).fit([[0.0], [4.0]]).is_covered([[1.0], [2.0]])
        array([ True, False])
        """
        rows = self._check_rows(X)
        radius = self._ball.covering_radius
        return self._model.nearest(rows, self._workers(), radius).distances[:, 0] <= radius

    @reads
    def transform(self, X: ArrayLike) -> Any:
        """Describe each row by the centres, as ``encode`` says.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        encoded : {ndarray, sparse matrix}
            Of shape (n_samples, n_centers), or for ``"center"`` (n_samples, n_features).

        Examples
        --------
        >>> from skprox import ApproxRNet
        >>> ApproxRNet(1.0).fit([[0.0], [4.0]]).transform([[1.0]])
        array([[1., 3.]])
        """
        rows = self._check_rows(X)
        encode = self._parameter("encode")
        if encode == "distance":
            return self._distances_to_centres(rows)
        if encode == "center":
            return self._replaced_by_centres(rows)
        return self._one_hot(rows)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Any:
        """Name the columns that :meth:`transform` gives.

        Parameters
        ----------
        input_features : array-like of str, default=None
            If given, they must be the names seen in :meth:`fit`.

        Returns
        -------
        names : ndarray of str
            One per centre, or for ``encode="center"`` those of the input.

        Examples
        --------
        >>> from skprox import ApproxRNet
        >>> ApproxRNet(1.0).fit([[0.0], [4.0]]).get_feature_names_out()
        array(['approxrnet0', 'approxrnet1'], dtype=object)
        """
        if self.encode == "center":
            return OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return super().get_feature_names_out(input_features)

    def _replaced_by_centres(self, rows: Rows) -> Rows:
        """A copy of each row's nearest centre. Raises if the copies are too large."""
        centres = self._model.space
        n_rows = rows.shape[0]
        n_bytes = n_rows * centres.row_size * centres.rows.dtype.itemsize
        require_memory(n_bytes, f"The centres of {n_rows:,} rows", self._way_out)
        return centres.rows[self._nearest_centres(rows)]

    def _one_hot(self, rows: Rows) -> Any:
        """A CSR table with a single 1 for each row, in the column of its nearest centre."""
        labels = self._nearest_centres(rows)
        ones = np.ones(len(labels))
        row_starts = np.arange(len(labels) + 1)
        return as_graph(ones, labels, row_starts, len(self._model), "connectivity")

    @property
    def _ball(self) -> Ball:
        radius, recall, eps = (float(self._parameter(name)) for name in ("radius", "recall", "eps"))
        return Ball(radius, recall, eps, counts_centres=True)

    def _net_of(self, space: Space, workers: Workers) -> tuple[Ids, str]:
        """Each row's centre, and the name of the algorithm that was used."""
        rng = rng_of(self.random_state)
        if self.algorithm == "aggregation":
            return aggregation_net(space, float(self.radius), self.eps, rng, workers), "aggregation"
        covering, algorithm = net_of(Batch(space), self._ball, self.algorithm, rng, workers)
        return covering.centre_of, algorithm

    def _extend(self, rows: Rows, rng: np.random.Generator, workers: Workers) -> None:
        """Cover new rows by the centres so far, and those that are left by a net of their own."""
        ball = self._ball
        n_seen = len(self.labels_)
        centres = self._model.indexed(ball, self.algorithm, n_seen + rows.shape[0], rng, workers)
        batch = centres.batch_of(rows, workers)
        distances, found = centres.covering(batch, ball, ball.covering_radius, rng, workers)
        labels = found[:, 0]
        self.algorithm_ = centres.algorithm

        left = np.flatnonzero((distances[:, 0] > ball.covering_radius) | (labels < 0))
        new_centres = left[:0]
        if len(left):
            uncovered = batch.subset(left)
            if len(left) > centres.n_trained:  # so many deserve a projection of their own
                uncovered = Batch(uncovered.space)
            is_large_job = self.algorithm == "auto" and centres.is_large_job
            algorithm = IN_LARGE_JOB if is_large_job else self.algorithm
            covering, _ = net_of(uncovered, ball, algorithm, rng, workers)
            places = covering.centres()
            labels[left] = len(centres) + np.searchsorted(places, covering.centre_of)
            new_centres = left[places]

        self._model = centres.extended(batch.subset(new_centres), workers)
        weights = np.bincount(labels, minlength=len(self._model))
        weights[: len(centres)] += self.weights_
        self.weights_ = weights
        self.center_indices_ = np.r_[self.center_indices_, n_seen + new_centres]
        self.labels_ = np.r_[self.labels_, labels]
