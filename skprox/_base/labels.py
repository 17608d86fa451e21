"""Checking labels: those of fitted rows, and those by which queries are filtered."""

import datetime
import enum
import reprlib
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.labels import LABEL_KINDS
from .containers import masked_as_nan

_LARGEST_INT64 = np.iinfo(np.int64).max
_TIME = np.dtype("datetime64[us]")  # one unit for all dates and times, so that equal ones match


def check_labels(labels: Any, n_rows: int) -> NDArray[Any]:
    """One label for each of so many rows, as a new array of numbers or of strings."""
    values = as_labels(labels, "labels")
    if values.shape != (n_rows,):
        raise ValueError(
            f"labels must hold one label for each of the {n_rows} rows of X. "
            f"Got shape {values.shape}."
        )
    return values


def as_labels(given: Any, name: str) -> NDArray[Any]:
    """Labels of any shape as a new array of strings, or of 64-bit integers or floats.

    Dates, intervals and enums are categories too, and become strings that stand for them.
    """
    # As objects, or NumPy would turn a NaN among strings into a string, and an enum into its name.
    given = masked_as_nan(given)
    values = np.array(given, object) if isinstance(given, list | tuple | str) else np.asarray(given)
    if values.dtype.kind in "OT":  # objects, or the strings of NumPy 2
        values = _from_objects(values.astype(object), name)
    if values.dtype.kind == "M":
        if np.isnat(values).any():
            raise _missing(name, "NaT", int(np.argmax(np.isnat(values))))
        return values.astype(_TIME).astype(str)

    kind = values.dtype.kind
    if kind in "biu":
        fits = kind != "u" or values.max(initial=0) <= _LARGEST_INT64
        return values.astype(np.int64 if fits else np.uint64)
    if kind not in LABEL_KINDS:
        raise _not_labels(name, f"dtype {values.dtype}")
    if kind == "U":
        return values.copy()
    if np.isnan(values).any():
        raise _missing(name, np.nan, int(np.argmax(np.isnan(values))))
    return values.astype(np.float64)


def _from_objects(values: NDArray[np.object_], name: str) -> NDArray[Any]:
    """An array of objects of one kind, in the dtype that holds them."""
    entries = values.ravel().tolist()
    types = set(map(type, entries))
    if types and all(issubclass(each, str) for each in types):
        return np.array(list(map(str.__str__, entries)), str).reshape(values.shape)

    if all(issubclass(each, Integral | np.bool_) for each in types):
        integers = list(map(int, entries))
        for dtype in np.int64, np.uint64:
            limits = np.iinfo(dtype)
            if limits.min <= min(integers, default=0) and max(integers, default=0) <= limits.max:
                return np.array(integers, dtype).reshape(values.shape)
        raise _not_labels(name, f"integers from {min(integers)} to {max(integers)}, beyond 64 bits")

    for place, entry in enumerate(entries):
        if _is_missing(entry):
            raise _missing(name, entry, place)
    if all(issubclass(each, Real) for each in types):
        floats = values.astype(np.float64)
        if any(isinstance(entry, Integral) and int(entry) != float(entry) for entry in entries):
            raise _not_labels(name, "floats beside integers that float64 would round")
        return floats
    if all(issubclass(each, datetime.date | np.datetime64) for each in types):
        return values.astype(_TIME)
    if len(types) == 1 and (keys := list(map(_key_of_category, entries)))[0] is not None:
        return np.array(keys, str).reshape(values.shape)
    one_of_each_type = {type(entry): entry for entry in entries}
    raise _not_labels(name, " and ".join(map(reprlib.repr, one_of_each_type.values())))


def _key_of_category(entry: Any) -> str | None:
    """A string that stands for a member of an enum, or for an interval as ``pandas.cut`` gives."""
    if isinstance(entry, enum.Enum):
        return f"{type(entry).__name__}.{entry.name}"
    if type(entry).__name__ != "Interval":
        return None
    ends = [float(end) if isinstance(end, Real) else end for end in (entry.left, entry.right)]
    return f"{ends} {entry.closed}"


def _is_missing(entry: Any) -> bool:
    """Whether it is None, NaN, or the missing value of pandas, which has no truth value."""
    return entry is None or type(entry).__name__ == "NAType" or (entry != entry) is True


def _missing(name: str, entry: Any, place: int) -> ValueError:
    return ValueError(
        f"{name} must have no missing value, such as NaN or None. Got {entry!r} at position "
        f"{place}. Give such rows a label of their own."
    )


def _not_labels(name: str, got: str) -> ValueError:
    return ValueError(
        f"{name} must be integers, strings or categories, all of one kind. Got {got}."
    )
