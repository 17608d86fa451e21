"""A grid so fine that a cell's diameter is ``eps`` times a radius (Indyk and Motwani, 4.1)."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..lsh.families import scrambled
from ..runtime.threads import chunks

_FURTHEST = 2.0**30  # in cells. Clipping moves no two points apart, so it loses none.
_MARGIN = 1e-5  # in cells, for rounding out there


class Lattice(NamedTuple):
    origin: NDArray[Any]
    radius: float
    eps: float
    power: float = 2.0

    @property
    def reach(self) -> float:
        """The radius, in cells."""
        return float(len(self.origin) ** (1 / self.power) / self.eps)

    @property
    def cells_per_ball(self) -> float:
        """The mean number that a Euclidean ball meets: by Steiner's formula, a rounded cube."""
        dim, volumes = min(len(self.origin), 64), [1.0, 2.0 * self.reach]
        for j in range(2, dim + 1):
            volumes.append(volumes[-2] * 2 * math.pi * self.reach * self.reach / j)
        return sum(math.comb(dim, j) * volume for j, volume in enumerate(volumes))

    @property
    def cells_per_box(self) -> float:
        """The number that are tried for each ball."""
        return math.prod([2.0 * math.ceil(self.reach + _MARGIN) + 1] * len(self.origin))

    def cells(self, points: NDArray[Any]) -> NDArray[np.int64]:
        return np.floor(self._scaled(points)).astype(np.int64)

    def cells_near(self, points: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.uint64]]:
        """Pairs of a point and the name of a cell that its ball meets."""
        offsets, scaled = _offsets(len(self.origin), self.reach, self.power), self._scaled(points)
        homes, owners, names = np.floor(scaled), [], []
        for part in chunks(len(points), 2**20 // offsets.size):
            gaps = np.abs(offsets + 0.5 - (scaled[part] - homes[part])[:, None]) - 0.5
            powers = np.sum(np.maximum(gaps, 0) ** self.power, axis=2)
            some, steps = np.nonzero(powers <= (self.reach + _MARGIN) ** self.power)
            owners.append(some + part.start)
            names.append(names_of(homes[part].astype(np.int64)[some] + offsets[steps]))
        return np.concatenate(owners), np.concatenate(names)

    def _scaled(self, points: NDArray[Any]) -> NDArray[np.float64]:
        with np.errstate(over="ignore"):
            scaled = (points.astype(np.float64) - self.origin) / self.radius * self.reach
        return np.clip(scaled, -_FURTHEST, _FURTHEST)


def names_of(cells: NDArray[np.int64]) -> NDArray[np.uint64]:
    names = np.ones(len(cells), np.uint64)
    for column in cells.T:
        names = scrambled(names + column.astype(np.uint64))
    return names


@functools.lru_cache(4)
def _offsets(dim: int, reach: float, power: float) -> NDArray[np.int64]:
    """To the cells that a ball may meet, from the cell of its centre."""
    most = math.ceil(reach + _MARGIN)
    offsets = np.indices([2 * most + 1] * dim).reshape(dim, -1).T - most
    least_gaps = np.maximum(np.abs(offsets) - 1.0, 0)
    return offsets[np.sum(least_gaps**power, axis=1) <= (reach + _MARGIN) ** power]
