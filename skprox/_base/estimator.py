"""The base of every estimator: checked parameters, seeds, threads and versioned saved state."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from .._engine.runtime.threads import Workers
from .._engine.storage.records import damaged, from_plain, note_files, to_plain
from .atomic import view_of
from .migrations import MIGRATIONS
from .parameters import COMMON_RULES, Rule, is_integer

FORMAT_VERSION = 2


class Estimator(BaseEstimator):
    """A scikit-learn estimator whose fitted arrays are one record, ``_model``.

    A subclass lists a ``Rule`` for each parameter in ``_rules``. It decorates its public methods
    with ``atomic.updates`` if they change the fitted state, and with ``atomic.reads`` if they read
    it.
    """

    _rules: ClassVar[dict[str, Rule]] = COMMON_RULES
    _model: Any
    n_jobs: int | None
    random_state: int | np.random.RandomState | None
    verbose: bool

    def __sklearn_is_fitted__(self) -> bool:
        return "_model" in self.__dict__

    def _fitted_model(self) -> Any:
        """The fitted record. Raises ``NotFittedError`` if there is none."""
        try:
            return self._model
        except AttributeError:
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. Call 'fit' with "
                "appropriate arguments before using this estimator."
            ) from None

    # Parameters.

    def _parameter(self, name: str) -> Any:
        """A parameter's value, checked now: ``set_params`` may have changed it since ``fit``."""
        value = getattr(self, name)
        rule = self._rules[name]
        if rule.accepts(value):  # every query comes here, so spare it the call of ``check``
            return value
        return self._rule_in_force(name).check(value, name, type(self).__name__)

    def _rule_in_force(self, name: str) -> Rule:
        """A parameter's rule, which other parameters may make more lenient than ``_rules`` is."""
        return self._rules[name]

    def _count_or_auto(self, name: str) -> int | None:
        """The checked value of a parameter that is a count or ``"auto"``, which gives None."""
        value = self._parameter(name)
        return None if isinstance(value, str) else int(value)

    def _check_parameters(self) -> None:
        """Raise ``InvalidParameterError`` for the first parameter that breaks its rule."""
        for name in self._rules:
            self._parameter(name)

    def _workers(self) -> Workers:
        """The threads and the progress bar that ``n_jobs`` and ``verbose`` ask for."""
        return Workers(self._parameter("n_jobs"), bool(self.verbose))

    # Saved state.

    def _check_loaded(self) -> None:
        """Raise if the public attributes of a loaded estimator disagree with its model."""

    def __getstate__(self) -> dict[str, Any]:
        """The attributes, with records as plain dictionaries, and the version of the format."""
        attributes = vars(self).copy()  # another thread may set a parameter while we read
        state = {name: to_plain(value) for name, value in attributes.items()}
        return state | {"format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take on a saved state, but only after it has been migrated and has passed every check."""
        state = _in_current_format(state, type(self).__name__)
        note_files(state)
        # A parameter that is newer than the saved model takes its default.
        defaults = type(self).__init__.__kwdefaults__ or {}
        attributes = vars(self) | defaults | state
        if "_model" in state:
            attributes["_model"] = from_plain(state["_model"])
            view_of(self, attributes)._check_loaded()
        self.__dict__ = attributes


def _in_current_format(saved: dict[str, Any], class_name: str) -> dict[str, Any]:
    """A copy of a saved state, migrated to ``FORMAT_VERSION`` and without its version entry."""
    state = dict(saved)
    version = state.pop("format_version", None)
    if not is_integer(version) or version < 1:
        raise damaged(f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {class_name} was saved in format version {version}, but this "
            f"release of skprox reads versions up to {FORMAT_VERSION}. Upgrade skprox."
        )
    for older in range(version, FORMAT_VERSION):
        state = MIGRATIONS[older](state)
    return state
