"""The nearest line by nearest-point queries alone (Mahabadi, chapter 3).

Phase one puts sample points on each line, densely where it passes close to another, so that the
nearest sample point tells apart any two lines that are not nearly parallel. An approximate point
index finds a sample point that is near enough.

Phase two takes the *bundle* of lines within an angle of the line found, and cuts it by hyperplanes
perpendicular to that line. On the hyperplane nearest to the query, the nearest *crossing* tells
apart any two lines whose angle is half as large. The angle halves until the bundle is parallel.

All points are in a frame whose origin lies amid the lines, and whose unit is their spread. A
line's *middle* is its point nearest to that origin.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.backend import Backend, Request
from ..._engine.core.results import Neighbors, distinct_pairs, nearest_of_batches
from ..._engine.core.space import Space
from ..._engine.papers.candidates import (
    PAIRS_AT_ONCE,
    Candidates,
    Ids,
    Lengths,
    every_pair,
    grouped,
    measured,
)
from ..._engine.papers.construction import Construction, SearchState, state_after_nearest_search
from ..._engine.papers.forest import Forest
from ..._engine.papers.work import count_work
from ..._engine.runtime.threads import chunks
from ..._engine.storage.records import SavedAs
from ..._engine.storage.rows import Rows

Floats = NDArray[np.float64]

NO_BUNDLE = -1

_MAX_COORDINATE = 1e100  # in the frame, so that squares stay finite


class Bundle(NamedTuple):
    """The lines that are nearly parallel to one line, the *axis*, and the hyperplanes across it."""

    members: NDArray[np.int32]
    heights: Floats  # of the hyperplanes along the axis, ascending
    crossings: Floats  # (hyperplanes * members, columns), by hyperplane and then member

    def nearest_crossing(self, axis: Floats, points: Floats) -> NDArray[np.int32]:
        """For each point, the member that crosses the nearest hyperplane nearest to the point."""
        crossings = self.crossings.reshape(len(self.heights), len(self.members), -1)
        point_heights = np.einsum("ij,j->i", points, axis)
        midway_heights = (self.heights[1:] + self.heights[:-1]) / 2
        planes = np.searchsorted(midway_heights, point_heights)
        on_planes = points + (self.heights[planes] - point_heights)[:, None] * axis
        count_work(points=len(points) * len(self.members), cells=len(points))
        nearest = np.empty(len(points), np.int64)
        for part in chunks(len(points), PAIRS_AT_ONCE // crossings[0].size):
            differences = crossings[planes[part]] - on_planes[part, None]
            nearest[part] = np.einsum("ijk,ijk->ij", differences, differences).argmin(axis=1)
        return self.members[nearest]


def in_frame(points: Rows, origin: Floats, spread: float) -> Floats:
    """Points in the frame with this origin and unit, with extreme coordinates clipped."""
    return np.clip((points - origin) / spread, -_MAX_COORDINATE, _MAX_COORDINATE)


class TwoPhase(Construction):
    """``algorithm="two_phase"``: the sample points, and all bundles end to end."""

    origin: Floats
    spread: float  # the unit of the frame
    sampled_radius: float  # of the ball around the origin in which lines are sampled
    # At a distance t from a line's middle, sample points are at most this times hypot(1, t) apart.
    max_spacing: float
    sample_points: Space
    sample_index: Backend  # an exact search of the sample points
    line_of_sample: NDArray[np.int32]
    directions: Floats  # of unit length, or zero for a line that is a point
    bundle_of: NDArray[np.int32]  # (lines, angles from the widest down), or ``NO_BUNDLE``
    bundle_starts: NDArray[np.int64]  # (bundles + 1, 3): in each of the next three arrays
    members: NDArray[np.int32]
    heights: Floats
    crossings: Floats
    # An approximate search of the sample points. None if the exact one is a tree, and in version 1.
    sample_forest: Forest | None = None

    algorithm = "two_phase"

    saved_as = SavedAs(
        "two_phase",
        origin="origin",
        spread="unit",
        sampled_radius="extent",
        max_spacing="coarsest",
        sample_points="samples",
        sample_index="sample_index",
        line_of_sample="line_of",
        directions="units",
        bundle_of="bundle_of",
        bundle_starts="bounds",
        members="members",
        heights="heights",
        crossings="crossings",
        sample_forest="sample_forest",
    )

    def initial_search(self, space: Space, queries: Rows, k: int, request: Request) -> SearchState:
        """Run both phases for the queries in the sampled ball. The others stay unsearched."""
        points, is_in_ball = self._framed(queries)
        owners = np.flatnonzero(is_in_ball)
        listed: Iterable[tuple[Ids, Ids]] = []
        if len(owners):
            lines = self._first_lines(space, queries[owners], points[owners])
            listed = self._lines_of_both_phases(points, owners, lines)
        batches = measured(space, queries, listed)
        allowed = request.allowed(space)
        return state_after_nearest_search(batches, len(queries), k, self.eps, allowed)

    def _first_lines(self, space: Space, queries: Rows, points: Floats) -> Ids:
        """Phase one: for each query a line that is good enough, or nearly parallel to the best."""
        if self.sample_forest is None:
            if self.sample_index.algorithm == "brute":
                count_work(points=len(points) * len(self.sample_points))
            nearest = self.sample_index.nearest(self.sample_points, points, 1, Request())
            return self.line_of_sample[nearest.ids[:, 0]].astype(np.int64)

        def best_line(samples: Candidates, so_far: Neighbors | None = None) -> Neighbors:
            lines = (distinct_pairs(owners, self.line_of_sample[ids]) for owners, ids in samples)
            return nearest_of_batches(measured(space, queries, lines), len(queries), 1, so_far)

        first = best_line(self.sample_forest.glance(points, 1))
        radii = self._better_sample_share * first.distances[:, 0] / self.spread
        return best_line(self.sample_forest.in_balls(points, radii), first).ids[:, 0]

    @property
    def _better_sample_share(self) -> float:
        """The radius in which to seek sample points, as a share of the distance to the best line.

        Any line that is ``1 + eps`` times as near has a sample point within it.

        Unless the two are nearly parallel, that line's sample points are spaced by how far apart
        they pass the query, which is at most the sum of their distances.
        """
        to_better = 1 / (1 + self.eps)
        return math.hypot(to_better, self.max_spacing * (1 + to_better) / 2)

    def _lines_of_both_phases(self, points: Floats, owners: Ids, lines: Ids) -> Candidates:
        """For ``points[owners]``, these first lines, and then one per angle.

        Each line is the best in a bundle of the one before.
        """
        yield owners, lines.copy()
        for bundle_of_line in self.bundle_of.T:
            for number, positions in grouped(bundle_of_line[lines]):
                if number == NO_BUNDLE:
                    continue
                axis = self.directions[lines[positions[0]]]  # a bundle belongs to a single line
                of_bundle = owners[positions]
                lines[positions] = self._bundle(number).nearest_crossing(axis, points[of_bundle])
                yield of_bundle, lines[positions]

    def _bundle(self, number: int) -> Bundle:
        members_start, heights_start, crossings_start = self.bundle_starts[number]
        members_stop, heights_stop, crossings_stop = self.bundle_starts[number + 1]
        return Bundle(
            members=self.members[members_start:members_stop],
            heights=self.heights[heights_start:heights_stop],
            crossings=self.crossings[crossings_start:crossings_stop],
        )

    def ball_candidates(self, space: Space, queries: Rows, radii: Lengths) -> Candidates:
        """The lines with a sample point in a slightly wider ball, which misses none.

        A query outside the sampled ball gets all lines.
        """
        points, is_in_ball = self._framed(queries)
        yield from every_pair(np.flatnonzero(~is_in_ball), np.arange(len(space)))
        # A line's point nearest to the query is no further from its middle than the query is from
        # the origin. That bounds the spacing there, and a sample point lies within half of it.
        spacings = self.max_spacing * np.hypot(1, np.linalg.norm(points, axis=1))
        with np.errstate(over="ignore"):
            widened = np.hypot(radii / self.spread, spacings / 2)
        in_ball = np.flatnonzero(is_in_ball)
        for part in chunks(len(in_ball), PAIRS_AT_ONCE // len(self.sample_points)):
            owners = in_ball[part]
            pairs = self.sample_index.within(
                self.sample_points, points[owners], widened[owners], Request()
            )
            yield distinct_pairs(owners[pairs.owners], self.line_of_sample[pairs.ids])

    def _framed(self, queries: Rows) -> tuple[Floats, NDArray[np.bool_]]:
        """The queries in the frame, and whether each lies in the sampled ball."""
        with np.errstate(over="ignore"):
            points = in_frame(queries, self.origin, self.spread)
        return points, np.linalg.norm(points, axis=1) <= self.sampled_radius

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        n_lines, n_columns = space.rows.shape
        self.expect("origin", np.float64, n_columns)
        samples = self.sample_points.rows
        are_dense_floats = not samples.is_sparse and samples.dtype == np.float64
        are_points = are_dense_floats and samples.shape[1] == n_columns
        self.require(are_points, "the sample points are not of the lines' kind")
        if self.sample_forest is not None:
            self.sample_forest.check_against(self.sample_points)
        self.expect("line_of_sample", np.int32, len(self.sample_points))
        self.expect("directions", np.float64, n_lines, n_columns)
        self.expect("bundle_of", np.int32, n_lines, None)
        n_bundles = self.bundle_of.max(initial=NO_BUNDLE) + 1
        self.expect("bundle_starts", np.int64, n_bundles + 1, len(Bundle._fields))
        n_members, n_heights, n_crossings = self.bundle_starts[-1]
        self.expect("members", np.int32, n_members)
        self.expect("heights", np.float64, n_heights)
        self.expect("crossings", np.float64, n_crossings, n_columns)
        lines = np.r_[self.line_of_sample, self.members]
        self.require(lines.min() >= 0 and lines.max() < n_lines, "points name unknown lines")
