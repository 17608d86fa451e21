"""A grid over a projection, for a fixed radius (Anagnostopoulos, Emiris and Psarros, section 5.1).

Each row is stored in one cell, of diameter ``eps`` times the radius, so space is linear. A query
measures the rows of the occupied cells that its ball meets.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.space import Space
from ..._engine.exact.brute import Brute
from ..._engine.papers.construction import (
    PAIRS_AT_ONCE,
    Candidates,
    Construction,
    Lengths,
    by_grid_step,
    radius_grid,
    renamed,
)
from ..._engine.papers.size_limit import SizeLimit
from ..._engine.runtime.memory import frozen
from ..._engine.runtime.threads import Workers, chunks
from ..._engine.storage.records import Record, SavedAs
from ..._engine.storage.rows import Rows
from .kernels import cells_in_balls
from .random_projection import CAUCHY_CAP, RandomProjection

_FURTHEST = 2**15 - 1  # in cells. Clipping moves no two points apart, so it loses none.


class OccupiedCells(Record):
    side: float
    cells: NDArray[np.int16]  # of each row, in lexicographic order
    ids: NDArray[np.int32]

    saved_as = SavedAs("occupied_cells", side="side", cells="cells", ids="ids")

    @classmethod
    def of(
        cls, shadow: RandomProjection, shadows: Any, ids: Any, diameter: float
    ) -> "OccupiedCells":
        """The cells' diameter is in the units of the frame."""
        n_components, n_columns = shadow.axes.shape
        # Orthonormal axes shrink lengths by sqrt(components / columns). Cauchy ones keep medians.
        side = max(diameter / math.sqrt(n_components if shadow.is_cauchy else n_columns), 1e-100)
        cells = np.floor(_in_cells(shadows, side)).astype(np.int16)
        order = np.lexsort(cells.T[::-1])
        return cls(side, cells[order], ids[order].astype(np.int32))

    def near(self, shadow: RandomProjection, shadows: Any, lengths: Lengths) -> Candidates:
        centres, radii = _in_cells(shadows, self.side), np.minimum(lengths / self.side, 1e100)
        limits, caps = radii * shadow.stretch + 1e-6, radii * CAUCHY_CAP
        if not shadow.is_cauchy:
            limits, caps = limits**2, np.full(len(radii), np.inf)
        for part in chunks(len(centres), PAIRS_AT_ONCE // len(self.ids)):
            owners, places = np.empty((2, len(centres[part]) * len(self.ids)), np.int64)
            balls = frozen(centres[part]), frozen(caps[part]), frozen(limits[part])
            count = cells_in_balls(self.cells, *balls, not shadow.is_cauchy, owners, places)
            yield owners[:count] + part.start, self.ids[places[:count]].astype(np.int64)

    def check_against(self, space: Space, shadow: RandomProjection) -> None:
        self.expect("ids", np.int32, None)
        self.expect("cells", np.int16, len(self.ids), None)
        self.require(self.ids.view(np.uint32).max() < len(space), "cells name unknown rows")
        shadow.check_against(space, self.cells.shape[1])


def _in_cells(shadows: NDArray[np.float64], side: float) -> NDArray[np.float64]:
    return np.clip(shadows / side, -_FURTHEST, _FURTHEST)


def grid_dimension(n_rows: int) -> int:
    return math.ceil(2 * math.log2(max(n_rows, 2)))


def require_room(name: str, space: Space, n_components: int) -> None:
    what = f"algorithm={name!r} on {len(space):,} rows in {n_components} dimensions"
    per_row = 8 * n_components + 12 * (2 * n_components + 8)  # its shadow, and up to 12 rungs
    SizeLimit.of_memory(what, "Lower n_components").require(len(space) * per_row)


class Grid(Construction):
    shadow: RandomProjection
    grids: tuple[OccupiedCells, ...]  # one per rung

    algorithm = "grid"

    saved_as = SavedAs("grid", shadow="shadow", grids="grids")

    @property
    def n_components(self) -> int:
        return len(self.shadow.axes)

    @classmethod
    def build(
        cls,
        space: Space,
        eps: float,
        n_components: int | None,
        rng: np.random.Generator,
        workers: Workers,
    ) -> "Grid":
        n_components = n_components or grid_dimension(len(space))
        require_room(cls.algorithm, space, n_components)
        shadow = RandomProjection.draw(space, n_components, rng)
        ladder = radius_grid(space, Brute(), 1 + eps, rng)
        shadows, ids = shadow.cast(space.rows), np.arange(len(space))

        def grid(radius: float) -> OccupiedCells:
            return OccupiedCells.of(shadow, shadows, ids, eps * float(shadow.lengths(radius)))

        return cls(Brute(), eps, ladder, shadow, tuple(workers.map(grid, ladder, "grids")))

    def near(self, space: Space, queries: Rows, radii: Lengths) -> Candidates:
        shadows, lengths = self.shadow.cast(queries), self.shadow.lengths(radii)
        for rung, some in by_grid_step(
            self.ladder[:-1], radii
        ):  # the top grid serves larger balls too
            yield from renamed(
                self.grids[rung].near(self.shadow, shadows[some], lengths[some]), some
            )

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.require(len(self.grids) == len(self.ladder), "a rung has no grid")
        for grid in self.grids:
            grid.check_against(space, self.shadow)
            grid.expect("ids", np.int32, len(space))
