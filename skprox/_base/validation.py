"""Turning what users pass into what the engine takes. Nothing unchecked gets past here."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn import config_context
from sklearn.utils import assert_all_finite, check_array
from sklearn.utils.validation import validate_data

from .._engine.core.space import stored_peak
from .._engine.metrics.definition import Definition, Guarantee
from .._engine.metrics.metric import EUCLIDEAN, Metric
from .._engine.metrics.row_math import narrow_indices
from .._engine.runtime.memory import ALWAYS_FITS, require_memory
from .._engine.runtime.threads import Workers
from .._engine.storage.rows import HALF, ROW_DTYPES, Rows, RowStore, storage_dtype
from .containers import (
    as_table,
    from_sparse_frame,
    is_plain_frame,
    is_sparse_frame,
    masked_as_nan,
    may_have_rounded,
    require_exact_integers,
)
from .metrics import serves_sparse_rows
from .parameters import is_integer

MAX_ROWS = 2**31 - 1  # ids are 32 bits wide inside an index
_PLAIN_DTYPES = frozenset(ROW_DTYPES)  # as comparing unequal dtypes is slow
_VALUES_ON_ONE_THREAD = 2**20  # that are checked for finiteness in one go
_MOST_VALUES_PER_TASK = 2**21  # where there are more
_BYTES_PER_NEIGHBOR = 24  # of a result: its distance, its id, and half as much again


class SparseRowsError(TypeError, ValueError):
    """scikit-learn refuses sparse rows with either kind of error."""


def check_rows(
    estimator: Any,
    X: Any,
    workers: Workers,
    *,
    reset: bool,
    metric: Metric = EUCLIDEAN,
    takes_sparse: bool = True,
    keeps_halves: bool = False,
    name: str = "X",
) -> Rows:
    """``X`` as finite rows in a storage dtype, C-ordered or canonical CSR.

    Dense rows are copied only if they must be. With ``reset``, the estimator, if any, records their
    width and column names, and otherwise they are checked against it. NaN passes if the metric
    allows it. Without ``takes_sparse``, a sparse frame is made dense; refusing SciPy's sparse
    arrays is left to the caller. float16 becomes float32, unless it ``keeps_halves``, as a row
    store can. ``name`` is the argument's name in messages.
    """
    if reset or not is_plain_query(estimator, X):
        X = _converted(estimator, X, reset, metric, takes_sparse, name)
        if X.dtype == HALF and not (keeps_halves and not metric.definition.allows_nan):
            X = X.astype(np.float32)
    values = X if isinstance(X, np.ndarray) else X.data
    if values.dtype.kind == "f" and not _is_finite(values, workers):
        _refuse_non_finite(estimator, values, metric, name)
    return X


def _refuse_non_finite(estimator: Any, values: NDArray[Any], metric: Metric, name: str) -> None:
    """Raise for values that are not all finite, unless they are NaN and the metric allows that."""
    if name != "X" and values.ndim == 1:  # those of sparse rows
        raise ValueError(f"{name} must be finite, without NaN or infinity.")
    if name != "X":
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"{name} must be finite, without NaN or infinity. Got {values[row, column]} in row "
            f"{row}, column {column}."
        )
    with config_context(assume_finite=False):  # kernels rely on it, so this cannot be waived
        assert_all_finite(
            values,
            allow_nan=metric.definition.allows_nan,
            estimator_name=None if estimator is None else type(estimator).__name__,
            input_name="X",
        )


def _converted(
    estimator: Any, X: Any, reset: bool, metric: Metric, takes_sparse: bool, name: str
) -> Rows:
    """Any table as dense or sparse rows, in a storage dtype or float16. NaN may be left."""
    if is_plain_frame(X):  # looking at each column takes far longer than one query
        given = X
        rows = X.to_numpy()
    else:
        given = as_table(X, name)
        rows = given
        if is_sparse_frame(given):
            rows = from_sparse_frame(given, takes_sparse and serves_sparse_rows(metric))

    rows = _checked_by_scikit_learn(estimator, rows, given, reset, name)
    if sparse.issparse(rows):
        rows = _canonical(rows)
        values = rows.data
    else:
        dtype = HALF if rows.dtype == HALF else storage_dtype(rows.dtype)
        with np.errstate(over="ignore"):
            rows = np.require(rows, dtype, ["C", "ALIGNED", "ENSUREARRAY"])
        values = rows
    # Rounding a large integer changes no set, as it never gives zero.
    if not metric.compares_sets and may_have_rounded(given, values):
        require_exact_integers(given, name)
    return rows


def _checked_by_scikit_learn(estimator: Any, rows: Any, given: Any, reset: bool, name: str) -> Rows:
    """The rows as a numeric 2-D array or CSR matrix. Column names are read from ``given``."""
    options: Any = {"accept_sparse": "csr", "ensure_all_finite": False}
    if estimator is None:
        return check_array(rows, input_name=name, **options)
    if hasattr(given, "columns"):  # wrong names explain most, so they go first
        validate_data(estimator, given, reset=reset, skip_check_array=True)
        return check_array(rows, estimator=estimator, input_name=name, **options)
    return validate_data(estimator, rows, reset=reset, **options)


def is_plain_query(estimator: Any, X: Any) -> bool:
    """Whether scikit-learn's validation, which takes longer than one query, would do nothing."""
    return (
        type(X) is np.ndarray
        and X.shape[1:] == (estimator.n_features_in_,)
        and len(X) > 0
        and X.dtype in _PLAIN_DTYPES
        and X.flags.c_contiguous
        and X.flags.aligned
        and not hasattr(estimator, "feature_names_in_")
    )


def _is_finite(values: NDArray[Any], workers: Workers) -> bool:
    if values.dtype == HALF:
        return bool(np.isfinite(stored_peak(values)))
    if values.size <= _VALUES_ON_ONE_THREAD:
        # False is a zero byte. For one query, looking for it is quicker than all().
        return b"\0" not in np.isfinite(values).tobytes()
    flat = values.reshape(-1)

    def is_part_finite(part: slice) -> bool:
        # This sum is the quickest pass that releases the GIL throughout. It may also overflow.
        return bool(np.isfinite(np.einsum("i->", flat[part])) or np.isfinite(flat[part]).all())

    return all(workers.map(is_part_finite, workers.split(flat.size, _MOST_VALUES_PER_TASK)))


def _canonical(X: Any) -> Any:
    """A checked CSR copy in floats, with sorted indices and no repeated entries."""
    dtype = np.result_type(storage_dtype(X.dtype), np.float32)
    rows = sparse.csr_array(X, dtype=dtype, copy=True)
    rows.check_format(full_check=True)
    rows.sum_duplicates()
    return narrow_indices(rows)


def in_format_of(fitted: RowStore, X: Rows) -> Rows:
    """``X`` as dense or sparse as the fitted rows are."""
    is_sparse = not isinstance(X, np.ndarray)
    if is_sparse == fitted.is_sparse:
        return X
    if fitted.is_sparse:
        return _canonical(sparse.csr_array(X))
    n_bytes = X.shape[0] * X.shape[1] * X.dtype.itemsize
    require_memory(n_bytes, "A dense copy of X", "Fit on sparse rows, or pass smaller batches.")
    return X.toarray()


def check_square(distances: Rows) -> None:
    """Raise unless a precomputed matrix has the distances of all its rows to each other."""
    n_rows, n_columns = distances.shape
    if n_rows != n_columns:
        raise ValueError(
            f"Precomputed matrix must be square. Input is a {n_rows}x{n_columns} matrix."
        )


def check_row_count(n_rows: int) -> None:
    if n_rows > MAX_ROWS:
        raise ValueError(f"One model holds at most {MAX_ROWS:,} rows. Got {n_rows:,}.")


def check_k(k: Any) -> int:
    """The number of neighbours as an int. The messages are those of scikit-learn."""
    if not is_integer(k):
        raise TypeError(f"n_neighbors does not take {type(k)} value, enter integer value")
    if k <= 0:
        raise ValueError(f"Expected n_neighbors > 0. Got {k}")
    return int(k)


def check_enough_rows(
    k: int, n_queries: int, skips_own: bool, n_allowed: int, n_ids: int, hint: str = ""
) -> None:
    """Raise unless k of the allowed rows are left, beside a query's own row if that is skipped."""
    n_needed = k + 1 if skips_own else k
    if n_needed > n_allowed:
        left = "" if n_allowed == n_ids else " (rows removed or masked do not count)"
        raise ValueError(
            f"Expected n_neighbors {'<' if skips_own else '<='} n_samples_fit, but "
            f"n_neighbors = {k}, n_samples_fit = {n_allowed}, n_samples = {n_queries}{left}"
            + (hint and f".{hint}")
        )


def check_result_fits(k: int, n_queries: int) -> None:
    """Raise if the neighbours of so many queries would not fit in memory."""
    n_bytes = _BYTES_PER_NEIGHBOR * n_queries * k
    if n_bytes > ALWAYS_FITS:  # formatting would slow a single query down
        what = f"{k:,} neighbours for each of {n_queries:,} queries"
        require_memory(n_bytes, what, "Ask for fewer, or use smaller batches.")


def check_sorting(sort_results: bool, return_distance: bool) -> None:
    if sort_results and not return_distance:
        raise ValueError("return_distance must be True if sort_results is True.")


def is_signed(metric: Definition) -> bool:
    """Whether the metric's distances, and so its radii, are known to be negative at times."""
    return Guarantee.NON_NEGATIVE not in metric.guarantees and not metric.is_function


def check_radii(radius: Any, n_queries: int, may_be_negative: bool = False) -> NDArray[np.float64]:
    """One radius for each query, from one number or from one each."""
    radii = np.asarray(masked_as_nan(radius))
    lowest = -np.inf if may_be_negative else 0
    if radii.dtype.kind not in "iuf" or not (radii >= lowest).all():
        number = "a number" if may_be_negative else "a number >= 0"
        raise ValueError(f"radius must be {number}, or one per query. Got {radius!r}.")
    if radii.shape not in ((), (n_queries,)):
        raise ValueError(
            f"radius must be one number, or one for each of the {n_queries} queries. "
            f"Got shape {radii.shape}."
        )
    return np.full(n_queries, radii, np.float64)


def check_ids(ids: Any) -> NDArray[np.int64]:
    """One id, or a sequence or set of them, as sorted and distinct ids."""
    ids = _as_ids(list(ids) if isinstance(ids, set | frozenset) else ids)
    return np.unique(ids) if len(ids) > 1 else ids


def check_ids_of_rows(ids: Any, n_rows: int) -> NDArray[np.int64]:
    """One id for each of so many rows, in their order. None may be repeated."""
    ids = _as_ids(ids)
    if len(ids) != n_rows:
        raise ValueError(
            f"ids must hold one id for each of the {n_rows} rows of X. Got {len(ids)} ids."
        )
    ascending = np.sort(ids)
    repeated = ascending[1:][ascending[1:] == ascending[:-1]]
    if len(repeated):
        raise ValueError(
            f"ids must be distinct, but the id {repeated[0]} is repeated. Pass one row for each."
        )
    return ids


def _as_ids(given: Any) -> NDArray[np.int64]:
    """One id or a sequence of them, as a new array."""
    ids = np.atleast_1d(masked_as_nan(given))
    if ids.ndim != 1 or (ids.size and ids.dtype.kind not in "iu"):
        raise ValueError(
            f"ids must be a list of integers. Got dtype {ids.dtype} and shape {ids.shape}. "
            "For a boolean mask, pass np.flatnonzero(mask)."
        )
    return ids.astype(np.int64)
