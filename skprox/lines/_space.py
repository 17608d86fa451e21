"""Lines as a space: its rows are their anchors, and its queries are points.

An anchor may lie anywhere on its line, however far from the other lines and from the queries.
So the backends first *re-anchor* each line, in float64, at its point nearest to some origin. Only
then do they round it to float32 or to a code.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from .._engine.core.space import Space
from .._engine.metrics.distances import as_floats
from .._engine.metrics.metric import EUCLIDEAN
from .._engine.metrics.row_math import peak, rescaled, squared_lengths
from .._engine.runtime import costs
from .._engine.runtime.memory import aligned_zeros, frozen, per_thread, round_up
from .._engine.runtime.threads import chunks
from .._engine.storage.records import SavedAs
from .._engine.storage.rows import Rows, Where, take
from .._kernels.simd.isa import LANES
from ._kernels.distances import N_WORK_ROWS, Lines, measure_lines

# For each extent, the range of ``t`` in ``anchor + t * direction``.
EXTENTS = {"line": (-math.inf, math.inf), "ray": (0.0, math.inf), "segment": (0.0, 1.0)}

VALUES_AT_ONCE = 2**16  # of the lines that NumPy works on at once, so that they stay in the cache

_REANCHORING_ERROR = 2e-15  # of one value, relative to the peak: about nine times float64's epsilon
_CENTRE_SAMPLE = 64  # lines; the centre need only lie amid them
_MAX_CENTRE_ROUNDS = 24  # ends the search for a centre that does not settle
_SETTLED_SHARE = 0.05  # of the interquartile range; a centre that moves no further has settled


class Anchored(NamedTuple):
    """Re-anchored lines: line ``i`` is ``points[i] + t * units[i]``, ``lows[i] <= t <= highs[i]``.

    The directions have length 1, so ``t`` is a distance. A line that is a point has direction 0.
    """

    points: NDArray[np.float64]
    units: NDArray[np.float64]
    lows: NDArray[np.float64]
    highs: NDArray[np.float64]


class _Nearest(NamedTuple):
    """Where on each of some lines its nearest point lies: at ``anchor + t * direction``."""

    directions: NDArray[np.float64]  # rescaled by powers of two, so that their squares are safe
    squares: NDArray[np.float64]  # their squared lengths, with 1 in place of 0 as they are divisors
    t: NDArray[np.float64]
    highs: NDArray[np.float64]  # the greatest ``t`` of each line, for the rescaled direction


class LineSpace(Space):
    """Lines, rays or segments ``rows[i] + t * directions.rows[i]``, under Euclidean distance.

    ``extent`` is a key of ``EXTENTS``. Removed lines are marked in this space only, and not in
    ``directions``.
    """

    needs_one_table = True

    _: dataclasses.KW_ONLY
    directions: Space
    extent: str

    saved_as = SavedAs("line_space", directions="directions", extent="extent")

    @functools.cached_property
    def lines(self) -> Lines:
        """All lines, as the kernels take them."""
        low, high = EXTENTS[self.extent]
        return Lines(
            anchors=self.rows.table, directions=self.directions.rows.table, low=low, high=high
        )

    @functools.cached_property
    def peak(self) -> float:
        """The largest magnitude of any value. A direction's length matters only to a segment."""
        # Not ``super().peak``: it would fill this same cache, where another thread could read it.
        anchor_peak = max(map(peak, self.rows.segments))
        if self.extent == "segment":
            return max(anchor_peak, self.directions.peak)
        return anchor_peak

    @functools.cached_property
    def reanchoring_error(self) -> float:
        """The most by which rounding moves a line when it is re-anchored."""
        return self.peak * _REANCHORING_ERROR * math.sqrt(self.row_size)

    @property
    def _centre_sample(self) -> slice:
        """A few lines, evenly spaced by id."""
        return slice(None, None, len(self) // _CENTRE_SAMPLE + 1)

    @functools.cached_property
    def centre(self) -> NDArray[np.float64]:
        """A point amid the lines, wherever along them their anchors lie.

        From the first anchor, it moves again and again to the median of the lines' nearest points.
        """
        sample = self._centre_sample
        centre = self.rows[sample][0].astype(np.float64)
        for _ in range(_MAX_CENTRE_ROUNDS):
            points = np.sort(self.closest(sample, centre), axis=0)
            lower_quartile = points[len(points) // 4]
            median = points[len(points) // 2]
            upper_quartile = points[3 * len(points) // 4]
            with np.errstate(over="ignore", invalid="ignore"):
                moved = np.abs(median - centre).max()
                has_settled = moved <= _SETTLED_SHARE * (upper_quartile - lower_quartile).max()
            centre = np.nan_to_num(median)
            if has_settled:
                break
        return centre

    @functools.cached_property
    def typical_distance(self) -> np.floating:
        """The median distance from ``centre`` to a sample of the lines."""
        nearest_points = self.closest(self._centre_sample, self.centre)
        return np.median(EUCLIDEAN.measure(nearest_points, self.centre))

    @functools.cached_property
    def rerank_cost(self) -> float:
        """The cost of measuring one line, which fetches two rows: its anchor and its direction."""
        return costs.rerank(2, self.row_size, self.rows.dtype.itemsize)

    def _nearest(self, where: Where, offsets: NDArray[np.float64]) -> _Nearest:
        """Project points on these lines. ``offsets`` holds each point less its line's anchor."""
        directions, divisors = rescaled(self.directions.rows[where])
        squares = squared_lengths(directions)
        squares = np.where(squares > 0, squares, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            unclipped = np.einsum("ij,ij->i", offsets, directions) / squares
        # Dividing a direction multiplies the range of t. Its low end, 0 or -inf, stays as it is.
        low, high = EXTENTS[self.extent]
        highs = high * divisors
        t = np.clip(np.nan_to_num(unclipped), low, highs)
        return _Nearest(directions=directions, squares=squares, t=t, highs=highs)

    def anchored_near(self, where: Where, points: NDArray[Any]) -> Anchored:
        """These lines, each re-anchored where it is nearest to a point.

        ``points`` is one point for all the lines, or a table with one for each.
        """
        anchors = self.rows[where].astype(np.float64)
        low, _ = EXTENTS[self.extent]
        with np.errstate(over="ignore"):
            directions, squares, t, highs = self._nearest(where, points - anchors)
            anchors += directions * t[:, None]
            lengths = np.sqrt(squares)
            directions /= lengths[:, None]
            return Anchored(
                points=anchors,
                units=directions,
                lows=(low - t) * lengths,
                highs=(highs - t) * lengths,
            )

    def closest(self, where: Where, points: NDArray[Any]) -> NDArray[np.float64]:
        """Each of these lines' nearest point to one point, or to its own row of ``points``."""
        return self.anchored_near(where, points).points

    def measure(self, queries: Rows, owners: NDArray[np.int64], ids: NDArray[Any]) -> NDArray[Any]:
        """The true distance from each point ``queries[owners[i]]`` to the line ``ids[i]``."""
        if not self.compiled:
            return self._measure_in_numpy(queries, owners, ids)
        out = np.empty(len(ids))
        ids = frozen(ids.astype(np.int32, copy=False))
        work = distance_scratch(self.row_size)
        measure_lines(self.lines, as_floats(queries), frozen(owners), ids, work, out)
        return out

    def _measure_in_numpy(
        self, queries: Rows, owners: NDArray[np.int64], ids: NDArray[Any]
    ) -> NDArray[np.float64]:
        out = np.empty(len(ids))
        for part in chunks(len(ids), VALUES_AT_ONCE // self.row_size):
            with np.errstate(over="ignore", invalid="ignore"):
                offsets = take(queries, owners[part]).astype(np.float64) - self.rows[ids[part]]
                nearest = self._nearest(ids[part], offsets)
                out[part] = EUCLIDEAN.measure(offsets, nearest.directions * nearest.t[:, None])
        return np.where(np.isnan(out), np.inf, out)  # NaN comes from values beyond float64's range

    def contents(self, where: Where) -> Rows:
        """Anchors and directions side by side: lines that share an anchor are not duplicates."""
        return np.hstack([self.rows[where], self.directions.rows[where]])

    def extended(self, rows: "LineSpace") -> "LineSpace":
        """With a copy of the lines of another space, at the next positions."""
        longer = cast(LineSpace, super().extended(rows.rows.table))
        return longer.replace(directions=self.directions.extended(rows.directions.rows.table))

    def copied(self) -> "LineSpace":
        """With anchors and directions that share no memory with the caller's."""
        return self.replace(rows=self.rows.copied(), directions=self.directions.copied())

    def subset(self, positions: NDArray[np.int64]) -> "LineSpace":
        """These lines alone, stored and measured in the same way."""
        fewer = cast(LineSpace, super().subset(positions))
        return fewer.replace(directions=self.directions.subset(positions))

    def check(self) -> None:
        super().check()
        self.require(self.extent in EXTENTS, f"the extent is {self.extent!r}")
        for table in self, self.directions:
            is_float = not table.is_sparse and table.rows.dtype in (np.float32, np.float64)
            is_alike = table.rows.shape == self.rows.shape
            self.require(
                is_float and is_alike, "anchors and directions are not floats of one shape"
            )


@per_thread
def distance_scratch(width: int) -> NDArray[np.float64]:
    """The calling thread's ``work`` array for the kernels that measure lines of this width."""
    return aligned_zeros((N_WORK_ROWS, round_up(width, LANES)), np.float64)
