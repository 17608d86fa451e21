"""Fitted state as records, and records as the plain data of a saved model.

A record is a frozen dataclass of arrays, scalars, other records and tuples of them. It is saved as
a dictionary with a ``"kind"`` and one entry per field. The kind and the entries' names are the file
format. Each record declares them in ``saved_as``, so classes and attributes are free to be renamed
or moved::

    class InvertedLists(Record):
        centroids: NDArray[np.float32]

        saved_as = SavedAs("cells", centroids="origins")
"""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from ..runtime.memory import frozen
from .maps import note_file, safe_to_send

if TYPE_CHECKING:
    from typing_extensions import dataclass_transform
else:

    def dataclass_transform(**options: Any) -> Any:
        return lambda cls: cls


Self = TypeVar("Self", bound="Record")

# As a saved name: the field is a record whose entries, and kind, go into its owner's dictionary.
MERGED = "<merged>"
# As a saved name: the field is left out, and takes its default when the model is loaded.
NOT_SAVED = "<not saved>"

_INT64_ARRAYS = {NDArray[np.int64], NDArray[np.int64] | None}
_CLASS_OF_KIND: dict[str, type["Record"]] = {}


class SavedAs:
    """A record's kind in a file, and the saved name of each field that its class adds.

    A class that is only a base, or that has a ``MERGED`` field, gives no kind.
    """

    def __init__(self, kind: str | None = None, /, **names: str) -> None:
        self.kind = kind
        self.names = names


@dataclass_transform(frozen_default=True, eq_default=False)
class Record:
    """Every subclass becomes a frozen dataclass whose arrays are read-only.

    A ``functools.cached_property`` on a record is a cache. It is never saved, and ``replace``
    starts without it.
    """

    saved_as: ClassVar[SavedAs] = SavedAs()
    _saved_names: ClassVar[dict[str, str]] = {}  # by attribute, inherited fields included
    _merged_into: ClassVar[tuple[type["Record"], str] | None] = None  # the owner, and its field

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        cls.saved_as = vars(cls).get("saved_as", SavedAs())
        cls._saved_names = cls._saved_names | cls.saved_as.names
        fields = cls._field_types()
        if mismatched := fields.keys() ^ cls._saved_names.keys():
            raise TypeError(f"The fields and saved_as of {cls.__name__} differ in {mismatched}.")
        if cls.saved_as.kind is not None:
            _CLASS_OF_KIND[cls.saved_as.kind] = cls
        for attribute, name in cls.saved_as.names.items():
            if name == MERGED:
                fields[attribute]._merged_into = cls, attribute

    @classmethod
    def _field_types(cls) -> dict[str, Any]:
        return {field.name: field.type for field in dataclasses.fields(cls)}  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                # On Windows, NumPy 1 counts in 32 bits, and models were saved like that.
                if value.dtype == np.int32 and self._is_int64(name):
                    value = value.astype(np.int64)
                object.__setattr__(self, name, frozen(value))

    def _is_int64(self, name: str) -> bool:
        return self.__dataclass_fields__[name].type in _INT64_ARRAYS  # type: ignore[attr-defined]

    def replace(self: Self, **changes: Any) -> Self:
        """A copy with some fields changed. An update of one row makes several, so it is lean."""
        if unknown := changes.keys() - self._saved_names.keys():
            raise TypeError(f"{type(self).__name__} has no fields {unknown}.")
        copy = object.__new__(type(self))
        fields = vars(copy)
        fields.update(changes)
        Record.__post_init__(copy)  # the other arrays are frozen already
        own = vars(self)
        fields.update({name: own[name] for name in self._saved_names if name not in changes})
        return copy

    def saved_fields(self) -> dict[str, Any]:
        """The values to save, by attribute. Override it to save a field in another form."""
        names = self._saved_names.items()
        return {field: getattr(self, field) for field, name in names if name != NOT_SAVED}

    @classmethod
    def from_saved_fields(cls: type[Self], fields: dict[str, Any]) -> Self:
        """The inverse of ``saved_fields``."""
        return cls(**fields)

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
        """Refuse the loaded model with this complaint, unless the condition holds."""
        if not condition:
            raise damaged(f"in its {type(self).__name__}, {complaint}")


def damaged(complaint: str) -> ValueError:
    return ValueError(f"The saved model is damaged: {complaint}. Fit it again.")


def to_plain(value: Any) -> Any:
    """A record as nested dictionaries. Anything else is returned as it is."""
    if isinstance(value, Record):
        return _plain_record(value)
    if isinstance(value, np.ndarray):
        return safe_to_send(value)
    if sparse.issparse(value):
        arrays = tuple(map(safe_to_send, (value.data, value.indices, value.indptr)))
        return {"kind": "csr", "arrays": arrays, "shape": value.shape}
    if isinstance(value, tuple) and value and isinstance(value[0], Record):
        return {"kind": "records"} | {str(at): to_plain(one) for at, one in enumerate(value)}
    return value


def _plain_record(record: Record) -> dict[str, Any]:
    plain: dict[str, Any] = {"kind": record.saved_as.kind}
    for attribute, value in record.saved_fields().items():
        name = record._saved_names[attribute]
        plain |= to_plain(value) if name == MERGED else {name: to_plain(value)}
    if plain["kind"] is None:
        raise TypeError(f"{type(record).__name__} cannot be saved, as its saved_as has no kind.")
    return plain


def from_plain(value: Any) -> Any:
    """The inverse of ``to_plain``. Arrays are checked but not copied."""
    kind = value.get("kind") if isinstance(value, dict) else None
    if kind == "csr":
        return _sparse_rows(value)
    if kind != "records" and kind not in _CLASS_OF_KIND:
        return value
    entries = {name: from_plain(entry) for name, entry in value.items() if name != "kind"}
    if kind == "records":
        return tuple(entries.values())
    cls = _CLASS_OF_KIND[kind]
    try:
        record = _record_from(cls, entries)
    except (TypeError, AttributeError, IndexError) as error:
        raise damaged(f"its {cls.__name__} cannot be read ({error})") from error
    if entries:
        raise damaged(f"its {cls.__name__} has the unknown entries {sorted(entries)}")
    return record


def _record_from(cls: type[Record], entries: dict[str, Any], **merged: Record) -> Record:
    """A checked record, or the owner that it was merged into. Removes the entries that it uses."""
    names = cls._saved_names.items()
    fields = {field: entries.pop(name) for field, name in names if name in entries}
    record = cls.from_saved_fields(fields | merged)
    record.check()
    if cls._merged_into is None:
        return record
    owner, attribute = cls._merged_into
    return _record_from(owner, entries, **{attribute: record})


def _sparse_rows(plain: dict[str, Any]) -> Any:
    try:
        rows = sparse.csr_array(tuple(plain["arrays"]), shape=tuple(plain["shape"]))
        rows.check_format(full_check=True)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(f"its sparse rows cannot be read ({error})") from error
    return rows


def note_files(state: Any) -> None:
    """Call ``maps.note_file`` on each array of a loaded state."""
    if isinstance(state, np.ndarray):
        note_file(state)
    elif isinstance(state, dict | tuple):
        for value in state.values() if isinstance(state, dict) else state:
            note_files(value)
