"""A quick test of whether two sparse sets may lie within a Jaccard radius."""

import numpy as np
from numpy.typing import NDArray

from ..._kernels.norms import Sparse
from ..core.space import Space
from ..runtime.memory import frozen
from .index import Ids
from .kernels import WORD_BITS, flag_possible, sign_sets

_BITS_PER_MEMBER = 3  # at the least, of the mean set; in a fuller signature few bits differ


class Signatures:
    """Those of all rows of a sparse space."""

    def __init__(self, space: Space) -> None:
        n_words = 1 << (_BITS_PER_MEMBER * space.row_size // WORD_BITS).bit_length()
        self.words = np.zeros((len(space), n_words), np.uint64)
        self.sizes = np.zeros(len(space), np.int64)
        rows = space.rows.table
        stored = Sparse(frozen(rows.indptr), frozen(rows.indices), frozen(rows.data))
        sign_sets(stored, self.words, self.sizes)

    def may_be_within(self, left: Ids, right: Ids, radius: float) -> NDArray[np.bool_]:
        """False only for pairs of rows that are further apart."""
        out = np.empty(len(left), bool)
        flag_possible(self.words, self.sizes, left, right, float(radius), out)
        return out
