"""``CurveNeighbors``: its parameters, the forms of its input, and its choice of a backend."""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import validate_data

from .._base import changes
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
from .._base.warning import warn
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

_MIN_CURVES_TO_PRUNE = 128  # with fewer, "auto" computes every distance
_MIN_CURVES_TO_CALIBRATE = 128  # with fewer, even "index" stays exact
_FLOAT_DTYPES = [np.float64, np.float32]  # any other is converted to the first


class CurveNeighbors(UpdatableNeighbors):
    """The nearest time series or trajectories, by dynamic time warping (DTW) or Fréchet distance.

    A *warping path* walks along two curves from their first vertices to their last, and at each
    step advances on either or both. The distance is the least, over all such paths, of a norm of
    the Euclidean distances between the matched vertices.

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
        DTW takes the ``p``-norm of the distances between matched vertices, and discrete Fréchet
        distance the largest of them.
    p : float >= 1, default=2
        For ``"dtw"``. 2 gives the value of tslearn and dtaidistance, and 1 the plain sum.
    window : int, default=None
        The radius of the Sakoe-Chiba band: how far the positions of matched vertices may differ,
        beyond the difference in length. This is dtaidistance's ``window`` less one. None sets no
        limit. A narrow band makes search much faster.
    algorithm : {"auto", "index", "brute", "grid"}, default="auto"
        ``"index"`` rules curves out by lower bounds, such as LB_Keogh, and by early abandoning.
        Below full recall, it takes candidates from an IVF index of the curves' distances to some
        pivots. ``"brute"`` computes every distance. ``"auto"`` takes the quicker.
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
        added = self._check_queries(X, workers)
        self._update(changes.with_rows(self._model, added, workers), workers)
        return self

    def _checked_space(self, X: Any) -> CurveSpace:
        """Validate the parameters and the input of a new fit, and return the space to search."""
        self._check_parameters()
        curves = self._check_curves(X, reset=True)
        dim = curves.shape[1]
        hint = transposing_hint(curves.longest, dim)
        if hint:
            warn(
                f"X is read as curves of length {curves.longest} or less, whose vertices have "
                f"{dim} coordinates.{hint}",
                UserWarning,
            )
        power = math.inf if self.metric == "frechet" else float(self.p)
        window = None if self.window is None else int(self.window)
        metric = Metric(self.metric, {"p": power, "window": window})
        return CurveSpace.of(curves, metric, compiled=True)

    def _check_curves(self, X: Any, reset: bool) -> Curves:
        """Read ``X`` in any of the accepted forms. ``reset`` forgets an earlier fit's columns."""
        if sparse.issparse(X):
            raise SparseRowsError("CurveNeighbors takes no sparse rows. Pass X.toarray().")
        if reset:
            # Only a 2-D table sets these again.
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
        return from_padded(self._check_array(X, reset))

    def _check_array(self, X: Any, reset: bool) -> NDArray[Any]:
        """An array or a data frame of numbers, as an array of shape ``(n, length, dim)``.

        A 2-D table holds one time series per row. As in scikit-learn, its width and column names
        are recorded if ``reset`` is set, and else compared with the recorded ones.
        """
        if is_sparse_frame(X):
            validate_data(self, X, reset=reset, skip_check_array=True)
            dense = from_sparse_frame(X, keeps_sparse=False)
            table = check_array(dense, dtype=_FLOAT_DTYPES, ensure_all_finite=False)
        else:
            array = np.asarray(X)
            if array.ndim == 3:
                return array
            table = validate_data(
                self, X, reset=reset, dtype=_FLOAT_DTYPES, ensure_all_finite=False
            )
        if may_have_rounded(X, table):
            require_exact_integers(X, "X")
        return table[:, :, None]

    def _check_queries(self, X: Any, workers: Workers) -> Curves:
        """Read queries or added curves, whose vertices must have the fitted dimension."""
        curves = self._check_curves(X, reset=False)
        dim = curves.shape[1]
        fitted_dim = self._model.space.rows.shape[1]
        if dim != fitted_dim:
            raise ValueError(
                f"Curve 0 has vertices of dimension {dim}, but the fitted curves of dimension "
                f"{fitted_dim}. Pass an array of shape (n, length, {fitted_dim}), or a list of "
                f"curves of shape (length, {fitted_dim}).{transposing_hint(curves.longest, dim)}"
            )
        return curves

    def _build(
        self, space: Any, rng: np.random.Generator, workers: Workers
    ) -> tuple[Space, Backend]:
        """The unchanged space, and the backend that ``algorithm`` and ``recall`` ask for."""
        if self.algorithm == "grid":
            return space, self._build_grid(space, rng, workers)
        is_auto = self.algorithm == "auto"
        if self.algorithm == "brute" or (is_auto and len(space) < _MIN_CURVES_TO_PRUNE):
            return space, CurveScan()
        min_indexed = MIN_INDEXED_ROWS if is_auto else _MIN_CURVES_TO_CALIBRATE
        if self.recall == 1 or len(space) < min_indexed:
            return space, CurveScan.with_lower_bounds(space)
        with serial_blas:
            index = CurveBackend.build(space, rng, workers)
        if is_auto and not index.beats_brute_force(
            space, self._typical_k(space), self._request_among()
        ):
            return space, index.exact
        return space, index

    def _build_grid(self, space: CurveSpace, rng: np.random.Generator, workers: Workers) -> Backend:
        """The backend of ``algorithm="grid"``. Raises unless the metric is Fréchet distance."""
        if space.warping.power != math.inf:
            raise ValueError(
                "algorithm='grid' serves Fréchet distance only. Pass metric='frechet', or use "
                "algorithm='auto'."
            )
        query_length = None if self.max_query_length is None else int(self.max_query_length)
        return CurveGrid.build(space, float(self.eps), self.radius, query_length, rng, workers)

    def _set_fitted_attributes(self, model: Model) -> None:
        """Set the fitted attribute that only this estimator has."""
        backend: Any = model.backend
        self.max_query_length_ = backend.query_length if backend.algorithm == "grid" else None

    def _fits_space(self, space: Space) -> bool:
        """Whether a loaded space is of the kind that this estimator searches."""
        return isinstance(space, CurveSpace)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags
