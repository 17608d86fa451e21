"""The two shapes of an answer, and the NumPy steps that sort, merge and cut them.

``Neighbors`` is a table with k rows for each query, as a k-nearest search returns. ``Pairs`` is a
flat list with any number for each query, as a radius search returns. In the engine, their ``ids``
are positions in the row store.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.memory import require_memory

# A sorted array of ``key << KEY_SHIFT | id``, in uint64, serves as a table from keys to rows.
KEY_SHIFT = np.uint64(32)
ID_MASK = np.uint64(2**32 - 1)

# Pairs are sorted as one int64 each, with the owner above the id.
_OWNER_SHIFT = 32
_ID_MASK = 2**_OWNER_SHIFT - 1

_FEW_CANDIDATES = 256  # of a single query, which are sorted in one step
_BEYOND_ALL_IDS = 2**62  # loses every tie with a real row
# Pairs are padded to a table, which sorts quickly, unless that multiplies their size by more.
_MAX_PADDING_FACTOR = 4
# A stream of pairs is cut to the k nearest once it is this many times the size of the answer.
_MAX_BACKLOG_FACTOR = 8

Selection = NDArray[Any] | slice  # positions, a boolean mask or a slice


class Neighbors(NamedTuple):
    """Two tables of shape (n_queries, k), with each query's rows ordered by distance and then id.

    A place that is not filled holds infinity and -1.
    """

    distances: NDArray[np.float64]
    ids: NDArray[np.int64]

    @classmethod
    def empty(cls, n_queries: int, k: int) -> "Neighbors":
        """Uninitialised tables, for a caller that writes every place."""
        return cls(np.empty((n_queries, k)), np.empty((n_queries, k), np.int64))

    @classmethod
    def unfilled(cls, n_queries: int, k: int) -> "Neighbors":
        """Tables in which no place is filled yet."""
        shape = (n_queries, k)
        return cls(np.full(shape, np.inf), np.full(shape, -1, np.int64))

    @classmethod
    def for_insertion(cls, n_queries: int, k: int) -> "Neighbors":
        """Tables to insert rows into. Any row beats their entries, even at infinite distance."""
        shape = (n_queries, k)
        return cls(np.full(shape, np.inf), np.full(shape, _BEYOND_ALL_IDS))

    @classmethod
    def best_of(cls, distances: NDArray[np.float64], ids: NDArray[Any], k: int) -> "Neighbors":
        """The nearest ``k`` of each query's candidates, which come as tables in any order."""
        if len(ids) == 1 and ids.size <= _FEW_CANDIDATES:
            order = np.lexsort((ids[0].astype(np.uint64), distances[0]))[None, :k]  # -1 goes last
            return cls(distances[0][order], ids[0][order].astype(np.int64, copy=False))

        # Sorting by two keys is slow, so it is done only for the queries with a tie. A tie of the
        # k-th with the next one counts too, as it decides which of them is kept.
        order = np.argsort(distances, axis=1)[:, : k + 1]
        ascending = np.take_along_axis(distances, order, axis=1)
        tied = np.flatnonzero((ascending[:, 1:] == ascending[:, :-1]).any(axis=1))
        tied_ids = ids[tied]
        unfilled_last = np.where(tied_ids < 0, np.iinfo(ids.dtype).max, tied_ids)
        order = order[:, :k]
        order[tied] = np.lexsort((unfilled_last, distances[tied]))[:, :k]
        return cls(distances, ids).in_order(order)

    def in_order(self, columns: NDArray[np.int64]) -> "Neighbors":
        """For each query, the entries at its own row of ``columns``."""
        distances = np.take_along_axis(self.distances, columns, axis=1)
        ids = np.take_along_axis(self.ids, columns, axis=1)
        return Neighbors(distances, ids.astype(np.int64, copy=False))

    def put(self, where: Selection, other: "Neighbors") -> None:
        """Overwrite the answers of the selected queries, in place."""
        distances, ids = other
        self.distances[where] = distances
        self.ids[where] = ids

    def keep_nearer(self, other: "Neighbors") -> None:
        """Take over, in place, each answer of one row that the other has nearer."""
        is_nearer = other.distances[:, 0] < self.distances[:, 0]
        self.put(is_nearer, other.take(is_nearer))

    def take(self, where: Selection) -> "Neighbors":
        """The answers of the selected queries."""
        return Neighbors(self.distances[where], self.ids[where])

    def widened(self, k: int) -> "Neighbors":
        """With unfilled places at the end, up to ``k`` in all."""
        n_queries, width = self.ids.shape
        return self if width == k else self.beside(self.unfilled(n_queries, k - width))

    def beside(self, other: "Neighbors") -> "Neighbors":
        """The columns of both, in no order."""
        distances = np.concatenate([self.distances, other.distances], axis=1)
        return Neighbors(distances, np.concatenate([self.ids, other.ids], axis=1))

    def without_own(self, own: NDArray[np.int64], mask: NDArray[np.bool_] | None) -> "Neighbors":
        """Tables that are one column narrower, for queries that are the fitted rows ``own``.

        Each query loses its own row. If duplicates with lower ids have displaced that row, it
        loses its first neighbour, as in scikit-learn. If the mask excluded it, it loses its last.
        """
        return self.without(own, drops_first=True if mask is None else mask[own])

    def without(self, ids: NDArray[np.int64], drops_first: NDArray[np.bool_] | bool) -> "Neighbors":
        """Each query's answer without one id, or if it lacks that, without its first or last."""
        is_dropped = self.ids == ids[:, None]
        lacks_id = np.flatnonzero(~is_dropped.any(axis=1))
        columns = np.where(np.broadcast_to(drops_first, len(ids))[lacks_id], 0, -1)
        is_dropped[lacks_id, columns] = True

        is_kept = ~is_dropped
        shape = (len(ids), self.ids.shape[1] - 1)
        return Neighbors(self.distances[is_kept].reshape(shape), self.ids[is_kept].reshape(shape))


class Pairs(NamedTuple):
    """Pairs of a query, called the pair's owner, and a fitted row, as three parallel arrays."""

    owners: NDArray[np.int64]
    ids: NDArray[np.int64]
    distances: NDArray[np.float64]

    @classmethod
    def empty(cls) -> "Pairs":
        """No pairs."""
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))

    @classmethod
    def of(cls, neighbors: Neighbors) -> "Pairs":
        """The filled places of a table of neighbours, query by query."""
        is_filled = neighbors.ids >= 0
        owners, _ = np.nonzero(is_filled)
        return cls(owners, neighbors.ids[is_filled], neighbors.distances[is_filled])

    @classmethod
    def join(cls, parts: Iterable["Pairs"]) -> "Pairs":
        """All these pairs, end to end. A single part is not copied."""
        parts = list(parts)
        if not parts:
            return cls.empty()
        if len(parts) == 1:
            return parts[0]
        owners, ids, distances = zip(*parts, strict=True)
        return cls(np.concatenate(owners), np.concatenate(ids), np.concatenate(distances))

    def take(self, where: Selection) -> "Pairs":
        """The selected pairs."""
        return Pairs(self.owners[where], self.ids[where], self.distances[where])

    def within(self, radii: NDArray[np.float64]) -> "Pairs":
        """The pairs that are no further apart than their owner's radius."""
        return self.take(self.distances <= radii[self.owners])

    def owned_by(self, queries: NDArray[Any] | slice) -> "Pairs":
        """Renumber the owners, from places in the subset ``queries`` to places in all queries."""
        if isinstance(queries, slice):
            return self._replace(owners=self.owners + queries.start)
        return self._replace(owners=queries[self.owners])

    def mirrored(self) -> "Pairs":
        """Pairs of fitted rows, each owned by its other row."""
        return Pairs(self.ids, self.owners, self.distances)

    def undirected(self) -> "Pairs":
        """Pairs of fitted rows, each once and owned by its lower row; ordered as by ``by_id``."""
        lower = np.minimum(self.owners, self.ids)
        higher = np.maximum(self.owners, self.ids)
        return Pairs(lower, higher, self.distances).by_id()

    def by_id(self) -> "Pairs":
        """Each pair once, ordered by owner and then id."""
        keys = _pair_keys(self.owners, self.ids)
        if (keys[1:] > keys[:-1]).all():
            return self
        order = np.argsort(keys, kind="stable")  # merges sorted runs quickly
        return self.take(order[first_of_runs(keys[order])])

    def by_distance(self) -> "Pairs":
        """The pairs ordered by owner, distance and id. They must already be ordered by id."""
        return self.take(np.lexsort((self.distances, self.owners)))

    def bounds(self, n_queries: int) -> NDArray[np.int64]:
        """Where each owner's pairs start, and then where the last end, like CSR's ``indptr``.

        The pairs must be ordered by owner.
        """
        return np.searchsorted(self.owners, np.arange(n_queries + 1))

    def nearest(self, n_queries: int, k: int) -> Neighbors:
        """A table of each query's ``k`` nearest distinct rows. The pairs may be in any order."""
        pairs = self.by_id()
        n_pairs = len(pairs.ids)
        bounds = pairs.bounds(n_queries)
        ranks = np.arange(n_pairs) - bounds[pairs.owners]  # among the pairs of the same owner
        width = max(int(np.diff(bounds).max()), k)

        is_too_ragged = width * n_queries > _MAX_PADDING_FACTOR * max(n_pairs, k * n_queries)
        if is_too_ragged:
            # Sorting moves no pair out of its owner's run, so the ranks still apply.
            return pairs.by_distance().take(ranks < k).nearest(n_queries, k)

        distances = np.full((n_queries, width), np.inf)
        ids = np.full((n_queries, width), -1)
        distances[pairs.owners, ranks] = pairs.distances
        ids[pairs.owners, ranks] = pairs.ids
        order = np.argsort(distances, axis=1, kind="stable")  # ties stay ordered by id
        return Neighbors(distances, ids).in_order(order[:, :k])

    def only_nearest(self, n_queries: int, k: int) -> "Pairs":
        """The pairs of each query with its ``k`` nearest distinct rows."""
        return Pairs.of(self.nearest(n_queries, k))


def _pair_keys(owners: NDArray[Any], ids: NDArray[Any]) -> NDArray[np.int64]:
    """A new array with one integer for each pair, which sorts by owner and then id."""
    return owners.astype(np.int64, copy=False) << _OWNER_SHIFT | ids


def keyed_by_row(table: NDArray[Any]) -> NDArray[np.int64]:
    """A table of ids or -1 with its rows' numbers in the high bits, so that one sort serves all."""
    return table + (np.arange(len(table), dtype=np.int64)[:, None] << int(KEY_SHIFT))


def isin_by_row(table: NDArray[Any], others: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether each entry of a table of ids occurs in the same row of another."""
    return np.isin(keyed_by_row(table), keyed_by_row(others))


def first_of_runs(values: NDArray[Any]) -> NDArray[np.bool_]:
    """A mask of the places where a sorted array starts a new value."""
    is_first = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=is_first[1:])
    return is_first


def runs(starts: NDArray[Any], sizes: NDArray[Any]) -> NDArray[np.int64]:
    """All ``range(start, start + size)``, end to end in one array."""
    starts_in_result = np.cumsum(sizes) - sizes
    shifts = np.repeat(starts - starts_in_result, sizes)
    return shifts + np.arange(len(shifts))


def distinct_pairs(owners: NDArray[Any], ids: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The owners and ids of each pair once, so that none is measured twice, by owner and id."""
    keys = _pair_keys(owners, ids)
    keys.sort()
    keys = keys[first_of_runs(keys)]
    return keys >> _OWNER_SHIFT, keys & _ID_MASK


def nearest_of_batches(
    batches: Iterable[Pairs], n_queries: int, k: int, so_far: Neighbors | None = None
) -> Neighbors:
    """Each query's ``k`` nearest rows in a stream of pairs, of which few are held at once.

    The neighbours ``so_far`` compete too, and pairs beyond their last distance are dropped at once.
    """
    found = Pairs.empty() if so_far is None else Pairs.of(so_far)
    for pairs in batches:
        if len(found.ids) > _MAX_BACKLOG_FACTOR * k * n_queries:
            found = found.only_nearest(n_queries, k)
        if so_far is not None:
            pairs = pairs.within(so_far.distances[:, -1])
        found = Pairs.join([found, pairs])
    return found.nearest(n_queries, k)


class PairBudget:
    """Counts the pairs of a radius query as they are found, and stops it before memory runs out.

    The threads of one query share a budget.
    """

    BYTES_PER_PAIR = 48  # three arrays of 8 bytes, and a second copy while they are joined

    def __init__(self) -> None:
        self.counts: list[float] = []  # not a sum, as threads can append without a lock

    def spend(self, n_pairs: float) -> None:
        """Count more pairs. Raises ``TooLargeError`` if all so far would not fit in memory."""
        self.counts.append(n_pairs)
        total = sum(self.counts)
        require_memory(
            total * self.BYTES_PER_PAIR,
            f"A result of some {total:,.0f} pairs",
            "Use a smaller radius, or query in smaller batches.",
        )

    def collect(self, batches: Iterable[Pairs]) -> Pairs:
        """Count each batch as it comes, and return all pairs once, ordered by owner and then id."""
        found = []
        for pairs in batches:
            self.spend(len(pairs.ids))
            found.append(pairs)
        return Pairs.join(found).by_id()
