"""``LineNeighbors``: it checks lines and queries, and chooses the backend that searches them."""

from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from .._base import changes
from .._base.atomic import reads, updates
from .._base.containers import as_table
from .._base.graphs import as_ragged
from .._base.parameters import FACTOR, Rule, options
from .._base.updates import UpdatableNeighbors, is_worth_indexing
from .._base.validation import SparseRowsError, check_rows
from .._engine.core.backend import Backend
from .._engine.core.space import Space
from .._engine.metrics.metric import EUCLIDEAN
from .._engine.runtime.blas import serial_blas
from .._engine.runtime.memory import require_memory
from .._engine.runtime.threads import Workers, chunks
from .._engine.storage.rows import Rows, take
from ._brute import LineBrute
from ._ivf import LineBackend
from ._kernels.tree_walk import MAX_TREE_WIDTH
from ._paper.two_phase_building import TwoPhaseBuilder
from ._space import EXTENTS, VALUES_AT_ONCE, LineSpace
from ._tree import LineTree, tree_is_hopeless


class LineNeighbors(UpdatableNeighbors):
    """The nearest lines, rays or segments to a point, by Euclidean distance.

    Row ``i`` stands for the points ``X[i] + t * directions[i]``. Queries are points. Where a method
    takes ``X=None``, the queries are the anchors ``X[i]``, and each skips its own line.

    Parameters
    ----------
    n_neighbors : int, default=5
        The number of lines to find for each query, unless a call says otherwise.
    radius : float, default=1.0
        The distance within which :meth:`radius_neighbors` finds lines, unless a call gives another.
    recall : float in (0, 1], default=0.95
        The share of the true nearest lines to find, for queries that come near the lines. For other
        queries see :meth:`calibrate`. 1.0 is exact, and so is any search in up to four dimensions.
    extent : {"line", "ray", "segment"}, default="line"
        Whether ``t`` is any number, at least 0, or from 0 to 1.
    algorithm : {"auto", "index", "brute", "two_phase"}, default="auto"
        ``"index"`` is a k-d tree in up to four dimensions, and an inverted-file (IVF) index of byte
        codes beyond. ``"brute"`` scans all lines exactly. ``"auto"`` takes the quicker.
        ``"two_phase"`` is the structure of [1]_, for whole lines: slower and far larger, but with a
        guarantee (see :doc:`/papers`).
    eps : float, default=0.5
        With ``"two_phase"``, the first line is within ``1 + eps`` of the nearest, for at least 90%
        of queries. It takes the place of any ``recall`` below 1.0.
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
    >>> from skprox import LineNeighbors
    >>> anchors, directions = [[0.0, 0.0], [0.0, 3.0]], [[1.0, 0.0], [1.0, 0.0]]
    >>> LineNeighbors(2).fit(anchors, directions=directions).kneighbors([[50.0, 2.0]])
    (array([[1., 2.]]), array([[1, 0]]))
    """

    _rules: ClassVar[dict[str, Rule]] = UpdatableNeighbors._rules | {
        "extent": options(EXTENTS),
        "algorithm": options(["auto", "index", "brute", "two_phase"]),
        "eps": FACTOR,
    }
    # Directions are of no use to any other step, so metadata routing need not be asked for them.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"directions": True}
    __metadata_request__partial_fit: ClassVar[dict[str, bool]] = {"directions": True}

    def __init__(
        self,
        n_neighbors: int | None = 5,
        *,
        radius: float | None = 1.0,
        recall: float = 0.95,
        extent: str = "line",
        algorithm: str = "auto",
        eps: float = 0.5,
        mode: str = "distance",
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.radius = radius
        self.recall = recall
        self.extent = extent
        self.algorithm = algorithm
        self.eps = eps
        self.mode = mode
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @updates
    def fit(
        self, X: ArrayLike, y: Any = None, directions: ArrayLike | None = None
    ) -> "LineNeighbors":
        """Choose a method for the lines, build it, and measure what each recall costs.

        Parameters
        ----------
        X : array-like of shape (n_lines, n_features)
            A point on each line, or the start of each ray or segment. Neither this array nor
            ``directions`` is always copied: do not change them afterwards.
        y : None
            Ignored.
        directions : array-like of shape (n_lines, n_features), default=None
            Of any length. A zero direction makes a point, and None makes all rows points. Earlier
            steps of a pipeline do not transform them.

        Returns
        -------
        self : object
            The fitted estimator.

        Examples
        --------
        >>> from skprox import LineNeighbors
        >>> model = LineNeighbors(1, extent="segment").fit([[0.0, 0.0]], directions=[[1.0, 0.0]])
        >>> model.kneighbors([[4.0, 4.0]])[0]
        array([[5.]])
        """
        self._check_parameters()
        workers = self._workers()
        lines = self._check_lines(X, directions, workers, reset=True)
        self._fit(lines, workers)
        return self

    @updates
    def partial_fit(
        self, X: ArrayLike, y: Any = None, directions: ArrayLike | None = None
    ) -> "LineNeighbors":
        """Add lines of the fitted extent, which get the next ids. A first call is :meth:`fit`.

        Parameters
        ----------
        X : array-like of shape (n_new, n_features)
            A point on each line, or the start of each ray or segment. Both arrays are copied, in a
            first call too, so they may be reused.
        y : None
            Ignored.
        directions : array-like of shape (n_new, n_features), default=None
            Of any length. A zero direction makes a point, and None makes all new rows points.

        Returns
        -------
        self : object
            The updated estimator.

        Examples
        --------
        >>> from skprox import LineNeighbors
        >>> model = LineNeighbors(1).fit([[0.0, 0.0]], directions=[[1.0, 0.0]])
        >>> model.partial_fit([[3.0, 0.0]], directions=[[0.0, 1.0]]).kneighbors([[4.0, 9.0]])
        (array([[1.]]), array([[1]]))
        """
        self._check_parameters()
        workers = self._workers()
        is_first = not self.__sklearn_is_fitted__()
        lines = self._check_lines(X, directions, workers, reset=is_first)
        if is_first:
            self._fit(lines.copied(), workers)
        else:
            self._update(changes.with_rows(self._model, lines, workers), workers)
        return self

    @reads
    def closest_points(self, X: ArrayLike, ids: ArrayLike) -> NDArray[Any]:
        """Give the point of each named line that is nearest to its query.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The queries.
        ids : array-like of int of shape (n_queries,) or (n_queries, n_neighbors)
            Each query's lines. The arrays that :meth:`radius_neighbors` gives are taken too.

        Returns
        -------
        points : ndarray of shape ``ids.shape + (n_features,)``
            For an array of arrays, an array that holds each query's table of points.

        Examples
        --------
        >>> from skprox import LineNeighbors
        >>> model = LineNeighbors(extent="ray").fit([[0.0, 0.0]], directions=[[1.0, 0.0]])
        >>> model.closest_points([[4.0, 2.0], [-4.0, 2.0]], [0, 0])
        array([[4., 0.],
               [0., 0.]])
        """
        model = self._fitted_model()
        space = cast(LineSpace, model.space)
        queries = self._check_queries(X, self._workers())
        ids = np.asarray(ids)
        flat_ids, counts = _flatten_ids(ids, len(queries))
        positions = model.positions_of(flat_ids)

        n_points = len(positions)
        width = queries.shape[1]
        n_bytes = n_points * width * np.dtype(np.float64).itemsize
        require_memory(n_bytes, f"{n_points:,} points", "Use smaller batches.")
        owners = np.arange(len(queries)).repeat(counts)
        points = np.empty((n_points, width))
        for part in chunks(n_points, VALUES_AT_ONCE // width):
            points[part] = space.closest(positions[part], take(queries, owners[part]))

        if _is_ragged(ids):
            return as_ragged(points, np.r_[0, np.cumsum(counts)])
        return points.reshape(*ids.shape, width)

    def _check_points(self, X: Any, workers: Workers, reset: bool) -> Rows:
        """Anchors or queries as a dense table of floats. ``reset`` records their columns."""
        if sparse.issparse(X):
            raise SparseRowsError("LineNeighbors takes no sparse rows. Pass X.toarray().")
        return _as_floats(check_rows(self, X, workers, reset=reset, takes_sparse=False))

    def _check_queries(self, X: Any, workers: Workers) -> Rows:
        return self._check_points(X, workers, reset=False)

    def _check_lines(self, X: Any, directions: Any, workers: Workers, reset: bool) -> LineSpace:
        """The space of the lines that the user gave. Valid tables of floats are not copied."""
        anchors = self._check_points(X, workers, reset)
        direction_space = Space.of(_check_directions(directions, anchors, workers), EUCLIDEAN)
        return LineSpace.of(anchors, EUCLIDEAN, directions=direction_space, extent=self.extent)

    def _build(
        self, space: Any, rng: np.random.Generator, workers: Workers
    ) -> tuple[Space, Backend]:
        """The backend that ``algorithm`` asks for, and the space in the form that it searches."""
        if self.algorithm == "two_phase":
            return space, self._build_two_phase(space, rng, workers)
        is_auto = self.algorithm == "auto"
        if self.algorithm == "brute" or (is_auto and not is_worth_indexing(space)):
            return space.uncompiled(), LineBrute()

        space = space.replace(compiled=True)
        if space.row_size <= MAX_TREE_WIDTH:
            if is_auto and tree_is_hopeless(space):
                return space, LineBrute()
            return space, LineTree.of(space)

        with serial_blas:
            index = LineBackend.build(space, rng, workers)
        if is_auto and not index.beats_brute_force(
            space, self._typical_k(space), self._request_among()
        ):
            return space.uncompiled(), LineBrute()
        return space, index

    def _build_two_phase(
        self, space: LineSpace, rng: np.random.Generator, workers: Workers
    ) -> Backend:
        """The paper's structure, which is defined for whole lines only."""
        if space.extent != "line":
            raise ValueError(
                f"algorithm='two_phase' serves whole lines only. Got extent={space.extent!r}. "
                "Use extent='line', or algorithm='auto'."
            )
        return TwoPhaseBuilder(space, float(self.eps), rng).structure(workers)

    def _fits_space(self, space: Space) -> bool:
        return isinstance(space, LineSpace) and super()._fits_space(space)


def _as_floats(rows: NDArray[Any]) -> NDArray[Any]:
    """Checked rows as floats. Any others are booleans or bytes, which float32 holds exactly."""
    return rows if rows.dtype.kind == "f" else rows.astype(np.float32)


def _check_directions(directions: Any, anchors: NDArray[Any], workers: Workers) -> NDArray[Any]:
    """Directions as a dense table of finite floats in the shape of the anchors; zeros for None."""
    if directions is None:
        return np.zeros(anchors.shape, anchors.dtype)
    if sparse.issparse(directions):
        raise SparseRowsError("LineNeighbors takes no sparse directions. Pass them as an array.")
    directions = as_table(directions, "directions")
    shape: tuple[int, ...] | str
    try:
        shape = np.shape(directions)
    except ValueError:
        shape = "ragged rows"
    if shape != anchors.shape:
        raise ValueError(
            f"directions must have the shape of X, {anchors.shape}: one row per line. Got {shape}."
        )
    rows = check_rows(None, directions, workers, reset=True, takes_sparse=False, name="directions")
    return _as_floats(rows)


def _is_ragged(ids: NDArray[Any]) -> bool:
    """Whether this is an array of arrays, as ``radius_neighbors`` gives."""
    return ids.dtype == object and ids.ndim == 1 and ids.size > 0 and np.ndim(ids[0]) > 0


def _flatten_ids(ids: NDArray[Any], n_queries: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Check the ids given to ``closest_points``. Returns them flat, and each query's count."""
    if _is_ragged(ids):
        flat_ids = np.concatenate(list(ids))
        counts = np.array([len(row) for row in ids])
    else:
        flat_ids = ids.ravel()
        counts = np.full(n_queries, ids.size // n_queries)
    are_integers = flat_ids.dtype.kind in "iu" or not flat_ids.size
    if ids.ndim not in (1, 2) or len(ids) != n_queries or not are_integers:
        raise ValueError(
            f"ids must hold an integer, or a row of them, for each of the {n_queries} "
            f"queries. Got dtype {flat_ids.dtype} and shape {ids.shape}."
        )
    return flat_ids.astype(np.int64), counts
