"""Indyk and Motwani's scheme as a calibrated index, whose effort is the number of tables read."""

from typing import Any

import numpy as np

from .._engine.calibration.backend import CalibratedBackend, ValidationSet, held_out_count
from .._engine.calibration.table import CalibrationTable, SearchParams, confidence, geometric_grid
from .._engine.core.backend import Backend, Request
from .._engine.core.results import Neighbors, Pairs, nearest_of_batches
from .._engine.core.space import Space
from .._engine.lsh.families import HashFunctions
from .._engine.lsh.tables import HashTables
from .._engine.runtime.threads import SERIAL, Workers
from .._engine.storage.records import SavedAs
from .._engine.storage.rows import Rows
from ._tuning import Choice, table_cost


class TablesBackend(CalibratedBackend):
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
        shuffled, count = rng.permutation(len(space)), choice.n_bits * choice.n_tables
        functions = HashFunctions.draw(
            space.metric, count, choice.width, space.rows[shuffled[:31]], rng
        )
        index = cls(
            None,
            exact,
            HashTables.empty(functions, choice.n_tables).with_rows(space.rows, 0, workers),
        )
        held_out = shuffled[: held_out_count(space)]
        if not len(held_out):
            return index
        return index.calibrated(space, index.trial_on_rows(space, held_out, workers), workers)

    def approximate(
        self, space: Space, queries: Rows, k: int, effort: SearchParams, workers: Workers
    ) -> Neighbors:
        result = Neighbors.empty(queries.shape[0], k)

        def search(part: slice) -> None:
            some = queries[part]
            keys = self.tables.keys(some, SERIAL)[:, : effort.n_probes]
            batches = (
                Pairs(owners, ids, space.measure(some, owners, ids))
                for owners, ids in self.tables.candidates(keys, effort.n_seen)
            )
            result.put(part, nearest_of_batches(batches, len(keys), k))

        workers.map(search, workers.split(queries.shape[0], 512), "search")
        return result

    def effort(self, space: Space, k: int, request: Request) -> SearchParams | None:
        effort = super().effort(space, k, request)
        return None if effort is None or effort.n_probes > len(self.tables) else effort

    def fixed_effort(
        self, table: CalibrationTable, space: Space, k: int, count: int
    ) -> SearchParams:
        return table.having_seen(k, count)._replace(n_probes=len(self.tables), n_seen=max(count, k))

    def tabulate(self, space: Space, trial: ValidationSet, workers: Workers) -> CalibrationTable:
        """A neighbour is found from the first table on in which it shares the query's key."""
        (n_queries, k_max), n_tables = trial.truth.shape, len(self.tables)
        keys, first = self.tables.keys(trial.queries, workers), np.full(trial.truth.shape, n_tables)
        row_keys = np.empty(len(space), np.uint64)
        for table, entries in reversed(list(enumerate(self.tables.entries))):
            row_keys[entries.astype(np.uint32)] = entries >> np.uint64(32)
            first[row_keys[trial.truth] == keys[:, table, None]] = table
        ks, probes = geometric_grid(k_max, 1.16), geometric_grid(n_tables, 1.1)
        hits = np.cumsum(first[..., None] < probes, axis=1, dtype=np.int32)[:, ks - 1, :, None]
        moments: Any = np.stack([hits.sum(axis=0), np.square(hits).sum(axis=0)])
        n_met = np.cumsum(self.tables.buckets(keys)[1].mean(axis=0))[probes - 1]
        n_distinct = -len(space) * np.expm1(-n_met / len(space))
        prices = table_cost(space, self.tables.functions.count, probes, n_met, n_distinct)
        lengths = np.ones(1, np.int64)  # every row met is measured
        return CalibrationTable(
            ks, probes, lengths, *confidence(moments, n_queries, ks), n_met, prices, 0.0
        )

    def extended(self, space: Space, first: int, workers: Workers) -> "TablesBackend":
        tables = self.tables.with_rows(space.rows, first, workers)
        return super().extended(space, first, workers).replace(tables=tables)

    def without(self, space: Space) -> "TablesBackend":
        assert space.alive is not None
        return super().without(space).replace(tables=self.tables.restricted(space.alive))

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.tables.check_against(*space.rows.shape)
