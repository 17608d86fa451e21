"""Choosing and calling the distance kernel for a metric and a kind of rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels import distances, norms
from ..._kernels.norms import Sparse
from ..._kernels.simd.isa import LANES
from ..runtime import costs
from ..runtime.memory import aligned_zeros, frozen, per_thread, round_up
from ..storage.bits import Bits
from ..storage.rows import Rows, RowStore
from .metric import Metric

KERNEL_METRICS: dict[Any, int] = {
    "euclidean": distances.EUCLIDEAN,
    "sqeuclidean": distances.SQEUCLIDEAN,
    "cosine": distances.COSINE,
    "correlation": distances.CORRELATION,
    "manhattan": distances.MANHATTAN,
    "minkowski": distances.MINKOWSKI,
    "hamming": distances.HAMMING,
    "jaccard": distances.JACCARD,
}


def has_kernel(metric: Metric, is_sparse: bool) -> bool:
    if metric.name == "minkowski":
        return 1 <= (metric.power or 0) <= 8  # beyond, float32 bounds on sparse rows say nothing
    if callable(metric.name) or metric.params or metric.name not in KERNEL_METRICS:
        return False
    return not (is_sparse and metric.name in ("correlation", "hamming"))


def as_floats(rows: Rows) -> Rows:
    """Rows as kernels take queries: dense ones in float32, unless that would lose something."""
    if not isinstance(rows, np.ndarray):
        return rows
    return frozen(rows if rows.dtype.kind == "f" else rows.astype(np.float32))


def dense_arguments(rows: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Dense rows as kernels take them, and the calling thread's scratch for them."""
    rows = rows.view(np.uint8) if rows.dtype == bool else rows
    return rows, *_scratch(rows.shape[1], rows.dtype == np.uint8)


@per_thread
def _scratch(width: int, for_bytes: bool) -> tuple[NDArray[np.float64], NDArray[np.uint8]]:
    padded = round_up(width, LANES)
    return aligned_zeros((2, padded), np.float64), aligned_zeros((padded * for_bytes,), np.uint8)


def measure(
    rows: Rows, metric: Metric, queries: Rows, owners: NDArray[np.int64], ids: NDArray[Any]
) -> NDArray[np.float64]:
    out, code, power = np.empty(len(ids)), KERNEL_METRICS[metric.name], metric.power or 2.0
    pairs = frozen(owners), frozen(ids.astype(np.int32, copy=False))
    # Fitted rows serve as queries where they lie: converting them all would cost far more.
    are_own = queries is rows and rows.dtype != bool
    queries = queries if are_own else as_floats(queries)
    if isinstance(rows, Bits):
        query = np.zeros((2, rows.words.shape[1]), np.uint64)
        norms.measure_bits(rows.words, queries, code, *pairs, query.view(np.uint16), query, out)
    elif not isinstance(rows, np.ndarray):
        longest = _longest_row(rows) + int(np.diff(queries.indptr).max())
        work = np.empty((2, round_up(longest, LANES) + LANES))
        left = Sparse(frozen(rows.indptr), frozen(rows.indices), frozen(rows.data))
        wide = (queries.indptr, np.int64), (queries.indices, np.int64), (queries.data, np.float64)
        right = Sparse(*(frozen(array.astype(dtype, copy=False)) for array, dtype in wide))
        norms.measure_sparse(left, right, code, power, *pairs, work, out)
    else:
        rows, work, octets = dense_arguments(rows)
        if metric.is_euclidean:
            distances.measure(rows, queries, code, *pairs, work, octets, out)
        else:
            norms.measure_dense(rows, queries, code, power, *pairs, work, octets, out)
    return out


def _longest_row(rows: Any) -> int:
    if not hasattr(rows, "_skprox_longest"):  # fitted rows are our own copy, and never change
        rows._skprox_longest = int(np.diff(rows.indptr).max())
    return int(rows._skprox_longest)


def measuring_cost(rows: RowStore, metric: Metric) -> tuple[float, float]:
    """What one row costs to measure when it is fetched at random, and in a scan of all rows."""
    n_rows, width = rows.shape
    if rows.is_packed:
        return costs.rerank(1, width // 8, 1), 8 + width / 150
    is_dense = not rows.is_sparse
    width = width if is_dense else 2 * sum(part.nnz for part in rows.segments) // max(n_rows, 1) + 8
    arithmetic = width * (1.2 if metric.name == "minkowski" else 0.04 * rows.dtype.itemsize)
    if not is_dense:
        return 120 + 3 * width + arithmetic, 30 + 3 * width + arithmetic
    fetched = costs.rerank(1, width, rows.dtype.itemsize)
    return (
        (fetched, costs.brute(1, width))
        if metric.is_euclidean
        else (fetched + arithmetic, 12 + arithmetic)
    )
