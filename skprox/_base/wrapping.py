"""What the estimators that wrap a neighbour estimator share."""

import dataclasses
from typing import Any, ClassVar

from sklearn import get_config
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .atomic import view_of
from .estimator import Estimator
from .parameters import NONE, Rule
from .queries import NeighborQueries

NEIGHBORS = NONE | Rule(
    "a neighbour estimator of skprox, such as SlackProjectionNeighbors()",
    lambda value: isinstance(value, NeighborQueries),
)
INPUT_ATTRIBUTES = "n_features_in_", "feature_names_in_"
_QUERY_SETTINGS = "n_neighbors", "radius", "recall", "n_jobs", "verbose"


def with_query_settings(fitted: Any, source: Any) -> Any:
    """A view of a fitted estimator, with the source's values of what can change without a refit."""
    settings = {name: getattr(source, name) for name in _QUERY_SETTINGS}
    return view_of(fitted, vars(fitted) | settings)


class Wrapper(MetaEstimatorMixin, Estimator):
    """Subclasses name the parameter that holds the estimator, and say what None means."""

    _wrapped_name: ClassVar[str]

    def _default(self) -> NeighborQueries:
        raise NotImplementedError

    @property
    def _wrapped(self) -> Any:
        given = getattr(self, self._wrapped_name)
        return self._default() if given is None else given

    def _unfitted(self) -> Any:
        """A clone of the wrapped estimator, with those of our settings that are not defaults."""
        ours = {"n_jobs": self.n_jobs, "random_state": self.random_state}
        ours["verbose"] = self.verbose or None
        return clone(self._wrapped).set_params(**{k: v for k, v in ours.items() if v is not None})

    def _routed(self, params: dict[str, Any]) -> dict[str, Any]:
        if not (params and get_config()["enable_metadata_routing"]):
            return params
        return dict(process_routing(self, "fit", **params)[self._wrapped_name]["fit"])

    def _copy_input_attributes(self, attributes: dict[str, Any]) -> None:
        for name in INPUT_ATTRIBUTES:
            self.__dict__.pop(name, None)
            if name in attributes:
                setattr(self, name, attributes[name])

    def set_params(self, **params: Any) -> Any:
        """Set parameters. Nested ones apply to the default estimator if none was given.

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
        >>> ProximityClassifier().set_params(neighbors__recall=0.9).neighbors
        SlackProjectionNeighbors(recall=0.9)
        """
        name = self._wrapped_name
        is_nested = any(key.startswith(f"{name}__") for key in params)
        if is_nested and params.get(name, getattr(self, name)) is None:
            params[name] = self._default()
        return super().set_params(**params)

    def get_metadata_routing(self) -> MetadataRouter:
        """Say that ``fit`` passes metadata on to the neighbour estimator.

        Returns
        -------
        routing : MetadataRouter
            For scikit-learn's metadata routing.

        Examples
        --------
        >>> from skprox import LineNeighbors, ProximityClassifier
        >>> routing = ProximityClassifier(neighbors=LineNeighbors()).get_metadata_routing()
        >>> routing.consumes("fit", ["directions"])
        {'directions'}
        """
        mapping = MethodMapping().add(caller="fit", callee="fit")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(method_mapping=mapping, **{self._wrapped_name: self._wrapped})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if isinstance(self._wrapped, NeighborQueries):
            tags.input_tags = dataclasses.replace(get_tags(self._wrapped).input_tags)
        return tags
