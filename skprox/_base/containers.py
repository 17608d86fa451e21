"""Turning the containers that NumPy and scikit-learn would misread into plain arrays.

Those are masked arrays, columns that hold a vector in each row, sparse pandas frames, and anything
with integers that float64 would round. pandas, Polars and Arrow are recognised by the attributes of
their objects, so that none of them is imported.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._engine.metrics.row_math import peak
from .._engine.runtime.memory import require_memory
from .._engine.runtime.threads import chunks

_LARGEST_EXACT_INTEGER = 2**53  # float64 holds every integer up to here
_PYTHON_OBJECTS_AT_ONCE = 2**16  # bounds the memory of checking integers one by one
_FLOAT64_BYTES = 8

# The attribute by which each kind of container is recognised.
_PANDAS_OBJECT = "iloc"
_POLARS_FRAME = "get_columns"
_ARROW_TABLE = "num_columns"
_POLARS_SERIES_OR_ARROW_ARRAY = "null_count"


# Masked arrays.


def masked_as_nan(X: Any) -> Any:
    """A masked array, or a list of them, with NaN for each masked value. Others pass unchanged."""
    if isinstance(X, np.ma.MaskedArray):
        if not np.ma.is_masked(X):
            return X.data
        return np.ma.filled(X.astype(_dtype_with_nan(X)), np.nan)
    if isinstance(X, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in X):
        return [masked_as_nan(row) for row in X]
    return X


def _dtype_with_nan(X: np.ma.MaskedArray) -> np.dtype[Any]:
    """A dtype that holds NaN, and the unmasked values of ``X`` without rounding them."""
    is_numeric = X.dtype.kind in "biuf"
    has_large_integers = X.dtype.kind in "iu" and peak(X.filled(0)) >= _LARGEST_EXACT_INTEGER
    if is_numeric and not has_large_integers:
        return np.result_type(X.dtype, np.float32)
    return np.dtype(object)  # large integers stay what they are until they have been checked


# Frames, and columns of vectors.


def _is_pandas_frame(X: Any) -> bool:
    return hasattr(X, _PANDAS_OBJECT) and X.ndim == 2


def _columns_of(X: Any) -> list[Any] | None:
    """The columns of a pandas or Polars frame or an Arrow table. None for anything else."""
    if _is_pandas_frame(X):
        return [column for _, column in X.items()]
    if hasattr(X, _POLARS_FRAME):
        return list(X.get_columns())
    if hasattr(X, _ARROW_TABLE):
        return list(X.columns)
    return None


def _may_hold_vectors(X: Any) -> bool:
    """Whether the dtypes of a container allow a column of vectors.

    No value is read, as taking a frame apart costs more than a query.
    """
    if hasattr(X, _PANDAS_OBJECT):
        dtypes = X.dtypes if X.ndim == 2 else [X.dtype]
        return any(dtype.kind == "O" for dtype in dtypes)
    if hasattr(X, _POLARS_FRAME):
        return any(dtype.is_nested() or str(dtype) == "Object" for dtype in X.dtypes)
    if hasattr(X, _ARROW_TABLE):
        # An extension type, such as a tensor, is nested if the type that stores it is.
        return any(getattr(kind, "storage_type", kind).num_fields for kind in X.schema.types)
    if isinstance(X, np.ndarray):
        return bool(X.dtype == object and X.ndim in (1, 2))
    return hasattr(X, _POLARS_SERIES_OR_ARROW_ARRAY)


def _is_vector(entry: Any) -> bool:
    return isinstance(entry, list | tuple) or getattr(entry, "ndim", 0) > 0


def _holds_vectors(column: NDArray[Any]) -> bool:
    """Whether a column has a vector in each row, judged by its first entry that is not missing."""
    if column.ndim > 1:
        return True
    if column.dtype != object:
        return False
    present = (entry for entry in column if entry is not None and entry is not np.nan)
    return _is_vector(next(present, None))


def vector_columns(X: Any) -> list[NDArray[Any]] | None:
    """All columns of a container as arrays, if any holds a vector in each row. Otherwise None."""
    if not _may_hold_vectors(X):
        return None
    columns = _columns_of(X)
    if columns is None:
        is_2d_array = isinstance(X, np.ndarray) and X.ndim == 2
        columns = list(X.T) if is_2d_array else [X]
    arrays = [np.asarray(column) for column in columns]
    return arrays if any(map(_holds_vectors, arrays)) else None


def _column_as_table(column: NDArray[Any], name: str) -> NDArray[Any]:
    """A column of vectors of one length as a 2-D array. A column of numbers gives one column."""
    if not _holds_vectors(column):
        return column[:, None]
    if column.ndim > 1:
        return column
    for row, entry in enumerate(column):
        if not _is_vector(entry):
            raise ValueError(f"Row {row} of {name} holds {entry!r} and no vector. Drop or fill it.")
        if len(entry) != len(column[0]):
            raise ValueError(
                f"The vectors of {name} must be of one length. Row {row} has {len(entry)} values, "
                f"and row 0 has {len(column[0])}."
            )
    return np.array(masked_as_nan(list(column)))


def as_table(X: Any, name: str = "X") -> Any:
    """``X`` with its columns of vectors spread out into one 2-D array, and masked values as NaN.

    A container with neither is returned as it is. ``name`` is what errors call it.
    """
    X = masked_as_nan(X)
    columns = vector_columns(X)
    if columns is None:
        return X
    tables = [_column_as_table(column, name) for column in columns]
    if len(tables) == 1:
        return tables[0]
    for table in tables:  # stacking may turn integers into floats
        require_exact_integers(table, name)
    return np.hstack(tables)


def is_plain_frame(X: Any) -> bool:
    """Whether ``X`` is a pandas frame of one float dtype, whose values need no conversion."""
    if not (hasattr(X, "to_numpy") and _is_pandas_frame(X)):
        return False
    dtypes = set(X.dtypes.tolist())
    if len(dtypes) != 1:
        return False
    dtype = dtypes.pop()
    return isinstance(dtype, np.dtype) and dtype.kind == "f"


def is_sparse_frame(X: Any) -> bool:
    """Whether ``X`` is a pandas frame with a sparse column."""
    return _is_pandas_frame(X) and any(hasattr(dtype, "fill_value") for dtype in X.dtypes)


def from_sparse_frame(frame: Any, keeps_sparse: bool) -> Any:
    """The values of a sparse pandas frame, as a CSR array or else as a dense one.

    CSR needs ``keeps_sparse``, and that every column is sparse with a fill value of zero.
    """
    if keeps_sparse and all(getattr(dtype, "fill_value", None) == 0 for dtype in frame.dtypes):
        return sparse.csr_array(frame.sparse.to_coo())
    require_memory(
        _FLOAT64_BYTES * frame.size,
        f"A dense copy of the sparse frame of shape {frame.shape}",
        "Pass a SciPy sparse array, with a metric that takes one.",
    )
    return np.column_stack([np.asarray(column) for _, column in frame.items()])


# Integers that float64 would round.


def may_have_rounded(given: Any, values: NDArray[Any]) -> bool:
    """Whether converting the container ``given`` to ``values`` may have rounded an integer.

    It is a quick test of whether the slow ``require_exact_integers`` is needed.
    """
    is_float_array = isinstance(given, np.ndarray) and given.dtype.kind == "f"
    if is_float_array or values.dtype != np.float64:
        return False
    return peak(values) >= _LARGEST_EXACT_INTEGER


def require_exact_integers(X: Any, name: str) -> None:
    """Raise if float64, in which distances are computed, would round an integer of ``X``."""
    if sparse.issparse(X):
        X = X.tocsr().data
    # Column by column, and lists as objects, or NumPy would round integers that lie beside floats.
    for part in _columns_of(X) or [X]:
        values = np.array(part, object) if isinstance(part, list | tuple) else np.asarray(part)
        if values.dtype.kind in "iu" and peak(values) < _LARGEST_EXACT_INTEGER:
            continue
        if values.dtype.kind in "iuO":
            _refuse_rounding(values.reshape(-1), name)


def _refuse_rounding(values: NDArray[Any], name: str) -> None:
    """Raise at the first integer of a flat array that has no equal in float64."""
    for part in chunks(len(values), _PYTHON_OBJECTS_AT_ONCE):
        for value in values[part].tolist():
            # Python compares an int with a float exactly.
            if isinstance(value, int | np.integer) and int(value) != float(value):
                raise ValueError(
                    f"{name} holds the integer {value}, which float64 would round, as it is beyond "
                    "2**53. Different rows could then lie at distance 0. Subtract an offset, "
                    "number the categories from 0, or cast to float64 to accept the rounding."
                )
