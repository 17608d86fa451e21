"""What the point indexes share: metrics, and the choice between an index and exact search."""

from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from sklearn.utils import Tags
from sklearn.utils.validation import check_non_negative

from .._engine.core.backend import Backend
from .._engine.core.space import Space
from .._engine.exact.trees import suits_tree
from .._engine.ivf.handover import handing_over
from .._engine.metrics.metric import Metric
from .._engine.metrics.table import entry_of, names_precomputed
from .._engine.papers.construction import not_offered
from .._engine.projection.intrinsic_dimension import apparent_dimension
from .._engine.runtime import costs
from .._engine.runtime.blas import serial_blas
from .._engine.runtime.threads import Workers
from .._engine.storage.rows import Rows
from . import changes
from .atomic import updates
from .labels import check_labels
from .metric_params import checked_metric
from .metrics import (
    EXACT_ALGORITHMS,
    METRIC_RULES,
    canonical_metric,
    effective_metric,
    exact_search,
)
from .parameters import COUNT, NONE, SIGNED_LENGTH, Rule, options
from .updates import UpdatableNeighbors, is_worth_indexing
from .validation import (
    SparseRowsError,
    check_ids_of_rows,
    check_rows,
    check_square,
    in_format_of,
    is_signed,
)

Self = TypeVar("Self", bound="PointNeighbors")

# An index is worth its cost even in few dimensions, or on noise in them, given this many rows and
# at least ``2 ** columns``. In the fewest columns a k-d tree still wins.
_MANY_ROWS = 200_000
_ALWAYS_TREE_COLUMNS = 8
_LARGEST_EXPONENT = 32  # no model holds ``2 ** 32`` rows
# Wide rows get an index once exact search for so many queries costs what any fit of one does, or
# once larger jobs, such as their own graph, would gain many seconds.
_USUAL_QUERIES = 1000
_ALWAYS_ENOUGH_ROWS = 25_000
_NARROW_COLUMNS = 128  # up to which a fit is short in any case
_NOISE_SHARE = 0.6  # data whose apparent dimension is this share of its columns is noise


class PointNeighbors(UpdatableNeighbors):
    """An estimator of the neighbours of rows under a metric.

    It validates the rows and falls back on exact search. A subclass says which spaces its index
    serves, and builds that index.
    """

    _rules: ClassVar[dict[str, Rule]] = (
        UpdatableNeighbors._rules
        | METRIC_RULES
        | {"algorithm": options(["auto", "index", *EXACT_ALGORITHMS]), "leaf_size": COUNT}
    )
    _served: ClassVar[str]  # what the index serves, in words
    _indexes_sparse_rows: ClassVar[bool] = False
    _lets_changes_wait = True
    metric: Any
    p: float | None
    metric_params: dict[str, Any] | None
    leaf_size: int

    def _serves(self, space: Space) -> bool:
        """Whether the subclass has an index for this metric and form of rows."""
        raise NotImplementedError

    def _rule_in_force(self, name: str) -> Rule:
        if name == "radius" and is_signed(entry_of(self.metric)):
            return SIGNED_LENGTH | NONE
        return super()._rule_in_force(name)

    def _can_index(self, space: Space) -> bool:
        return space.metric.can_be_indexed and self._serves(space)

    def _build_index(
        self, space: Space, rng: np.random.Generator, workers: Workers
    ) -> tuple[Space, Backend]:
        """The index and its space. Under ``"auto"`` it may be an exact method that is quicker."""
        raise NotImplementedError

    @updates
    def fit(self: Self, X: ArrayLike, y: Any = None, *, labels: ArrayLike | None = None) -> Self:
        """Choose a method for the rows, build it, and calibrate it for the recall.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows to search, or with ``metric="precomputed"`` their square distance matrix. As
            in scikit-learn, a dense array is not always copied: do not change it afterwards. A
            memory map is read in chunks and stays on disk, and float16 stays float16.
        y : None
            Ignored.
        labels : array-like of shape (n_samples,), default=None
            An integer, a string or a category for each row, by which queries can be filtered with
            ``only`` and ``exclude``.

        Returns
        -------
        self : object
            The fitted estimator.

        Examples
        --------
        >>> from skprox import SlackProjectionNeighbors
        >>> SlackProjectionNeighbors().fit([[0.0], [1.0], [5.0]]).algorithm_
        'kd_tree'
        """
        self._fit_labelled(self._checked_space(X), labels)
        return self

    def fit_transform(self, X: ArrayLike, y: Any = None, **fit_params: Any) -> Any:
        """Fit, and give the graph of the same rows.

        The result is exactly that of ``fit(X).transform(X)``, but an index projects the rows once.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows to search, and the queries.
        y : None
            Ignored.
        **fit_params : dict
            Passed to :meth:`fit`.

        Returns
        -------
        graph : CSR matrix of shape (n_samples, n_samples)
            As from :meth:`transform`.

        Examples
        --------
        >>> from skprox import SlackProjectionNeighbors
        >>> SlackProjectionNeighbors(1).fit_transform([[0.0], [1.0], [5.0]]).toarray()
        array([[0., 1., 0.],
               [1., 0., 0.],
               [0., 4., 0.]])
        """
        with handing_over():
            return super().fit_transform(X, y, **fit_params)

    @updates
    def partial_fit(
        self: Self, X: ArrayLike, y: Any = None, *, labels: ArrayLike | None = None
    ) -> Self:
        """Add rows, which get the next ids. A first call is :meth:`fit`.

        The model retrains once a quarter of its rows have changed, and sooner if recall drops
        around the new rows.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_new, n_features)
            The rows to add. They are copied, in a first call too, so the array may be reused.
        y : None
            Ignored.
        labels : array-like of shape (n_new,), default=None
            Their labels, which may be new ones. They are needed if the model has labels, and
            refused if it has none.

        Returns
        -------
        self : object
            The updated estimator.

        Examples
        --------
        >>> from skprox import SlackProjectionNeighbors
        >>> model = SlackProjectionNeighbors(1).fit([[0.0], [1.0]]).partial_fit([[5.0]])
        >>> model.kneighbors([[4.0]], return_distance=False)
        array([[2]])
        """
        if not self.__sklearn_is_fitted__():
            self._fit_labelled(self._checked_space(X).copied(), labels)
            return self

        model = self._model
        workers = self._workers()
        rows = self._check_new_rows(X, workers, "partial_fit")
        if labels is None and model.labels is not None:
            raise ValueError(
                "The model's rows have labels, so new rows need them too. Got labels=None."
            )
        checked_labels = self._check_new_labels(labels, rows.shape[0])
        may_wait = self._lets_changes_wait
        self._update(changes.with_rows(model, rows, workers, checked_labels, may_wait), workers)
        return self

    @updates
    def update(
        self: Self, ids: ArrayLike, X: ArrayLike, *, labels: ArrayLike | None = None
    ) -> Self:
        """Give rows new values. They keep their ids.

        Parameters
        ----------
        ids : array-like of int of shape (n_changed,)
            The rows to change. If one is unknown, removed or repeated, nothing changes.
        X : {array-like, sparse matrix} of shape (n_changed, n_features)
            Their new values, in the same order. They are copied, so the array may be reused.
        labels : array-like of shape (n_changed,), default=None
            Their new labels. If None, each keeps its own.

        Returns
        -------
        self : object
            The updated estimator.

        Examples
        --------
        >>> from skprox import SlackProjectionNeighbors
        >>> model = SlackProjectionNeighbors(1).fit([[0.0], [1.0], [5.0]]).update([0], [[4.0]])
        >>> model.kneighbors([[3.5]])
        (array([[0.5]]), array([[0]]))
        """
        model = self._fitted_model()
        workers = self._workers()
        rows = self._check_new_rows(X, workers, "update")
        checked_ids = check_ids_of_rows(ids, rows.shape[0])
        checked_labels = self._check_new_labels(labels, rows.shape[0])
        if labels is None and model.labels is not None:
            checked_labels = model.labels_of(checked_ids)

        entries = changes.Entries(rows, checked_ids, checked_labels)
        self._update(changes.updated(model, entries, workers, self._lets_changes_wait), workers)
        return self

    def _fit_labelled(self, space: Space, labels: ArrayLike | None) -> None:
        checked_labels = None if labels is None else check_labels(labels, len(space))
        self._fit(space, self._workers(), checked_labels)

    def _check_new_rows(self, X: Any, workers: Workers, method: str) -> Rows:
        """The validated rows that this method is to store in the fitted model."""
        self._check_parameters()
        model = self._model
        if model.space.metric.is_precomputed:
            raise ValueError(
                f"{method} cannot add to a precomputed distance matrix, as its old rows lack the "
                "new columns. Call fit with the whole matrix."
            )
        if not model.backend.can_update:
            raise not_offered(method, model.backend.algorithm)
        return self._check_queries(X, workers)

    def _check_new_labels(self, labels: ArrayLike | None, n_rows: int) -> NDArray[Any] | None:
        if labels is None:
            return None
        checked_labels = check_labels(labels, n_rows)
        if self._model.labels is None:
            raise ValueError(
                f"Got labels of shape {checked_labels.shape}, but the model was fitted without "
                "labels. Fit it again, with one for every row."
            )
        return checked_labels

    def _checked_space(self, X: Any) -> Space:
        """The rows of a new fit under their metric. Records the metric and the rows' columns."""
        self._check_parameters()
        name, params = effective_metric(self.metric, self.p, self.metric_params)
        self.effective_metric_ = name
        self.effective_metric_params_ = params
        metric = canonical_metric(name, params)
        rows = self._check_rows(X, metric, self._workers(), reset=True)
        if metric.is_precomputed:
            check_square(rows)
        return Space.of(rows, checked_metric(metric, rows.shape[1]))

    def _check_rows(self, X: Any, metric: Metric, workers: Workers, reset: bool) -> Rows:
        """Rows or queries as ``check_rows`` gives them, if this algorithm and metric take them."""
        takes_sparse = self._accepts_sparse
        if not takes_sparse and sparse.issparse(X):
            raise SparseRowsError(
                f"With algorithm={self.algorithm!r}, {type(self).__name__} takes no sparse rows. "
                "Use algorithm='auto' for exact answers, or pass X.toarray()."
            )
        rows = check_rows(
            self,
            X,
            workers,
            reset=reset,
            metric=metric,
            takes_sparse=takes_sparse,
            keeps_halves=reset,
        )
        if metric.is_precomputed:
            check_non_negative(rows, "precomputed distance matrix.")
        return rows

    def _check_queries(self, X: Any, workers: Workers) -> Rows:
        space = self._model.space
        rows = self._check_rows(X, space.metric, workers, reset=False)
        if space.metric.is_precomputed:  # sparse distances mean something else than dense ones
            return rows
        return in_format_of(space.rows, rows)

    def _build(
        self, space: Space, rng: np.random.Generator, workers: Workers
    ) -> tuple[Space, Backend]:
        """Build what ``algorithm`` names. ``"auto"`` keeps an index only if it beats a scan."""
        is_auto = self.algorithm == "auto"
        is_exact = self.algorithm in EXACT_ALGORITHMS
        if is_exact or (is_auto and not self._may_be_worth_indexing(space)):
            return exact_search(space, self.algorithm, self.leaf_size)
        if not self._can_index(space):
            raise ValueError(
                f"With algorithm={self.algorithm!r}, {type(self).__name__} serves {self._served}. "
                f"Got metric {space.metric}. "
                "Use algorithm='auto' for exact answers under any metric."
            )
        with serial_blas:
            indexed, index = self._build_index(space.replace(compiled=True), rng, workers)
        k = self._typical_k(space)
        request = self._request_among()
        if is_auto and not index.beats_brute_force(indexed, k, request):
            return exact_search(space, self.algorithm, self.leaf_size)
        return indexed, index

    def _may_be_worth_indexing(self, space: Space) -> bool:
        """Whether an index is worth trying. Decided in milliseconds."""
        if not (is_worth_indexing(space) and self._can_index(space)):
            return False
        n_corners = 2 ** min(space.row_size, _LARGEST_EXPONENT)
        if len(space) >= max(_MANY_ROWS, n_corners) and space.row_size > _ALWAYS_TREE_COLUMNS:
            return True
        if suits_tree(space):
            return False
        if space.is_sparse or not space.metric.uses_blas:  # with no BLAS, scans are slow
            return True
        if _is_too_soon_for_index(space):
            return False
        if space.metric.is_product:  # under which even noise has structure: its longest rows win
            return True
        return apparent_dimension(space) < _NOISE_SHARE * space.row_size

    @property
    def _accepts_sparse(self) -> bool:
        return self._indexes_sparse_rows or self.algorithm in ("auto", *EXACT_ALGORITHMS)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self._accepts_sparse
        is_precomputed = names_precomputed(self.metric)
        tags.input_tags.pairwise = is_precomputed
        tags.input_tags.positive_only = is_precomputed
        tags.input_tags.allow_nan = entry_of(self.metric).allows_nan
        return tags


def _is_too_soon_for_index(space: Space) -> bool:
    """Whether dense Euclidean rows are so few that a usual job would lose by fitting an index."""
    if space.row_size <= _NARROW_COLUMNS or len(space) >= _ALWAYS_ENOUGH_ROWS:
        return False
    return _USUAL_QUERIES * costs.brute(len(space), space.row_size) < costs.LEAST_FIT
