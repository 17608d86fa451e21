"""The containers that NumPy and scikit-learn would misread, as plain arrays.

pandas, Polars and Arrow are recognised by what their objects offer, so that none is imported.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._engine.metrics.metric import peak
from .._engine.runtime.memory import require_memory
from .._engine.runtime.threads import chunks

_LARGEST_EXACT_INTEGER = 2**53  # float64 holds every integer up to here
_VALUES_AT_ONCE = 2**16


def masked_as_nan(X: Any) -> Any:
    """A masked array, or a list of them, with NaN in the masked cells. Others pass unchanged."""
    if isinstance(X, np.ma.MaskedArray):
        if not np.ma.is_masked(X):
            return X.data
        # As objects, large integers stay what they are until they have been checked.
        is_exact = X.dtype.kind not in "iu" or peak(X.filled(0)) < _LARGEST_EXACT_INTEGER
        dtype = np.result_type(X.dtype, np.float32) if is_exact and X.dtype.kind in "biuf" else "O"
        return np.ma.filled(X.astype(dtype), np.nan)
    if isinstance(X, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in X):
        return [masked_as_nan(row) for row in X]
    return X


def _is_pandas_frame(X: Any) -> bool:
    return hasattr(X, "iloc") and X.ndim == 2


def columns_of(X: Any) -> list[Any] | None:
    """The columns of a pandas or Polars frame or an Arrow table. None for anything else."""
    if _is_pandas_frame(X):
        return [column for _, column in X.items()]
    if hasattr(X, "get_columns"):
        return list(X.get_columns())
    if hasattr(X, "num_columns"):
        return list(X.columns)
    return None


def _may_hold_vectors(X: Any) -> bool:
    """Told from the types alone, as taking a frame apart costs more than a query."""
    if hasattr(X, "iloc"):
        return any(dtype.kind == "O" for dtype in (X.dtypes if X.ndim == 2 else [X.dtype]))
    if hasattr(X, "get_columns"):
        return any(dtype.is_nested() or str(dtype) == "Object" for dtype in X.dtypes)
    if hasattr(X, "num_columns"):
        return any(getattr(kind, "storage_type", kind).num_fields for kind in X.schema.types)
    if isinstance(X, np.ndarray):
        return bool(X.dtype == object and X.ndim in (1, 2))
    return hasattr(X, "null_count")  # a Polars series or an Arrow array


def _is_vector(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0


def _holds_vectors(column: NDArray[Any]) -> bool:
    if column.ndim > 1 or column.dtype != object:
        return column.ndim > 1
    return _is_vector(next((cell for cell in column if cell is not None and cell is not np.nan), 0))


def vector_columns(X: Any) -> list[NDArray[Any]] | None:
    """The columns of a container as arrays, if any of them holds a vector in each row."""
    if not _may_hold_vectors(X):
        return None
    columns = columns_of(X)
    if columns is None:
        columns = list(X.T) if isinstance(X, np.ndarray) and X.ndim == 2 else [X]
    arrays = [np.asarray(column) for column in columns]
    return arrays if any(map(_holds_vectors, arrays)) else None


def stacked_vectors(column: NDArray[Any], name: str) -> NDArray[Any]:
    """A column of vectors of one length as a table. A column of numbers stays one column."""
    if not _holds_vectors(column):
        return column[:, None]
    if column.ndim > 1:
        return column
    for row, cell in enumerate(column):
        if not _is_vector(cell):
            raise ValueError(f"Row {row} of {name} holds {cell!r} and no vector. Drop or fill it.")
        if len(cell) != len(column[0]):
            raise ValueError(
                f"The vectors of {name} must be of one length. Row {row} has {len(cell)} values, "
                f"and row 0 has {len(column[0])}."
            )
    return np.array(masked_as_nan(list(column)))


def as_table(X: Any, name: str = "X") -> Any:
    """Vectors in a series or in a frame's columns as one array, and masked cells as NaN."""
    columns = vector_columns(X := masked_as_nan(X))
    if columns is None:
        return X
    tables = [stacked_vectors(column, name) for column in columns]
    if len(tables) == 1:
        return tables[0]
    for table in tables:
        require_exact_integers(table, name)
    return np.hstack(tables)


def is_plain_frame(X: Any) -> bool:
    """Whether it is a pandas frame of one float dtype, so that its values need no conversion."""
    if not (hasattr(X, "to_numpy") and _is_pandas_frame(X)):
        return False
    dtypes = set(X.dtypes.tolist())
    return len(dtypes) == 1 and any(isinstance(d, np.dtype) and d.kind == "f" for d in dtypes)


def is_sparse_frame(X: Any) -> bool:
    """Whether it is a pandas frame with a sparse column."""
    return _is_pandas_frame(X) and any(hasattr(dtype, "fill_value") for dtype in X.dtypes)


def from_sparse_frame(frame: Any, keeps_sparse: bool) -> Any:
    """CSR rows if those are wanted and all that the frame leaves out is zero, or else an array."""
    if keeps_sparse and all(getattr(dtype, "fill_value", None) == 0 for dtype in frame.dtypes):
        return sparse.csr_array(frame.sparse.to_coo())
    what = f"A dense copy of the sparse frame of shape {frame.shape}"
    require_memory(8 * frame.size, what, "Pass a SciPy sparse array, with a metric that takes one.")
    return np.column_stack([np.asarray(column) for _, column in frame.items()])


def require_exact_integers(X: Any, name: str) -> None:
    """Raise if float64, in which distances are computed, would round an integer of ``X``."""
    if sparse.issparse(X):
        X = X.tocsr().data
    for part in columns_of(X) or [X]:
        values = np.array(part, object) if isinstance(part, list | tuple) else np.asarray(part)
        if values.dtype.kind in "iu" and peak(values) < _LARGEST_EXACT_INTEGER:
            continue
        if values.dtype.kind in "iuO":
            _refuse_rounding(values.reshape(-1), name)


def _refuse_rounding(values: NDArray[Any], name: str) -> None:
    for part in chunks(len(values), _VALUES_AT_ONCE):
        for value in values[part].tolist():
            # Python compares an int with a float exactly.
            if isinstance(value, int | np.integer) and int(value) != float(value):
                raise ValueError(
                    f"{name} holds the integer {value}, which float64 would round, as it is beyond "
                    "2**53. Different rows could then lie at distance 0. Subtract an offset, "
                    "number the categories from 0, or cast to float64 to accept the rounding."
                )


def may_have_rounded(given: Any, values: NDArray[Any]) -> bool:
    """Whether the values that were read from a container are so large that it must be checked."""
    is_float_array = isinstance(given, np.ndarray) and given.dtype.kind == "f"
    if is_float_array or values.dtype != np.float64:
        return False
    return peak(values) >= _LARGEST_EXACT_INTEGER
