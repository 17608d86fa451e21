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
from ..._engine.papers.candidates import Candidates, Ids, Lengths, renumbered
from ..._engine.papers.construction import MODEL_RISK
from ..._engine.papers.lattice import Lattice, bucket_entries, bucket_keys
from ..._engine.papers.work import count_work
from ..._engine.runtime.threads import SERIAL, chunks
from ..._engine.storage.records import Record, SavedAs
from ..._engine.storage.rows import Rows
from .._tuning import thinned

_BUCKET_WIDTH = 4.0  # of a hash function, in radii
_MAX_BUCKET_WIDTH = 1e308  # keeps it finite
_MAX_KEY_LENGTH = 64  # hash functions per table
# Theorem 5 may ask for thousands of tables, so an instance of n rows is limited to sqrt(n).
_LEAST_TABLE_LIMIT = 8  # for few rows
_MAX_MEAN_TABLES = 64  # over the instances of one cover
_LIMIT_STEP = 0.8  # by which the limit falls while that mean is exceeded
# The chance that tables miss a row on the very edge of a ball. Buckets with a width are shifted at
# random, so queries in different places miss independently. Under other families all queries with
# the same offset may miss together, and the risk is that of a whole model.
_QUERY_RISK = 0.002
# The grid is used only within these bounds, beyond which hashing takes less room.
_MAX_GRID_DIMENSION = 3
_MAX_CELLS_PER_BALL = 400
_MAX_GRID_ENTRIES = 2**21
_HASHES_AT_ONCE = 2**18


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


UNBOUNDED = Instance(radius=np.inf, origin_row=0, n_tables=0, key_length=0)


class InstancePlan(NamedTuple):
    """An instance that has no entries yet, and about how many it will have."""

    instance: Instance
    n_entries: float


class OpenBuckets(NamedTuple):
    """The buckets that some queries have looked up, with a line for each query."""

    tables: Buckets
    members: NDArray[np.int32]  # the instance's rows, which the tables name by position
    starts: NDArray[np.int64]
    sizes: NDArray[np.int64]

    def read(self, owners: Ids, first: int = 0, stop: int | None = None) -> Candidates:
        """The fitted rows at these places of each bucket of these queries."""
        sizes = self.sizes[owners]
        sizes = np.maximum((sizes if stop is None else np.minimum(sizes, stop)) - first, 0)
        count_work(points=sizes.sum())
        listed = self.tables.read(self.starts[owners] + first, sizes)
        return renumbered(listed, owners, self.members)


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
        n_functions = _MAX_KEY_LENGTH * _table_limit(len(space))
        # The width and the sample, which gives the origin, are placeholders.
        return cls(HashFunctions.draw(space.metric, n_functions, 1.0, space.rows[:1], rng), eps)

    def plans(
        self, space: Space, ids: Ids, radii: Lengths, distances: Lengths
    ) -> list[InstancePlan]:
        """Choose an instance for each radius: a grid if that is small, and else hash tables.

        ``distances`` are those between random pairs of these rows.
        """
        origin_row = int(ids[0])
        if n_entries := self._entries_of_grid(space, len(ids)):
            return [
                InstancePlan(Instance(radius, origin_row, n_tables=1, key_length=0), n_entries)
                for radius in radii.tolist()
            ]
        far, shares = thinned(distances)
        factor = (1 + self.eps) ** space.metric.degree
        wanted = [
            _key_length(space, radius, far, len(ids) * shares * (far > factor * radius))
            for radius in radii.tolist()
        ]
        most_tables = _table_limit(len(ids))
        while True:
            shapes = [
                _shape_within(space, radius, key_length, most_tables)
                for radius, key_length in zip(radii.tolist(), wanted, strict=True)
            ]
            if sum(n_tables for n_tables, _ in shapes) <= _MAX_MEAN_TABLES * len(radii):
                break
            most_tables = int(most_tables * _LIMIT_STEP)
        return [
            InstancePlan(Instance(radius, origin_row, n_tables, key_length), n_tables * len(ids))
            for radius, (n_tables, key_length) in zip(radii.tolist(), shapes, strict=True)
        ]

    def most_entries(self, space: Space, n_rows: int) -> float:
        """The most entries that the instances of so many rows have, on average."""
        n_tables = min(_table_limit(n_rows), _MAX_MEAN_TABLES)
        return self._entries_of_grid(space, n_rows) or n_tables * n_rows

    def _entries_of_grid(self, space: Space, n_rows: int) -> float:
        """About how many entries a grid of so many rows has at any radius, or 0 if too many."""
        if space.is_sparse or not space.metric.power or space.row_size > _MAX_GRID_DIMENSION:
            return 0
        n_cells = self._lattice(space, UNBOUNDED).cells_per_ball
        is_small = n_cells <= min(_MAX_CELLS_PER_BALL, _MAX_GRID_ENTRIES / n_rows)
        return n_cells * n_rows if is_small else 0

    def entries(self, space: Space, ids: Ids, instance: Instance) -> NDArray[np.uint64]:
        """An instance's sorted tables, end to end. They name rows by their position in ``ids``."""
        if instance.lists_all_rows:
            return np.empty(0, np.uint64)
        rows = space.rows[ids]
        if instance.is_hashed:
            return self._empty_tables(space, instance).with_rows(rows, 0, SERIAL).entries.ravel()
        positions, cells = self._lattice(space, instance).cells_near(rows)
        return np.sort(bucket_entries(cells, positions.astype(np.uint64)))

    def tables_needed(self, space: Space, instance: Instance, radii: Lengths) -> Ids:
        """How many of an instance's tables a query reads to find a row within its radius."""
        if not instance.is_hashed:
            return np.ones(len(radii), np.int64)
        rates = _collision_rates(space, instance.radius, radii) ** instance.key_length
        return np.minimum(_tables_for(space, rates), instance.n_tables).astype(np.int64)

    def look_up(
        self,
        space: Space,
        instance: Instance,
        entries: NDArray[np.uint64],
        members: NDArray[np.int32],
        queries: Rows,
        tables: range | None = None,
    ) -> OpenBuckets:
        """Each query's bucket in these tables of an instance, or in all.

        ``entries`` are those of all instances, and ``members`` are the rows of this one.
        """
        n_queries = queries.shape[0]
        if instance.lists_all_rows:
            one_bucket = Buckets(np.arange(len(members), dtype=np.uint64)[None])
            starts = np.zeros((n_queries, 1), np.int64)
            return OpenBuckets(one_bucket, members, starts, sizes=starts + len(members))
        tables = range(instance.n_tables) if tables is None else tables
        if instance.is_hashed:
            functions = self._empty_tables(space, instance).functions
            parts = chunks(n_queries, _HASHES_AT_ONCE // (len(tables) * instance.key_length))
            keys = np.vstack([functions.keys(queries[p], instance.n_tables, tables) for p in parts])
        else:
            keys = bucket_keys(self._lattice(space, instance).cell_of(queries))
        count_work(cells=keys.size, hashes=keys.size * instance.key_length)
        own_entries = entries[instance.start : instance.stop].reshape(instance.n_tables, -1)
        buckets = Buckets(own_entries[tables.start : tables.stop])
        return OpenBuckets(buckets, members, *buckets.buckets(keys))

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


def _collision_rates(space: Space, radius: float, distances: Lengths) -> Lengths:
    """How often one function of the instance for a radius agrees on rows this far apart."""
    with np.errstate(over="ignore", invalid="ignore"):
        rates = collision_rate(space.metric, distances, _bucket_width(space, radius))
    return np.clip(np.nan_to_num(rates), 0, 1)


def _table_limit(n_rows: int) -> int:
    return max(math.isqrt(n_rows), _LEAST_TABLE_LIMIT)


def _tables_for(space: Space, rates_per_table: Lengths) -> Lengths:
    """The tables that it takes to be sure enough of one collision. It may be infinite."""
    risk = _QUERY_RISK if space.metric.hash_family.has_width else MODEL_RISK
    with np.errstate(divide="ignore"):
        counts = math.log(risk) / np.log1p(-rates_per_table)
    return np.maximum(np.ceil(np.abs(counts)), 1)


def _key_length(space: Space, radius: float, far: Lengths, n_far_rows: Lengths) -> int:
    """Theorem 5's k: the shortest key that leaves few far rows in a query's bucket.

    The theorem puts all rows at ``1 + eps`` times the radius, where here ``n_far_rows`` lie at each
    distance in ``far``. It allows one in a bucket. Here they are as many as the key has functions,
    since a function costs as much as measuring a row.
    """
    lengths = np.arange(1, _MAX_KEY_LENGTH + 1)
    n_in_bucket = _collision_rates(space, radius, far) ** lengths[:, None] @ n_far_rows
    return int(lengths[n_in_bucket <= lengths].min(initial=_MAX_KEY_LENGTH))


def _shape_within(
    space: Space, radius: float, key_length: int, most_tables: int
) -> tuple[int, int]:
    """Theorem 5's l for this key length, and the key length, shortened if l would be too large.

    Both are 0 if even one function per table would miss a row at the radius too often.
    """
    rate = _collision_rates(space, radius, np.array([radius]))
    counts = _tables_for(space, rate ** np.arange(1, key_length + 1))
    longest = int(np.count_nonzero(counts <= most_tables))
    return (int(counts[longest - 1]), longest) if longest else (0, 0)
