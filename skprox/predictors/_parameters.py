"""A predictor's parameters, and the neighbour estimator that they amount to."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from .._base.metrics import METRIC_RULES
from .._base.parameters import (
    CALLABLE,
    COMMON_RULES,
    COUNT,
    LENGTH,
    NONE,
    RECALL,
    InvalidParameterError,
    Rule,
    options,
)
from .._base.points import PointNeighbors
from .._base.queries import NeighborQueries
from .._base.wrapping import NEIGHBORS, Wrapper
from ..hypercube import HypercubeLSHNeighbors
from ..slack import SlackProjectionNeighbors
from ._metric import METRIC_DEFAULTS, check_agreement, check_power, metric_arguments, needs_hashing
from ._votes import Weighting

DEFAULT_RECALL = 0.995  # predicts as well as exact search
# Each of these replaces the parameter of ``neighbors``, unless it is at this default.
_SEARCH_DEFAULTS = {"radius": None, "recall": None, "algorithm": "auto", "leaf_size": 30}
# scikit-learn's radius estimators take the radius first, so a user may well put it there.
_NO_COUNT = Rule("None (pass a radius by name, as radius=...)", NONE.accepts)


class PredictorParameters(Wrapper):
    """A wrapper that also takes the search parameters of scikit-learn's predictors."""

    _rules: ClassVar[dict[str, Rule]] = COMMON_RULES | {
        "n_neighbors": COUNT | _NO_COUNT,
        "radius": LENGTH | NONE,
        "weights": options(["uniform", "distance"]) | CALLABLE | NONE,
        "recall": RECALL | NONE,
        "p": METRIC_RULES["p"],
        "metric_params": METRIC_RULES["metric_params"],
        "algorithm": PointNeighbors._rules["algorithm"],
        "leaf_size": COUNT,
        "neighbors": NEIGHBORS,
    }
    _wrapped_name = "neighbors"
    # Whether ``set_params`` has made ``neighbors``, only to hold some nested parameter.
    _has_made_neighbors = False
    # The default recall of the release that saved the model. It holds until the next ``fit``.
    _saved_default_recall: float | None = None

    def __init__(
        self,
        n_neighbors: int | None = 5,
        *,
        radius: float | None = None,
        weights: Weighting = "uniform",
        recall: float | None = None,
        metric: str | Callable[..., float] = "minkowski",
        p: float | None = 2,
        metric_params: dict[str, Any] | None = None,
        algorithm: str = "auto",
        leaf_size: int = 30,
        neighbors: Any = None,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.radius = radius
        self.weights = weights
        self.recall = recall
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.neighbors = neighbors
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def set_params(self, **params: Any) -> Any:
        """Set parameters. Nested ones apply to the default ``neighbors`` if none was given.

        That estimator then goes on following ``metric``, ``p`` and ``metric_params``.

        Parameters
        ----------
        **params : dict
            The new values.

        Returns
        -------
        self : object
            The estimator.

        Examples
        --------
        >>> from skprox import ProximityClassifier
        >>> ProximityClassifier(metric="cosine").set_params(neighbors__recall=0.9).neighbors
        SlackProjectionNeighbors(metric='cosine', recall=0.9)
        """
        keeps_made = self._has_made_neighbors and "neighbors" not in params
        if keeps_made:
            passed_on = {
                f"neighbors__{key}": params[key] for key in METRIC_DEFAULTS & params.keys()
            }
            params = passed_on | params
        has_none = params.get("neighbors", self.neighbors) is None
        super().set_params(**params)
        self._has_made_neighbors = keeps_made or (has_none and self.neighbors is not None)
        return self

    def __sklearn_clone__(self) -> Any:
        cloned = super().__sklearn_clone__()
        if self._has_made_neighbors:
            cloned._has_made_neighbors = True
        return cloned

    def _rule_in_force(self, name: str) -> Rule:
        """The neighbour estimator says what a radius may be, as that depends on its metric."""
        if name == "radius" and isinstance(self._wrapped, NeighborQueries):
            return self._wrapped._rule_in_force(name)
        return super()._rule_in_force(name)

    def _default(self, is_sparse: bool = False) -> NeighborQueries:
        """The point estimator that best indexes the metric on such rows."""
        hashes = needs_hashing(self, is_sparse)
        index_class = HypercubeLSHNeighbors if hashes else SlackProjectionNeighbors
        # A projection bounds distances, and so finds whole balls nearly as quickly as most of
        # each. That spares the calibration, which would take longer than many thousand queries.
        recall = DEFAULT_RECALL if hashes or self.radius is None else 1.0
        return index_class(recall=self._saved_default_recall or recall, **metric_arguments(self))

    def _wrapped_for(self, is_sparse: bool) -> Any:
        """``neighbors``, or else the default for such rows."""
        return self._default(is_sparse) if self.neighbors is None else self.neighbors

    def _settings(self) -> dict[str, Any]:
        stated = {
            name: getattr(self, name)
            for name, default in _SEARCH_DEFAULTS.items()
            if getattr(self, name) != default
        }
        return super()._settings() | stated | {"n_neighbors": self.n_neighbors}

    def _unfitted_for(self, is_sparse: bool) -> Any:
        """A new neighbour estimator with all settings. Raises for one that it cannot follow."""
        settings = self._settings()
        if self.neighbors is None:
            METRIC_RULES["metric"].check(self.metric, "metric", type(self).__name__)
            check_power(self)
            return self._default(is_sparse).set_params(**settings)
        check_agreement(self, self.neighbors)
        if unknown := settings.keys() - self.neighbors.get_params().keys():
            name = min(unknown)
            raise InvalidParameterError(
                f"{type(self).__name__} got {name}={settings[name]!r}, but "
                f"neighbors={self.neighbors!r} has no such parameter. Leave it out."
            )
        return self._unfitted()
