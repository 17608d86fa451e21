"""Boolean rows, packed to one bit for each column.

A row is a whole number of 64-bit words, padded with zeros. Column j is bit ``j % 8`` of the row's
byte ``j // 8``. Kernels compute Hamming and Jaccard distances on the words, by counting bits.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime.memory import round_up
from ..runtime.threads import chunks
from .records import Record, SavedAs

_BITS_PER_WORD = 64
_BYTES_PER_WORD = 8
_VALUES_AT_ONCE = 2**22  # bounds the temporary boolean array while rows are packed


def _words_per_row(n_columns: int) -> int:
    return round_up(n_columns, _BITS_PER_WORD) // _BITS_PER_WORD


class Bits(Record):
    """Packed rows that index like a 2-D boolean array, and unpack only the rows asked for."""

    words: NDArray[np.uint64]  # (n_rows, words per row)
    n_columns: int

    # Those of the boolean array that it stands for.
    dtype = np.dtype(bool)
    ndim = 2
    itemsize = 1

    saved_as = SavedAs("bits", words="words", n_columns="n_columns")

    @classmethod
    def of(cls, rows: Any) -> "Bits":
        """Pack a dense table or row store, with a bit set wherever a value is not zero."""
        n_rows, n_columns = rows.shape
        row_bytes = np.zeros((n_rows, _words_per_row(n_columns) * _BYTES_PER_WORD), np.uint8)
        for part in chunks(n_rows, _VALUES_AT_ONCE // n_columns):
            packed = np.packbits(rows[part] != 0, axis=1, bitorder="little")
            row_bytes[part, : packed.shape[1]] = packed
        return cls(row_bytes.view(np.uint64), n_columns)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.words), self.n_columns

    def __getitem__(self, rows: NDArray[Any] | slice | int) -> NDArray[np.bool_]:
        """These rows, unpacked into a boolean array."""
        row_bytes = np.ascontiguousarray(self.words[rows]).view(np.uint8)
        unpacked = np.unpackbits(row_bytes, axis=-1, count=self.n_columns, bitorder="little")
        return unpacked.view(bool)

    def copy(self) -> "Bits":
        return self.replace(words=self.words.copy())

    def check(self) -> None:
        self.expect("words", np.uint64, None, _words_per_row(self.n_columns))
