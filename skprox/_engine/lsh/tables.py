"""Indyk and Motwani's hash tables: a key is several hash values, and a query reads one bucket.

A table is a sorted array of 64-bit words, each a 32-bit key and then a row's id. A bucket is the
run of words with one key, and is found by bisection.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..core.results import ID_MASK, KEY_SHIFT, distinct_pairs, runs
from ..runtime.memory import require_memory
from ..runtime.threads import Workers
from ..storage.records import Record, SavedAs
from ..storage.rows import Rows, RowStore, store_of
from .families import HashFunctions

_PAIRS_AT_ONCE = 2**20  # of queries and candidates in one batch
_VALUES_AT_ONCE = 2**18  # of rows, or of their hashes, in one task
_WORTH_SORTING = 1024  # queries
_PEAK_BYTES_PER_ENTRY = 24  # three copies of a word, while new entries are sorted in


class Buckets(Record):
    """Tables from 32-bit keys to rows."""

    entries: NDArray[np.uint64]  # (tables, entries): ``key << 32 | id``, ascending in each table

    saved_as = SavedAs("buckets", entries="entries")

    def __len__(self) -> int:
        return len(self.entries)

    def buckets(self, keys: NDArray[np.uint64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Where the bucket of each key starts in the flattened entries, and its size.

        ``keys`` has a line for each query, and a column for each of the first few tables.
        """
        starts, stops = np.empty((2, *keys.shape), np.int64)
        for table, lowest_words in enumerate(keys.T << KEY_SHIFT):
            entries = self.entries[table]
            # Many bisections in order find most of their way in the cache.
            order = lowest_words.argsort() if len(keys) >= _WORTH_SORTING else slice(None)
            starts[order, table] = np.searchsorted(entries, lowest_words[order])
            stops[order, table] = np.searchsorted(entries, lowest_words[order] | ID_MASK)
        table_starts = np.arange(keys.shape[1]) * self.entries.shape[1]
        return starts + table_starts, stops - starts

    def candidates(
        self,
        keys: NDArray[np.uint64],
        limit: int | None = None,
        depth: int | None = None,
        is_read: NDArray[np.bool_] | None = None,
    ) -> Iterator[tuple[NDArray[np.int64], NDArray[np.int64]]]:
        """Yield batches of distinct ``(owners, ids)``: the rows in each query's buckets.

        Only the first ``depth`` entries of a bucket are read. Once a query has read ``limit``
        entries, it opens no further bucket. ``is_read`` says which of the keys count, if not all.
        """
        starts, sizes = self.buckets(keys)
        if is_read is not None:
            sizes = sizes * is_read
        if depth is not None:
            sizes = np.minimum(sizes, depth)
        if limit is not None:
            n_read_before = np.cumsum(sizes, axis=1) - sizes
            sizes = np.where(n_read_before < limit, sizes, 0)
        return self.read(starts, sizes)

    def read(
        self, starts: NDArray[np.int64], sizes: NDArray[np.int64]
    ) -> Iterator[tuple[NDArray[np.int64], NDArray[np.int64]]]:
        """Yield batches of distinct ``(owners, ids)`` from each query's line of entry runs."""
        totals = sizes.sum(axis=1)
        batch_numbers = np.cumsum(totals) // _PAIRS_AT_ONCE
        batch_starts = np.flatnonzero(np.diff(batch_numbers)) + 1
        for owners in np.split(np.arange(len(starts)), batch_starts):
            places = runs(starts[owners].ravel(), sizes[owners].ravel())
            ids = self.entries.ravel()[places].astype(np.uint32)
            yield distinct_pairs(np.repeat(owners, totals[owners]), ids)

    def check_ids(self, n_rows: int) -> None:
        """Raise if loaded entries name a row beyond ``n_rows``."""
        self.expect("entries", np.uint64, None, None)
        low_half = 0 if np.little_endian else 1
        ids = self.entries.view(np.uint32)[:, low_half::2]
        self.require(ids.max(initial=0) < n_rows, "entries name rows that do not exist")


class HashTables(Buckets):
    """Tables with one entry for each row. Each is keyed by an equal share of the functions."""

    functions: HashFunctions

    saved_as = SavedAs("hash_tables", functions="functions")

    @classmethod
    def empty(cls, functions: HashFunctions, n_tables: int) -> "HashTables":
        return cls(np.empty((n_tables, 0), np.uint64), functions)

    def keys(self, queries: Rows, workers: Workers) -> NDArray[np.uint64]:
        """The key of each query in each table."""
        return self._keys(queries, 0, sparse.issparse(queries), workers)

    def _keys(
        self, rows: Rows | RowStore, first: int, is_sparse: bool, workers: Workers
    ) -> NDArray[np.uint64]:
        """The key in each table of the rows from position ``first`` on."""
        keys = np.empty((len(self), rows.shape[0] - first), np.uint64).T  # to be read by table

        def hash_part(part: slice) -> None:
            some = rows[first + part.start : first + part.stop]
            keys[part] = self.functions.keys(some, len(self))

        values_per_row = max(self.functions.count, 1 if is_sparse else rows.shape[1])
        parts = workers.split(len(keys), _VALUES_AT_ONCE // values_per_row)
        workers.map(hash_part, parts, "hashing")
        return keys

    def with_rows(self, rows: Rows | RowStore, first: int, workers: Workers) -> "HashTables":
        """Tables that also hold the rows from position ``first`` on, with positions as ids."""
        store = rows if isinstance(rows, RowStore) else store_of(rows)
        n_rows = len(store)
        require_memory(
            _PEAK_BYTES_PER_ENTRY * len(self) * n_rows,
            f"{len(self):,} tables of {n_rows:,} rows",
            "Use fewer tables, or algorithm='auto'.",
        )
        ids = np.arange(first, n_rows, dtype=np.uint64)
        keys = self._keys(store, first, store.is_sparse, workers)
        n_old = self.entries.shape[1]
        entries = np.empty((len(self), n_old + len(ids)), np.uint64)

        def fill(table: int) -> None:
            entries[table, :n_old] = self.entries[table]
            entries[table, n_old:] = np.sort(keys[:, table] << KEY_SHIFT | ids)
            entries[table].sort(kind="stable")  # merges the two runs

        Workers(workers.n_jobs).map(fill, range(len(self)))
        return self.replace(entries=entries)

    def restricted(self, allowed: NDArray[np.bool_]) -> "HashTables":
        """Tables of the allowed rows alone."""
        is_kept = allowed[self.entries.astype(np.uint32)]
        return self.replace(entries=self.entries[is_kept].reshape(len(self), -1))

    def check_against(self, n_rows: int, n_columns: int) -> None:
        """Raise if loaded tables do not belong to rows of this shape."""
        self.check_ids(n_rows)
        self.functions.check_against(n_columns)
        shares_evenly = len(self) > 0 and self.functions.count % len(self) == 0
        self.require(shares_evenly, "functions are left over")
