"""Point location in equal balls (Indyk and Motwani, section 4): which rows are within a radius?

An *instance* answers that for one set of rows and one radius, from tables of buckets. In few
dimensions a row is stored under every cell of a fine grid that its ball intersects. Otherwise it is
stored under one key in each table of locality-sensitive hashes.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.space import Space
from ..._engine.lsh.families import HashFunctions, collision_rate
from ..._engine.lsh.tables import Buckets, HashTables
from ..._engine.papers.candidates import Candidates, Ids, every_pair
from ..._engine.papers.construction import CONFIDENCE
from ..._engine.papers.lattice import Lattice, bucket_entries, bucket_keys
from ..._engine.runtime.threads import SERIAL
from ..._engine.storage.records import Record, SavedAs
from ..._engine.storage.rows import Rows

_BUCKET_WIDTH = 4.0  # of a hash function, in radii
_MAX_BUCKET_WIDTH = 1e308  # keeps it finite
_MAX_KEY_LENGTH = 32  # hash functions per table
# An instance of n rows has sqrt(n) hash tables, within these bounds.
_MIN_TABLES = 8
_MAX_TABLES = 64
# The grid is used only within these bounds, beyond which hashing takes less room.
_MAX_GRID_DIMENSION = 3
_MAX_CELLS_PER_BALL = 400
_MAX_GRID_ENTRIES = 2**21


class Instance(NamedTuple):
    """The parameters of one instance, and where its entries lie among those of all instances.

    The order of the fields after ``radius`` is part of the saved format.
    """

    radius: float
    origin_row: int  # the fitted row that is the origin of its grid or hash functions
    n_tables: int  # 0 if the radius is too large to hash, and the instance lists all its rows
    key_length: int  # hash functions per table; 0 for a grid, which is a single table
    start: int = 0
    stop: int = 0

    @property
    def lists_all_rows(self) -> bool:
        return self.n_tables == 0

    @property
    def is_hashed(self) -> bool:
        return self.key_length != 0

    def candidates(
        self,
        entries: NDArray[np.uint64],
        n_rows: int,
        keys: NDArray[np.uint64],
        depth: int | None = None,
    ) -> Candidates:
        """Read the first ``depth`` rows of each bucket that the queries' keys name, or all.

        ``entries`` are those of all instances. Rows are named by their position among the
        ``n_rows`` of this one.
        """
        if self.lists_all_rows:
            return every_pair(np.arange(len(keys)), np.arange(n_rows)[:depth])
        tables = entries[self.start : self.stop].reshape(self.n_tables, -1)
        return Buckets(tables).candidates(keys, depth=depth)


UNBOUNDED = Instance(radius=np.inf, origin_row=0, n_tables=0, key_length=0)


class InstancePlan(NamedTuple):
    """An instance that has no entries yet, and about how many it will have."""

    instance: Instance
    n_entries: float


class PointLocator(Record):
    """Plans instances, and computes their entries and their queries' keys.

    All instances of a tree share these hash functions: each takes as many as it needs, and gives
    them its own origin and bucket width.
    """

    functions: HashFunctions
    eps: float  # of lengths; it sets the size of a grid's cells

    saved_as = SavedAs("locator", functions="functions", eps="eps")

    @classmethod
    def draw(cls, space: Space, eps: float, rng: np.random.Generator) -> "PointLocator":
        """Draw enough hash functions for the largest instance."""
        n_functions = _MAX_KEY_LENGTH * _MAX_TABLES
        # The width and the sample, which gives the origin, are placeholders.
        return cls(HashFunctions.draw(space.metric, n_functions, 1.0, space.rows[:1], rng), eps)

    def plan(self, space: Space, ids: Ids, radius: float) -> InstancePlan:
        """Choose the instance for these rows: a grid if that is small, and else hash tables."""
        origin_row = int(ids[0])
        if not space.is_sparse and space.metric.power and space.row_size <= _MAX_GRID_DIMENSION:
            grid = Instance(radius=radius, origin_row=origin_row, n_tables=1, key_length=0)
            n_cells = self._lattice(space, grid).cells_per_ball
            if n_cells <= min(_MAX_CELLS_PER_BALL, _MAX_GRID_ENTRIES / len(ids)):
                return InstancePlan(grid, n_cells * len(ids))
        n_tables = min(max(math.isqrt(len(ids)), _MIN_TABLES), _MAX_TABLES)
        key_length = _longest_key(space, radius, n_tables)
        if key_length == 0:
            n_tables = 0
        hashed = Instance(
            radius=radius, origin_row=origin_row, n_tables=n_tables, key_length=key_length
        )
        return InstancePlan(hashed, n_tables * len(ids))

    def entries(self, space: Space, ids: Ids, instance: Instance) -> NDArray[np.uint64]:
        """An instance's sorted tables, end to end. They name rows by their position in ``ids``."""
        if instance.lists_all_rows:
            return np.empty(0, np.uint64)
        rows = space.rows[ids]
        if instance.is_hashed:
            return self._empty_tables(space, instance).with_rows(rows, 0, SERIAL).entries.ravel()
        positions, cells = self._lattice(space, instance).cells_near(rows)
        return np.sort(bucket_entries(cells, positions.astype(np.uint64)))

    def keys(self, space: Space, instance: Instance, queries: Rows) -> NDArray[np.uint64]:
        """Each query's key in each table of an instance, of shape (queries, tables)."""
        if instance.lists_all_rows:
            return np.empty((queries.shape[0], 0), np.uint64)
        if instance.is_hashed:
            return self._empty_tables(space, instance).keys(queries, SERIAL)
        return bucket_keys(self._lattice(space, instance).cell_of(queries))

    def _lattice(self, space: Space, instance: Instance) -> Lattice:
        return Lattice(
            origin=space.rows[instance.origin_row],
            radius=_bucket_width(space, instance.radius) / _BUCKET_WIDTH,  # as a finite length
            eps=self.eps,
            power=space.metric.power or 2.0,
        )

    def _empty_tables(self, space: Space, instance: Instance) -> HashTables:
        functions = self.functions.first(instance.n_tables * instance.key_length)
        # Hashing is in float32 and the radius may be tiny, so the origin must be close to the rows.
        if functions.origin is not None:
            origin = space.rows[instance.origin_row].astype(np.float64)
            functions = functions.replace(origin=origin)
        functions = functions.replace(width=_bucket_width(space, instance.radius))
        return HashTables.empty(functions, instance.n_tables)


def _bucket_width(space: Space, radius: float) -> float:
    length = float(space.metric.as_length(np.asarray(radius)))
    return min(_BUCKET_WIDTH * length, _MAX_BUCKET_WIDTH)


def _longest_key(space: Space, radius: float, n_tables: int) -> int:
    """The most functions per table at which a row at the radius is found at ``CONFIDENCE``.

    It is 0 if even one function per table would miss that row too often.
    """
    width = _bucket_width(space, radius)
    rate_per_function = max(float(collision_rate(space.metric, np.array(radius), width)), 0)
    needed_per_table = 1 - (1 - CONFIDENCE) ** (1 / n_tables)
    key_lengths = range(1, _MAX_KEY_LENGTH + 1)
    sufficient = [length for length in key_lengths if rate_per_function**length >= needed_per_table]
    return max(sufficient, default=0)
