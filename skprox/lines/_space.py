"""Lines as a space: its rows are their anchors, and its queries are points."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.core.space import Space
from .._engine.metrics.distances import as_floats
from .._engine.metrics.metric import EUCLIDEAN, squared_lengths, tamed
from .._engine.runtime import costs
from .._engine.runtime.memory import aligned_zeros, frozen, per_thread, round_up
from .._engine.runtime.threads import chunks
from .._engine.storage.records import SavedAs
from .._engine.storage.rows import Rows, take
from .._kernels.simd.isa import LANES
from ._kernels.lines import Lines, measure_lines

EXTENTS = {"line": (-math.inf, math.inf), "ray": (0.0, math.inf), "segment": (0.0, 1.0)}

Where = NDArray[Any] | slice


class Anchored(NamedTuple):
    """Lines as ``point + t * unit`` for ``t`` from ``low`` to ``high``. A point's unit is zero."""

    points: NDArray[np.float64]
    units: NDArray[np.float64]
    lows: NDArray[np.float64]
    highs: NDArray[np.float64]


class LineSpace(Space):
    _: dataclasses.KW_ONLY
    directions: Space
    extent: str

    saved_as = SavedAs("line_space", directions="directions", extent="extent")

    @property
    def lines(self) -> Lines:
        return Lines(self.rows.table, self.directions.rows.table, *EXTENTS[self.extent])

    @functools.cached_property
    def peak(self) -> float:
        return max(super().peak, self.directions.peak * (self.extent == "segment"))

    @functools.cached_property
    def blur(self) -> float:
        """The most by which rounding moves a line that is anchored anew."""
        return self.peak * 2e-15 * math.sqrt(self.row_size)

    @functools.cached_property
    def centre(self) -> NDArray[np.float64]:
        """A point amid the lines, wherever along them their anchors lie."""
        some = slice(None, None, len(self) // 64 + 1)
        centre = self.rows[some][0].astype(np.float64)
        for _ in range(24):
            points = np.sort(self.closest(some, centre), axis=0)
            quartiles = points[[len(points) // 4, len(points) // 2, 3 * len(points) // 4]]
            with np.errstate(over="ignore", invalid="ignore"):
                moved = np.abs(quartiles[1] - centre).max()
                has_settled = moved <= 0.05 * (quartiles[2] - quartiles[0]).max()
            centre = np.nan_to_num(quartiles[1])
            if has_settled:
                break
        return centre

    @functools.cached_property
    def rerank_cost(self) -> float:
        return costs.rerank(2, self.row_size, self.rows.dtype.itemsize)

    def _slide(self, where: Where, gaps: NDArray[np.float64]) -> tuple[Any, Any, Any, Any]:
        """Directions of a safe size, their squares, the ``t`` nearest to the gaps, and the last."""
        steps, sizes = tamed(self.directions.rows[where])
        squares, (low, high) = squared_lengths(steps), EXTENTS[self.extent]
        with np.errstate(over="ignore", invalid="ignore"):
            along = np.einsum("ij,ij->i", gaps, steps) / np.where(squares > 0, squares, 1)
        return steps, squares, np.clip(np.nan_to_num(along), low, high * sizes), high * sizes

    def closest(self, where: Where, points: NDArray[Any]) -> NDArray[np.float64]:
        """The point of each line that is nearest to one point, or to the point beside it."""
        return self.anchored_near(where, points).points

    def anchored_near(self, where: Where, points: NDArray[Any]) -> Anchored:
        anchors = self.rows[where].astype(np.float64)
        with np.errstate(over="ignore"):
            steps, squares, slid, last = self._slide(where, points - anchors)
            anchors += steps * slid[:, None]
            lengths = np.sqrt(np.where(squares > 0, squares, 1))
            steps /= lengths[:, None]
            first = EXTENTS[self.extent][0]
            return Anchored(anchors, steps, (first - slid) * lengths, (last - slid) * lengths)

    def measure(self, queries: Rows, owners: NDArray[np.int64], ids: NDArray[Any]) -> NDArray[Any]:
        out = np.empty(len(ids))
        if self.compiled:
            pairs = frozen(owners), frozen(ids.astype(np.int32, copy=False))
            measure_lines(self.lines, as_floats(queries), *pairs, work_for(self.row_size), out)
            return out
        for part in chunks(len(ids), 2**16 // self.row_size):
            with np.errstate(over="ignore", invalid="ignore"):
                gaps = take(queries, owners[part]).astype(np.float64) - self.rows[ids[part]]
                steps, _, slid, _ = self._slide(ids[part], gaps)
                out[part] = EUCLIDEAN.measure(gaps, steps * slid[:, None])
        return np.where(np.isnan(out), np.inf, out)

    def contents(self, where: Where) -> Rows:
        return np.hstack([self.rows[where], self.directions.rows[where]])

    def extended(self, rows: "LineSpace") -> "LineSpace":
        longer: Any = super().extended(rows.rows.table)
        return longer.replace(directions=self.directions.extended(rows.directions.rows.table))

    def copied(self) -> "LineSpace":
        return self.replace(rows=self.rows.copied(), directions=self.directions.copied())

    def subset(self, positions: NDArray[np.int64]) -> "LineSpace":
        fewer: Any = super().subset(positions)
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
def work_for(width: int) -> NDArray[np.float64]:
    return aligned_zeros((3, round_up(width, LANES)), np.float64)
