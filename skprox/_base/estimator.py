"""What every estimator shares: checked parameters, changes that fail cleanly, and saved state."""

from collections.abc import Callable
from typing import Any, ClassVar

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import check_random_state

from .._engine.runtime.threads import Workers
from .._engine.storage.records import damaged, from_plain, note_files, to_plain
from .atomic import view_of
from .parameters import COMMON_RULES, Rule, is_integer

FORMAT_VERSION = 1

# MIGRATIONS[v] turns the state of format version v into that of v + 1.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}


class Estimator(BaseEstimator):
    """Subclasses list a rule for each parameter, and keep their fitted arrays in ``_model``.

    Public methods that change the fitted state or read it are marked as ``atomic`` describes.
    """

    _rules: ClassVar[dict[str, Rule]] = COMMON_RULES
    _model: Any
    n_jobs: int | None
    random_state: Any
    verbose: bool

    def __sklearn_is_fitted__(self) -> bool:
        return "_model" in vars(self)

    def _fitted_model(self) -> Any:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. Call 'fit' with "
                "appropriate arguments before using this estimator."
            )
        return self._model

    def _parameter(self, name: str) -> Any:
        """A parameter's value, checked now: ``set_params`` may have changed it since ``fit``."""
        value, rule = getattr(self, name), self._rules[name]
        if rule.accepts(value):  # every query comes here, so save it the call that words the error
            return value
        return rule.check(value, name, type(self).__name__)

    def _number(self, name: str) -> int | None:
        """A parameter that is a count, or None for ``"auto"``."""
        value = self._parameter(name)
        return None if isinstance(value, str) else int(value)

    def _check_parameters(self) -> None:
        for name in self._rules:
            self._parameter(name)

    def _workers(self) -> Workers:
        return Workers(self._parameter("n_jobs"), bool(self.verbose))

    def _draw_seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _check_loaded(self) -> None:
        """Raise if the public attributes of a loaded estimator disagree with its model."""

    def __getstate__(self) -> dict[str, Any]:
        state = {name: to_plain(value) for name, value in vars(self).copy().items()}
        return state | {"format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("format_version", None)
        if not is_integer(version) or version < 1:
            raise damaged(f"its format version is {version!r}")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format version {version}, but this "
                f"release of skprox reads versions up to {FORMAT_VERSION}. Upgrade skprox."
            )
        for step in range(version, FORMAT_VERSION):
            state = MIGRATIONS[step](state)
        note_files(state)
        # A keyword that is newer than the model takes its default.
        attributes = vars(self) | (type(self).__init__.__kwdefaults__ or {}) | state
        if "_model" in state:
            attributes["_model"] = from_plain(state["_model"])
            view_of(self, attributes)._check_loaded()
        self.__dict__ = attributes
