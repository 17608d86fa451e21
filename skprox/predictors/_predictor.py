"""What the classifier and the regressor share: fitting, searching and weighing."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags, check_array, check_consistent_length

from .._base.atomic import reads, updates
from .._base.containers import as_table
from .._base.parameters import CALLABLE, COMMON_RULES, COUNT, NONE, Rule, options
from .._base.queries import NeighborQueries
from .._base.wrapping import NEIGHBORS, Wrapper, with_query_settings
from .._engine.storage.records import Record, SavedAs, damaged
from ..slack import SlackProjectionNeighbors

Self = TypeVar("Self", bound="Predictor")


class Targets(Record):
    """The ``y`` of the fitted rows, with a column for each output."""

    values: NDArray[Any]  # (n_rows, n_outputs): numbers, or positions in ``classes_``
    is_flat: bool  # whether predictions have one axis

    saved_as = SavedAs("targets", values="values", is_flat="is_flat")

    def check(self) -> None:
        is_table = self.values.ndim == 2 and self.values.dtype.kind in "if"
        self.require(is_table, "values are no table")


class Predictor(Wrapper):
    """An estimator that predicts from the targets of each query's neighbours.

    The fitted state is a neighbour estimator, ``neighbors_``, and the ``Targets`` in ``_model``.
    A subclass gives ``_fit_targets``, and a ``predict`` that builds on ``_weighted_neighbors``.
    """

    _rules: ClassVar[dict[str, Rule]] = COMMON_RULES | {
        "n_neighbors": COUNT,
        "neighbors": NEIGHBORS,
        "weights": options(["uniform", "distance"]) | CALLABLE | NONE,
    }
    _wrapped_name = "neighbors"
    _model: Targets

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        neighbors: Any = None,
        weights: str | Callable[[NDArray[np.float64]], ArrayLike] | None = "uniform",
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.neighbors = neighbors
        self.weights = weights
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit_targets(self, y: NDArray[Any]) -> Targets:
        """Check that ``y`` suits this kind of prediction, and convert it for keeping."""
        raise NotImplementedError

    @updates
    def fit(self: Self, X: Any, y: Any, **params: Any) -> Self:
        """Fit a clone of ``neighbors``, and keep the targets.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Or whatever else ``neighbors`` takes, such as a list of curves.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The targets.
        **params : dict
            Passed to the ``fit`` of ``neighbors``, as ``directions`` is for lines.

        Returns
        -------
        self : object
            The fitted estimator.

        Examples
        --------
        >>> from skprox import LineNeighbors, ProximityClassifier
        >>> model = ProximityClassifier(1, neighbors=LineNeighbors())
        >>> model = model.fit([[0, 0], [5, 0]], ["flat", "upright"], directions=[[1, 0], [0, 1]])
        >>> model.predict([[9, 1]])
        array(['flat'], dtype='<U7')
        """
        self._check_parameters()
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        y = as_table(y, "y")
        y = check_array(y, ensure_2d=False, dtype=None, ensure_min_samples=0, input_name="y")
        check_consistent_length(X, y)
        self._model = self._fit_targets(y)
        self.neighbors_ = self._unfitted().fit(X, **self._routed(params))
        self.n_samples_fit_ = self.neighbors_.n_samples_fit_
        self._copy_input_attributes(vars(self.neighbors_))
        return self

    @reads
    def kneighbors(
        self,
        X: Any = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        recall: float | None = None,
        mask: ArrayLike | None = None,
    ) -> Any:
        """Find the fitted rows on which a prediction rests.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features), default=None
            The queries. If None, every fitted row, which is not its own neighbour.
        n_neighbors : int, default=None
            How many to find. If None, the constructor's value.
        return_distance : bool, default=True
            Whether to return distances too.
        recall : float in (0, 1], default=None
            The recall of this call only.
        mask : array-like of bool of shape (n_samples_fit,), default=None
            Search only the rows that are true here.

        Returns
        -------
        distances, ids : ndarray of shape (n_queries, n_neighbors)
            As ``neighbors`` gives them.

        Examples
        --------
        >>> from skprox import ProximityRegressor
        >>> ProximityRegressor(1).fit([[0.0], [5.0]], [1, 2]).kneighbors([[4.0]])
        (array([[1.]]), array([[1]]))
        """
        return self._current_neighbors().kneighbors(
            X, n_neighbors, return_distance, recall=recall, mask=mask
        )

    @reads
    def kneighbors_graph(
        self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> Any:
        """Give the result of :meth:`kneighbors` as a sparse graph.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features), default=None
            The queries. If None, every fitted row, which is not its own neighbour.
        n_neighbors : int, default=None
            Entries per row. If None, the constructor's value.
        mode : {"connectivity", "distance"}, default="connectivity"
            Whether entries are ones or distances.

        Returns
        -------
        graph : CSR matrix of shape (n_queries, n_samples_fit)
            Each row's entries are ordered by distance.

        Examples
        --------
        >>> from skprox import ProximityRegressor
        >>> ProximityRegressor(1).fit([[0.0], [5.0]], [1, 2]).kneighbors_graph([[4.0]]).toarray()
        array([[0., 1.]])
        """
        return self._current_neighbors().kneighbors_graph(X, n_neighbors, mode)

    def _default(self) -> NeighborQueries:
        return SlackProjectionNeighbors()

    def _unfitted(self) -> Any:
        """A clone of ``neighbors`` with this estimator's settings, ``n_neighbors`` among them."""
        return super()._unfitted().set_params(n_neighbors=self.n_neighbors)

    def _current_neighbors(self) -> Any:
        """A view of ``neighbors_`` with the present query settings, which need no refit."""
        self._fitted_model()  # raises if there is none
        self._check_parameters()
        return with_query_settings(self.neighbors_, self._unfitted())

    def _weighted_neighbors(self, X: Any) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """The weights and the ids of each query's neighbours, both of shape (n_queries, k).

        Weights are finite, and not all zero for any query.
        """
        distances, ids = self.kneighbors(X)
        if callable(self.weights):
            weights = np.asarray(self.weights(distances), np.float64)
        elif self.weights == "distance":
            with np.errstate(divide="ignore", over="ignore"):
                weights = 1 / distances
        else:
            return np.ones(ids.shape), ids
        return _checked_weights(weights, ids.shape), ids

    def _check_loaded(self) -> None:
        has_targets = isinstance(self._model, Targets)
        has_neighbors = isinstance(getattr(self, "neighbors_", None), NeighborQueries)
        is_whole = has_targets and has_neighbors
        if not is_whole or len(self._model.values) != self.neighbors_.n_samples_fit_:
            raise damaged("its targets disagree with the fitted rows")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _checked_weights(weights: NDArray[np.float64], shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Finite weights for each query's neighbours. Raises if they can give no prediction.

    An infinite weight, as a duplicate of the query gets, outweighs all finite ones. So where a
    query has any, they become 1 and its other weights 0.
    """
    if weights.shape != shape or np.isnan(weights).any():
        raise ValueError(
            f"weights must return a number for each distance: shape {shape}, without NaN. "
            f"Got shape {weights.shape}."
        )
    is_infinite = np.isinf(weights)
    has_infinite = is_infinite.any(axis=1, keepdims=True)
    weights = np.where(has_infinite, is_infinite, weights)
    has_weight = weights.any(axis=1)
    if not has_weight.all():
        raise ValueError(
            "All neighbors of some sample have zero weight. Use a weights function that "
            "gives each query's nearest row some."
        )
    return weights
