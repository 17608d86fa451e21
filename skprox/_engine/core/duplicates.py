"""Finding crowds, large groups of exact duplicates, which would make a search quadratic."""

import collections
import functools
import hashlib
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime.threads import chunks
from ..storage.rows import Rows, take
from .results import first_of_runs

_FEWEST_ROWS = 1024  # among fewer, even a single crowd costs little
_CROWDED = 32  # copies that the mean row has; at fewer, grouping them costs more than it saves
_KEY_BYTES = 32  # longer rows are named by a digest, which bounds the memory of their keys


def key_of(content: bytes) -> bytes:
    """A short name that only equal contents share."""
    return content if len(content) < _KEY_BYTES else hashlib.sha256(content).digest()


@functools.singledispatch
def row_keys(rows: Any) -> Iterator[bytes]:
    """A key for each row, equal where rows are. This default is for CSR rows."""
    for start, stop in itertools.pairwise(rows.indptr.tolist()):
        yield key_of(rows.indices[start:stop].tobytes() + rows.data[start:stop].tobytes())


@row_keys.register(np.ndarray)
def _dense_keys(rows: NDArray[Any]) -> Iterator[bytes]:
    as_bytes = np.dtype((np.void, rows.shape[1] * rows.itemsize))
    for part in chunks(len(rows), 2**20 // as_bytes.itemsize):
        contents: Any = np.ascontiguousarray(rows[part]).view(as_bytes).ravel().tolist()
        yield from contents if as_bytes.itemsize < _KEY_BYTES else map(key_of, contents)


def is_crowded(rows: Rows) -> bool:
    """Whether the mean row has many copies, judged by the equal pairs in a small sample."""
    n_rows = rows.shape[0]
    if n_rows < _FEWEST_ROWS:
        return False
    counts = collections.Counter(row_keys(take(rows, _sample_of(n_rows))))
    return sum(count * (count - 1) for count in counts.values()) >= _CROWDED


@functools.lru_cache(maxsize=8)  # batches of queries tend to be of one size
def _sample_of(n_rows: int) -> NDArray[np.int64]:
    """So many positions that they hold about as many equal pairs as the mean row has copies."""
    return np.random.default_rng(0).choice(n_rows, math.isqrt(n_rows), replace=False)


def first_copies(rows: Rows) -> NDArray[np.int64]:
    """For each row, the position of the first row that equals it."""
    firsts: dict[bytes, int] = {}
    positions = map(firsts.setdefault, row_keys(rows), itertools.count())
    return np.fromiter(positions, np.int64, rows.shape[0])


def distinct_rows(rows: Rows) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The positions of the first copies, ascending, and each row's place among those."""
    firsts = first_copies(rows)
    is_first = firsts == np.arange(len(firsts))
    return np.flatnonzero(is_first), (np.cumsum(is_first, dtype=np.int64) - 1)[firsts]


def copy_numbers(rows: Rows) -> NDArray[np.int64]:
    """For each row, how many equal rows come before it."""
    return ranks_in_groups(first_copies(rows))


def ranks_in_groups(labels: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each label, how often it has come before."""
    order = np.argsort(labels, kind="stable")
    places = np.arange(len(order), dtype=np.int64)
    group_starts = np.maximum.accumulate(places * first_of_runs(labels[order]))
    ranks = np.empty_like(places)
    ranks[order] = places - group_starts
    return ranks
