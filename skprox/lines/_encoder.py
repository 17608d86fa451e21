"""Lines in the cells that they pass near, as byte codes of a point and a direction."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.core.space import Space
from .._engine.ivf.index import IVFIndex
from .._engine.ivf.lists import InvertedLists, ListWriter
from .._engine.metrics.metric import squared_lengths
from .._engine.runtime.blas import serial_blas
from .._engine.runtime.memory import frozen, thawed
from .._engine.runtime.threads import Workers, chunks
from .._engine.storage.records import SavedAs
from .._kernels import codes
from .._kernels.codes import LineTiles
from ._space import LineSpace

# A further copy prefers a cell at another stretch of the line, as near cells are probed together.
_STRETCH_BONUS = 0.5


class LineLists(InvertedLists):
    """See ``LineTiles``."""

    per_tile: ClassVar[tuple[str, ...]] = "codes", "direction_codes"
    per_slot: ClassVar[dict[str, float]] = InvertedLists.per_slot | dict.fromkeys(
        LineTiles._fields[-4:], 0
    )

    _: dataclasses.KW_ONLY
    direction_codes: NDArray[np.int32]
    direction_steps: NDArray[np.float32]
    offsets: NDArray[np.float32]
    lows: NDArray[np.float32]
    highs: NDArray[np.float32]

    saved_as = SavedAs(
        "line_cells",
        direction_codes="direction_codes",
        direction_steps="direction_steps",
        offsets="offsets",
        lows="lows",
        highs="highs",
    )

    def _tiles(self, sizes: NDArray[np.int64], squares: NDArray[np.float32]) -> LineTiles:
        points = super()._tiles(sizes, squares)
        endless = frozen(np.full(len(self), np.inf, np.float32))  # lines leave their cell
        rest = (getattr(self, name) for name in LineTiles._fields[len(points) :])
        return LineTiles(*points._replace(radii=endless), *rest)


class Shadows(NamedTuple):
    """Projected lines, with two more coordinates for what the projection dropped.

    There a query is at zero, and a line at ``(lift + t * rise, aside)``. That extends to lines the
    penalty which a point gets for its dropped length. ``(units, rise)`` has length 1, or 0.
    """

    points: NDArray[np.float32]
    lift: NDArray[np.float32]
    aside: NDArray[np.float32]
    units: NDArray[np.float32]
    rise: NDArray[np.float32]
    lows: NDArray[np.float32]
    highs: NDArray[np.float32]


def _products(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    return np.einsum("ij,ij->i", left, right)


class LineSearch(IVFIndex):
    saved_as = SavedAs("line_search")

    def shadows(self, space: LineSpace, where: slice) -> Shadows:
        frame, weight = self.projection.frame, self.tail_weight
        feet, units, lows, highs = space.anchored_near(where, frame.origin)
        points, point_tails, _ = self.projection(feet)
        unshifted = frame.replace(origin=np.zeros_like(frame.origin), unit=1.0)
        steps, step_tails, _ = self.projection.replace(frame=unshifted)(units)
        shared = _products(frame.apply(feet), units) - _products(points, steps)
        height, rise = np.sqrt(weight * point_tails), np.sqrt(weight * step_tails)
        lift = np.clip(weight * shared / np.maximum(rise, 1e-9), -height, height).astype(np.float32)
        aside = np.sqrt(np.maximum(height**2 - lift**2, 0))
        lengths = np.maximum(np.sqrt(squared_lengths(steps) + rise**2), np.float32(1e-9))
        with np.errstate(over="ignore"):
            ends = [(end * frame.unit * lengths).astype(np.float32) for end in (lows, highs)]
        return Shadows(points, lift, aside, steps / lengths[:, None], rise / lengths, *ends)

    def passes(
        self, space: LineSpace, first: int, n_copies: int, workers: Workers
    ) -> NDArray[np.int32]:
        """The cells whose centres the lines from ``first`` on pass most closely."""
        centres = self.cells.centroids

        def assign(part: slice) -> NDArray[np.int32]:
            line = self.shadows(space, slice(first + part.start, first + part.stop))
            along = line.units @ centres.T
            along -= (_products(line.points, line.units) + line.lift * line.rise)[:, None]
            slid = np.clip(along, line.lows[:, None], line.highs[:, None])
            squares = line.points @ (-2 * centres.T) + squared_lengths(centres)
            squares -= slid * (2 * along - slid)
            rows, homes = np.arange(len(slid)), [squares.argmin(axis=1)]
            own = squared_lengths(line.points) + line.lift**2 + line.aside**2
            apart = np.maximum(squares[rows, homes[0]] + own, 0)[:, None]
            for _ in range(n_copies - 1):
                squares[rows, homes[-1]] = np.inf
                apart = np.minimum(apart, np.square(slid - slid[rows, homes[-1], None]))
                homes.append((squares - _STRETCH_BONUS * apart).argmin(axis=1))
            return np.array(homes, np.int32).T

        # Chunks ignore the threads, as the rounding of BLAS depends on their size.
        parts = chunks(len(space) - first, math.ceil(2**18 / max(len(centres), space.row_size)))
        with serial_blas:
            return np.vstack(workers.map(assign, parts, "assigning"))

    def with_lines(
        self, space: LineSpace, first: int, homes: NDArray[np.int32], workers: Workers
    ) -> "LineSearch":
        writer = ListWriter(self.cells, homes, first)
        cells: Any = writer.cells
        directions = writer.tiles._replace(
            centroids=frozen(np.zeros_like(cells.centroids)),
            codes=thawed(cells.direction_codes),
            steps=thawed(cells.direction_steps),
        )

        def encode(part: slice) -> NDArray[np.uint32]:
            where = slice(first + part.start, first + part.stop)
            line, code = self.shadows(space, where), np.empty((1, self.projection.width), np.int8)
            for _, homes, slots in writer.copies(part):
                along = _products(cells.centroids[homes] - line.points, line.units)
                along -= line.lift * line.rise
                slid = np.clip(along, line.lows, line.highs)
                penalties = (line.lift + slid * line.rise) ** 2 + line.aside**2
                codes.encode(frozen(line.units), homes, slots, code, directions)
                # After the directions, whose squares it overwrites.
                writer.encode(line.points + slid[:, None] * line.units, homes, slots, penalties)
                thawed(cells.offsets)[slots] = slid - along
                thawed(cells.lows)[slots] = line.lows - slid
                thawed(cells.highs)[slots] = line.highs - slid
            return self.projection(space.rows[where], n_passes=1).fingerprints

        return self.written(writer, encode, workers)

    def _single_search(self, space: Space, effort: Any, dtype: Any) -> None:
        return None
