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
    if values.dtype.kind not in "biufmMO" or isinstance(values[0], str | bytes):
        raise ValueError(f"priority must hold numbers or times. Got {values[0]!r}.")
    are_objects = values.dtype == object  # as are times with a zone, and columns with gaps
    is_missing = [_is_missing(value) for value in values] if are_objects else np.isnan(values)
    if len(missing := np.flatnonzero(is_missing)):
        raise ValueError(
            f"priority must hold a number for every row. Got NaN or none in row {missing[0]}. "
            "Give such rows a low priority, as by np.nan_to_num(priority, nan=-np.inf)."
        )
    try:  # from the end, as negating would overflow integers and fail for booleans and times
        ascending = np.argsort(values[::-1], kind="stable")
    except TypeError as error:
        raise ValueError(f"priority must hold numbers or times, of one kind: {error}.") from error
    return n_rows - 1 - ascending[::-1].astype(np.int64)


def _is_missing(value: Any) -> bool:
    """Whether it is None, or does not plainly equal itself, like NaN and pandas's NA."""
    is_equal = value == value
    return value is None or not (isinstance(is_equal, bool | np.bool_) and is_equal)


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
