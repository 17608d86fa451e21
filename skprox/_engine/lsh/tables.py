"""Indyk and Motwani's hash tables: a key is several hash values, and a query reads one bucket."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..core.results import ID_BITS, KEY_SHIFT, distinct_pairs, runs
from ..runtime.memory import require_memory
from ..runtime.threads import Workers
from ..storage.records import Record, SavedAs
from ..storage.rows import Rows, RowStore
from .families import HashFunctions

_PAIRS_AT_ONCE = 2**20


class Buckets(Record):
    """Tables from 32-bit keys to rows."""

    entries: NDArray[np.uint64]  # (tables, entries): ``key << 32 | id``, ascending in each table

    saved_as = SavedAs("buckets", entries="entries")

    def __len__(self) -> int:
        return len(self.entries)

    def buckets(self, keys: NDArray[np.uint64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Where each bucket starts among all entries, and its size. Keys may stop early."""
        starts, stops = np.empty((2, *keys.shape), np.int64)
        for table, lows in enumerate(keys.T << KEY_SHIFT):
            starts[:, table] = np.searchsorted(self.entries[table], lows)
            stops[:, table] = np.searchsorted(self.entries[table], lows | ID_BITS)
        return starts + np.arange(keys.shape[1]) * self.entries.shape[1], stops - starts

    def candidates(
        self, keys: NDArray[np.uint64], limit: int | None = None, depth: int | None = None
    ) -> Iterator[tuple[NDArray[np.int64], NDArray[np.int64]]]:
        """Batches of distinct ``(owners, ids)`` from at most ``limit`` entries per query.

        Only the first ``depth`` entries of a bucket are read.
        """
        starts, sizes = self.buckets(keys)
        if depth is not None:
            sizes = np.minimum(sizes, depth)
        if limit is not None:
            sizes = np.where(np.cumsum(sizes, axis=1) - sizes < limit, sizes, 0)
        totals = sizes.sum(axis=1)
        cuts = np.flatnonzero(np.diff(np.cumsum(totals) // _PAIRS_AT_ONCE)) + 1
        for owners in np.split(np.arange(len(keys)), cuts):
            places = runs(starts[owners].ravel(), sizes[owners].ravel())
            ids = self.entries.ravel()[places].astype(np.uint32)
            yield distinct_pairs(np.repeat(owners, totals[owners]), ids)

    def check_ids(self, n_rows: int) -> None:
        self.expect("entries", np.uint64, None, None)
        ids = self.entries.view(np.uint32)[:, 0 if np.little_endian else 1 :: 2]
        self.require(ids.max(initial=0) < n_rows, "entries name rows that do not exist")


class HashTables(Buckets):
    """Each table has one entry per row."""

    functions: HashFunctions

    saved_as = SavedAs("hash_tables", functions="functions")

    @classmethod
    def empty(cls, functions: HashFunctions, n_tables: int) -> "HashTables":
        return cls(np.empty((n_tables, 0), np.uint64), functions)

    def keys(self, rows: Rows, workers: Workers, first: int = 0) -> NDArray[np.uint64]:
        """The key in each table of the rows from ``first`` on."""
        keys = np.empty((rows.shape[0] - first, len(self)), np.uint64)

        def hash_part(part: slice) -> None:
            keys[part] = self.functions.keys(
                rows[first + part.start : first + part.stop], len(self)
            )

        size = 2**18 // max(self.functions.count, 1 if _is_sparse(rows) else rows.shape[1])
        workers.map(hash_part, workers.split(len(keys), size), "hashing")
        return keys

    def with_rows(self, rows: Rows, first: int, workers: Workers) -> "HashTables":
        n_rows = rows.shape[0]
        what = f"{len(self):,} tables of {n_rows:,} rows"
        require_memory(24 * len(self) * n_rows, what, "Use fewer tables, or algorithm='auto'.")
        new = self.keys(rows, workers, first).T << KEY_SHIFT | np.arange(
            first, n_rows, dtype=np.uint64
        )
        entries = np.hstack([self.entries, np.sort(new, axis=1)])
        entries.sort(axis=1, kind="stable")  # merges the two runs
        return self.replace(entries=entries)

    def restricted(self, allowed: NDArray[np.bool_]) -> "HashTables":
        kept = self.entries[allowed[self.entries.astype(np.uint32)]]
        return self.replace(entries=kept.reshape(len(self), -1))

    def check_against(self, n_rows: int, n_columns: int) -> None:
        self.check_ids(n_rows)
        self.functions.check_against(n_columns)
        self.require(len(self) and not self.functions.count % len(self), "functions are left over")


def _is_sparse(rows: Rows) -> bool:
    return rows.is_sparse if isinstance(rows, RowStore) else sparse.issparse(rows)
