"""Exact search among rows that are listed for each query, by measuring every one of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime.threads import chunks
from ..storage.rows import Rows
from .results import Neighbors, Pairs
from .space import Space

_PAIRS_AT_ONCE = 2**17

Listing = tuple[NDArray[np.int64], NDArray[np.int64]]  # some queries, and the rows of each of them


def nearest_of_one(space: Space, query: Rows, positions: NDArray[Any], k: int) -> Neighbors:
    """The nearest of some ascending positions for one query, in as few steps as can be."""
    distances = np.empty(len(positions))
    for start in range(0, len(positions), _PAIRS_AT_ONCE):
        some = positions[start : start + _PAIRS_AT_ONCE]
        owners = np.zeros(len(some), np.int64)
        distances[start : start + len(some)] = space.measure(query, owners, some)

    if len(positions) > k:
        is_near = distances <= np.partition(distances, k - 1)[k - 1]
        distances = distances[is_near]
        positions = positions[is_near]
    order = distances.argsort(kind="stable")[None, :k]
    return Neighbors(distances[order], positions[order].astype(np.int64, copy=False)).widened(k)


def in_batches(listings: Iterator[Listing]) -> Iterator[list[Listing]]:
    """The listings, cut and joined to batches with a bounded number of pairs."""
    batch: list[Listing] = []
    n_pairs = 0
    for owners, positions in listings:
        for part in chunks(len(owners), _PAIRS_AT_ONCE // max(len(positions), 1)):
            batch.append((owners[part], positions))
            n_pairs += (part.stop - part.start) * len(positions)
            if n_pairs >= _PAIRS_AT_ONCE:
                yield batch
                batch = []
                n_pairs = 0
    if batch:
        yield batch


def measured(space: Space, queries: Rows, batch: list[Listing]) -> tuple[NDArray[np.int64], Pairs]:
    """The queries of a batch, and all its pairs, whose owners are places among those."""
    owners = np.concatenate([some for some, _ in batch])
    lists = [positions for some, positions in batch for _ in some]
    places = np.arange(len(owners), dtype=np.int64).repeat([len(each) for each in lists])
    ids = np.concatenate(lists)
    distances = space.measure(queries[owners], places, ids) if len(ids) else np.empty(0)
    return owners, Pairs(places, ids, distances)
