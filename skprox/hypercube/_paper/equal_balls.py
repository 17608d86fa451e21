"""Point location in equal balls (Indyk and Motwani, section 4): which rows are within a radius?

Each instance is a table of buckets. In few dimensions a row is stored under every cell of a fine
grid that its ball meets, and else under one key per table of locality-sensitive hashes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.results import KEY_SHIFT
from ..._engine.core.space import Space
from ..._engine.lsh.families import HashFunctions, collision_rate
from ..._engine.lsh.tables import Buckets, HashTables
from ..._engine.papers.construction import CONFIDENCE, Candidates, Ids, every_pair
from ..._engine.papers.lattice import Lattice, names_of
from ..._engine.runtime.threads import SERIAL
from ..._engine.storage.records import Record, SavedAs
from ..._engine.storage.rows import Rows

_WIDTH = 4.0  # of a hash function's bucket, in radii
_MAX_BITS, _MAX_TABLES = 32, 64
_MAX_CELLS_PER_BALL, _MAX_CELLS = 400, 2**21  # beyond either, hashing takes less room


class Balls(NamedTuple):
    """An instance. With no tables it lists every row; with no bits it is a grid."""

    radius: float
    first_row: int  # the origin of its grid or hash functions
    n_tables: int
    n_bits: int
    start: int = 0  # of its entries
    stop: int = 0


class Locator(Record):
    """What all instances of a tree share."""

    functions: HashFunctions
    eps: float

    saved_as = SavedAs("locator", functions="functions", eps="eps")

    @classmethod
    def draw(cls, space: Space, eps: float, rng: np.random.Generator) -> "Locator":
        sample = space.rows[slice(1)]
        return cls(HashFunctions.draw(space.metric, _MAX_BITS * _MAX_TABLES, 1.0, sample, rng), eps)

    def plan(self, space: Space, ids: Ids, radius: float) -> tuple[Balls, float]:
        """An instance without its entries, and about how many it will have."""
        grid = Balls(radius, int(ids[0]), 1, 0)
        if not space.is_sparse and space.metric.power and space.row_size <= 3:
            n_cells = self._lattice(space, grid).cells_per_ball
            if n_cells <= min(_MAX_CELLS_PER_BALL, _MAX_CELLS / len(ids)):
                return grid, n_cells * len(ids)
        n_tables = min(max(math.isqrt(len(ids)), 8), _MAX_TABLES)
        rate = float(collision_rate(space.metric, np.array(radius), self._width(space, radius)))
        needed = 1 - (1 - CONFIDENCE) ** (1 / n_tables)  # of one table
        n_bits = sum(max(rate, 0) ** count >= needed for count in range(1, _MAX_BITS + 1))
        n_tables *= n_bits > 0
        return grid._replace(n_tables=n_tables, n_bits=n_bits), n_tables * len(ids)

    def entries(self, space: Space, ids: Ids, balls: Balls) -> NDArray[np.uint64]:
        """They name rows by their position in ``ids``."""
        if not balls.n_tables:
            return np.empty(0, np.uint64)
        rows = space.rows[ids]
        if balls.n_bits:
            return self._tables(space, balls).with_rows(rows, 0, SERIAL).entries.ravel()
        places, names = self._lattice(space, balls).cells_near(rows)
        return np.sort(names >> KEY_SHIFT << KEY_SHIFT | places.astype(np.uint64))

    def keys(self, space: Space, balls: Balls, queries: Rows) -> NDArray[np.uint64]:
        if not balls.n_tables:
            return np.empty((queries.shape[0], 0), np.uint64)
        if balls.n_bits:
            return self._tables(space, balls).keys(queries, SERIAL)
        return names_of(self._lattice(space, balls).cells(queries))[:, None] >> KEY_SHIFT

    def _width(self, space: Space, radius: Any) -> float:
        return min(_WIDTH * float(space.metric.as_length(radius)), 1e308)

    def _lattice(self, space: Space, balls: Balls) -> Lattice:
        length = self._width(space, balls.radius) / _WIDTH
        return Lattice(space.rows[balls.first_row], length, self.eps, space.metric.power or 2.0)

    def _tables(self, space: Space, balls: Balls) -> HashTables:
        functions = self.functions.first(balls.n_tables * balls.n_bits)
        if functions.origin is not None:  # hashing is in float32, and the radius may be tiny
            functions = functions.replace(origin=space.rows[balls.first_row].astype(np.float64))
        functions = functions.replace(width=self._width(space, balls.radius))
        return HashTables.empty(functions, balls.n_tables)


def read(
    balls: Balls, entries: NDArray[np.uint64], n_rows: int, keys: Any, depth: int | None = None
) -> Candidates:
    """Queries, and the positions of the rows in their buckets: the first ``depth`` of each."""
    if not balls.n_tables:
        return every_pair(np.arange(len(keys)), np.arange(n_rows)[:depth])
    tables = entries[balls.start : balls.stop].reshape(balls.n_tables, -1)
    return Buckets(tables).candidates(keys, depth=depth)
