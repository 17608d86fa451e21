"""Indyk and Motwani's hash tables as a calibrated backend.

It has no projection and no codes: a query measures each distinct row in its buckets. Its one search
parameter, ``n_probes``, is the number of tables that it reads.
"""

import numpy as np
from numpy.typing import NDArray

from .._engine.calibration.backend import CalibratedBackend
from .._engine.calibration.table import (
    K_GRID_RATIO,
    CalibrationTable,
    SearchParams,
    geometric_grid,
    recall_with_bound,
)
from .._engine.calibration.validation import ValidationSet, held_out_count
from .._engine.core.backend import Backend, Request
from .._engine.core.results import KEY_SHIFT, Neighbors, Pairs, nearest_of_batches
from .._engine.core.space import Space
from .._engine.lsh.families import ORIGIN_SAMPLE, HashFunctions
from .._engine.lsh.tables import HashTables
from .._engine.runtime.threads import SERIAL, Workers
from .._engine.storage.records import SavedAs
from .._engine.storage.rows import Rows
from ._ivf import CubeShape
from ._tuning import Choice, table_cost

_TABLE_GRID_RATIO = 1.1
_QUERIES_AT_ONCE = 512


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
        """Draw the hash functions, add the rows and calibrate."""
        shuffled = rng.permutation(len(space))
        n_functions = choice.n_bits * choice.n_tables
        sample = space.rows[shuffled[:ORIGIN_SAMPLE]]
        functions = HashFunctions.draw(space.metric, n_functions, choice.width, sample, rng)
        tables = HashTables.empty(functions, choice.n_tables).with_rows(space.rows, 0, workers)
        backend = cls(calibration=None, exact=exact, tables=tables)
        held_out = shuffled[: held_out_count(space)]
        if not len(held_out):
            return backend
        validation = backend.validation_set_at(space, held_out, workers)
        return backend.calibrated_on(space, validation, workers)

    @property
    def shape(self) -> CubeShape:
        """The hash values in a key, and the number of tables."""
        n_tables = len(self.tables)
        return CubeShape(self.tables.functions.count // n_tables, n_tables)

    def search(
        self, space: Space, queries: Rows, k: int, params: SearchParams, workers: Workers
    ) -> Neighbors:
        result = Neighbors.empty(queries.shape[0], k)

        def search_part(part: slice) -> None:
            chunk = queries[part]
            keys = self.tables.keys(chunk, SERIAL)[:, : params.n_probes]
            batches = (
                Pairs(owners, ids, space.measure(chunk, owners, ids))
                for owners, ids in self.tables.candidates(keys, params.max_scanned)
            )
            result.put(part, nearest_of_batches(batches, len(keys), k))

        workers.map(search_part, workers.split(queries.shape[0], _QUERIES_AT_ONCE), "search")
        return result

    def params_for(self, space: Space, k: int, request: Request) -> SearchParams | None:
        """A search that would need more tables than there are is exact."""
        params = super().params_for(space, k, request)
        return None if params is None or params.n_probes > len(self.tables) else params

    def params_for_count(
        self, table: CalibrationTable, space: Space, k: int, count: int
    ) -> SearchParams:
        """Read tables until ``count`` entries have been seen."""
        params = table.scanning_about(k, count)
        return params._replace(n_probes=len(self.tables), max_scanned=max(count, k))

    def sweep_recall(
        self, space: Space, validation: ValidationSet, workers: Workers
    ) -> CalibrationTable:
        """No search is run: a neighbour is found from the first table on that gives it the key."""
        n_queries, largest_k = validation.truth.shape
        ks = geometric_grid(largest_k, K_GRID_RATIO)
        probe_counts = geometric_grid(len(self.tables), _TABLE_GRID_RATIO)
        keys = self.tables.keys(validation.queries, workers)

        is_found = self._first_tables(keys, validation.truth, len(space))[..., None] < probe_counts
        # (queries, ks, probe counts, 1). Every row that is read is measured, so the number of
        # candidates is no parameter, and its grid has one step.
        hits = np.cumsum(is_found, axis=1, dtype=np.int32)[:, ks - 1, :, None]
        moments = np.stack([hits.sum(axis=0), np.square(hits).sum(axis=0)])
        recalls, lower_bounds = recall_with_bound(moments, n_queries, ks)

        _, bucket_sizes = self.tables.buckets(keys)
        n_read = np.cumsum(bucket_sizes.mean(axis=0))[probe_counts - 1]
        n_distinct = -len(space) * np.expm1(-n_read / len(space))  # if entries were independent
        n_functions = self.tables.functions.count
        return CalibrationTable(
            ks=ks,
            probe_counts=probe_counts,
            candidate_counts=np.ones(1, np.int64),
            recalls=recalls,
            lower_bounds=lower_bounds,
            n_scanned=n_read,
            probe_costs=table_cost(space, n_functions, probe_counts, n_read, n_distinct),
            candidate_cost=0.0,
        )

    def _first_tables(
        self, keys: NDArray[np.uint64], truth: NDArray[np.int64], n_rows: int
    ) -> NDArray[np.int64]:
        """For each true neighbour, the first table in which it has its query's key, or else none.

        None is the number of tables.
        """
        first_tables = np.full(truth.shape, len(self.tables))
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
