"""Indyk and Motwani's hash tables as a calibrated backend.

It has no projection and no codes: a query measures each distinct row in its buckets. Its one search
parameter, ``n_probes``, is the number of tables that it reads. The first few tables grade it: the
further the rows that they hold, the less often its neighbours share its key. For inner products,
rows are hashed by their direction alone.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.calibration.backend import CalibratedBackend
from .._engine.calibration.long_rows import LongRows, Reach
from .._engine.calibration.planning import scanning_about
from .._engine.calibration.schedule import EXACT, Look, Schedule
from .._engine.calibration.sweep import NEVER, Needs, Prices, Sweep, followed_ranks
from .._engine.calibration.validation import ValidationSet, held_out_count
from .._engine.core.backend import Backend
from .._engine.core.results import KEY_SHIFT, Neighbors, Pairs, isin_by_row, nearest_of_batches
from .._engine.core.space import Space
from .._engine.lsh.families import ORIGIN_SAMPLE, HashFunctions
from .._engine.lsh.tables import HashTables
from .._engine.metrics.row_math import row_peaks
from .._engine.runtime.threads import SERIAL, Workers
from .._engine.storage.records import SavedAs
from .._engine.storage.rows import Rows
from ._ivf import CubeShape
from ._tuning import Choice, table_cost

_QUERIES_AT_ONCE = 512
_TABLES_PER_FIRST = 8  # one table in so many is read to grade a query
_MOST_KEPT = 16  # rows, whose distances grade it
_SHORTAGE_WEIGHT = 0.25  # of the log of how many times too few rows there are, in a difficulty
_TINY = 1e-300


class TablesBackend(CalibratedBackend):
    """Hash tables, each with one entry per row."""

    algorithm = "tables"

    tables: HashTables

    saved_as = SavedAs("tables_index", tables="tables")

    @classmethod
    def build(
        cls,
        space: Space,
        exact: Backend,
        choice: Choice,
        rng: np.random.Generator,
        workers: Workers,
    ) -> "TablesBackend":
        """Draw the hash functions, and add the rows."""
        metric = space.metric
        shuffled = rng.permutation(len(space))
        n_functions = choice.n_bits * choice.n_tables
        sample = space.rows[shuffled[:ORIGIN_SAMPLE]]
        functions = HashFunctions.draw(metric.hashed_as, n_functions, choice.width, sample, rng)
        tables = HashTables.empty(functions, choice.n_tables).with_rows(space.rows, 0, workers)
        long_rows = LongRows.of(space, Reach.of(space, origin=None)) if metric.is_product else None
        backend = cls(calibration=None, exact=exact, tables=tables, long_rows=long_rows)
        return backend.holding_out(space, shuffled[: held_out_count(space, len(space))])

    @property
    def shape(self) -> CubeShape:
        """The hash values in a key, and the number of tables."""
        n_tables = len(self.tables)
        return CubeShape(self.tables.functions.count // n_tables, n_tables)

    def search(
        self, space: Space, queries: Rows, k: int, schedule: Schedule, workers: Workers
    ) -> Neighbors:
        result = Neighbors.empty(queries.shape[0], k)

        def search_part(part: slice) -> None:
            result.put(part, self._search_chunk(space, queries[part], k, schedule))

        workers.map(search_part, workers.split(queries.shape[0], _QUERIES_AT_ONCE), "search")
        if space.metric.is_product:  # a query of zeros ties with all rows, which no bucket shows
            result.ids[row_peaks(queries) == 0] = -1
        return result

    def _search_chunk(self, space: Space, queries: Rows, k: int, schedule: Schedule) -> Neighbors:
        keys = self.tables.keys(queries, SERIAL)
        look = schedule.look
        if look is None:
            first_keys = keys[:, : schedule.n_probes[0]]
            candidates = self.tables.candidates(first_keys, schedule.max_scanned)
            return nearest_of_batches(_measured(space, queries, candidates), len(keys), k)

        seen = self._look(space, queries, keys, look, max(k, look.n_kept))
        first = Neighbors(seen.distances[:, : look.n_kept], seen.ids[:, : look.n_kept])
        n_tables = schedule.effort(_difficulties(space, queries, first)).n_probes
        table_numbers = np.arange(len(self.tables))
        is_due = (table_numbers >= look.n_probes) & (table_numbers < n_tables[:, None])
        batches = _measured(space, queries, self.tables.candidates(keys, is_read=is_due))
        so_far = Neighbors(seen.distances[:, :k], seen.ids[:, :k])
        found = nearest_of_batches(batches, len(keys), k, so_far)
        found.ids[n_tables == EXACT] = -1
        return found

    def _look(
        self, space: Space, queries: Rows, keys: NDArray[np.uint64], look: Look, k: int
    ) -> Neighbors:
        """The nearest ``k`` rows in the first tables."""
        candidates = self.tables.candidates(keys[:, : look.n_probes])
        return nearest_of_batches(_measured(space, queries, candidates), len(keys), k)

    def schedule_for_count(self, sweep: Sweep, k: int, count: int) -> Schedule:
        """Read tables until ``count`` entries have been seen."""
        all_tables = np.full(1, len(self.tables), np.int64)
        return scanning_about(sweep, k, count).replace(
            n_probes=all_tables, max_scanned=max(count, k)
        )

    def sweep(self, space: Space, sets: list[ValidationSet], depth: int, workers: Workers) -> Sweep:
        """A neighbour is found from the first table on that gives it the query's key.

        Every row that is read is measured, so the number of candidates is no parameter.
        """
        n_tables = len(self.tables)
        n_first = max(n_tables // _TABLES_PER_FIRST, 1)
        n_kept = min(depth, _MOST_KEPT)
        look = Look(n_routed=n_first, n_probes=n_first, rank=n_kept, n_kept=n_kept)
        ranks = followed_ranks(depth, sets[0])
        keys = [self.tables.keys(each.queries, workers) for each in sets]

        def rate(number: int) -> NDArray[np.float64]:
            hidden = sets[number].hidden
            depth = look.n_kept + hidden.shape[1]
            seen = self._look(space, sets[number].queries, keys[number], look, depth)
            is_hidden = isin_by_row(seen.ids, hidden)
            seen.distances[is_hidden] = np.inf
            seen.ids[is_hidden] = -1
            return _difficulties(space, sets[number].queries, Neighbors.best_of(*seen, look.n_kept))

        difficulties = np.concatenate(workers.map(rate, range(len(sets)), "calibrating"))
        truth = np.vstack([each.truth.ids[:, ranks] for each in sets])
        first_tables = self._first_tables(np.vstack(keys), truth, len(space))
        needs = Needs(difficulties, first_tables, np.zeros_like(first_tables))
        return Sweep.of(sets, ranks, look, self._prices(space, keys[0], n_first), needs)

    def _prices(self, space: Space, keys: NDArray[np.uint64], n_first: int) -> Prices:
        """The prices of queries with keys like these."""
        n_tables = len(self.tables)
        n_rows = space.n_alive
        _, bucket_sizes = self.tables.buckets(keys)
        n_read = n_tables * bucket_sizes.mean()
        n_distinct = -n_rows * np.expm1(-n_read / n_rows)  # if entries were independent
        return Prices(
            per_query=float(table_cost(space, self.tables.functions.count, 0, 0, 0)),
            per_probe=float(table_cost(space, 0, n_tables, n_read, n_distinct)) / n_tables,
            per_candidate=0.0,
            rows_per_probe=max(float(bucket_sizes.mean()), 1),
            fewest_probes=n_first,
            most_probes=n_tables,
            reaches_all_rows=False,
        )

    def showing(self, space: Space, workers: Workers) -> "TablesBackend":
        tables = HashTables.empty(self.tables.functions, len(self.tables))
        tables = tables.with_rows(space.rows, 0, workers)
        return self.replace(
            tables=tables if space.alive is None else tables.restricted(space.alive)
        )

    def _first_tables(
        self, keys: NDArray[np.uint64], truth: NDArray[np.int64], n_rows: int
    ) -> NDArray[np.int32]:
        """For each true neighbour, the first table in which it has its query's key, or never."""
        first_tables = np.full(truth.shape, NEVER, np.int32)
        key_of_row = np.empty(n_rows, np.uint64)
        for table in reversed(range(len(self.tables))):
            entries = self.tables.entries[table]
            key_of_row[entries.astype(np.uint32)] = entries >> KEY_SHIFT
            first_tables[key_of_row[truth] == keys[:, table, None]] = table
        return first_tables

    def extended(self, space: Space, first: int, workers: Workers) -> "TablesBackend":
        tables = self.tables.with_rows(space.rows, first, workers)
        return super().extended(space, first, workers).replace(tables=tables)

    def without(self, space: Space) -> "TablesBackend":
        assert space.alive is not None
        return super().without(space).replace(tables=self.tables.restricted(space.alive))

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.tables.check_against(*space.rows.shape)


def _measured(
    space: Space, queries: Rows, candidates: Iterator[tuple[NDArray[Any], NDArray[Any]]]
) -> Iterator[Pairs]:
    return (Pairs(owners, ids, space.measure(queries, owners, ids)) for owners, ids in candidates)


def _difficulties(space: Space, queries: Rows, seen: Neighbors) -> NDArray[np.float64]:
    """How hard queries are, given how far the rows that they have seen lie to the hashes."""
    distances = seen.distances
    if space.metric.hashed_as is not space.metric:
        distances = space.replace(metric=space.metric.hashed_as).measure_table(queries, seen.ids)
    is_seen = np.isfinite(distances)
    n_seen = np.count_nonzero(is_seen, axis=1)
    logs = np.log(np.where(is_seen, distances, 1) + _TINY)
    with np.errstate(divide="ignore", invalid="ignore"):
        shortage = np.log(distances.shape[1] / n_seen)
        return np.where(n_seen, logs.sum(axis=1) / n_seen + _SHORTAGE_WEIGHT * shortage, np.inf)
