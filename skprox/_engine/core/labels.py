"""One label for each row, stored as the distinct labels and a code for each row."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..storage.records import Record, SavedAs
from .ids import ABSENT, places_in

LABEL_KINDS = "iufU"  # of dtypes: numbers and strings


class Labels(Record):
    """The labels of a space's rows. The code ``ABSENT`` stands for a label that no row has."""

    names: NDArray[Any]  # distinct and ascending
    codes: NDArray[np.int32]  # for each position, the place of its label among the names

    saved_as = SavedAs("labels", names="names", codes="codes")

    @classmethod
    def of(cls, values: NDArray[Any]) -> "Labels":
        names, codes = np.unique(values, return_inverse=True)
        return cls(names, codes.astype(np.int32))

    def at(self, positions: NDArray[np.int64]) -> NDArray[Any]:
        """The labels of these rows."""
        return self.names[self.codes[positions]]

    def codes_of(self, values: NDArray[Any]) -> NDArray[np.int32]:
        """The code of each label. A string never equals a number."""
        if are_strings(values) != are_strings(self.names):
            return np.full(values.shape, ABSENT, np.int32)
        if are_strings(values) or values.dtype == self.names.dtype:
            return places_in(self.names, values).astype(np.int32)
        cast, is_exact = _cast(values, self.names.dtype)
        return np.where(is_exact, places_in(self.names, cast), ABSENT).astype(np.int32)

    def extended(self, values: NDArray[Any]) -> "Labels":
        """With these labels at the next positions."""
        codes = self.codes_of(values)
        if codes.min() >= 0:
            return Labels(self.names, np.concatenate([self.codes, codes]))
        both = Labels.of(joined_labels(self.names, values))
        renumbered, new_codes = np.split(both.codes, [len(self.names)])
        return Labels(both.names, np.concatenate([renumbered[self.codes], new_codes]))

    def subset(self, positions: NDArray[np.int64]) -> "Labels":
        """Of these rows alone, and without the names that none of them has."""
        used = Labels.of(self.codes[positions])
        return Labels(self.names[used.names], used.codes)

    @functools.cached_property
    def sizes(self) -> NDArray[np.int64]:
        """The rows with each code, removed ones included. A last zero answers for ``ABSENT``."""
        return np.bincount(self.codes, minlength=len(self.names) + 1).astype(np.int64)

    def members(self, code: int) -> NDArray[np.int64]:
        """The positions with this code, ascending."""
        start = self._starts[code]
        return self._by_code[start : start + self.sizes[code]]

    @functools.cached_property
    def _starts(self) -> NDArray[np.int64]:
        return np.cumsum(self.sizes) - self.sizes

    @functools.cached_property
    def _by_code(self) -> NDArray[np.int64]:
        return np.argsort(self.codes, kind="stable").astype(np.int64, copy=False)

    def check(self) -> None:
        names = self.names
        are_names = isinstance(names, np.ndarray) and names.dtype.kind in LABEL_KINDS
        self.require(are_names and names.ndim == 1, "the names are no numbers or strings")
        self.require((names[1:] > names[:-1]).all(), "the names are out of order")
        self.expect("codes", np.int32, None)
        largest = self.codes.view(np.uint32).max(initial=0)  # a negative code counts as huge
        self.require(largest < len(names), "a code has no name")


def are_strings(values: NDArray[Any]) -> bool:
    return values.dtype.kind == "U"


def joined_labels(earlier: NDArray[Any], later: NDArray[Any]) -> NDArray[Any]:
    """Two arrays of labels as one, in a dtype that changes none. Raises if there is none."""
    if are_strings(earlier) and are_strings(later):
        return np.concatenate([earlier, later])
    if not (are_strings(earlier) or are_strings(later)):
        for dtype in earlier.dtype, later.dtype:
            casts, are_exact = zip(_cast(earlier, dtype), _cast(later, dtype), strict=True)
            if all(map(np.all, are_exact)):
                return np.concatenate(casts)
    raise ValueError(
        f"The model's labels are of dtype {earlier.dtype}, such as {earlier[0].item()!r}. Got "
        f"labels of dtype {later.dtype}, such as {later[0].item()!r}. Pass labels of one kind."
    )


def _cast(numbers: NDArray[Any], dtype: np.dtype[Any]) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """The numbers in another dtype, and which of them that has left as they were.

    NumPy would compare unlike dtypes in float64, where large integers fall together.
    """
    with np.errstate(invalid="ignore"):
        cast = numbers.astype(dtype)
        return cast, (cast.astype(numbers.dtype) == numbers) & ((cast < 0) == (numbers < 0))
