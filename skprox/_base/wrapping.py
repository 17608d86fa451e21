"""The base of the meta-estimators that wrap a neighbour estimator: predictors and shards."""

import dataclasses
from typing import Any, ClassVar

from sklearn import get_config
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import has_fit_parameter

from .atomic import view_of
from .estimator import Estimator
from .parameters import NONE, Rule
from .queries import NeighborQueries

NEIGHBORS = NONE | Rule(
    "a neighbour estimator of skprox, such as SlackProjectionNeighbors()",
    lambda value: isinstance(value, NeighborQueries),
)
# The fitted attributes in which scikit-learn records what the input looked like.
INPUT_ATTRIBUTES = ("n_features_in_", "feature_names_in_")
# The parameters of a neighbour estimator that can change without a refit.
_QUERY_SETTINGS = ("n_neighbors", "radius", "recall", "n_jobs", "verbose")


def with_query_settings(fitted: Any, source: Any) -> Any:
    """A view of a fitted neighbour estimator that queries with the settings of ``source``.

    It shares the fitted arrays. Setting its attributes leaves ``fitted`` as it is.
    """
    settings = {name: getattr(source, name) for name in _QUERY_SETTINGS}
    return view_of(fitted, vars(fitted) | settings)


class Wrapper(MetaEstimatorMixin, Estimator):
    """An estimator that takes a neighbour estimator as a parameter, and fits clones of it.

    A subclass names that parameter in ``_wrapped_name``, and says in ``_default`` what None means.
    """

    _wrapped_name: ClassVar[str]
    # Requested by default, so that a request on the wrapped estimator need not be made twice.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"labels": True}
    __metadata_request__partial_fit: ClassVar[dict[str, bool]] = {"labels": True}

    def _default(self) -> NeighborQueries:
        """A new neighbour estimator, for when the user has given none."""
        raise NotImplementedError

    @property
    def _wrapped(self) -> Any:
        """The neighbour estimator that the user gave, unchecked, or else the default one."""
        given = getattr(self, self._wrapped_name)
        return self._default() if given is None else given

    def _settings(self) -> dict[str, Any]:
        """The wrapper's own parameters that are set, and replace those of the wrapped estimator."""
        settings = {
            "n_jobs": self.n_jobs,
            "random_state": self.random_state,
            "verbose": self.verbose or None,  # False is the default, and overrides nothing
        }
        return {name: value for name, value in settings.items() if value is not None}

    def _unfitted(self) -> Any:
        """A clone of the wrapped estimator, with the wrapper's settings."""
        return clone(self._wrapped).set_params(**self._settings())

    def _offers(self, method: str) -> bool:
        """True if the wrapped estimator has this method, as ``available_if`` asks. Else raises."""
        if not hasattr(self._wrapped, method):
            raise AttributeError(f"{type(self._wrapped).__name__} has no {method}.")
        return True

    def _fit_params(
        self, labels: Any, params: dict[str, Any], method: str = "fit"
    ) -> dict[str, Any]:
        """The keywords for the wrapped estimator's method: the labels, if any, and the others."""
        params = self._routed(params, method)
        if labels is None:
            return params
        if not has_fit_parameter(self._wrapped, "labels"):
            raise ValueError(
                f"{type(self._wrapped).__name__} takes no labels. Leave them out, and filter its "
                "queries by mask."
            )
        return params | {"labels": labels}

    def _routed(self, params: dict[str, Any], method: str) -> dict[str, Any]:
        """A method's keywords that go to the wrapped estimator: all, unless routing is on."""
        if not (params and get_config()["enable_metadata_routing"]):
            return params
        routed = process_routing(self, method, **params)
        return dict(routed[self._wrapped_name][method])

    def _copy_input_attributes(self, attributes: dict[str, Any]) -> None:
        """Take the ``INPUT_ATTRIBUTES`` from this dictionary, and delete those that it lacks."""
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
        >>> from skprox.distributed import ShardedNeighbors
        >>> ShardedNeighbors().set_params(estimator__recall=0.9).estimator
        SlackProjectionNeighbors(recall=0.9)
        """
        name = self._wrapped_name
        nested = {key: params.pop(key) for key in list(params) if key.startswith(f"{name}__")}
        super().set_params(**params)  # first, as the default estimator may depend on them
        if nested:
            super().set_params(**{name: self._wrapped}, **nested)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Say that fitting passes metadata on to the neighbour estimator.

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
        if hasattr(self, "partial_fit"):
            mapping.add(caller="partial_fit", callee="partial_fit")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(method_mapping=mapping, **{self._wrapped_name: self._wrapped})

    def __sklearn_tags__(self) -> Tags:
        """The wrapper takes whatever input the wrapped estimator does."""
        tags = super().__sklearn_tags__()
        if isinstance(self._wrapped, NeighborQueries):
            tags.input_tags = dataclasses.replace(get_tags(self._wrapped).input_tags)
        return tags
