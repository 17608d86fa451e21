"""Balls in hash tables, for rows whose distances no byte codes bound.

The chance that two rows share a bucket follows from their distance alone. So the tables are as many
as a pair on the rim needs, and a sample of the rows only decides how long their keys are.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.results import (
    ID_MASK,
    KEY_SHIFT,
    Neighbors,
    Pairs,
    distinct_pairs,
    nearest_of_batches,
    runs,
)
from ..core.space import Space
from ..exact.choice import exhaustive_backend
from ..lsh.families import ORIGIN_SAMPLE, HashFunctions, collision_rate
from ..lsh.tables import HashTables
from ..metrics.definition import HashFamily
from ..runtime.threads import SERIAL, Workers
from ..storage.records import SavedAs
from ..storage.rows import Rows, take
from .index import Ball, BallIndex, Batch, Ids
from .joined_net import measured_pairs
from .signatures import Signatures

# What there is to choose from.
_MOST_TABLES = 160
_MOST_PER_KEY = 64  # functions
_WIDTHS_IN_RADII = 2, 4, 8, 16, 64
_LEAST_WIDTH = 2.0**-12  # of a typical distance; in narrower buckets, rounding parts near rows

# The sample. Its few nearest pairs make most collisions, so only the others are thinned.
_N_SAMPLED_ROWS = 2048
_N_PAIRED_ROWS = 48  # that are measured against all of the sample
_N_NEAREST_PAIRS = 256

# Costs, in the units of ``costs``.
_FUNCTION_COST = 4  # of one value, and of making it part of a key
_ENTRY_COST = 0.07  # to a function, of each value of a row that it reads
_TABLE_COST = 60  # of a row's place in one table
_COLLISION_COST = 25

_KEYS_AT_ONCE = 2**20
_CANDIDATES_PER_TASK = 2**16
_FIRST_DEPTH = 8  # entries of each bucket, which settle a query inside a dense ball


class TablePlan(NamedTuple):
    """The shape of the tables, and what a row costs with them as a share of exact search."""

    cost: float
    n_per_key: int
    n_tables: int
    width: float


def plan_tables(space: Space, ball: Ball, rng: np.random.Generator) -> TablePlan | None:
    """The cheapest tables that have the recall, or None if it would take too many."""
    sample = space.subset(rng.choice(len(space), min(_N_SAMPLED_ROWS, len(space)), replace=False))
    distances, shares = _far_distances(sample, ball.covering_radius)
    rows_at_distance = len(space) * shares
    reads_all = space.metric.hash_family is not HashFamily.SAMPLING
    function_cost = _FUNCTION_COST + _ENTRY_COST * space.row_size * reads_all

    plans = []
    for width in _widths(space, ball, distances):
        rim_rate = _rim_rate(space, ball.radius, width)
        rates = collision_rate(space.metric, distances, width)
        for n_per_key in range(1, _MOST_PER_KEY + 1):
            n_tables = _tables_needed(rim_rate**n_per_key, ball.miss_rate)
            if n_tables > _MOST_TABLES:
                break
            key_rates = rates**n_per_key
            n_collisions = n_tables * rows_at_distance @ key_rates
            n_candidates = rows_at_distance @ (1 - (1 - key_rates) ** n_tables)
            cost = n_tables * (_TABLE_COST + n_per_key * function_cost)
            cost += n_collisions * _COLLISION_COST + n_candidates * space.rerank_cost
            plans.append(TablePlan(float(cost), n_per_key, int(n_tables), width))
    if not plans:
        return None
    best = min(plans)
    return best._replace(cost=best.cost / _exact_cost(sample, len(space)))


def _far_distances(sample: Space, radius: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Distances beyond the radius, and the share of all pairs that each stands for."""
    paired = np.arange(min(_N_PAIRED_ROWS, len(sample)))
    others = np.tile(np.arange(len(sample)), (len(paired), 1))
    distances = sample.measure_among(paired, others)
    far = np.sort(distances[(distances > radius) & (others > paired[:, None])])
    nearest, rest = np.split(far, [_N_NEAREST_PAIRS])
    stride = len(rest) // _N_NEAREST_PAIRS + 1
    counts = np.r_[np.ones(len(nearest)), np.full(len(rest[::stride]), stride)]
    return np.r_[nearest, rest[::stride]], counts / distances.size


def _widths(space: Space, ball: Ball, distances: NDArray[np.float64]) -> list[float]:
    """The bucket widths to try."""
    metric = space.metric
    if not metric.hash_family.has_width:
        return [1.0]
    typical = np.median(distances) if len(distances) else ball.radius
    typical_length, radius = metric.as_length(np.array([typical, ball.radius]))
    least = _LEAST_WIDTH * max(typical_length, space.peak)
    widths = {float(max(factor * radius, least)) for factor in _WIDTHS_IN_RADII}
    return sorted(width for width in widths if 0 < width < math.inf)


def _rim_rate(space: Space, radius: float, width: float) -> float:
    """The least chance that one function gives equal values to two rows within the radius."""
    if space.metric.hash_family is HashFamily.GRID:  # at worst, they differ in a single column
        return max(1 - radius / width, 0)
    return max(float(collision_rate(space.metric, np.array([radius]), width)[0]), 0)


def _tables_needed(key_rate: float, miss_rate: float) -> float:
    """How many tables it takes for a pair with this chance in each to be missed so seldom."""
    if key_rate in (0, 1):
        return 1 if key_rate else math.inf
    return math.ceil(math.log(miss_rate) / math.log1p(-key_rate))


def _exact_cost(sample: Space, n_rows: int) -> float:
    """The cost of an exact query among all rows, from that in the sample and in half of it."""
    half = sample.subset(np.arange((len(sample) + 1) // 2))
    in_sample, in_half = (exhaustive_backend(each).cost(each, len(each)) for each in (sample, half))
    per_row = max(in_sample - in_half, 0) / len(half)
    return in_sample + per_row * (n_rows - len(sample))


class BallTables(BallIndex):
    """Hash tables of the rows. Each row that shares a bucket with a query is measured."""

    tables: HashTables

    saved_as = SavedAs("ball_tables", tables="tables")

    @classmethod
    def build(
        cls, space: Space, plan: TablePlan, rng: np.random.Generator, workers: Workers
    ) -> "BallTables":
        count = plan.n_per_key * plan.n_tables
        sample = space.rows[:ORIGIN_SAMPLE]
        functions = HashFunctions.draw(space.metric, count, plan.width, sample, rng)
        return cls(HashTables.empty(functions, plan.n_tables)).extended(space, workers)

    def __len__(self) -> int:
        return self.tables.entries.shape[1]

    def search(
        self,
        space: Space,
        batch: Batch,
        ball: Ball,
        near_enough: float,
        rng: np.random.Generator,
        workers: Workers,
    ) -> Neighbors:
        queries = batch.space.rows
        result = Neighbors.empty(len(queries), 1)

        def nearest(rows: Rows, keys: NDArray[np.uint64], depth: int | None) -> Neighbors:
            candidates = self.tables.candidates(keys, depth=depth)
            batches = (Pairs(*pairs, space.measure(rows, *pairs)) for pairs in candidates)
            return nearest_of_batches(batches, len(keys), 1)

        def find(part: slice) -> None:
            rows = queries[part]
            keys = self.tables.keys(rows, SERIAL)
            found = nearest(rows, keys, _FIRST_DEPTH)
            outside = np.flatnonzero(found.distances[:, 0] > ball.covering_radius)
            if len(outside):
                found.put(outside, nearest(take(rows, outside), keys[outside], None))
            result.put(part, found)

        parts = workers.split(len(queries), _KEYS_AT_ONCE // len(self.tables))
        workers.map(find, parts, "search")
        return result

    def extended(self, space: Space, workers: Workers, new: Batch | None = None) -> "BallTables":
        return self.replace(tables=self.tables.with_rows(space.rows, len(self), workers))

    def check_against(self, space: Space) -> None:
        self.tables.check_against(len(space), space.rows.shape[1])


class TableJoin:
    """The self-join of hash tables: each row is paired with the later rows of its buckets."""

    def __init__(self, space: Space, index: BallTables, ball: Ball, workers: Workers) -> None:
        self.space = space
        self.radius = ball.covering_radius
        self.workers = Workers(workers.n_jobs)
        are_sparse_sets = space.is_sparse and space.metric.hash_family is HashFamily.MINHASH
        self.signatures = Signatures(space) if are_sparse_sets else None
        self.entries = index.tables.entries.ravel()
        # One run for each row and table in which its bucket holds later rows, ordered by row.
        n_rows = len(index)
        by_table = self.workers.map(_later_runs, list(index.tables.entries))
        starts = np.concatenate([own + table * n_rows for table, (own, _) in enumerate(by_table)])
        owners = (self.entries[starts - 1] & ID_MASK).astype(np.int64)
        sizes = np.concatenate([sizes for _, sizes in by_table])
        _, by_owner = distinct_pairs(owners, np.arange(len(owners)))  # quicker than an argsort
        self.starts = starts[by_owner]
        self.sizes = sizes[by_owner]
        self.n_runs = np.bincount(owners, minlength=n_rows)
        self.n_candidates = np.bincount(owners, sizes, n_rows).astype(np.int64)
        self.first_runs = np.cumsum(self.n_runs) - self.n_runs

    def pairs(self, ids: Ids, is_shown: NDArray[np.bool_], budget: float) -> Pairs | None:
        n_candidates = np.cumsum(self.n_candidates[ids])
        if n_candidates[-1] > budget:
            return None

        def pairs_of(some: Ids) -> Pairs:
            own = runs(self.first_runs[some], self.n_runs[some])
            owners = some.repeat(self.n_candidates[some])
            words = self.entries[runs(self.starts[own], self.sizes[own])]
            others = (words & ID_MASK).view(np.int64)
            is_due = is_shown[others]
            if self.signatures is not None:
                is_due &= self.signatures.may_be_within(owners, others, self.radius)
            return measured_pairs(self.space, owners[is_due], others[is_due], self.radius, SERIAL)

        task_starts = 1 + np.flatnonzero(np.diff(n_candidates // _CANDIDATES_PER_TASK))
        return Pairs.join(self.workers.map(pairs_of, np.split(ids, task_starts)))


def _later_runs(table: NDArray[np.uint64]) -> tuple[Ids, Ids]:
    """For each entry that is not the last of its bucket, where the rest starts and its size."""
    keys = table >> KEY_SHIFT
    starts = 1 + np.flatnonzero(keys[1:] == keys[:-1])
    # Consecutive starts lie in one bucket, which ends after the last of them.
    is_last = np.diff(starts, append=-1) != 1
    buckets = np.cumsum(is_last) - is_last
    return starts, starts[is_last][buckets] + 1 - starts
