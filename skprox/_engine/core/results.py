"""The two shapes of an answer: k neighbours per query, or any number of pairs."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.memory import require_memory

# A sorted array of ``key << 32 | id`` serves as a table from keys to rows.
KEY_SHIFT, ID_BITS = np.uint64(32), np.uint64(2**32 - 1)


class Neighbors(NamedTuple):
    """Rows ordered by distance and then id. A place that is not filled holds inf and -1."""

    distances: NDArray[np.float64]
    ids: NDArray[np.int64]

    @classmethod
    def empty(cls, n_queries: int, k: int) -> "Neighbors":
        return cls(np.empty((n_queries, k)), np.empty((n_queries, k), np.int64))

    @classmethod
    def unbeaten(cls, n_queries: int, k: int) -> "Neighbors":
        """Rows to insert into, whose entries lose even to an infinite distance."""
        return cls(np.full((n_queries, k), np.inf), np.full((n_queries, k), 2**62))

    @classmethod
    def best_of(cls, distances: NDArray[np.float64], ids: NDArray[Any], k: int) -> "Neighbors":
        """The nearest ``k`` in each row of candidates."""
        order = np.argsort(distances, axis=1)[:, : k + 1]
        first = np.take_along_axis(distances, order, axis=1)
        tied = np.flatnonzero((first[:, 1:] == first[:, :-1]).any(axis=1))
        names = np.where(ids[tied] < 0, np.iinfo(ids.dtype).max, ids[tied])
        order = order[:, :k]
        order[tied] = np.lexsort((names, distances[tied]))[:, :k]
        return cls(distances, ids).in_order(order)

    def in_order(self, columns: NDArray[np.int64]) -> "Neighbors":
        """The given columns of each row."""
        ids = np.take_along_axis(self.ids, columns, axis=1).astype(np.int64, copy=False)
        return Neighbors(np.take_along_axis(self.distances, columns, axis=1), ids)

    def put(self, where: Any, other: "Neighbors") -> None:
        self.distances[where], self.ids[where] = other

    def take(self, where: Any) -> "Neighbors":
        return Neighbors(self.distances[where], self.ids[where])

    def without_own(self, own: NDArray[np.int64], mask: Any) -> "Neighbors":
        """Drop each query's own row. Where twins crowded it out, scikit-learn drops the first."""
        dropped = self.ids == own[:, None]
        absent = np.flatnonzero(~dropped.any(axis=1))
        dropped[absent, 0 if mask is None else np.where(mask[own[absent]], 0, -1)] = True
        return Neighbors(*(table[~dropped].reshape(len(own), -1) for table in self))


class Pairs(NamedTuple):
    """Pairs of a query, its owner, and a fitted row."""

    owners: NDArray[np.int64]
    ids: NDArray[np.int64]
    distances: NDArray[np.float64]

    @classmethod
    def of(cls, neighbors: Neighbors) -> "Pairs":
        filled = neighbors.ids >= 0
        return cls(np.nonzero(filled)[0], neighbors.ids[filled], neighbors.distances[filled])

    @classmethod
    def join(cls, parts: Iterable["Pairs"]) -> "Pairs":
        parts = list(parts) or [cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, where: Any) -> "Pairs":
        return Pairs(self.owners[where], self.ids[where], self.distances[where])

    def within(self, radii: NDArray[np.float64]) -> "Pairs":
        return self.take(self.distances <= radii[self.owners])

    def owned_by(self, queries: NDArray[Any] | slice) -> "Pairs":
        """Rename owners from positions in a subset of the queries to positions in all."""
        owners = self.owners + queries.start if isinstance(queries, slice) else queries[self.owners]
        return self._replace(owners=owners)

    def by_id(self) -> "Pairs":
        """Each pair once, ordered by owner and then id."""
        keys = self.owners.astype(np.int64, copy=False) << 32 | self.ids
        if (keys[1:] > keys[:-1]).all():
            return self
        order = np.argsort(keys, kind="stable")  # merges sorted runs quickly
        return self.take(order[first_of_runs(keys[order])])

    def by_distance(self) -> "Pairs":
        """Ordered by owner, distance and id, given pairs that are ordered by id."""
        return self.take(np.lexsort((self.distances, self.owners)))

    def bounds(self, n_queries: int) -> NDArray[np.int64]:
        """Where each owner's run starts, and the last ends, given pairs ordered by owner."""
        return np.searchsorted(self.owners, np.arange(n_queries + 1))

    def nearest(self, n_queries: int, k: int) -> Neighbors:
        """The ``k`` nearest distinct rows of each query."""
        pairs = self.by_id()
        bounds = pairs.bounds(n_queries)
        width = max(int(np.diff(bounds).max()), k)
        if width * n_queries > 4 * max(len(pairs.ids), k * n_queries):  # too ragged for a table
            pairs = pairs.by_distance()
            ranks = np.arange(len(pairs.ids)) - bounds[pairs.owners]
            return pairs.take(ranks < k).nearest(n_queries, k)
        distances, ids = np.full((n_queries, width), np.inf), np.full((n_queries, width), -1)
        places = pairs.owners, np.arange(len(pairs.ids)) - bounds[pairs.owners]
        distances[places], ids[places] = pairs.distances, pairs.ids
        return Neighbors(distances, ids).in_order(
            np.argsort(distances, axis=1, kind="stable")[:, :k]
        )

    def only_nearest(self, n_queries: int, k: int) -> "Pairs":
        return Pairs.of(self.nearest(n_queries, k))


def first_of_runs(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Where a sorted array starts a new value."""
    firsts = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=firsts[1:])
    return firsts


def runs(starts: NDArray[Any], sizes: NDArray[Any]) -> NDArray[np.int64]:
    """The ranges of these starts and sizes, end to end."""
    shifts = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
    return shifts + np.arange(len(shifts))


def distinct_pairs(owners: NDArray[Any], ids: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each pair once, ordered by owner and then id, so that none is measured twice."""
    keys = owners.astype(np.int64) << 32 | ids
    keys.sort()
    keys = keys[first_of_runs(keys)]
    return keys >> 32, keys & 0xFFFFFFFF


def nearest_of_batches(
    batches: Iterable[Pairs], n_queries: int, k: int, so_far: Neighbors | None = None
) -> Neighbors:
    """The ``k`` nearest of all these pairs, of which only a bounded number is held at once."""
    found = Pairs.join([]) if so_far is None else Pairs.of(so_far)
    limits = None if so_far is None else so_far.distances[:, -1]
    for pairs in batches:
        if len(found.ids) > 8 * k * n_queries:
            found = found.only_nearest(n_queries, k)
        found = Pairs.join([found, pairs if limits is None else pairs.within(limits)])
    return found.nearest(n_queries, k)


class PairBudget:
    """Counts the pairs of a radius query as they are found, and stops it before memory runs out."""

    BYTES_PER_PAIR = 48  # three arrays, and a second copy while they are joined

    def __init__(self) -> None:
        self.counts: list[float] = []

    def spend(self, n_pairs: float) -> None:
        self.counts.append(n_pairs)
        total = sum(self.counts)
        require_memory(
            total * self.BYTES_PER_PAIR,
            f"A result of some {total:,.0f} pairs",
            "Use a smaller radius, or query in smaller batches.",
        )

    def collect(self, batches: Iterable[Pairs]) -> Pairs:
        """All these pairs, ordered by owner and then id."""
        found = []
        for pairs in batches:
            self.spend(len(pairs.ids))
            found.append(pairs)
        return Pairs.join(found).by_id()
