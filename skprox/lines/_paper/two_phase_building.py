"""Choosing the sample points and the hyperplanes of the two phases (Mahabadi, chapter 3).

Suppose a point query returns a wrong line at distance f, while the right one is at distance d.
Near the query, the two lines are at most 2 f apart. So if sample points are no further apart than
2 c times that separation, ``f^2 <= d^2 + 4 c^2 f^2``; and if moving to the nearest hyperplane
shifts no crossing by more than c times it, ``f <= d + 4 c f``. Either way c follows from ``eps``.

Angles between lines are given by their sines.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base.metrics import exact_search
from ..._engine.core.space import Space
from ..._engine.metrics.metric import EUCLIDEAN
from ..._engine.metrics.row_math import squared_lengths
from ..._engine.papers.candidates import Ids
from ..._engine.papers.forest import Forest, slack_dimension
from ..._engine.papers.radius_grid import choose_radius_grid
from ..._engine.papers.size_limit import SizeLimit
from ..._engine.runtime.memory import frozen
from ..._engine.runtime.threads import Workers
from .._brute import LineBrute
from .._space import LineSpace
from .kernels import space_positions
from .two_phase import NO_BUNDLE, Bundle, Floats, TwoPhase, in_frame

_MIN_SEPARATION = 2.0**-16  # in spreads; lines that pass closer count as passing this close
_PARALLEL_SINE = 2.0**-30  # lines at a smaller angle count as exactly parallel
_NEARLY_PARALLEL_SHARE = 1 / 4  # of eps: the sine below which lines are left to phase two
_MAX_EPS = 1e3  # a larger one would hardly change the spacing
_RADIUS_RATIO = 2.0  # the sample points serve all radii, so the steps only pace a growing ball
_LEAF_SIZE = 30  # of a tree over the sample points; scikit-learn's default
_WIDENING = 3  # of the dimension in the experiments with slack, so that a ball lists few points

# The frame.
_QUERY_MARGIN = 64.0  # the sampled ball is so many times wider than the lines' middles reach
_MAX_REACH = 1e9  # of the middles, in spreads, beyond which outliers widen the ball no further
_NEGLIGIBLE_SPREAD = 1e-9  # of the middles, beside that of the anchors

# The size limits. Work is counted in comparisons of one position with one pair of lines.
_MAX_COMPARISONS = 2e10  # under a minute
_MIN_SAMPLES_PER_LINE = 30  # from one end of the ball to the other
_LINE_WORK = 4  # per coordinate, to relate a line to another
_BUNDLE_WORK = 8  # per coordinate, to relate two members of a bundle
_BUNDLE_BYTES = 32  # per coordinate, of the temporary arrays for two members of a bundle
_FLOAT_BYTES = 8


class _Frame(NamedTuple):
    """The lines, shifted to their centre and scaled by their spread."""

    spread: float
    sampled_radius: float
    middles: Floats
    directions: Floats


class _Approaches(NamedTuple):
    """How pairs of lines pass each other, along a position ``t``. There is one entry per pair."""

    closest_positions: Floats
    min_separations: Floats
    rates: Floats  # at which the separation grows, far from the closest position

    @classmethod
    def of(cls, offsets: Floats, drifts: Floats) -> "_Approaches":
        """The approaches of pairs that are ``offsets + t * drifts`` apart. No drift is zero."""
        squared_rates = squared_lengths(drifts)
        closest = -np.sum(offsets * drifts, axis=1) / squared_rates
        separations = np.sqrt(squared_lengths(offsets + closest[:, None] * drifts))
        return cls(closest, np.maximum(separations, _MIN_SEPARATION), np.sqrt(squared_rates))

    def with_point_beside_middle(self) -> "_Approaches":
        """Add a pair that is ``hypot(1, t)`` apart, to bound the spacing where no line is near."""
        return _Approaches(
            closest_positions=np.append(self.closest_positions, 0.0),
            min_separations=np.append(self.min_separations, 1.0),
            rates=np.append(self.rates, 1.0),
        )


def _frame_of(space: LineSpace) -> _Frame:
    """Scale the lines by the median distance of their middles from the centre."""
    origin = space.centre
    middles, directions, _, _ = space.anchored_near(slice(None), origin)
    to_middles = EUCLIDEAN.measure(middles, origin[None])
    to_anchors = EUCLIDEAN.measure(space.rows.table, origin[None])
    if not (np.isfinite(to_middles).all() and np.isfinite(to_anchors).all()):
        raise ValueError("The lines are too far apart for algorithm='two_phase'. Rescale them.")
    spread = float(np.median(to_middles))
    anchor_spread = float(np.median(to_anchors))
    if spread <= _NEGLIGIBLE_SPREAD * anchor_spread:
        # Lines through one point have no spread of their own, so that of their anchors serves.
        furthest = float(max(to_middles.max(), to_anchors.max()))
        spread = anchor_spread or furthest or 1.0
    reach = max(to_middles.max(), anchor_spread, spread) / spread
    return _Frame(
        spread=spread,
        sampled_radius=_QUERY_MARGIN * min(reach, _MAX_REACH),
        middles=in_frame(middles, origin, spread),
        directions=directions,
    )


class TwoPhaseBuilder:
    """Samples the lines one by one, and collects their bundles. Call ``structure`` once."""

    def __init__(self, space: LineSpace, eps: float, rng: np.random.Generator) -> None:
        self.space = space
        self.eps = eps
        self.rng = rng
        n_lines, self.n_columns = space.rows.shape

        what = f"algorithm='two_phase' on {n_lines:,} lines"
        way_out = "Raise eps"
        self.work = SizeLimit(what, _MAX_COMPARISONS, "comparisons", way_out, n_lines)
        self.memory = SizeLimit.of_memory(what, way_out, n_lines)
        self.work.require(n_lines**2 * (_MIN_SAMPLES_PER_LINE + _LINE_WORK * self.n_columns))

        self.widest_sine = min(eps, 1.0) * _NEARLY_PARALLEL_SHARE
        n_halvings = math.ceil(math.log2(max(self.widest_sine / _PARALLEL_SINE, 1)))
        self.n_angles = n_halvings + 1
        self.max_spacing = math.sqrt(1 - (1 + min(eps, _MAX_EPS)) ** -2)  # 2 c of phase one
        self.frame = _frame_of(space)
        self.bundles: list[Bundle] = []

    def structure(self, workers: Workers) -> TwoPhase:
        """Build both phases, or raise as soon as they promise to be too large."""
        n_lines = len(self.space)
        samples_by_line = [np.empty(0)] * n_lines
        bundle_of = np.full((n_lines, self.n_angles), NO_BUNDLE, np.int32)
        with workers.progress(n_lines, "sampling", "line") as advance:
            for line in self.rng.permutation(n_lines):  # so that the first lines predict the size
                self.work.begin_part()
                self.memory.begin_part()
                samples_by_line[line], bundle_of[line] = self._add_line(line)
                advance(1)

        radius_grid = choose_radius_grid(self.space, LineBrute(), _RADIUS_RATIO, self.rng)
        samples = Space.of(np.vstack(samples_by_line), EUCLIDEAN)
        sample_points, sample_index = exact_search(samples, "auto", _LEAF_SIZE)
        sample_forest = None
        if sample_index.algorithm == "brute":
            n_components = _WIDENING * slack_dimension(len(samples))
            sample_forest = Forest.build(sample_points, n_components, self.rng, workers)
        n_samples = [len(points) for points in samples_by_line]
        is_angle_used = (bundle_of != NO_BUNDLE).any(axis=0)
        # An empty bundle in front gives the starts of the first, and arrays where there is none.
        empty = Bundle(np.empty(0, np.int32), np.empty(0), np.empty((0, self.n_columns)))
        bundles = [empty, *self.bundles]
        sizes = [(len(one.members), len(one.heights), len(one.crossings)) for one in bundles]
        return TwoPhase(
            exact=LineBrute(),
            eps=self.eps,
            radius_grid=radius_grid,
            origin=self.space.centre,
            spread=self.frame.spread,
            sampled_radius=self.frame.sampled_radius,
            max_spacing=self.max_spacing,
            sample_points=sample_points,
            sample_index=sample_index,
            sample_forest=sample_forest,
            line_of_sample=np.arange(n_lines, dtype=np.int32).repeat(n_samples),
            directions=self.frame.directions,
            bundle_of=bundle_of[:, is_angle_used],
            bundle_starts=np.cumsum(sizes, axis=0),
            members=np.concatenate([bundle.members for bundle in bundles]),
            heights=np.concatenate([bundle.heights for bundle in bundles]),
            crossings=np.concatenate([bundle.crossings for bundle in bundles]),
        )

    def _add_line(self, line: int) -> tuple[Floats, NDArray[np.int32]]:
        """Add a line's bundles. Return its sample points, and its bundle at each angle."""
        middle = self.frame.middles[line]
        axis = self.frame.directions[line]
        is_point = not axis.any()
        if is_point:
            return middle[None], np.full(self.n_angles, NO_BUNDLE, np.int32)
        directions = self.frame.directions
        self.work.spend(_LINE_WORK * directions.size)
        # From each line to the point ``middle + t * axis`` is ``offsets + t * drifts``.
        offsets = _perpendicular_parts(middle - self.frame.middles, directions)
        drifts = _perpendicular_parts(axis, directions)
        sines = np.sqrt(squared_lengths(drifts))  # 1 for a line that is a point
        bundle_numbers = self._add_bundles(axis, sines)

        is_askew = sines > self.widest_sine
        approaches = _Approaches.of(offsets[is_askew], drifts[is_askew]).with_point_beside_middle()
        # The share is below the spacing, as the separation may shrink during a stride.
        share = self.max_spacing / (1 + self.max_spacing)
        positions = self._positions(approaches, share, points_per_position=1)
        return middle + positions[:, None] * axis, bundle_numbers

    def _add_bundles(self, axis: Floats, sines: Floats) -> NDArray[np.int32]:
        """Add the bundles around an axis, and return the number of that at each angle.

        ``sines`` are the angles of all lines to the axis.
        """
        numbers = np.full(self.n_angles, NO_BUNDLE, np.int32)
        for n_halvings in range(self.n_angles):
            max_sine = self.widest_sine / 2**n_halvings
            members = np.flatnonzero(sines <= max_sine)
            if len(members) < 2:
                break
            is_parallel = n_halvings == self.n_angles - 1
            # Members within a quarter of the angle are within half of it of each other, and so are
            # all left to the next angle.
            if is_parallel or sines[members].max() >= max_sine / 4:
                numbers[n_halvings] = self._add_bundle(members, axis, max_sine, is_parallel)
        return numbers

    def _add_bundle(self, members: Ids, axis: Floats, max_sine: float, is_parallel: bool) -> int:
        """Add these lines as a bundle. Return its number, or ``NO_BUNDLE`` if none is needed."""
        directions = self.frame.directions[members]
        middles = self.frame.middles[members]
        # The members cross the hyperplane at height h at ``intercepts + h * slopes``.
        slopes = directions / (directions @ axis)[:, None]
        intercepts = middles - (middles @ axis)[:, None] * slopes
        if is_parallel:
            self.memory.spend(_FLOAT_BYTES * len(members) * self.n_columns)
            heights = np.zeros(1)  # all hyperplanes would look alike
        else:
            heights = self._hyperplane_heights(intercepts, slopes, max_sine)
            if not len(heights):
                return NO_BUNDLE
        crossings = (intercepts + heights[:, None, None] * slopes).reshape(-1, self.n_columns)
        self.bundles.append(Bundle(members.astype(np.int32), heights, crossings))
        return len(self.bundles) - 1

    def _hyperplane_heights(self, intercepts: Floats, slopes: Floats, max_sine: float) -> Floats:
        """Heights that tell apart all members at half of ``max_sine`` or more, if there are any."""
        n_members = len(slopes)
        self.work.spend(_BUNDLE_WORK * n_members**2 * self.n_columns)
        self.memory.require(_BUNDLE_BYTES * n_members**2 * self.n_columns)
        left, right = np.triu_indices(n_members, 1)
        # Two slopes differ by no less than the sine of their lines, so this misses no such pair.
        is_askew = squared_lengths(slopes[left] - slopes[right]) >= (max_sine / 2) ** 2
        if not is_askew.any():
            return np.empty(0)
        left = left[is_askew]
        right = right[is_askew]
        offsets = intercepts[left] - intercepts[right]
        approaches = _Approaches.of(offsets, slopes[left] - slopes[right])
        min_cosine = math.sqrt(1 - max_sine**2)
        max_shift = (1 - 1 / ((1 + self.eps) * min_cosine)) / 2  # 2 c of phase two
        # A crossing shifts by at most the tangent of the angle per unit of height.
        share = max_shift / (1 + 2 * max_shift) * min_cosine / max_sine
        return self._positions(approaches, share, points_per_position=n_members)

    def _positions(self, approaches: _Approaches, share: float, points_per_position: int) -> Floats:
        """Positions across the sampled ball, spaced by a share of the pairs' least separation.

        The work, and the points that will be stored at each, are charged to the size limits.
        """
        n_pairs = len(approaches.rates)
        bytes_per_position = _FLOAT_BYTES * (points_per_position * self.n_columns + 1)
        n_affordable = min(
            self.work.remaining / n_pairs, self.memory.remaining / bytes_per_position
        )
        # With room for more than is affordable, a walk that was cut short makes ``spend`` raise.
        out = np.empty(int(n_affordable) + 2)
        count = space_positions(
            frozen(approaches.closest_positions),
            frozen(approaches.min_separations),
            frozen(approaches.rates),
            share,
            self.frame.sampled_radius,
            out,
        )
        self.work.spend(count * n_pairs)
        self.memory.spend(count * bytes_per_position)
        return out[:count].copy()


def _perpendicular_parts(vectors: Floats, directions: Floats) -> Floats:
    """The part of each vector, or of a single one, that is perpendicular to each unit direction."""
    return vectors - np.sum(vectors * directions, axis=1)[:, None] * directions
