"""Finding duplicates among rows, and near copies among a row's neighbours.

A large group of duplicates, a *crowd*, makes a search quadratic: all its rows tie, so no bound
rules any of them out. ``is_crowded`` tells cheaply whether there are crowds, and most other
functions group all rows by a hash of their bytes.
"""

import collections
import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..metrics.metric import Metric
from ..runtime.threads import chunks
from ..storage.bits import Bits
from ..storage.rows import Rows, take
from .results import Neighbors, first_of_runs

_FEWEST_ROWS = 1024  # among fewer, even a single crowd costs little
_CROWDED = 32  # duplicates of the mean row; with fewer, grouping them costs more than it saves
_KEY_BYTES = 32  # the length of a SHA-256 digest, which bounds the memory of a row's key
_BYTES_AT_ONCE = 2**20  # of dense rows that are held as Python objects
_JUMP = 1.6  # from one neighbour's distance to the next; rare in many dimensions, but for copies
_N_CACHED_SAMPLES = 8  # batches of queries tend to come in few sizes


def key_of(content: bytes) -> bytes:
    """A short key that only equal contents share: the content itself, or if long its digest."""
    return content if len(content) < _KEY_BYTES else hashlib.sha256(content).digest()


@functools.singledispatch
def row_keys(rows: Rows) -> Iterator[bytes]:
    """Yield a key for each row. Two keys are equal if the rows are, byte for byte.

    This default takes CSR rows. Other types of rows register their own version.
    """
    for start, stop in itertools.pairwise(rows.indptr.tolist()):
        columns = rows.indices[start:stop]
        values = rows.data[start:stop]
        yield key_of(columns.tobytes() + values.tobytes())


@row_keys.register(np.ndarray)
def _dense_keys(rows: NDArray[np.generic]) -> Iterator[bytes]:
    """Yield the key of each dense row."""
    row_bytes = rows.shape[1] * rows.itemsize
    whole_row = np.dtype((np.void, row_bytes))  # which ``tolist`` turns into one bytes object
    for part in chunks(len(rows), _BYTES_AT_ONCE // row_bytes):
        contents: list[Any] = np.ascontiguousarray(rows[part]).view(whole_row).ravel().tolist()
        if row_bytes < _KEY_BYTES:  # short rows are their own keys, which saves a call for each
            yield from contents
        else:
            yield from map(key_of, contents)


@row_keys.register(Bits)
def _packed_keys(rows: Bits) -> Iterator[bytes]:
    return _dense_keys(rows.words)


def is_crowded(rows: Rows) -> bool:
    """Whether the mean row has many duplicates, judged by a sample of sqrt(n) of the n rows.

    Such a sample holds about one in n of all ordered pairs of rows. So its number of equal pairs
    estimates the number of duplicates per row.
    """
    n_rows = rows.shape[0]
    if n_rows < _FEWEST_ROWS:
        return False
    sample = take(rows, _sample_positions(n_rows))
    group_sizes = collections.Counter(row_keys(sample)).values()
    n_equal_pairs = sum(size * (size - 1) for size in group_sizes)
    return n_equal_pairs >= _CROWDED


@functools.lru_cache(maxsize=_N_CACHED_SAMPLES)
def _sample_positions(n_rows: int) -> NDArray[np.int64]:
    """sqrt(n_rows) distinct random positions, which are the same in every call."""
    return np.random.default_rng(0).choice(n_rows, math.isqrt(n_rows), replace=False)


def first_occurrences(rows: Rows) -> NDArray[np.int64]:
    """For each row, the position of the first row that equals it, which may be its own."""
    first_with_key: dict[bytes, int] = {}
    positions = map(first_with_key.setdefault, row_keys(rows), itertools.count())
    return np.fromiter(positions, np.int64, rows.shape[0])


def distinct_rows(rows: Rows) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The positions of the distinct rows, ascending, and for each row which of those it equals.

    They are what ``np.unique`` calls the index and the inverse, in order of first occurrence.
    """
    firsts = first_occurrences(rows)
    is_first = firsts == np.arange(len(firsts))
    group_numbers = np.cumsum(is_first, dtype=np.int64) - 1  # right only where ``is_first``
    return np.flatnonzero(is_first), group_numbers[firsts]


def search_each_once(queries: Rows, search: Callable[[Rows], Neighbors]) -> Neighbors:
    """Call ``search`` on the queries, or if they are crowded, on the distinct ones alone.

    Many equal queries tend to have as many duplicates among the fitted rows. Every one of them
    would scan all of those, which takes quadratic time.
    """
    if not is_crowded(queries):
        return search(queries)
    firsts, group_of_query = distinct_rows(queries)
    return search(take(queries, firsts)).take(group_of_query)


def duplicate_ranks(rows: Rows) -> NDArray[np.int64]:
    """For each row, how many equal rows come before it."""
    return ranks_in_groups(first_occurrences(rows))


def ranks_in_groups(labels: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each label, how many equal labels come before it."""
    order = np.argsort(labels, kind="stable")
    places = np.arange(len(order), dtype=np.int64)
    starts_group = first_of_runs(labels[order])
    group_starts = np.maximum.accumulate(np.where(starts_group, places, 0))
    ranks = np.empty_like(places)
    ranks[order] = places - group_starts
    return ranks


def count_near_copies(distances: NDArray[np.float64], metric: Metric) -> NDArray[np.int64]:
    """How many neighbours of each fitted row are itself or its copies, given their distances.

    Copies are those before the last jump in distance.
    """
    lengths = metric.as_length(distances)
    is_jump = lengths[:, 1:] / _JUMP > lengths[:, :-1]
    return np.max(is_jump * np.arange(1, lengths.shape[1]), axis=1, initial=0)
