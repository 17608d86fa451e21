"""The candidates of every row of a graph, and the offers that rows make to each other.

Layout
------
A row is named by its slot in the inverted lists. Its *table* is a row of int64 *keys*, in
ascending order and padded with ``EMPTY``::

    bit   63 ... 32     31 ... 0
        |   score   |     slot     |        a score is the bit pattern of a float32

A thread changes only the tables of its own rows. What it learns for any other row goes into a
buffer of ``Offers``, which are accepted once all threads have stopped. So nothing needs a lock, and
the result does not depend on the threads' timing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._kernels.selection import INFINITY
from ...._kernels.simd.isa import LANES
from ...._kernels.simd.jit import index, inline, kernel
from ...._kernels.simd.lanes import below, load, prefetch, store

SCORE_SHIFT = 32
SLOT_MASK = (1 << SCORE_SHIFT) - 1
NO_SLOT = 2**31 - 1
EMPTY = INFINITY << SCORE_SHIFT | NO_SLOT
KEYS_AT_ONCE = LANES // 2  # that one SIMD vector of words holds; a table has whole vectors

_SLOT_LANES = 0x5555  # of such a vector; the others hold scores
_OFFERS_AHEAD = 8  # whose tables are being prefetched


class Tables(NamedTuple):
    """The best candidates that each row has met."""

    keys: NDArray[np.int64]  # (slots, a multiple of ``KEYS_AT_ONCE``)
    words: NDArray[np.int32]  # the same memory
    n_kept: int  # the keys of a table that are in use


class Offers(NamedTuple):
    """Pairs that one thread has scored, for the tables of other threads' rows."""

    limits: NDArray[np.int32]  # (slots,): a row wants no offer with this score or a worse one
    targets: NDArray[np.int32]  # the slots to which the offers are made
    sources: NDArray[np.int32]  # the slots that are offered
    scores: NDArray[np.int32]


@inline
def limit_of(tables: Tables, slot: int) -> int:
    """The score that a candidate must beat to enter this table."""
    return tables.keys[slot, tables.n_kept - 1] >> SCORE_SHIFT


@inline
def insert(tables: Tables, slot: int, score: int, other: int) -> None:
    """Enter a candidate whose score is below the table's limit, unless it is there already."""
    n_words = tables.words.shape[1]
    is_known = 0
    for word in range(slot * n_words, (slot + 1) * n_words, LANES):
        is_known |= below(load(tables.words, word) ^ other, 1)
    if is_known & _SLOT_LANES:
        return

    # Move the worse keys back by one place: whole vectors of them first, and then the rest.
    keys = tables.keys
    key = score << SCORE_SHIFT | other
    last = tables.n_kept - 1
    while last >= LANES and keys[slot, last - LANES] > key:
        last -= LANES
        start = slot * keys.shape[1] + last
        store(keys, start + 1, load(keys, start))
    place = np.uint64(last)  # unsigned, which spares each access a test for wrapping
    one = np.uint64(1)
    row = np.uint64(slot)
    while place and keys[row, place - one] > key:
        keys[row, place] = keys[row, place - one]
        place -= one
    keys[row, place] = key


@kernel
def accept(offers: Offers, first_slot: int, stop_slot: int, tables: Tables) -> None:
    """Enter in their tables those of the offers that are made to this range of slots."""
    targets = offers.targets
    width = tables.keys.shape[1]
    last = len(targets) - 1
    for offer in range(len(targets)):
        target = index(targets[offer])
        if not first_slot <= target < stop_slot:
            continue
        upcoming = targets[min(offer + _OFFERS_AHEAD, last)]
        for column in range(0, width, KEYS_AT_ONCE):
            prefetch(tables.keys, upcoming * width + column)
        score = index(offers.scores[offer])
        if score < limit_of(tables, target):
            insert(tables, target, score, index(offers.sources[offer]))
