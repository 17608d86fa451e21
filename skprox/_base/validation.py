"""Turning what users pass into what the engine takes. Nothing unchecked gets past here."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn import config_context
from sklearn.utils import assert_all_finite, check_array
from sklearn.utils.validation import validate_data

from .._engine.metrics.metric import BOOLEAN, EUCLIDEAN, Metric, narrow_indices
from .._engine.runtime.memory import ALWAYS_FITS, require_memory
from .._engine.runtime.threads import Workers, chunks
from .._engine.storage.rows import ROW_DTYPES, Rows, RowStore, storage_dtype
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
    name: str = "X",
) -> Rows:
    """Finite rows in a storage dtype, C-ordered or canonical CSR. Copies only if it must.

    Without ``takes_sparse``, a sparse frame is made dense. Refusing SciPy's rows is for the caller.
    """
    if reset or not _is_plain_query(estimator, X):
        X = _converted(estimator, X, reset, metric, takes_sparse, name)
    values = X if isinstance(X, np.ndarray) else X.data
    if values.dtype.kind == "f" and not _is_finite(values, workers):
        if name != "X":
            row, column = np.argwhere(~np.isfinite(X))[0]
            raise ValueError(
                f"{name} must be finite, without NaN or infinity. Got {X[row, column]} in row "
                f"{row}, column {column}."
            )
        with config_context(assume_finite=False):  # kernels rely on it, so this cannot be waived
            owner = None if estimator is None else type(estimator).__name__
            allow_nan = metric.name == "nan_euclidean"
            assert_all_finite(values, allow_nan=allow_nan, estimator_name=owner, input_name="X")
    return X


def _converted(
    estimator: Any, X: Any, reset: bool, metric: Metric, takes_sparse: bool, name: str
) -> Rows:
    if is_plain_frame(X):  # looking at each column takes far longer than one query
        X, given = X.to_numpy(), X
    else:
        X = given = as_table(X, name)
        if is_sparse_frame(given):
            X = from_sparse_frame(given, takes_sparse and serves_sparse_rows(metric))
    options: Any = {"accept_sparse": "csr", "ensure_all_finite": False, "input_name": name}
    if estimator is not None and hasattr(given, "columns"):  # wrong names explain most, so go first
        validate_data(estimator, given, reset=reset, skip_check_array=True)
        X = check_array(X, estimator=estimator, **options)
    elif estimator is not None:
        X = validate_data(estimator, X, reset=reset, accept_sparse="csr", ensure_all_finite=False)
    else:
        X = check_array(X, **options)
    if sparse.issparse(X):
        X = _canonical(X)
    else:
        with np.errstate(over="ignore"):
            X = np.require(X, storage_dtype(X.dtype), ["C", "A", "E"])
    sees_only_zeros = isinstance(metric.name, str) and metric.name in BOOLEAN
    if not sees_only_zeros and may_have_rounded(given, X.data if sparse.issparse(X) else X):
        require_exact_integers(given, name)
    return X


def _is_plain_query(estimator: Any, X: Any) -> bool:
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
    if values.size <= 2**20:
        # False is a zero byte. For one query, looking for it is quicker than all().
        return b"\0" not in np.isfinite(values).tobytes()
    flat = values.reshape(-1)
    return all(workers.map(lambda part: _is_finite(flat[part], workers), chunks(flat.size, 2**18)))


def _canonical(X: Any) -> Any:
    rows = sparse.csr_array(X, dtype=np.result_type(storage_dtype(X.dtype), np.float32), copy=True)
    rows.check_format(full_check=True)
    rows.sum_duplicates()
    return narrow_indices(rows)


def in_format_of(fitted: RowStore, X: Rows) -> Rows:
    """``X`` as dense or sparse as the fitted rows are."""
    if isinstance(X, np.ndarray) != fitted.is_sparse:
        return X
    if isinstance(X, np.ndarray):
        return _canonical(sparse.csr_array(X))
    n_bytes = X.shape[0] * X.shape[1] * X.dtype.itemsize
    require_memory(n_bytes, "A dense copy of X", "Fit on sparse rows, or pass smaller batches.")
    return X.toarray()


def check_k(k: Any) -> int:
    if not is_integer(k):
        raise TypeError(f"n_neighbors does not take {type(k)} value, enter integer value")
    if k <= 0:
        raise ValueError(f"Expected n_neighbors > 0. Got {k}")
    return int(k)


def check_enough_rows(k: int, n_queries: int, skips_own: bool, n_allowed: int, n_ids: int) -> None:
    if k + skips_own > n_allowed:
        left = "" if n_allowed == n_ids else " (rows removed or masked do not count)"
        raise ValueError(
            f"Expected n_neighbors {'<' if skips_own else '<='} n_samples_fit, but "
            f"n_neighbors = {k}, n_samples_fit = {n_allowed}, n_samples = {n_queries}{left}"
        )


def check_result_fits(k: int, n_queries: int) -> None:
    if 24 * n_queries * k > ALWAYS_FITS:  # formatting would slow a single query down
        what = f"{k:,} neighbours for each of {n_queries:,} queries"
        require_memory(24 * n_queries * k, what, "Ask for fewer, or use smaller batches.")


def check_sorting(sort_results: bool, return_distance: bool) -> None:
    if sort_results and not return_distance:
        raise ValueError("return_distance must be True if sort_results is True.")


def check_radii(radius: Any, n_queries: int) -> NDArray[np.float64]:
    """One radius for each query."""
    radii = np.asarray(masked_as_nan(radius))
    if radii.dtype.kind not in "iuf" or not (radii >= 0).all():
        raise ValueError(f"radius must be a number >= 0, or one per query. Got {radius!r}.")
    if radii.shape not in ((), (n_queries,)):
        raise ValueError(
            f"radius must be one number, or one for each of the {n_queries} queries. "
            f"Got shape {radii.shape}."
        )
    return np.full(n_queries, radii, np.float64)


def check_mask(mask: Any, n_ids: int) -> NDArray[np.bool_]:
    mask = np.asarray(masked_as_nan(mask))
    if mask.dtype != bool or mask.shape != (n_ids,):
        raise ValueError(
            f"mask must hold one boolean for each of the {n_ids} fitted rows, removed ones "
            f"included. Got dtype {mask.dtype} and shape {mask.shape}."
        )
    return mask


def check_ids(ids: Any) -> NDArray[np.int64]:
    """Distinct ids, sorted."""
    ids = np.atleast_1d(list(ids) if isinstance(ids, set | frozenset) else masked_as_nan(ids))
    if ids.ndim != 1 or (ids.size and ids.dtype.kind not in "iu"):
        raise ValueError(
            f"ids must be a list of integers. Got dtype {ids.dtype} and shape {ids.shape}. "
            "For a boolean mask, pass np.flatnonzero(mask)."
        )
    return np.unique(ids.astype(np.int64))
