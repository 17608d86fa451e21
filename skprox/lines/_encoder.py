"""Lines in an IVF index: each lies in the lists whose centroids it passes closely.

A line has two codes in a list: that of its point nearest to the centroid, and that of its
direction. Its score is the point's, less what sliding along the line saves.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.ivf.encoder import Encoder, NewRows
from .._engine.ivf.lists import Assignments, InvertedLists, ListWriter, Vectors, write_codes
from .._engine.ivf.quantizer import CoarseQuantizer
from .._engine.metrics.row_math import squared_lengths
from .._engine.runtime.blas import serial_blas
from .._engine.runtime.memory import frozen, thawed
from .._engine.runtime.threads import Workers, chunks
from .._engine.storage.records import SavedAs
from .._kernels.codes import LineTiles
from ._space import LineSpace

# A spilled assignment prefers a list at another stretch of the line, as lists that are near each
# other are probed together anyway.
_STRETCH_BONUS = 0.5
_VALUES_AT_ONCE = 2**18  # of a table of lines by centroids
_TINY = 1e-9  # stands in for a length of zero in a divisor


class LineLists(InvertedLists):
    """Inverted lists whose slots also say how the line goes on from its coded point."""

    per_tile: ClassVar[tuple[str, ...]] = "codes", "direction_codes"
    per_slot: ClassVar[dict[str, float]] = InvertedLists.per_slot | {
        "direction_steps": 0,
        "offsets": 0,
        "lows": 0,
        "highs": 0,
    }

    _: dataclasses.KW_ONLY
    direction_codes: NDArray[np.int32]
    direction_steps: NDArray[np.float32]
    offsets: NDArray[np.float32]  # how far the point lies beyond the centroid, along the direction
    lows: NDArray[np.float32]  # where the line starts and ends, from the point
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
        # A line leaves its list's region, so no list may be skipped for being far from a query.
        unbounded = frozen(np.full(len(self), np.inf, np.float32))
        return LineTiles(
            **super()._tiles(sizes, squares)._replace(radii=unbounded)._asdict(),
            direction_codes=self.direction_codes,
            direction_steps=self.direction_steps,
            offsets=self.offsets,
            lows=self.lows,
            highs=self.highs,
        )


class ProjectedLines(NamedTuple):
    """Lines ``point + t * direction`` after the projection, for ``t`` from ``low`` to ``high``.

    A point's score has a penalty for its discarded norm. On a line that changes with ``t``, so two
    extra coordinates stand for it. There, a query is at zero and the line at ``(extra_start + t *
    extra_slope, extra_offset)``. With its slope, a direction has length 1, or 0.
    """

    points: Vectors
    directions: Vectors
    lows: NDArray[np.float32]
    highs: NDArray[np.float32]
    extra_start: NDArray[np.float32]
    extra_slope: NDArray[np.float32]
    extra_offset: NDArray[np.float32]


class LineEncoder(Encoder):
    """Projects lines with the projection that queries go through."""

    lists_type = LineLists

    saved_as = SavedAs("line_search")  # it is saved in one dictionary with its index

    def assign(
        self,
        new: NewRows,
        quantizer: CoarseQuantizer,
        centroids: Vectors,
        n_assignments: int,
        workers: Workers,
    ) -> Assignments:
        """The quantizer knows only points, so every line is compared with every centroid."""

        def assign_part(part: slice) -> Assignments:
            return _lists_passed(self._projected(new, part), centroids, n_assignments)

        # Chunks ignore the threads, as the rounding of BLAS depends on their size.
        chunk_size = math.ceil(_VALUES_AT_ONCE / max(len(centroids), new.space.row_size))
        with serial_blas:
            return np.vstack(workers.map(assign_part, chunks(new.n_rows, chunk_size), "assigning"))

    def encode(self, new: NewRows, part: slice, writer: ListWriter) -> NDArray[np.uint32]:
        """A line's fingerprint is that of its anchor."""
        lists = writer.lists
        assert isinstance(lists, LineLists)
        lines = self._projected(new, part)
        direction_tiles = writer.tiles._replace(
            centroids=frozen(np.zeros_like(lists.centroids)),  # a direction has no residual
            codes=thawed(lists.direction_codes),
            steps=thawed(lists.direction_steps),
        )
        for placement in writer.placements(part):
            # The ``t`` nearest to the centroid: on the endless line, and within its extent.
            ideal = _products(lists.centroids[placement.lists] - lines.points, lines.directions)
            ideal -= lines.extra_start * lines.extra_slope
            nearest = np.clip(ideal, lines.lows, lines.highs)
            penalties = (lines.extra_start + nearest * lines.extra_slope) ** 2
            penalties += lines.extra_offset**2
            # Directions go first, as both write the slot's square, and the point's must stay.
            write_codes(lines.directions, placement, direction_tiles)
            writer.encode(lines.points + nearest[:, None] * lines.directions, placement, penalties)
            thawed(lists.offsets)[placement.slots] = nearest - ideal
            thawed(lists.lows)[placement.slots] = lines.lows - nearest
            thawed(lists.highs)[placement.slots] = lines.highs - nearest
        return self.projection(new.space.rows[new.positions(part)], n_passes=1).fingerprints

    def _projected(self, new: NewRows, part: slice) -> ProjectedLines:
        assert isinstance(new.space, LineSpace)
        frame = self.projection.frame
        weight = self.discarded_weight
        anchors, units, lows, highs = new.space.anchored_near(new.positions(part), frame.origin)
        points = self.projection(anchors)
        unshifted = frame.replace(origin=np.zeros_like(frame.origin), unit=1.0)
        directions = self.projection.replace(frame=unshifted)(units)

        # The discarded part of an anchor, split into its parts along and across the direction's.
        discarded_product = _products(frame.apply(anchors), units)
        discarded_product -= _products(points.vectors, directions.vectors)
        norms = np.sqrt(weight * points.discarded)
        slopes = np.sqrt(weight * directions.discarded)
        along = weight * discarded_product / np.maximum(slopes, _TINY)
        along = np.clip(along, -norms, norms).astype(np.float32)
        across = np.sqrt(np.maximum(norms**2 - along**2, 0))

        lengths = np.sqrt(squared_lengths(directions.vectors) + slopes**2)
        lengths = np.maximum(lengths, np.float32(_TINY))
        with np.errstate(over="ignore"):
            lows = (lows * frame.unit * lengths).astype(np.float32)
            highs = (highs * frame.unit * lengths).astype(np.float32)
        return ProjectedLines(
            points=points.vectors,
            directions=directions.vectors / lengths[:, None],
            lows=lows,
            highs=highs,
            extra_start=along,
            extra_slope=slopes / lengths,
            extra_offset=across,
        )


def _lists_passed(lines: ProjectedLines, centroids: Vectors, n_assignments: int) -> Assignments:
    """For each line, the list whose centroid it passes most closely, and then further ones."""
    # Tables of lines by centroids. As in ``encode``, these two are values of ``t``.
    ideal = lines.directions @ centroids.T
    at_origin = _products(lines.points, lines.directions) + lines.extra_start * lines.extra_slope
    ideal -= at_origin[:, None]
    nearest = np.clip(ideal, lines.lows[:, None], lines.highs[:, None])
    # Squared distances, less the squared norm of each line's point, which changes no order.
    scores = lines.points @ (-2 * centroids.T) + squared_lengths(centroids)
    scores -= nearest * (2 * ideal - nearest)

    rows = np.arange(len(scores))
    chosen = [scores.argmin(axis=1)]
    squared_norms = squared_lengths(lines.points) + lines.extra_start**2 + lines.extra_offset**2
    # The squared stretch of line to the nearest chosen list, up to the distance from the first.
    stretches = np.maximum(scores[rows, chosen[0]] + squared_norms, 0)[:, None]
    for _ in range(n_assignments - 1):
        scores[rows, chosen[-1]] = np.inf
        stretches = np.minimum(stretches, np.square(nearest - nearest[rows, chosen[-1], None]))
        chosen.append((scores - _STRETCH_BONUS * stretches).argmin(axis=1))
    return np.array(chosen, np.int32).T


def _products(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """The inner product of each left row with the right row beside it."""
    return np.einsum("ij,ij->i", left, right)
