"""``KCenter``: a clusterer whose centres are the first rows of a farthest-first order."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.atomic import reads, updates
from .._base.parameters import COUNT, Rule
from .._base.seeds import rng_of
from .._base.subsets import subsets_of
from ._centres import Centres
from ._farthest_first import FarthestFirst, check_init


class KCenter(Centres):
    """Choose centres among the rows so that no row is far from one.

    Each centre is the row farthest from those before it. If the metric obeys the triangle
    inequality, ``radius_`` is within a factor ``2 * (1 + eps)`` of the least possible.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of centres, those of ``init`` included. With fewer distinct rows it warns, and
        takes one of each.
    eps : float, default=0.0
        Each pick is within a factor ``1 + eps`` of the farthest. More is quicker.
    init : array-like of int, default=None
        Rows that are already chosen, such as those with labels in active learning. If None, row 0.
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
    center_indices_ : ndarray of shape (n_clusters,)
        The rows that are centres, in the order picked.
    cluster_centers_ : {ndarray, sparse array} of shape (n_clusters, n_features)
        Those rows.
    labels_ : ndarray of shape (n_samples,)
        The position of each row's nearest centre.
    radius_ : float
        The largest distance of a row to its centre.
    n_features_in_ : int
        Columns seen in :meth:`fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    See Also
    --------
    greedy_permutation : The order alone.
    ApproxRNet : State the distance between centres instead of their number.

    Examples
    --------
    >>> from skprox import KCenter
    >>> model = KCenter(2).fit([[0.0], [1.0], [10.0], [8.0]])
    >>> model.center_indices_, model.labels_, model.radius_
    (array([0, 2]), array([0, 0, 1, 1]), 2.0)
    """

    _rules: ClassVar[dict[str, Rule]] = Centres._rules | {"n_clusters": COUNT}
    _way_out = "Use predict, or transform smaller batches."

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        eps: float = 0.0,
        init: ArrayLike | None = None,
        metric: str | Callable[..., float] = "euclidean",
        p: float | None = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.eps = eps
        self.init = init
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @updates
    def fit(self, X: ArrayLike, y: Any = None) -> "KCenter":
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
        >>> from skprox import KCenter
        >>> KCenter(2, init=[1]).fit([[0.0], [1.0], [10.0]]).center_indices_
        array([1, 2])
        """
        workers = self._workers()
        space = self._fit_space(X, workers)
        first_picks = check_init(self.init, len(space), self.n_clusters)
        subsets = subsets_of(space, "auto", rng_of(self.random_state), workers)
        centres, _ = FarthestFirst(subsets, first_picks, self.eps).run(self.n_clusters, workers)

        # The order leaves most rows with only a bound, so the labels take a search of their own.
        all_rows = np.arange(len(space))
        nearest = subsets.of(centres, len(all_rows)).nearest(all_rows)

        self._keep_centres(space, centres)
        self.center_indices_ = centres
        self.labels_ = nearest.ids[:, 0]
        self.radius_ = float(nearest.distances.max())
        return self

    @reads
    def transform(self, X: ArrayLike) -> NDArray[np.float64]:
        """Give each row's true distance to each centre.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        distances : ndarray of shape (n_samples, n_clusters)
            In the order of ``center_indices_``.

        Examples
        --------
        >>> from skprox import KCenter
        >>> KCenter(2).fit([[0.0], [1.0], [10.0]]).transform([[4.0]])
        array([[4., 6.]])
        """
        return self._distances_to_centres(self._check_rows(X))
