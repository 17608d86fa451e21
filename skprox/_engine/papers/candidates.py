"""Streams of candidates: pairs of a query and a fitted row whose distance is yet to be measured.

A structure may list a large part of the rows for each query, so candidates come in batches, and
each batch is measured and reduced before the next is made.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.results import Pairs
from ..core.space import Space
from ..runtime.threads import chunks
from ..storage.rows import Rows
from .work import count_work

Ids = NDArray[np.int64]
Lengths = NDArray[np.float64]
Candidates = Iterator[tuple[Ids, Ids]]  # batches of (owners, ids), each with ascending owners

PAIRS_AT_ONCE = 2**22  # in a batch, which makes 32 MB per array of ids or distances


def every_pair(owners: Ids, ids: NDArray[np.integer]) -> Candidates:
    """Pair each of these queries with each of these rows."""
    for part in chunks(len(owners), PAIRS_AT_ONCE // max(len(ids), 1)):
        batch = owners[part]
        yield batch.repeat(len(ids)), np.tile(ids.astype(np.int64), len(batch))


def renumbered(
    batches: Iterable[tuple[Ids, Ids]], owners: Ids, ids: NDArray[np.integer] | None = None
) -> Candidates:
    """Translate the candidates of a search over subsets into positions among all queries and rows.

    ``owners`` are the queries that were searched for. ``ids`` are the rows that were searched, or
    None for all.
    """
    for local_owners, local_ids in batches:
        global_ids = local_ids if ids is None else ids[local_ids].astype(np.int64)
        yield owners[local_owners], global_ids


def measured(
    space: Space,
    queries: Rows,
    batches: Iterable[tuple[Ids, Ids]],
    allowed: NDArray[np.bool_] | None = None,
) -> Iterator[Pairs]:
    """Give candidates their true distances. Rows that are not ``allowed`` are dropped first."""
    for owners, ids in batches:
        if allowed is not None:
            is_allowed = allowed[ids]
            owners = owners[is_allowed]
            ids = ids[is_allowed]
        if len(ids):
            count_work(rows=len(ids))
            yield Pairs(owners, ids, space.measure(queries, owners, ids))


def grouped(labels: NDArray[Any]) -> Iterator[tuple[int, Ids]]:
    """Yield each distinct integer label, in ascending order, with the positions that hold it."""
    for label in np.unique(labels):
        yield int(label), np.flatnonzero(labels == label)
