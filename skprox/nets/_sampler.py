"""``RNetSampler``: one net per class, as a resampling step for imbalanced-learn."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from sklearn.utils import Tags

from .._base.atomic import updates
from .._base.estimator import Estimator
from .._base.functions import space_of
from .._base.parameters import Rule
from ._inputs import RULES, class_numbers, metric_of
from ._rnet import ApproxRNet


class RNetSampler(Estimator):
    """Shrink a training set to the centres of one net per class.

    It is a sampler in the sense of imbalanced-learn, whose pipelines take it as a step. Every
    dropped row has a kept row of its class within ``(1 + eps) * radius``.

    Parameters
    ----------
    radius : float, default=1.0
        Kept rows of one class are at least so far apart, in the metric's own units.
    eps : float, default=0.1
        How much further than ``radius`` a dropped row may lie from a kept one.
    recall : float in (0, 1], default=1.0
        At 1.0, kept rows of one class are certain to lie apart. Below, a share of up to
        ``1 - recall`` of them may have another too near, which saves time on large dense data.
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
    sample_indices_ : ndarray of shape (n_kept,)
        The rows that are kept, ascending.
    weights_ : ndarray of shape (n_kept,)
        How many rows each stands for.
    n_features_in_ : int
        Columns seen in :meth:`fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> from skprox import RNetSampler
    >>> RNetSampler(1.0).fit_resample([[0.0], [0.1], [0.2], [5.0]], ["a", "a", "b", "a"])
    ([[0.0], [0.2], [5.0]], ['a', 'b', 'a'])
    """

    # imbalanced-learn's ensembles pass a sampling strategy to every other type of sampler.
    _sampling_type = "bypass"
    _rules: ClassVar[dict[str, Rule]] = {name: RULES[name] for name in RULES.keys() - {"algorithm"}}

    def __init__(
        self,
        radius: float = 1.0,
        *,
        eps: float = 0.1,
        recall: float = 1.0,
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
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @updates
    def fit(self, X: ArrayLike, y: ArrayLike) -> "RNetSampler":
        """Choose the rows to keep.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows.
        y : array-like of shape (n_samples,)
            Their classes.

        Returns
        -------
        self : object
            The fitted sampler.

        Examples
        --------
        >>> from skprox import RNetSampler
        >>> RNetSampler(1.0).fit([[0.0], [0.1], [0.2]], [0, 0, 1]).sample_indices_
        array([0, 2])
        """
        self._check_parameters()
        metric = metric_of(self.metric, self.p, self.metric_params, type(self).__name__)
        space = space_of(X, metric, self._workers(), self)
        classes = class_numbers(y, len(space), type(self).__name__)

        weights = np.zeros(len(space), int)  # stays 0 for the rows that are dropped
        for ids in _rows_of_each_class(classes):
            net = ApproxRNet(**self.get_params(deep=False)).fit(space.rows[ids])
            weights[ids[net.center_indices_]] = net.weights_
        self.sample_indices_ = np.flatnonzero(weights)
        self.weights_ = weights[self.sample_indices_]
        return self

    def fit_resample(self, X: ArrayLike, y: ArrayLike) -> tuple[Any, Any]:
        """Choose the rows to keep, and return them.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows.
        y : array-like of shape (n_samples,)
            Their classes.

        Returns
        -------
        X_resampled : {array-like, sparse matrix} of shape (n_kept, n_features)
            The kept rows, in their order and in the same kind of container.
        y_resampled : array-like of shape (n_kept,)
            Their classes.

        Examples
        --------
        >>> import numpy as np
        >>> from skprox import RNetSampler
        >>> RNetSampler(1.0).fit_resample(np.array([[0.0], [0.1], [3.0]]), np.array([7, 7, 7]))[1]
        array([7, 7])
        """
        kept = self.fit(X, y).sample_indices_
        return _take_rows(X, kept), _take_rows(y, kept)

    def __sklearn_is_fitted__(self) -> bool:
        return "sample_indices_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = True
        return tags


def _rows_of_each_class(classes: NDArray[np.int64]) -> list[NDArray[np.int64]]:
    """For each class number in turn, the ids of its rows in ascending order."""
    by_class = np.argsort(classes, kind="stable")
    class_ends = np.cumsum(np.bincount(classes))
    return np.split(by_class, class_ends[:-1])


def _take_rows(container: Any, ids: NDArray[np.int64]) -> Any:
    """These rows of the user's ``X`` or ``y``, in the same kind of container where it can be."""
    if sparse.issparse(container):
        return container.tocsr()[ids].asformat(container.format)
    if isinstance(container, list | tuple):
        return [container[row] for row in ids]
    if hasattr(container, "iloc"):  # pandas, whose plain indexing goes by label
        return container.iloc[ids]
    is_arrow = all(hasattr(container, name) for name in ("nbytes", "take", "slice"))
    if is_arrow:
        return container.take(ids)
    if hasattr(container, "__getitem__"):
        return container[ids]
    return np.asarray(container)[ids]
