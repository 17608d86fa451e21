"""Calling a metric's compiled kernels on each form of rows, and what that costs."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.norms import Sparse
from ..._kernels.simd.isa import LANES
from ..runtime import costs
from ..runtime.memory import aligned_zeros, frozen, per_thread, round_up
from ..storage.rows import HALF, Rows, RowStore
from .metric import Metric

_MOST_FLAGGED_COLUMNS = 2**22

# The cost model, in the units of ``costs``.
_POWER_COST = 1.2  # of raising one value to a general power
_BYTE_COST = 0.04  # of any other arithmetic, for each byte of a row
_DENSE_ROW_COST = 12  # of starting on a row in a scan
_PACKED_ROW_COST = 8
_BITS_PER_UNIT_COST = 150
_SPARSE_ROW_COST = 30
_SPARSE_FETCH_COST = 120  # of starting on a row at random
_MERGE_COST = 3  # for each entry of two sparse rows
_LOOKUP_COST = 1  # for each entry of a set, whose query is looked up instead
_SPARSE_PADDING = 8  # entries that a pair is charged for beside its own


def as_floats(rows: Rows) -> Rows:
    """Rows as kernels take queries: dense ones as floats, in float32 if they were narrower."""
    if not isinstance(rows, np.ndarray):
        return rows
    is_float = rows.dtype.kind == "f" and rows.itemsize > HALF.itemsize
    return frozen(rows if is_float else rows.astype(np.float32))


def dense_arguments(rows: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Dense rows as kernels take them, then the calling thread's ``work`` and ``query_bytes``."""
    if rows.dtype == bool:
        rows = rows.view(np.uint8)
    elif rows.dtype == HALF:  # which Numba lacks, so ``lanes.convert`` reads its bits
        rows = rows.view(np.uint16)
    work, query_bytes = _scratch(rows.shape[1], rows.dtype == np.uint8)
    return rows, work, query_bytes


@per_thread
def _scratch(width: int, for_bytes: bool) -> tuple[NDArray[np.float64], NDArray[np.uint8]]:
    padded = round_up(width, LANES)
    work = aligned_zeros((2, padded), np.float64)
    query_bytes = aligned_zeros((padded if for_bytes else 0,), np.uint8)
    return work, query_bytes


def measure(
    store: RowStore, metric: Metric, queries: Rows, owners: NDArray[np.int64], ids: NDArray[Any]
) -> NDArray[np.float64]:
    """The distance from each ``queries[owners[i]]`` to the row ``ids[i]``, by a compiled kernel.

    The metric must have a kernel for this form of rows. The id -1 gives an infinite distance.
    """
    if len(store.segments) == 1:
        return _measure_segment(store, store.segments[0], metric, queries, owners, ids)
    out = np.full(len(ids), np.inf)
    for segment, places, local_ids in store.by_segment(ids):
        out[places] = _measure_segment(store, segment, metric, queries, owners[places], local_ids)
    return out


def _measure_segment(
    store: RowStore,
    rows: Rows,
    metric: Metric,
    queries: Rows,
    owners: NDArray[np.int64],
    ids: NDArray[Any],
) -> NDArray[np.float64]:
    """Measure pairs whose ids are positions in ``rows``, which is one segment of the store."""
    kernels: Any = metric.definition.kernels
    code = kernels.code
    power = metric.power or 2.0
    owners = frozen(owners)
    ids = frozen(ids.astype(np.int32, copy=False))
    out = np.empty(len(ids))
    # Fitted rows serve as queries where they lie: converting them all would cost far more.
    if queries is not rows or rows.dtype in (bool, HALF):
        queries = as_floats(queries)

    if store.is_packed:
        query_words = np.zeros((2, rows.words.shape[1]), np.uint64)
        query_masks = query_words.view(np.uint16)
        kernels.packed(rows.words, queries, code, owners, ids, query_masks, query_words, out)
    elif store.is_sparse:
        stored = Sparse(frozen(rows.indptr), frozen(rows.indices), frozen(rows.data))
        if _looks_members_up(store, metric):
            is_member = _member_flags(store.shape[1])
            kernels.sparse_sets(stored, _widened(queries), owners, ids, is_member, out)
            return out
        most_entries = store.longest_row + int(np.diff(queries.indptr).max())
        work = np.empty((2, round_up(most_entries, LANES) + LANES))
        kernels.sparse(stored, _widened(queries), code, power, owners, ids, work, out)
    else:
        rows, work, query_bytes = dense_arguments(rows)
        kernels.dense(rows, queries, code, power, owners, ids, work, query_bytes, out)
    return out


def _looks_members_up(store: RowStore, metric: Metric) -> bool:
    """Whether sparse rows are measured as sets, with a flag for each column."""
    kernels = metric.definition.kernels
    has_kernel = kernels is not None and kernels.sparse_sets is not None
    return has_kernel and store.shape[1] <= _MOST_FLAGGED_COLUMNS


@per_thread
def _member_flags(n_columns: int) -> NDArray[np.uint8]:
    return np.zeros(n_columns, np.uint8)


def _widened(queries: Rows) -> Sparse:
    """Sparse queries in 64 bits, so that their dtypes never cause another compilation."""
    return Sparse(
        frozen(queries.indptr.astype(np.int64, copy=False)),
        frozen(queries.indices.astype(np.int64, copy=False)),
        frozen(queries.data.astype(np.float64, copy=False)),
    )


class RowCost(NamedTuple):
    """What measuring one row costs, in the units of ``costs``."""

    at_random: float
    in_scan: float


def measuring_cost(rows: RowStore, metric: Metric) -> RowCost:
    """The cost of measuring one of these rows, fetched at random and in a scan of all."""
    n_rows, width = rows.shape
    if rows.is_packed:
        in_scan = _PACKED_ROW_COST + width / _BITS_PER_UNIT_COST
        return RowCost(costs.rerank(1, width // 8, 1), in_scan)

    itemsize = rows.dtype.itemsize
    value_cost = _POWER_COST if metric.definition.raises_powers else _BYTE_COST * itemsize
    if rows.is_sparse:
        n_stored = sum(segment.nnz for segment in rows.segments)
        n_merged = 2 * n_stored // max(n_rows, 1) + _SPARSE_PADDING  # of a query and a row
        if _looks_members_up(rows, metric):
            looking_up = _LOOKUP_COST * n_merged / 2
            return RowCost(_SPARSE_FETCH_COST + looking_up, _SPARSE_ROW_COST + looking_up)
        merging = _MERGE_COST * n_merged
        arithmetic = n_merged * value_cost
        return RowCost(
            _SPARSE_FETCH_COST + merging + arithmetic, _SPARSE_ROW_COST + merging + arithmetic
        )

    fetching = costs.rerank(1, width, itemsize)
    if metric.uses_blas:
        return RowCost(fetching, costs.brute(1, width))
    arithmetic = width * value_cost
    return RowCost(fetching + arithmetic, _DENSE_ROW_COST + arithmetic)
