"""The estimator."""

import math
import warnings
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import validate_data

from .._base.atomic import updates
from .._base.containers import (
    from_sparse_frame,
    is_sparse_frame,
    masked_as_nan,
    may_have_rounded,
    require_exact_integers,
    vector_columns,
)
from .._base.model import Model
from .._base.parameters import COUNT, FACTOR, NONE, Rule, integer, options, real
from .._base.updates import MIN_INDEXED_ROWS, UpdatableNeighbors
from .._base.validation import SparseRowsError
from .._engine.core.backend import Backend
from .._engine.core.space import Space
from .._engine.metrics.metric import Metric
from .._engine.runtime.blas import serial_blas
from .._engine.runtime.threads import Workers
from ._curves import Curves, from_columns, from_list, from_padded, transposing_hint
from ._ivf import CurveBackend
from ._paper.grid import CurveGrid
from ._scan import CurveScan
from ._space import CurveSpace

_MIN_PRUNED_CURVES = 128  # under "auto"; also the fewest that can calibrate


class CurveNeighbors(UpdatableNeighbors):
    """The nearest time series or trajectories, under warping.

    A *traversal* walks along two curves from their first vertices to their last, and at each step
    advances on either or both. The distance is the least, over all traversals, of a norm of the
    Euclidean gaps between the matched vertices.

    Wherever a method takes ``X``, it is an array of shape ``(n, length)`` or ``(n, length, dim)``,
    or a list of curves of shape ``(length,)`` or ``(length, dim)``. NaN may pad a curve's end.

    Parameters
    ----------
    n_neighbors : int, default=5
        Curves per query, unless a call says otherwise.
    radius : float, default=1.0
        The radius, unless a call says otherwise.
    recall : float in (0, 1], default=1.0
        The share of the true nearest curves to find. A model fitted at 1.0 is exact, whatever
        recall is asked of it later.
    metric : {"dtw", "frechet"}, default="dtw"
        Dynamic time warping takes the ``p``-norm of the gaps, and discrete Fréchet distance the
        largest gap.
    p : float >= 1, default=2
        For ``"dtw"``. 2 gives the value of tslearn and dtaidistance, and 1 the sum of the gaps.
    window : int, default=None
        How far the places of matched vertices may differ, beyond the difference in length.
        This is dtaidistance's ``window`` less one. None sets no limit.
    algorithm : {"auto", "index", "brute", "grid"}, default="auto"
        ``"index"`` rules curves out by lower bounds and, below full recall, takes candidates from
        a point index. ``"brute"`` computes every distance. ``"auto"`` takes the quicker.
        ``"grid"`` is the table of [1]_, for Fréchet distance and queries of a few vertices (see
        :doc:`/papers`). It is exact.
    eps : float, default=0.5
        With ``"grid"``, a bucket holds no curve beyond ``1 + eps`` times its radius. Less gives a
        query fewer curves to measure, and a far larger table.
    max_query_length : int, default=None
        With ``"grid"``, the most vertices that a query may have. The table grows exponentially with
        it. None takes the longest fitted curve's if that fits in memory, and else a shorter one.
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
        The method that :meth:`fit` chose.
    recall_ : float
        The recall measured for ``n_neighbors``. 1.0 for exact search.
    max_query_length_ : int or None
        The most vertices that a query may have. None for any number.
    n_features_in_ : int
        The width of a 2-D array seen in :meth:`fit`, which later 2-D arrays must share. Not set
        by a list or a 3-D array.
    feature_names_in_ : ndarray of str
        The names of its columns, if they had any.
    n_samples_fit_ : int
        Ids given so far, removed ones included.

    References
    ----------
    .. [1] I. Psarros, "Proximity problems for high-dimensional data", 2019.

    Examples
    --------
    >>> from skprox import CurveNeighbors
    >>> model = CurveNeighbors(1).fit([[0, 1, 2], [0, 0, 0, 3]])
    >>> model.kneighbors([[0, 1, 1, 1, 2.5]])
    (array([[0.5]]), array([[0]]))
    """

    _rules: ClassVar[dict[str, Rule]] = UpdatableNeighbors._rules | {
        "metric": options(["dtw", "frechet"]),
        "p": real(1),
        "window": integer(0) | NONE,
        "algorithm": options(["auto", "index", "brute", "grid"]),
        "eps": FACTOR,
        "max_query_length": COUNT | NONE,
    }

    def __init__(
        self,
        n_neighbors: int | None = 5,
        *,
        radius: float | None = 1.0,
        recall: float = 1.0,
        metric: str = "dtw",
        p: float = 2,
        window: int | None = None,
        algorithm: str = "auto",
        eps: float = 0.5,
        max_query_length: int | None = None,
        mode: str = "distance",
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.radius = radius
        self.recall = recall
        self.metric = metric
        self.p = p
        self.window = window
        self.algorithm = algorithm
        self.eps = eps
        self.max_query_length = max_query_length
        self.mode = mode
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @updates
    def fit(self, X: Any, y: Any = None) -> "CurveNeighbors":
        """Summarise the curves and, below full recall, index them.

        Parameters
        ----------
        X : array-like of shape (n, length) or (n, length, dim), or list of curves
            The curves to search. An array is not always copied: do not change it afterwards.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted estimator.

        Examples
        --------
        >>> from skprox import CurveNeighbors
        >>> tracks = [[[0, 0], [4, 0]], [[0, 1], [2, 5], [4, 1]]]
        >>> CurveNeighbors(1, metric="frechet").fit(tracks).kneighbors([[[0, 0], [4, 3]]])
        (array([[3.]]), array([[0]]))
        """
        self._fit(self._checked_space(X), self._workers())
        return self

    @updates
    def partial_fit(self, X: Any, y: Any = None) -> "CurveNeighbors":
        """Add curves, which get the next ids. A first call is :meth:`fit`.

        Parameters
        ----------
        X : array-like of shape (n, length) or (n, length, dim), or list of curves
            The curves to add. They are copied, in a first call too, so the array may be reused.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The updated estimator.

        Examples
        --------
        >>> from skprox import CurveNeighbors
        >>> model = CurveNeighbors(1).fit([[0, 1, 2]]).partial_fit([[5, 6]])
        >>> model.kneighbors([[5, 5, 6]], return_distance=False)
        array([[1]])
        """
        if not self.__sklearn_is_fitted__():
            self._fit(self._checked_space(X).copied(), self._workers())
            return self
        self._check_parameters()
        workers = self._workers()
        self._update(self._model.with_rows(self._check_queries(X, workers), workers), workers)
        return self

    def _checked_space(self, X: Any) -> CurveSpace:
        """The curves of a new fit, under their metric."""
        self._check_parameters()
        curves = self._check_curves(X, reset=True)
        dim = curves.shape[1]
        if hint := transposing_hint(curves.longest, dim):
            warnings.warn(
                f"X is read as curves of length {curves.longest} or less, whose vertices have "
                f"{dim} coordinates.{hint}",
                UserWarning,
                stacklevel=4,
            )
        power = math.inf if self.metric == "frechet" else float(self.p)
        window = None if self.window is None else int(self.window)
        metric = Metric(self.metric, {"p": power, "window": window})
        return CurveSpace.of(curves, metric, compiled=True)

    def _check_curves(self, X: Any, reset: bool) -> Curves:
        if sparse.issparse(X):
            raise SparseRowsError("CurveNeighbors takes no sparse rows. Pass X.toarray().")
        if reset:
            for name in "n_features_in_", "feature_names_in_":
                self.__dict__.pop(name, None)
        if isinstance(X, Curves):  # those of another shard
            return X
        if isinstance(X, list | tuple):
            return from_list(X)
        X = masked_as_nan(X)
        columns = vector_columns(X)
        if columns is not None:
            return from_columns(columns)
        options = {"dtype": [np.float64, np.float32], "ensure_all_finite": False}
        if is_sparse_frame(X):
            validate_data(self, X, reset=reset, skip_check_array=True)
            array = check_array(from_sparse_frame(X, keeps_sparse=False), **options)
        elif (array := np.asarray(X)).ndim == 3:
            return from_padded(array)
        else:
            array = validate_data(self, X, reset=reset, **options)
        if may_have_rounded(X, array):
            require_exact_integers(X, "X")
        return from_padded(array[:, :, None])

    def _check_queries(self, X: Any, workers: Workers) -> Curves:
        curves, dim = self._check_curves(X, reset=False), self._model.space.rows.shape[1]
        if curves.shape[1] != dim:
            raise ValueError(
                f"Curve 0 has vertices of dimension {curves.shape[1]}, but the fitted curves of "
                f"dimension {dim}. Pass an array of shape (n, length, {dim}), or a list of curves "
                f"of shape (length, {dim}).{transposing_hint(curves.longest, curves.shape[1])}"
            )
        return curves

    def _build(
        self, space: Any, rng: np.random.Generator, workers: Workers
    ) -> tuple[Space, Backend]:
        if self.algorithm == "grid":
            if space.metric.params["p"] != math.inf:
                raise ValueError(
                    "algorithm='grid' serves Fréchet distance only. Pass metric='frechet', or use "
                    "algorithm='auto'."
                )
            length = self.max_query_length and int(self.max_query_length)
            return space, CurveGrid.build(space, float(self.eps), self.radius, length, rng, workers)
        is_auto = self.algorithm == "auto"
        if self.algorithm == "brute" or (is_auto and len(space) < _MIN_PRUNED_CURVES):
            return space, CurveScan()
        if self.recall == 1 or len(space) < (MIN_INDEXED_ROWS if is_auto else _MIN_PRUNED_CURVES):
            return space, CurveScan.pruning(space)
        with serial_blas:
            index = CurveBackend.build(space, rng, workers)
        if is_auto and not index.beats_scan(space, self._typical_k(space), self._request_among()):
            return space, index.exact
        return space, index

    def _describe(self, model: Model) -> None:
        grid = model.backend
        self.max_query_length_ = grid.query_length if isinstance(grid, CurveGrid) else None

    def _fits_space(self, space: Space) -> bool:
        return isinstance(space, CurveSpace)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags
