"""Whether a sample of queries shows that a recall is reached, and the least effort that does."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

_STANDARD_ERRORS = 2.0  # by which a recall is surely reached, or clearly missed
# Recall is planned for a target that is higher by a *reserve*: for kinds of query so rare that the
# validation queries hold none, because new queries tend to be harder than held-out rows, and for
# the few true neighbours that a quick search for them misses.
_RESERVE = 0.013
_MOST_RESERVED = 0.45  # of the misses that the target allows

_N_BISECTIONS = 10


def least_sufficient(is_enough: Callable[[float], bool], low: float, high: float) -> float:
    """About the least value in a range that is enough, by bisection, or else the highest."""
    for _ in range(_N_BISECTIONS):
        middle = math.sqrt(low * high)
        if is_enough(middle):
            high = middle
        else:
            low = middle
    return high


def surely_reaches(
    recalls: NDArray[np.float64],
    target: float,
    weights: Any = 1,
    n_errors: float = _STANDARD_ERRORS,
) -> bool:
    """Whether a lower confidence bound on the mean of these queries' recalls reaches the target."""
    reserve = min(_RESERVE, _MOST_RESERVED * (1 - target))
    return lower_bound(recalls, weights, n_errors) >= target + reserve


def lower_bound(recalls: NDArray[np.float64], weights: Any, n_errors: float) -> float:
    """The weighted mean of these queries' recalls, less so many standard errors."""
    mean, error = _mean_and_error(recalls, weights)
    return mean - n_errors * error


def clearly_misses(recalls: NDArray[np.float64], target: float) -> bool:
    """Whether an upper confidence bound on that mean is below the target."""
    mean, error = _mean_and_error(recalls, weights=1)
    return mean + _STANDARD_ERRORS * error < target


def _mean_and_error(recalls: NDArray[np.float64], weights: Any) -> tuple[float, float]:
    """The weighted mean, and its standard error."""
    shares = np.broadcast_to(weights, recalls.shape)
    shares = shares / shares.sum()
    mean = float((shares * recalls).sum())
    return mean, math.sqrt(np.square(shares * (recalls - mean)).sum())
