"""The nearest line by nearest-point queries alone (Mahabadi, chapter 3).

Phase one samples each line, densely where it passes close to another, so that the nearest sample
tells apart any two lines that are not nearly parallel. Phase two takes the *bundle* of lines within
an angle of the line found, and cuts it by hyperplanes. On the hyperplane nearest to the query, the
nearest crossing tells apart any two whose angle is half as large. The angle halves until the
bundle is parallel.

All points are in a frame whose origin lies amid the lines, and whose unit is their spread.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.backend import Backend, Request
from ..._engine.core.results import Neighbors, distinct_pairs, nearest_of_batches
from ..._engine.core.space import Space
from ..._engine.papers.construction import (
    PAIRS_AT_ONCE,
    Candidates,
    Construction,
    Ids,
    Lengths,
    every_pair,
    grouped,
    measured,
)
from ..._engine.runtime.threads import chunks
from ..._engine.storage.records import SavedAs
from ..._engine.storage.rows import Rows

NO_BUNDLE = -1


class TwoPhase(Construction):
    origin: NDArray[np.float64]
    unit: float
    extent: float  # of the ball around the origin in which lines are sampled
    coarsest: float  # samples at distance t from a line's middle are this times hypot(1, t) apart
    samples: Space
    sample_index: Backend
    line_of: NDArray[np.int32]  # each sample
    units: NDArray[np.float64]  # each line's direction
    bundle_of: NDArray[np.int32]  # (lines, halvings of the angle)
    bounds: NDArray[np.int64]  # (bundles + 1, 3): where members, heights and crossings start
    members: NDArray[np.int32]
    heights: NDArray[np.float64]  # of hyperplanes along the bundle's own line, ascending
    crossings: NDArray[np.float64]  # by bundle, hyperplane and member

    algorithm = "two_phase"

    saved_as = SavedAs(
        "two_phase",
        origin="origin",
        unit="unit",
        extent="extent",
        coarsest="coarsest",
        samples="samples",
        sample_index="sample_index",
        line_of="line_of",
        units="units",
        bundle_of="bundle_of",
        bounds="bounds",
        members="members",
        heights="heights",
        crossings="crossings",
    )

    def seek(
        self, space: Space, queries: Rows, k: int, request: Request
    ) -> tuple[Neighbors, Lengths]:
        points, is_inside = self._framed(queries)
        met = list(self._lines_met(points, np.flatnonzero(is_inside)))
        allowed, least = request.allowed(space), np.full(len(queries), np.inf)
        batches = list(measured(space, queries, met))
        for pairs in batches:
            np.minimum.at(least, pairs.owners, pairs.distances)
        kept = (pairs if allowed is None else pairs.take(allowed[pairs.ids]) for pairs in batches)
        found = nearest_of_batches(kept, len(queries), k)
        return found, np.where(np.isfinite(least), least / (1 + self.eps), -np.inf)

    def _lines_met(self, points: NDArray[np.float64], some: Ids) -> Candidates:
        """The line of the nearest sample, and then of the nearest crossing in each bundle."""
        if not len(some):
            return
        nearest = self.sample_index.nearest(self.samples, points[some], 1, Request())
        lines = self.line_of[nearest.ids[:, 0]].astype(np.int64)
        yield some, lines.copy()
        for bundles in self.bundle_of.T:
            for bundle, places in grouped(bundles[lines]):
                if bundle != NO_BUNDLE:
                    axis = self.units[lines[places[0]]]
                    lines[places] = self._nearest_crossing(bundle, axis, points[some[places]])
                    yield some[places], lines[places]

    def _nearest_crossing(self, bundle: int, axis: Any, points: Any) -> NDArray[np.int32]:
        first, last = self.bounds[bundle : bundle + 2]
        members, heights = self.members[first[0] : last[0]], self.heights[first[1] : last[1]]
        crossings = self.crossings[first[2] : last[2]].reshape(len(heights), len(members), -1)
        own = np.einsum("ij,j->i", points, axis)
        planes = np.searchsorted((heights[1:] + heights[:-1]) / 2, own)
        projected = points + (heights[planes] - own)[:, None] * axis
        nearest = np.empty(len(points), np.int64)
        for part in chunks(len(points), PAIRS_AT_ONCE // crossings[0].size):
            gaps = crossings[planes[part]] - projected[part, None]
            nearest[part] = np.einsum("ijk,ijk->ij", gaps, gaps).argmin(axis=1)
        return members[nearest]

    def near(self, space: Space, queries: Rows, radii: Lengths) -> Candidates:
        """A line's nearest point lies no further from its middle than the query from the origin."""
        points, is_inside = self._framed(queries)
        yield from every_pair(np.flatnonzero(~is_inside), np.arange(len(space)))
        gaps = self.coarsest * np.hypot(1, np.linalg.norm(points, axis=1))
        with np.errstate(over="ignore"):
            reach, some = np.hypot(radii / self.unit, gaps / 2), np.flatnonzero(is_inside)
        for part in chunks(len(some), PAIRS_AT_ONCE // len(self.samples)):
            few = some[part]
            pairs = self.sample_index.within(self.samples, points[few], reach[few], Request())
            yield distinct_pairs(few[pairs.owners], self.line_of[pairs.ids])

    def _framed(self, queries: Rows) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        with np.errstate(over="ignore"):
            points = np.clip((queries - self.origin) / self.unit, -1e100, 1e100)
        return points, np.linalg.norm(points, axis=1) <= self.extent

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        n_lines, width = space.rows.shape
        self.expect("origin", np.float64, width)
        samples = self.samples.rows
        are_points = not samples.is_sparse and samples.dtype == np.float64
        self.require(are_points and samples.shape[1] == width, "the samples are of another kind")
        self.expect("line_of", np.int32, len(self.samples))
        self.expect("units", np.float64, n_lines, width)
        self.expect("bundle_of", np.int32, n_lines, None)
        self.expect("bounds", np.int64, self.bundle_of.max(initial=NO_BUNDLE) + 2, 3)
        self.expect("members", np.int32, self.bounds[-1, 0])
        self.expect("heights", np.float64, self.bounds[-1, 1])
        self.expect("crossings", np.float64, self.bounds[-1, 2], width)
        lines = np.r_[self.line_of, self.members]
        self.require(lines.min() >= 0 and lines.max() < n_lines, "points name unknown lines")
