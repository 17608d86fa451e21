"""Choosing the samples and hyperplanes of the two phases.

Suppose a point query returns a wrong line at distance f, while the right one is at distance d.
Where the query meets them, the two lines are at most 2 f apart. So if samples are no further apart
than 2 c times that separation, ``f^2 <= d^2 + 4 c^2 f^2``; and if moving to the nearest hyperplane
shifts no crossing by more than c times it, ``f <= d + 4 c f``. Either way c follows from ``eps``.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.metrics import exact_search
from ..._engine.core.space import Space
from ..._engine.metrics.metric import EUCLIDEAN, squared_lengths
from ..._engine.papers.construction import radius_grid
from ..._engine.papers.size_limit import SizeLimit
from ..._engine.runtime.memory import frozen
from ..._engine.runtime.threads import Workers
from .._brute import LineBrute
from .._space import LineSpace
from .kernels import march
from .two_phase import NO_BUNDLE, TwoPhase

Table = NDArray[np.float64]

_RESOLUTION = 2.0**-16  # lines that pass closer count as passing this close
_MARGIN = 64.0  # queries may lie so many times further out than the lines
_PARALLEL = 2.0**-30  # a sine
_MAX_COMPARISONS = 2e10  # of a position with a pair of lines: under a minute
_LEAST_SAMPLES = 30  # per line, from one end of the ball to the other


class TwoPhaseBuilder:
    def __init__(self, space: LineSpace, eps: float, rng: np.random.Generator) -> None:
        self.space, self.eps, self.rng = space, eps, rng
        n_lines, self.width = space.rows.shape
        what, way_out = f"algorithm='two_phase' on {n_lines:,} lines", "Raise eps"
        self.work = SizeLimit(what, _MAX_COMPARISONS, "comparisons", way_out, n_lines)
        self.memory = SizeLimit.of_memory(what, way_out, n_lines)
        self.work.require(n_lines**2 * (_LEAST_SAMPLES + 4 * self.width))
        self.widest = min(eps, 1.0) / 4  # the sine up to which lines are nearly parallel
        self.n_angles = math.ceil(math.log2(max(self.widest / _PARALLEL, 1))) + 1
        self.spacing = math.sqrt(1 - (1 + min(eps, 1e3)) ** -2)  # 2 c of phase one
        self._frame()
        self.bundles: list[tuple[NDArray[np.int64], Table, Table]] = []

    def _frame(self) -> None:
        space, origin = self.space, self.space.centre
        middles, self.units, _, _ = space.anchored_near(slice(None), origin)
        spreads = [
            EUCLIDEAN.measure(points, origin[None]) for points in (middles, space.rows.table)
        ]
        if not np.isfinite(spreads).all():
            raise ValueError("The lines are too far apart for algorithm='two_phase'. Rescale them.")
        # Lines through one point have no spread of their own, so that of their anchors serves.
        own, of_anchors = map(float, np.median(spreads, axis=1))
        self.unit = own if own > 1e-9 * of_anchors else of_anchors or float(np.max(spreads)) or 1.0
        self.extent = _MARGIN * min(max(spreads[0].max(), of_anchors, self.unit) / self.unit, 1e9)
        self.middles = np.clip((middles - origin) / self.unit, -1e100, 1e100)

    def structure(self, workers: Workers) -> TwoPhase:
        n_lines = len(self.space)
        samples: list[Any] = [None] * n_lines
        bundle_of = np.full((n_lines, self.n_angles), NO_BUNDLE, np.int32)
        with workers.progress(n_lines, "sampling", "line") as advance:
            for line in self.rng.permutation(n_lines):
                self.work.begin_part()
                self.memory.begin_part()
                samples[line] = self._sample(line, bundle_of[line])
                advance(1)
        sizes = [(0, 0, 0), *(tuple(map(len, bundle)) for bundle in self.bundles)]
        nothing = np.empty(0, np.int64), np.empty(0), np.empty((0, self.width))
        members, heights, crossings = map(np.concatenate, zip(nothing, *self.bundles, strict=True))
        return TwoPhase(
            LineBrute(),
            self.eps,
            radius_grid(self.space, LineBrute(), 2.0, self.rng),
            self.space.centre,
            self.unit,
            self.extent,
            self.spacing,
            *exact_search(Space.of(np.vstack(samples), EUCLIDEAN), "auto", 30),
            np.arange(n_lines, dtype=np.int32).repeat([len(points) for points in samples]),
            self.units,
            bundle_of[:, (bundle_of != NO_BUNDLE).any(axis=0)],
            np.cumsum(sizes, axis=0),
            members.astype(np.int32),
            heights,
            crossings,
        )

    def _sample(self, line: int, bundle_of: NDArray[np.int32]) -> Table:
        """A line's samples. Its bundles are added on the way."""
        middle, axis = self.middles[line], self.units[line]
        if not axis.any():  # a point
            return middle[None]
        self.work.spend(4 * self.units.size)
        gaps, drifts = (_across(rows, self.units) for rows in (middle - self.middles, axis))
        sines = np.sqrt(squared_lengths(drifts))  # 1 for a point
        for halvings in range(self.n_angles):
            widest = self.widest / 2**halvings
            if len(members := np.flatnonzero(sines <= widest)) < 2:
                break
            is_last = halvings == self.n_angles - 1
            if is_last or sines[members].max() >= widest / 4:
                bundle_of[halvings] = self._cut(members, axis, widest, is_last)
        # A point at unit distance from the middle bounds the spacing where no line is near.
        own, is_far = (0.0, 1.0, 1.0), sines > self.widest
        pairs = list(map(np.append, _approaches(gaps[is_far], drifts[is_far]), own))
        share = self.spacing / (1 + self.spacing)  # as the separation may shrink during a step
        return middle + self._march(pairs, share, 1)[:, None] * axis

    def _cut(self, members: NDArray[np.int64], axis: Table, widest: float, is_last: bool) -> int:
        """Add a bundle. Its members cross the hyperplane at height h at ``feet + h * slopes``."""
        slopes = self.units[members] / (self.units[members] @ axis)[:, None]
        feet = self.middles[members] - (self.middles[members] @ axis)[:, None] * slopes
        heights = np.zeros(1)
        if not is_last:
            self.work.spend(8 * len(members) ** 2 * self.width)
            self.memory.require(32 * len(members) ** 2 * self.width)
            left, right = np.triu_indices(len(members), 1)
            # Slopes differ by no less than the sine, so this takes in all pairs half as far apart.
            is_far = squared_lengths(slopes[left] - slopes[right]) >= (widest / 2) ** 2
            if not is_far.any():
                return NO_BUNDLE
            left, right, cosine = left[is_far], right[is_far], math.sqrt(1 - widest**2)
            shift = (1 - 1 / ((1 + self.eps) * cosine)) / 2  # 2 c of phase two
            pairs = _approaches(feet[left] - feet[right], slopes[left] - slopes[right])
            share = shift / (1 + 2 * shift) * cosine / widest
            heights = self._march(pairs, share, len(members))
        else:
            self.memory.spend(8 * len(members) * self.width)
        crossings = feet + heights[:, None, None] * slopes
        self.bundles.append((members, heights, crossings.reshape(-1, self.width)))
        return len(self.bundles) - 1

    def _march(self, pairs: Sequence[Table], share: float, n_points: int) -> Table:
        """Positions along a line, each of which will store so many points."""
        n_pairs, n_bytes = len(pairs[0]), 8 * (n_points * self.width + 1)
        out = np.empty(int(min(self.work.left / n_pairs, self.memory.left / n_bytes)) + 2)
        closest, gaps, slopes = map(frozen, pairs)
        count = march(closest, gaps, slopes, share, self.extent, out)
        self.work.spend(count * n_pairs)
        self.memory.spend(count * n_bytes)
        return out[:count].copy()


def _across(vectors: Table, units: Table) -> Table:
    return vectors - np.sum(vectors * units, axis=1)[:, None] * units


def _approaches(gaps: Table, drifts: Table) -> tuple[Table, Table, Table]:
    """Where ``gaps + t * drifts`` is shortest, its length there, and how fast that changes."""
    squares = squared_lengths(drifts)
    closest = -np.sum(gaps * drifts, axis=1) / squares
    least = np.sqrt(squared_lengths(gaps + closest[:, None] * drifts))
    return closest, np.maximum(least, _RESOLUTION), np.sqrt(squares)
