"""Constraints on parameters, declared as data.

A ``Rule`` is a test of a value together with its description for error messages. Rules combine
with ``|``, as in ``COUNT | NONE``. Queries check their parameters on every call, so the tests try
the built-in types before the slow abstract ones.
"""

import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

_LARGEST_SEED = 2**32 - 1  # that ``np.random.RandomState`` takes


class InvalidParameterError(ValueError, TypeError):
    """A parameter has the wrong type or value. Like scikit-learn's, it is both kinds of error."""


class Rule(NamedTuple):
    """The values that a parameter may take."""

    description: str  # completes "The parameter must be ..."
    accepts: Callable[[Any], bool]

    def __or__(self, other: "Rule") -> "Rule":
        """A rule that accepts whatever either rule does."""
        first_accepts = self.accepts
        second_accepts = other.accepts
        return Rule(
            f"{self.description} or {other.description}",
            lambda value: first_accepts(value) or second_accepts(value),
        )

    def check(self, value: Any, name: str, owner: str) -> Any:
        """Return the value, or raise an error that names the parameter and what it belongs to."""
        if not self.accepts(value):
            raise InvalidParameterError(
                f"The {name!r} parameter of {owner} must be {self.description}. "
                f"Got {value!r} instead."
            )
        return value


def is_integer(value: Any) -> bool:
    """Whether a value is a Python or NumPy integer. A bool is not."""
    return type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))


def integer(low: int, high: float = math.inf) -> Rule:
    """The rule for an integer from ``low`` to ``high``, both included."""

    def accepts(value: Any) -> bool:
        return (type(value) is int or is_integer(value)) and low <= value <= high

    interval = f"[{low}, inf)" if high == math.inf else f"[{low}, {high}]"
    return Rule(f"an int in the range {interval}", accepts)


def real(low: float, high: float = math.inf, *, above: bool = False) -> Rule:
    """The rule for a number from ``low``, or strictly ``above`` it, up to and with ``high``."""

    def accepts(value: Any) -> bool:
        is_real = type(value) is float or (isinstance(value, Real) and not isinstance(value, bool))
        if not is_real:
            return False
        return low < value <= high if above else low <= value <= high

    opening = "(" if above else "["
    return Rule(f"a float in the range {opening}{low}, {high}]", accepts)


def options(names: Iterable[str]) -> Rule:
    """The rule for one of these strings."""
    known = frozenset(names)
    listed = ", ".join(map(repr, sorted(known)))
    return Rule(
        f"a str among {{{listed}}}", lambda value: isinstance(value, str) and value in known
    )


def instance(description: str, *kinds: type) -> Rule:
    """The rule for an instance of any of these classes."""
    return Rule(description, lambda value: isinstance(value, kinds))


_TRUE_OR_FALSE = instance("a bool", bool, np.bool_)
_NONZERO_INTEGER = Rule("an int other than 0", lambda value: is_integer(value) and value != 0)
_RANDOM_STATE = instance("a RandomState", np.random.RandomState)

NONE = Rule("None", lambda value: value is None)
CALLABLE = Rule("a callable", callable)
AUTO = Rule("'auto'", options(["auto"]).accepts)
BOOL = _TRUE_OR_FALSE | integer(0, 1)
NUMBER = instance("a number", Real)
COUNT = integer(1)
LENGTH = real(0)
SIGNED_LENGTH = real(-math.inf)
FINITE_LENGTH = Rule(
    "a finite float >= 0", lambda value: LENGTH.accepts(value) and value < math.inf
)
FACTOR = Rule("a finite float > 0", lambda value: FINITE_LENGTH.accepts(value) and value > 0)
RECALL = real(0, 1, above=True)

# The parameters that every estimator has.
COMMON_RULES = {
    "n_jobs": NONE | _NONZERO_INTEGER,
    "random_state": NONE | integer(0, _LARGEST_SEED) | _RANDOM_STATE,
    "verbose": _TRUE_OR_FALSE | integer(0),
}
