"""Tables of masks, dense or sparse. A mask has one flag for each id, and true allows the row."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .ids import places_in


class DenseMasks:
    """The rows of a boolean array, which is not copied."""

    def __init__(self, table: NDArray[np.bool_]) -> None:
        self.table = table
        # The ids that each allows. Counting along an axis would be several times slower.
        self.sizes = np.array([np.count_nonzero(mask) for mask in table], np.int64)

    def allowed_ids(self, number: int) -> NDArray[np.int64]:
        """The ids that one mask allows, ascending."""
        return self.table[number].nonzero()[0]

    def allows(self, numbers: NDArray[np.int64] | int, ids: NDArray[Any]) -> NDArray[np.bool_]:
        """Whether each of these masks allows the id beside it."""
        return self.table[numbers, ids]

    def dense(self, numbers: NDArray[np.int64]) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
        """A boolean array that holds these masks, and the row of each in it."""
        return self.table, numbers


class SparseMasks:
    """The rows of a canonical CSR array that stores no zero. It has the methods of dense ones."""

    def __init__(self, table: Any) -> None:
        self.n_ids = table.shape[1]
        self.bounds = table.indptr
        self.sizes = np.diff(table.indptr).astype(np.int64)
        # ``number * n_ids + id`` ascends, so one binary search serves all masks.
        first_keys = np.arange(table.shape[0], dtype=np.int64) * self.n_ids
        self.keys = first_keys.repeat(self.sizes) + table.indices

    def allowed_ids(self, number: int) -> NDArray[np.int64]:
        return self.keys[self.bounds[number] : self.bounds[number + 1]] - number * self.n_ids

    def allows(self, numbers: NDArray[np.int64] | int, ids: NDArray[Any]) -> NDArray[np.bool_]:
        return places_in(self.keys, numbers * self.n_ids + ids.astype(np.int64)) >= 0

    def dense(self, numbers: NDArray[np.int64]) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
        table = np.zeros((len(numbers), self.n_ids), bool)
        for mask, number in zip(table, numbers.tolist(), strict=True):
            mask[self.allowed_ids(number)] = True
        return table, np.arange(len(numbers), dtype=np.int64)


Masks = DenseMasks | SparseMasks
