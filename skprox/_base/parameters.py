"""Constraints on parameters, declared as data."""

import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np


class InvalidParameterError(ValueError, TypeError):
    """A parameter has the wrong type or value. Like scikit-learn's, it is both kinds of error."""


class Rule(NamedTuple):
    description: str
    accepts: Callable[[Any], bool]

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            f"{self.description} or {other.description}",
            lambda value: self.accepts(value) or other.accepts(value),
        )

    def check(self, value: Any, name: str, owner: str) -> Any:
        if not self.accepts(value):
            raise InvalidParameterError(
                f"The {name!r} parameter of {owner} must be {self.description}. "
                f"Got {value!r} instead."
            )
        return value


def is_integer(value: Any) -> bool:
    return type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))


def integer(low: int, high: float = math.inf) -> Rule:
    bounds = f"[{low}, inf)" if high == math.inf else f"[{low}, {high}]"
    return Rule(f"an int in the range {bounds}", lambda v: is_integer(v) and low <= v <= high)


def real(low: float, high: float = math.inf, *, above: bool = False) -> Rule:
    """A number from ``low``, or strictly ``above`` it, up to ``high``."""

    def accepts(value: Any) -> bool:
        is_real = type(value) is float or (isinstance(value, Real) and not isinstance(value, bool))
        return is_real and (low < value if above else low <= value) and value <= high

    return Rule(f"a float in the range {'(' if above else '['}{low}, {high}]", accepts)


def options(names: Iterable[str]) -> Rule:
    known = frozenset(names)
    listed = ", ".join(map(repr, sorted(known)))
    return Rule(f"a str among {{{listed}}}", lambda v: isinstance(v, str) and v in known)


def instance(description: str, *kinds: type) -> Rule:
    return Rule(description, lambda value: isinstance(value, kinds))


NONE = Rule("None", lambda value: value is None)
CALLABLE = Rule("a callable", callable)
AUTO = Rule("'auto'", options(["auto"]).accepts)
COUNT = integer(1)
LENGTH = real(0)
FINITE_LENGTH = Rule("a finite float >= 0", lambda v: LENGTH.accepts(v) and v < math.inf)
FACTOR = Rule("a finite float > 0", lambda v: FINITE_LENGTH.accepts(v) and v > 0)
BOOL = instance("a bool", bool, np.bool_) | integer(0, 1)
NUMBER = instance("a number", Real)
RECALL = real(0, 1, above=True)

COMMON_RULES = {
    "n_jobs": NONE | Rule("an int other than 0", lambda v: is_integer(v) and v != 0),
    "random_state": NONE | integer(0, 2**32 - 1) | instance("a RandomState", np.random.RandomState),
    "verbose": instance("a bool", bool, np.bool_) | integer(0),
}
