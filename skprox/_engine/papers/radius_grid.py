"""The radius grid: the geometric series of radii for which a fixed-radius structure is built.

A *step* is a position in that series. A ball is searched in the structure of the first step that
is at least as large as it.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..core.backend import Backend, Request
from ..core.space import Space
from .candidates import Ids, Lengths, grouped

MAX_RADIUS_STEPS = 12  # each takes a structure of its own

_MIN_LOG_RATIO = 0.05  # so that steps lie some 5% apart even at a tiny eps
_N_SAMPLED_ROWS = 64
_NEIGHBOUR_QUANTILE = 0.25  # of distances to the nearest row: where the grid starts
_RANDOM_PAIR_QUANTILE = 0.75  # of distances to a random row: where it ends
# Radii between these can be scaled by a step without underflow or overflow.
_MIN_RADIUS = 1e-300
_MAX_RADIUS = 1e300


def choose_radius_grid(
    space: Space,
    exact: Backend,
    ratio: float,
    rng: np.random.Generator,
    through: float | None = None,
) -> tuple[float, ...]:
    """Ascending radii, from a short distance between neighbours to a typical one between rows.

    Each is ``ratio`` times the one before, or more if that would give over ``MAX_RADIUS_STEPS``.
    The series is aligned so that, continued far enough, it holds exactly the radius ``through``,
    or 1 if that is missing or extreme.
    """
    anchor = float(through) if through and _MIN_RADIUS < through < _MAX_RADIUS else 1.0
    to_nearest, to_random = _sample_distances(space, exact, rng)
    if not len(to_random):
        return (anchor,)
    if not len(to_nearest):
        to_nearest = to_random
    log_high = math.log(np.quantile(to_random, _RANDOM_PAIR_QUANTILE))
    log_low = min(math.log(np.quantile(to_nearest, _NEIGHBOUR_QUANTILE)), log_high)
    # The first radius, and rounding both ends outwards, take up two of the steps.
    log_ratio_that_fits = (log_high - log_low) / (MAX_RADIUS_STEPS - 2)
    log_ratio = max(math.log(ratio), log_ratio_that_fits, _MIN_LOG_RATIO)
    log_anchor = math.log(anchor)
    first_power = math.floor((log_low - log_anchor) / log_ratio)
    last_power = math.ceil((log_high - log_anchor) / log_ratio)
    return tuple(
        math.exp(log_anchor + log_ratio * power) if power else anchor
        for power in range(first_power, last_power + 1)
    )


def _sample_distances(
    space: Space, exact: Backend, rng: np.random.Generator
) -> tuple[Lengths, Lengths]:
    """Distances from some rows to their nearest other row, and to a random row.

    Zero and extreme distances are left out, so either array may be empty.
    """
    sample_ids, to_nearest = sample_nearest(space, exact, _N_SAMPLED_ROWS, rng)
    random_ids = rng.integers(len(space), size=len(sample_ids))
    to_random = space.measure(space.rows[sample_ids], np.arange(len(sample_ids)), random_ids)
    return _without_extremes(to_nearest), _without_extremes(to_random)


def sample_nearest(
    space: Space, exact: Backend, count: int, rng: np.random.Generator
) -> tuple[Ids, Lengths]:
    """Up to ``count`` random rows, and their exact distances to the nearest other row."""
    ids = np.sort(rng.permutation(len(space))[:count])
    itself_and_nearest = exact.nearest(space, space.rows[ids], min(2, len(space)), Request())
    return ids, itself_and_nearest.distances[:, -1]


def _without_extremes(distances: Lengths) -> Lengths:
    return distances[(distances > _MIN_RADIUS) & (distances < _MAX_RADIUS)]


def by_radius_step(
    radius_grid: Sequence[float] | Lengths, radii: Lengths
) -> Iterator[tuple[int, Ids]]:
    """Group queries by the first step of the grid that is at least their radius.

    Yields a step and the positions of its queries. Radii above the whole grid get the step
    ``len(radius_grid)``.
    """
    return grouped(np.searchsorted(radius_grid, radii))
