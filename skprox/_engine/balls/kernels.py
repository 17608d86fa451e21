"""Signatures of sets, which rule out most pairs that are too far apart without reading the sets.

Each member sets one bit of its set's signature. A bit in which two signatures differ stands for a
member that only one of the sets has, so their count is a lower bound on the symmetric difference.
In the field of set-similarity joins, this is known as a bitmap filter.

Layout
------
``signatures`` has a line of 64-bit words for each set. Their number is a power of two.

Overflow
--------
The hash of a column wraps around on purpose.
"""

import numpy as np
from numpy.typing import NDArray

from ..._kernels.norms import Sparse
from ..._kernels.simd.jit import index, kernel
from ..._kernels.simd.lanes import count_bits, prefetch

WORD_BITS = 64

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing: the product's high bits are mixed
_HIGH_HALF = np.uint64(32)
_AHEAD = 16  # pairs
_MARGIN = 1e-9  # so that rounding rules out no pair on the rim


@kernel
def sign_sets(rows: Sparse, signatures: NDArray[np.uint64], sizes: NDArray[np.int64]) -> None:
    """Write the signature and the size of each row's set. Both start as zeros."""
    mask = signatures.shape[1] * WORD_BITS - 1
    for row in range(len(sizes)):
        for at in range(rows.indptr[row], rows.indptr[row + 1]):
            if rows.data[at] != 0:
                bit = index((np.uint64(rows.indices[at]) * _GOLDEN) >> _HIGH_HALF) & mask
                signatures[row, bit // WORD_BITS] |= np.uint64(1) << np.uint64(bit % WORD_BITS)
                sizes[row] += 1


@kernel
def flag_possible(
    signatures: NDArray[np.uint64],
    sizes: NDArray[np.int64],
    left: NDArray[np.int64],
    right: NDArray[np.int64],
    radius: float,
    out: NDArray[np.bool_],
) -> None:
    """Flag the pairs of sets whose Jaccard distance may be within the radius."""
    n_words = signatures.shape[1]
    for pair in range(len(out)):
        prefetch(signatures, right[min(pair + _AHEAD, len(out) - 1)] * n_words)
        n_differing = 0
        for word in range(n_words):
            unequal = signatures[left[pair], word] ^ signatures[right[pair], word]
            n_differing += index(count_bits(unequal))
        twice_union = sizes[left[pair]] + sizes[right[pair]] + n_differing
        out[pair] = 2 * n_differing <= (radius + _MARGIN) * twice_union
