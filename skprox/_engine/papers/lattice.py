"""The bucketing grid of Indyk and Motwani (section 4.1), whose cells are small beside a radius.

A point is stored under every cell that its ball intersects, and a query reads only its own cell.
As a cell's diameter is ``eps`` times the radius, that cell holds every point within the radius and
none beyond ``1 + eps`` times it. The cells of a ball are exponentially many in the dimension.

Cells are identified by 64-bit hashes of their integer coordinates. A collision only adds
candidates.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.results import KEY_SHIFT
from ..lsh.sketches import scrambled
from ..runtime.threads import chunks

_MAX_COORDINATE = 2.0**30  # in cells. Clipping moves no two points apart, so it loses none.
_ROUNDING_MARGIN = 1e-5  # in cells; it covers the rounding of coordinates that large
_MAX_ESTIMATED_DIMENSION = 64  # a ball has far too many cells for any memory well before that
_VALUES_AT_ONCE = 2**20  # bounds the temporary arrays of shape (points, offsets, dimensions)


class Lattice(NamedTuple):
    """A grid for balls of one radius, in the Minkowski distance whose ``p`` is ``power``."""

    origin: NDArray[Any]
    radius: float
    eps: float
    power: float = 2.0

    @property
    def radius_in_cells(self) -> float:
        """The radius over the side of a cell."""
        unit_cell_diameter = len(self.origin) ** (1 / self.power)
        return float(unit_cell_diameter / self.eps)

    @property
    def cells_per_ball(self) -> float:
        """The mean number of cells that a Euclidean ball intersects.

        That is the volume within the radius of one cell, which Steiner's formula gives from the
        volumes of the balls of each lower dimension.
        """
        dim = min(len(self.origin), _MAX_ESTIMATED_DIMENSION)
        radius = self.radius_in_cells
        ball_volumes = [1.0, 2.0 * radius]
        for j in range(2, dim + 1):
            ball_volumes.append(ball_volumes[-2] * 2 * math.pi * radius * radius / j)
        return sum(math.comb(dim, j) * volume for j, volume in enumerate(ball_volumes))

    @property
    def cells_per_box(self) -> float:
        """The number of cells in the bounding box of a ball, which is the most that it can have."""
        side = 2.0 * math.ceil(self.radius_in_cells + _ROUNDING_MARGIN) + 1
        return math.prod([side] * len(self.origin))  # overflows to inf, where ``**`` would raise

    def cell_of(self, points: NDArray[Any]) -> NDArray[np.uint64]:
        """The hash of the cell that holds each point."""
        return _hash_cells(np.floor(self._in_cell_units(points)).astype(np.int64))

    def cells_near(self, points: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.uint64]]:
        """Pairs of a point's position and the hash of a cell that its ball intersects."""
        offsets = _cell_offsets(len(self.origin), self.radius_in_cells, self.power)
        limit = (self.radius_in_cells + _ROUNDING_MARGIN) ** self.power
        scaled = self._in_cell_units(points)
        own_cells = np.floor(scaled)
        positions = []
        hashes = []
        for part in chunks(len(points), _VALUES_AT_ONCE // offsets.size):
            within_cell = scaled[part] - own_cells[part]
            # Along each axis, from the point to the nearer face of a cell; negative between faces.
            axis_distances = np.abs(offsets + 0.5 - within_cell[:, None]) - 0.5
            powered_distances = np.sum(np.maximum(axis_distances, 0) ** self.power, axis=2)
            near_points, near_offsets = np.nonzero(powered_distances <= limit)
            cells = own_cells[part].astype(np.int64)[near_points] + offsets[near_offsets]
            positions.append(near_points + part.start)
            hashes.append(_hash_cells(cells))
        return np.concatenate(positions), np.concatenate(hashes)

    def _in_cell_units(self, points: NDArray[Any]) -> NDArray[np.float64]:
        with np.errstate(over="ignore"):
            scaled = (points.astype(np.float64) - self.origin) / self.radius * self.radius_in_cells
        return np.clip(scaled, -_MAX_COORDINATE, _MAX_COORDINATE)


def bucket_keys(hashes: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The keys that queries with these hashes look up, shaped for ``Buckets`` of one table."""
    return hashes[:, None] >> KEY_SHIFT


def bucket_entries(
    hashes: NDArray[np.uint64], ids: NDArray[np.uint64] | np.uint64
) -> NDArray[np.uint64]:
    """Unsorted entries of ``Buckets``, which store these ids under the upper halves of hashes."""
    keys = hashes >> KEY_SHIFT
    return keys << KEY_SHIFT | ids


def _hash_cells(cells: NDArray[np.int64]) -> NDArray[np.uint64]:
    hashes = np.ones(len(cells), np.uint64)
    for column in cells.T:
        hashes = scrambled(hashes + column.astype(np.uint64))
    return hashes


@functools.lru_cache(4)  # they do not depend on the radius, so a whole structure shares one entry
def _cell_offsets(dim: int, radius_in_cells: float, power: float) -> NDArray[np.int64]:
    """The offsets from a cell to all cells that a ball with its centre in there may intersect."""
    radius = radius_in_cells + _ROUNDING_MARGIN
    max_offset = math.ceil(radius)
    offsets = np.indices([2 * max_offset + 1] * dim).reshape(dim, -1).T - max_offset
    cells_between = np.maximum(np.abs(offsets) - 1.0, 0)
    return offsets[np.sum(cells_between**power, axis=1) <= radius**power]
