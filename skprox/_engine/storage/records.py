"""Fitted state as records, and records as plain data.

A record is a frozen dataclass of arrays, scalars, other records and tuples of them. It is saved as
a dictionary with a ``"kind"``, so a saved model names no module and code is free to move.
"""

import dataclasses
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from ..runtime.memory import frozen
from .maps import note_file, safe_to_send

Self = TypeVar("Self", bound="Record")
_INT64_ARRAYS = {NDArray[np.int64], NDArray[np.int64] | None}
_KINDS: dict[str, type["Record"]] = {}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Record:
    """Subclasses name their kind: ``class Cells(Record, kind="cells")``. Arrays are read-only."""

    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str = "") -> None:
        if kind:
            cls.kind, _KINDS[kind] = kind, cls

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                # On Windows, NumPy 1 counts in 32 bits, and models were saved like that.
                if value.dtype == np.int32 and self._is_int64(name):
                    value = value.astype(np.int64)
                vars(self)[name] = frozen(value)

    def _is_int64(self, name: str) -> bool:
        return self.__dataclass_fields__[name].type in _INT64_ARRAYS

    def replace(self: Self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def check(self) -> None:
        """Raise if the fields of a loaded record disagree, as kernels would not notice."""

    def expect(self, name: str, dtype: DTypeLike, *shape: int | None) -> None:
        """Raise unless a field is an array of this dtype and shape, where None is any length."""
        array = getattr(self, name)
        self.require(
            isinstance(array, np.ndarray)
            and array.dtype == dtype
            and array.ndim == len(shape)
            and all(want in (None, got) for want, got in zip(shape, array.shape, strict=True)),
            f"{name} should be {np.dtype(dtype)} of shape {shape}, but is "
            f"{getattr(array, 'dtype', type(array))} of shape {np.shape(array)}",
        )

    def require(self, condition: object, complaint: str) -> None:
        if not condition:
            raise damaged(f"in its {self.kind}, {complaint}")


def damaged(complaint: str) -> ValueError:
    return ValueError(f"The saved model is damaged: {complaint}. Fit it again.")


def transient(default: Any) -> Any:
    """A field that is not saved."""
    return dataclasses.field(default=default, metadata={"transient": True})


def to_plain(value: Any) -> Any:
    """A record as nested dictionaries. Anything else is returned as it is."""
    if sparse.issparse(value):
        return {
            "kind": "csr",
            "arrays": tuple(map(safe_to_send, (value.data, value.indices, value.indptr))),
            "shape": value.shape,
        }
    if isinstance(value, np.ndarray):
        return safe_to_send(value)
    if isinstance(value, tuple) and value and isinstance(value[0], Record):
        return {"kind": "records"} | {str(at): to_plain(one) for at, one in enumerate(value)}
    if not isinstance(value, Record):
        return value
    names = [field.name for field in dataclasses.fields(value) if not field.metadata]
    return {"kind": value.kind} | {name: to_plain(getattr(value, name)) for name in names}


def from_plain(value: Any) -> Any:
    """The inverse of ``to_plain``. Arrays are checked but not copied."""
    if isinstance(value, dict) and value.get("kind") == "csr":
        return _sparse_rows(value)
    if isinstance(value, dict) and value.get("kind") == "records":
        return tuple(from_plain(one) for name, one in value.items() if name != "kind")
    if not (isinstance(value, dict) and value.get("kind") in _KINDS):
        return value
    fields = {name: from_plain(field) for name, field in value.items() if name != "kind"}
    try:
        record = _KINDS[value["kind"]](**fields)
        record.check()
    except (TypeError, AttributeError, IndexError) as error:
        raise damaged(f"its {value['kind']} cannot be read ({error})") from error
    return record


def note_files(state: Any) -> None:
    """Call ``maps.note_file`` on each array of a loaded state."""
    if isinstance(state, np.ndarray):
        note_file(state)
    elif isinstance(state, dict | tuple):
        for value in state.values() if isinstance(state, dict) else state:
            note_files(value)


def _sparse_rows(plain: dict[str, Any]) -> Any:
    try:
        rows = sparse.csr_array(tuple(plain["arrays"]), shape=tuple(plain["shape"]))
        rows.check_format(full_check=True)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(f"its sparse rows cannot be read ({error})") from error
    return rows
