"""The arguments and the result that ``deduplicate`` shares with its version for Dask."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import Bunch

from .containers import masked_as_nan

NO_ROW = -1


def order_of(priority: Any, n_rows: int) -> NDArray[np.int64] | None:
    """The rows from the highest priority down, ties in their order; or None for no priority."""
    if priority is None:
        return None
    values = np.asarray(masked_as_nan(priority))
    if values.shape != (n_rows,):
        raise ValueError(
            f"priority must hold one number for each of the {n_rows} rows of X. "
            f"Got shape {values.shape}."
        )
    if values.dtype == object:  # as a column with missing values gives
        values = np.array([_number_or_nan(value) for value in values])
    if values.dtype.kind not in "biufmM":
        raise ValueError(f"priority must hold numbers or times. Got dtype {values.dtype}.")
    if len(missing := np.flatnonzero(np.isnan(values))):
        raise ValueError(
            f"priority must hold a number for every row. Got NaN or none in row {missing[0]}. "
            "Give such rows a low priority, as by np.nan_to_num(priority, nan=-np.inf)."
        )
    # Sorted from the end, as negating would overflow integers and fail for booleans and times.
    return n_rows - 1 - np.argsort(values[::-1], kind="stable")[::-1].astype(np.int64)


def _number_or_nan(value: Any) -> Any:
    return value if isinstance(value, int | float | np.number | np.bool_) else np.nan


def check_same_columns(X: Any, against: Any, width: int, other_width: int) -> None:
    """Raise unless two tables have one width and, if both name their columns, the same names."""
    if width != other_width:
        raise ValueError(
            f"against must have the {width} columns of X. Got {other_width}. Prepare both in the "
            "same way, as with one fitted vectoriser."
        )
    names, other_names = (list(getattr(table, "columns", ())) for table in (X, against))
    are_named = all(isinstance(name, str) for name in names + other_names)
    if names and other_names and are_named and names != other_names:
        raise ValueError(
            "against must have the columns of X, in the same order. Select them first, as by "
            "against[X.columns]."
        )


def outcome(
    keep: NDArray[np.bool_], duplicate_of: NDArray[np.int64], distance: NDArray[np.float64]
) -> Bunch:
    return Bunch(keep=keep, duplicate_of=duplicate_of, distance=distance)


def nothing_found(n_rows: int) -> Bunch:
    """The outcome in which no row duplicates any of another table."""
    return outcome(
        np.ones(n_rows, bool), np.full(n_rows, NO_ROW, np.int64), np.full(n_rows, np.inf)
    )
