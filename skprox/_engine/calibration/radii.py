"""How far to probe for a ball, in an index that misses nothing in the lists that it probes.

A ball of m rows is its query's m nearest neighbours, so each size has a schedule. But the recall of
a radius query is a share of all pairs, to which the large balls of easy queries add most. So each
radius also has a *scale* for those probes, at which the validation queries reach that share.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .confidence import least_sufficient, surely_reaches
from .planning import plan
from .schedule import EXACT, Schedule
from .state import CalibrationCache
from .sweep import NEVER, Needs, Sweep
from .validation import SHALLOWEST_TRUTH, Role, truth_depth

_LARGEST_BALL = 2048  # rows; to calibrate for more would take far longer than to scan every list
_SIZE_RATIO = 1.45  # sizes are rounded to powers of this
# Rows that a ball is taken to hold beyond those found, as it is the unlucky query that stops early.
_SPARE_ROWS = 1.5

_RADIUS_RATIO = 1.02  # radii are rounded to powers of this
_SCALE_RANGE = 0.2, 3.0  # within which a scale is sought
_UNSCALED_QUANTILE = 0.8  # of the typical queries; harder ones are never scaled down
_LATE_DIGITS = 1000  # the fraction of a difficulty times this dithers the rounding of probes
# A few large balls hold most pairs, so the usual margin would be several points of recall.
_STANDARD_ERRORS = 1.0
_FEWEST_BALLS = 0.15  # of the validation queries; a radius that leaves fewer any row is too small
_MOST_CUT_OFF = 0.05  # of the validation queries, whose ball may exceed their known neighbours


class BallPlanner:
    """The probes of balls at one recall. Each size and radius is calibrated when it is first met.

    ``sweep_to(depth)`` measures the probes that so many true neighbours need, and caches that.
    """

    def __init__(
        self, sweep_to: Callable[[int], Sweep], cache: CalibrationCache, n_rows: int, recall: float
    ) -> None:
        self.sweep_to = sweep_to
        self.cache = cache
        self.n_rows = n_rows
        self.recall = recall
        self.largest = truth_depth(_LARGEST_BALL, n_rows) if n_rows >= SHALLOWEST_TRUTH else 0

    def size_given(self, n_found: NDArray[Any]) -> NDArray[np.float64]:
        """About how many rows the balls hold in which so many have been found."""
        return (n_found + _SPARE_ROWS) / self.recall

    def n_probes(
        self, difficulties: NDArray[np.float64], sizes: NDArray[Any], scales: Any = None
    ) -> NDArray[np.int64]:
        """The probes for balls of about these sizes, or ``EXACT``."""
        powers = np.rint(np.log(sizes) / math.log(_SIZE_RATIO))
        rounded = np.ceil(_SIZE_RATIO**powers).astype(np.int64)
        n_probes = np.full(len(sizes), EXACT, np.int64)
        for size in np.unique(rounded).tolist():
            if (schedule := self._schedule(size)) is not None:
                has_size = rounded == size
                n_probes[has_size] = schedule.effort(difficulties[has_size]).n_probes
        return n_probes if scales is None else self._scaled(n_probes, scales, difficulties)

    def scales(self, radii: NDArray[np.float64]) -> NDArray[np.float64]:
        """The scale of the probes for each of these radii."""
        if not self.largest:
            return np.ones(len(radii))
        shallow = self._sweep(SHALLOWEST_TRUTH)
        nearest = shallow.distances[shallow.all_queries_of(Role.TYPICAL), 0]
        smallest = np.quantile(nearest, _FEWEST_BALLS, method="higher")
        with np.errstate(divide="ignore", over="ignore"):
            powers = np.ceil(np.log(np.maximum(radii, smallest)) / math.log(_RADIUS_RATIO))
            rounded, places = np.unique(_RADIUS_RATIO**powers, return_inverse=True)
        return np.array([self._scale(radius) for radius in rounded.tolist()])[places]

    def _scaled(
        self, n_probes: NDArray[np.int64], scales: Any, difficulties: NDArray[np.float64]
    ) -> NDArray[np.int64]:
        """The probes times their scales. A hard query has had no say in those, so never gets less.

        They are rounded as if at random, so that few probes scale smoothly. The late digits of a
        query's difficulty serve as its random number.
        """
        scales = np.where(difficulties < self._first_hard, scales, np.maximum(scales, 1))
        offsets, _ = np.modf(np.abs(np.nan_to_num(difficulties * _LATE_DIGITS)))
        scaled = np.maximum(n_probes * scales + offsets, 1).astype(np.int64)
        return np.where(n_probes == EXACT, EXACT, scaled)

    @functools.cached_property
    def _first_hard(self) -> float:
        """The difficulty that few typical queries exceed."""
        if not self.largest:
            return -math.inf
        sweep = self._sweep(SHALLOWEST_TRUTH)
        typical = sweep.needs.difficulties[sweep.all_queries_of(Role.TYPICAL)]
        return float(np.quantile(typical, _UNSCALED_QUANTILE, method="higher"))

    def _sweep(self, size: int) -> Sweep:
        return self.sweep_to(truth_depth(size, self.n_rows))

    def _schedule(self, size: int) -> Schedule | None:
        if size > self.largest:
            return None
        key = "ball", size, self.recall
        return self.cache.schedules.get(key, lambda: plan(self._sweep(size), size, self.recall))

    def _scale(self, radius: float) -> float:
        return self.cache.scales.get((radius, self.recall), lambda: self._least_scale(radius))

    def _least_scale(self, radius: float) -> float:
        """The least scale at which typical and given queries find their share of the pairs."""
        if math.isinf(radius):
            return 1.0
        sweep, depth = self._sweep_that_holds(radius)
        is_inside = sweep.distances <= radius
        n_inside = np.count_nonzero(is_inside, axis=1)
        if depth is None or not n_inside.any():
            return 1.0
        rows_per_followed = depth / len(sweep.ranks)
        owed = [each[n_inside[each] > 0] for each in sweep.queries_of(Role.TYPICAL, Role.GIVEN)]

        def is_enough(scale: float) -> bool:
            n_found = self._found_in_rounds(sweep.needs, is_inside, rows_per_followed, scale)
            recalls = n_found / np.maximum(n_inside, 1)
            return all(
                surely_reaches(recalls[queries], self.recall, n_inside[queries], _STANDARD_ERRORS)
                for queries in owed
                if len(queries)
            )

        return least_sufficient(is_enough, *_SCALE_RANGE)

    def _found_in_rounds(
        self, needs: Needs, is_inside: NDArray[np.bool_], rows_per_followed: float, scale: float
    ) -> NDArray[np.int64]:
        """The neighbours that each query finds, if it probes on while its ball seems to grow."""
        n_found = np.zeros(len(is_inside), np.int64)
        n_probed = np.zeros(len(is_inside), np.int64)
        while True:
            sizes = self.size_given(rows_per_followed * n_found)
            n_probes = self.n_probes(needs.difficulties, sizes, scale)
            n_probes[n_probes == EXACT] = NEVER + 1
            if (n_probes <= n_probed).all():
                return n_found
            n_probed = np.maximum(n_probed, n_probes)
            n_found = np.count_nonzero(is_inside & (needs.probe_ranks < n_probed[:, None]), axis=1)

    def _sweep_that_holds(self, radius: float) -> tuple[Sweep, int | None]:
        """The first sweep that knows nearly all balls whole, and its depth; or else None."""
        depth = 0
        while depth < self.largest:
            depth = truth_depth(depth + 1, self.n_rows)
            sweep = self._sweep(depth)
            furthest = sweep.distances[sweep.all_queries_of(Role.TYPICAL), -1]
            if np.mean(furthest <= radius) <= _MOST_CUT_OFF:
                return sweep, depth
        # The largest balls are searched exactly, which is known without their pairs.
        return sweep, depth if np.median(furthest) > radius else None
