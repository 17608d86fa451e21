"""Finding the cells nearest to a point, by scanning their centres like any other points."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime import costs
from ..runtime.memory import frozen
from ..storage.records import Record, SavedAs
from .kernels import residuals
from .lists import InvertedLists, scan_best

_SPILL_CHOICES = 8
_OVERLAP_WEIGHT = 1.5


def squared_gaps(
    points: NDArray[np.float32],
    centres: NDArray[np.float32],
    cells: NDArray[Any],
    overlap: float = 0,
) -> NDArray[np.float32]:
    """See ``_kernels.clustering.squared_gaps``."""
    out = np.empty(cells.shape, np.float32)
    cells = frozen(cells.astype(np.int32, copy=False))
    residuals.squared_gaps(frozen(points), frozen(centres), cells, np.float32(overlap), out)
    return out


def one_cell(points: NDArray[np.float32], penalties: Any = 0) -> InvertedLists:
    origin = np.sort(points[:: len(points) // 64 + 1], axis=0)
    origin = origin[len(origin) // 4 : len(origin) - len(origin) // 4].mean(axis=0, keepdims=True)
    return InvertedLists.of(points, origin, np.zeros(len(points), np.int32), penalties)


class CoarseQuantizer(Record):
    """Tells which cells a row belongs in, and which a query should visit.

    Both come as ``rows``, as the user gave them, and as their projected ``points``.
    """

    def probe(
        self, rows: Any, points: Any, n_probes: int, in_order: bool = False
    ) -> NDArray[np.int32]:
        """The best cells, or -1. The very best comes first, and the rest only if ``in_order``."""
        raise NotImplementedError

    def place(self, rows: Any, points: Any, origins: Any, n_copies: int) -> NDArray[np.int32]:
        """The home cell of each row, then the cells of its copies or -1."""
        raise NotImplementedError

    def cost(self, n_probes: int) -> float:
        raise NotImplementedError

    @property
    def by_centres(self) -> "CentroidQuantizer | None":
        """The router, if probing is nothing but that."""
        return None

    def check_against(self, cells: InvertedLists, n_columns: int) -> None:
        """Raise if a loaded atlas does not belong to these cells."""


class CentroidQuantizer(CoarseQuantizer):
    """Centres in one list, or in groups of which a point visits the nearest.

    Groups save work when cells are many. They also keep codes precise where clusters lie far apart.
    """

    centres: InvertedLists
    groups: InvertedLists | None = None
    breadth: float = 1.0  # groups to visit for one probe; grows with the root of the probes

    saved_as = SavedAs("router", centres="centres", groups="groups", breadth="breadth")

    def n_groups(self, n_probes: int) -> int:
        n_cells, n_groups = int(self.centres.sizes.sum()), len(self.centres)
        enough = max(self.breadth * math.sqrt(n_probes), 3 * n_probes * n_groups / n_cells)
        return min(math.ceil(enough), n_groups)

    def __call__(
        self,
        points: NDArray[np.float32],
        n_probes: int,
        penalised: bool = True,
        in_order: bool = False,
    ) -> NDArray[np.int32]:
        """The best cells of each point, the very best first, and -1 where there are too few."""
        visits = None
        if self.groups is not None:
            visits = scan_best(self.groups.ranking, points, None, self.n_groups(n_probes))
        tiles = self.centres.ranking if penalised else self.centres.plain
        return scan_best(tiles, points, visits, n_probes, in_order=in_order)

    @property
    def by_centres(self) -> "CentroidQuantizer":
        return self

    def probe(
        self, rows: Any, points: Any, n_probes: int, in_order: bool = False
    ) -> NDArray[np.int32]:
        return self(points, n_probes, in_order=in_order)

    def cost(self, n_probes: int) -> float:
        n_groups, n_visited = len(self.centres), self.n_groups(n_probes)
        n_scanned = n_groups + self.centres.sizes.sum() * n_visited / n_groups
        return float(costs.scan(n_visited, n_scanned, self.centres.centroids.shape[1]))

    def place(self, rows: Any, points: Any, origins: Any, n_copies: int) -> NDArray[np.int32]:
        """Each point's nearest cell and, for two copies, a second one or -1.

        A query misses a point's home when it lies along the point's gap from that centre. So the
        second cell is a near one whose gap is close to orthogonal (Sun and others, 2023).
        """
        if n_copies == 1:
            return self(points, 1, penalised=False)
        choices = self(points, _SPILL_CHOICES, penalised=False)
        second = 1 + squared_gaps(points, origins, choices, _OVERLAP_WEIGHT)[:, 1:].argmin(axis=1)
        return np.column_stack([choices[:, 0], choices[np.arange(len(points)), second]])

    def check_against(self, cells: InvertedLists, n_columns: int) -> None:
        width = cells.centroids.shape[1]
        self.centres.check_ids(width, len(cells))
        if self.groups is not None:
            self.groups.check_ids(width, len(self.centres))
