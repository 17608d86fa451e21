"""Boolean rows, stored packed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime.memory import round_up
from ..runtime.threads import chunks
from .records import Record, SavedAs


class Bits(Record):
    """Indexes like the boolean array that it stands for, and unpacks only the rows asked for."""

    words: NDArray[np.uint64]
    n_columns: int

    dtype, ndim, itemsize = np.dtype(bool), 2, 1

    saved_as = SavedAs("bits", words="words", n_columns="n_columns")

    @classmethod
    def of(cls, rows: Any) -> "Bits":
        """Set wherever a value is not zero."""
        n_rows, n_columns = rows.shape
        octets = np.zeros((n_rows, round_up(n_columns, 64) // 8), np.uint8)
        for part in chunks(n_rows, 2**22 // n_columns):
            packed = np.packbits(rows[part] != 0, axis=1, bitorder="little")
            octets[part, : packed.shape[1]] = packed
        return cls(octets.view(np.uint64), n_columns)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.words), self.n_columns

    def __getitem__(self, rows: Any) -> NDArray[np.bool_]:
        octets = np.ascontiguousarray(self.words[rows]).view(np.uint8)
        return np.unpackbits(octets, axis=-1, count=self.n_columns, bitorder="little").view(bool)

    def check(self) -> None:
        self.expect("words", np.uint64, None, round_up(self.n_columns, 64) // 64)
