"""A grid over a projection, for a fixed radius (Anagnostopoulos, Emiris and Psarros, section 5.1).

Each row is stored in one cell, of diameter ``eps`` times the radius, so space is linear. A query
measures the rows of the occupied cells that its ball intersects. The paper enumerates all cells of
the ball, which are exponentially many. Here a tree of boxes leads to the occupied ones.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.space import Space
from ..._engine.exact.brute import Brute
from ..._engine.papers.box_tree import BoxTree
from ..._engine.papers.candidates import Candidates, Ids, Lengths, renumbered
from ..._engine.papers.construction import Construction
from ..._engine.papers.radius_grid import MAX_RADIUS_STEPS, by_radius_step, choose_radius_grid
from ..._engine.papers.random_projection import CAUCHY_CAP, MAX_LENGTH, RandomProjection, Vectors
from ..._engine.papers.size_limit import SizeLimit
from ..._engine.runtime.threads import Workers
from ..._engine.storage.records import Record, SavedAs
from ..._engine.storage.rows import Rows

# In cells, to fit an int16. Clipping moves no two points apart, so it loses none.
_MAX_COORDINATE = 2**15 - 1
_MIN_SIDE = 1e-100  # of a cell, so that dividing by it cannot overflow


class OccupiedCells(Record):
    """One grid, as the cell of each projected row."""

    side: float  # of a cell, as a length in the projection's frame
    cells: NDArray[np.int16]  # (rows, components); cell c spans c to c + 1 on each axis
    ids: NDArray[np.int32]  # the row in each of those cells

    saved_as = SavedAs("occupied_cells", side="side", cells="cells", ids="ids")

    @classmethod
    def of(
        cls, projection: RandomProjection, projected: Vectors, ids: Ids, diameter: float
    ) -> "OccupiedCells":
        """The grid of the rows ``ids``. A cell's ``diameter`` is a length before projection."""
        n_components, n_columns = projection.axes.shape
        # A cell's diagonal is sqrt(components) sides. Orthonormal axes shrink lengths by
        # sqrt(components / columns), while Cauchy ones keep medians.
        sides_per_diameter = math.sqrt(n_components if projection.is_cauchy else n_columns)
        side = max(diameter / sides_per_diameter, _MIN_SIDE)
        cells = np.floor(_in_cell_units(projected, side)).astype(np.int16)
        return cls(side, cells, ids.astype(np.int32))

    @functools.cached_property
    def tree(self) -> BoxTree:
        """It is built by the first query that needs this grid."""
        return BoxTree(self.cells + np.float32(0.5), margin=0.5)

    def ball_candidates(
        self, projection: RandomProjection, projected: Vectors, lengths: Lengths
    ) -> Candidates:
        """The rows whose cells intersect the balls around projected queries.

        ``lengths`` are the balls' radii before projection.
        """
        centres = _in_cell_units(projected, self.side)
        radii = np.minimum(lengths / self.side, MAX_LENGTH)
        caps = radii * CAUCHY_CAP if projection.is_cauchy else None
        for owners, places in self.tree.in_balls(centres, radii * projection.stretch(), caps):
            yield owners, self.ids[places].astype(np.int64)

    def check_against(self, space: Space, projection: RandomProjection) -> None:
        """Raise unless a loaded grid belongs to this space and projection."""
        self.expect("ids", np.int32, None)
        self.expect("cells", np.int16, len(self.ids), None)
        largest_id = self.ids.view(np.uint32).max()  # a negative id shows as a huge one
        self.require(largest_id < len(space), "cells name unknown rows")
        projection.check_against(space, self.cells.shape[1])


def _in_cell_units(projected: Vectors, side: float) -> Vectors:
    return np.clip(projected / side, -_MAX_COORDINATE, _MAX_COORDINATE)


def grid_dimension(n_rows: int) -> int:
    """The default number of dimensions to project to: ``2 log2 n``, rounded up."""
    return math.ceil(2 * math.log2(max(n_rows, 2)))


def require_memory_for_grids(algorithm: str, space: Space, n_components: int) -> None:
    """Raise if the projected rows, and a grid of them for each radius, would be too large."""
    projected_bytes = 8 * n_components
    grid_bytes = 2 * n_components + 8  # an int16 cell, an id, and in a net the id of a centre
    bytes_per_row = projected_bytes + MAX_RADIUS_STEPS * grid_bytes
    what = f"algorithm={algorithm!r} on {len(space):,} rows in {n_components} dimensions"
    SizeLimit.of_memory(what, "Lower n_components").require(len(space) * bytes_per_row)


class ProjectedConstruction(Construction):
    """A paper's structure whose grids share one projection."""

    projection: RandomProjection

    saved_as = SavedAs(projection="shadow")

    @property
    def n_components(self) -> int:
        return len(self.projection.axes)


class Grid(ProjectedConstruction):
    """``algorithm="grid"``: a grid of all projected rows for each step of the radius grid."""

    grids: tuple[OccupiedCells, ...]

    algorithm = "grid"

    saved_as = SavedAs("grid", grids="grids")

    @classmethod
    def build(
        cls,
        space: Space,
        eps: float,
        n_components: int | None,
        rng: np.random.Generator,
        workers: Workers,
    ) -> "Grid":
        """Project the rows, by default to ``2 log2 n`` dimensions, and sort them into cells."""
        n_components = n_components or grid_dimension(len(space))
        require_memory_for_grids(cls.algorithm, space, n_components)
        projection = RandomProjection.draw(space, n_components, rng)
        radius_grid = choose_radius_grid(space, Brute(), 1 + eps, rng)
        projected = projection.project(space.rows)
        ids = np.arange(len(space))

        def grid_for(radius: float) -> OccupiedCells:
            return OccupiedCells.of(
                projection, projected, ids, eps * projection.projected_radius(radius)
            )

        return cls(
            exact=Brute(),
            eps=eps,
            radius_grid=radius_grid,
            projection=projection,
            grids=tuple(workers.map(grid_for, radius_grid, "grids")),
        )

    def ball_candidates(self, space: Space, queries: Rows, radii: Lengths) -> Candidates:
        projected = self.projection.project(queries)
        lengths = self.projection.projected_radii(radii)
        # The walk serves any radius, so the last grid takes all larger balls too.
        for step, owners in by_radius_step(self.radius_grid[:-1], radii):
            grid = self.grids[step]
            listed = grid.ball_candidates(self.projection, projected[owners], lengths[owners])
            yield from renumbered(listed, owners)

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.require(len(self.grids) == len(self.radius_grid), "a radius has no grid")
        for grid in self.grids:
            grid.check_against(space, self.projection)
            grid.expect("ids", np.int32, len(space))
