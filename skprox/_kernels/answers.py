"""From a query's candidates to its answer: adding its duplicates, and ordering by true distance.

Layout
------
The candidates of all queries lie end to end. Those of query ``i`` are from ``bounds[i]`` up to
``bounds[i + 1]``. They are distinct, but for absent ones, which have the id -1.

Overflow
--------
Nothing here sums more than a query has candidates. A gap between fingerprints times a number of
keys is below ``2**32 * 2**31``.

Source
------
Our own.
"""

import numpy as np
from numpy.typing import NDArray

from .projection import Projected
from .simd.isa import LANES
from .simd.jit import index, inline, kernel, shared
from .simd.lanes import load_some, ones_below, splat, store

MOST_COUNTED = 256  # candidates; beyond, sorting them is quicker than counting their places

_BEYOND_ALL_IDS = 2**31  # so that even a row at an infinite distance beats an empty place
_FINGERPRINT_BITS = 32
_FINGERPRINT_SHIFT = np.uint64(_FINGERPRINT_BITS)
_N_INTERPOLATIONS = 3  # each leaves about the root of the last one's error
_WINDOW = 16  # keys on either side of a guess


@inline
def _first_key_of(keys: NDArray[np.uint64], fingerprint: np.uint64) -> int:
    """The position of the first key whose fingerprint is not lower, or else that of the last key.

    Most steps of a binary search would miss the cache. Hashes are spread evenly, so interpolating
    comes near, and only a window around that place is searched.
    """
    last = len(keys) - 1
    guess = 0
    for _ in range(_N_INTERPOLATIONS):
        gap = index(fingerprint) - index(keys[guess] >> _FINGERPRINT_SHIFT)
        guess = min(max(guess + ((gap * last) >> _FINGERPRINT_BITS), 0), last)

    # A crowd of duplicates upsets the even spread, and the window then has to grow.
    lowest_key = fingerprint << _FINGERPRINT_SHIFT
    reach = _WINDOW
    low = max(guess - reach, 0)
    high = min(guess + reach, last)
    while (low > 0 and keys[low] >= lowest_key) or (high < last and keys[high] < lowest_key):
        reach *= _WINDOW
        low = max(guess - reach, 0)
        high = min(guess + reach, last)

    while low < high:
        middle = (low + high) >> 1
        if keys[middle] < lowest_key:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def append_duplicates(
    keys: NDArray[np.uint64],
    queries: Projected,
    query: int,
    n_duplicates: int,
    candidates: NDArray[np.int32],
    count: int,
) -> int:
    """Add to a query's ``count`` candidates the rows that have its fingerprint, and may equal it.

    The scan is approximate, and could miss them. Returns the new count, for which there must be
    room. ``keys`` holds ``fingerprint << 32 | id`` for the fitted rows, sorted.

    A query that has no angle, such as zero under the cosine distance, is equally far from all
    rows, which no scan can rank. It loses all its candidates, which sends it to exact search.
    """
    if queries.discarded[query] == np.inf:
        return 0

    fingerprint = np.uint64(queries.fingerprints[query])
    first = _first_key_of(keys, fingerprint) if len(keys) else 0
    for position in range(first, min(first + n_duplicates, len(keys))):
        if (keys[position] >> _FINGERPRINT_SHIFT) != fingerprint:
            break
        row_id = np.int32(keys[position])
        place = 0
        while place < count and candidates[place] != row_id:
            place += 1
        candidates[place] = row_id
        count += place == count
    return count


@kernel
def add_duplicates(
    keys: NDArray[np.uint64], queries: Projected, n_duplicates: int, table: NDArray[np.int32]
) -> None:
    """``append_duplicates`` to each row of a table, which must end in ``n_duplicates`` of -1."""
    for query in range(len(table)):
        candidates = table[query]
        count = 0
        while candidates[count] >= 0:
            count += 1
        count = append_duplicates(keys, queries, query, n_duplicates, candidates, count)
        for place in range(count, len(candidates)):
            candidates[place] = -1


@kernel
def keep_nearest(
    candidates: NDArray[np.int32],
    bounds: NDArray[np.int64],
    measured: NDArray[np.float64],
    owners: NDArray[np.int64],
    places: NDArray[np.int64],
    distances: NDArray[np.float64],
    ids: NDArray[np.int64],
) -> None:
    """Write query ``i``'s nearest candidates to row ``owners[i]`` of ``distances`` and ``ids``.

    ``measured`` holds their true distances, and infinity for absent ones. Results are ordered by
    distance and then by id, and places that no candidate fills get infinity and -1. ``places`` is
    scratch for one SIMD vector. A query is skipped if its owner is -1, or if it has more
    candidates than ``MOST_COUNTED``.

    A candidate's place is the number of those that beat it. Counting them takes quadratic time,
    but it is SIMD work, which for few candidates is quicker than the branches of a sort.
    """
    k = ids.shape[1]
    for query in range(len(owners)):
        start = bounds[query]
        stop = bounds[query + 1]
        owner = owners[query]
        if owner < 0 or stop - start > MOST_COUNTED:
            continue
        for place in range(k):
            distances[owner, place] = np.inf
            ids[owner, place] = -1

        for first in range(start, stop, LANES):
            some = load_some(measured, first, stop - first)
            n_nearer = splat(0)
            for rival in measured[start:stop]:
                n_nearer += ones_below(splat(rival), some)
            store(places, 0, n_nearer)

            for candidate in range(first, min(first + LANES, stop)):
                row_id = index(candidates[candidate])
                place = places[candidate - first]
                if row_id < 0 or place >= k:
                    continue
                # Tied candidates come to the same place, from which the higher id moves on.
                while place < k and ids[owner, place] >= 0:
                    holder = ids[owner, place]
                    ids[owner, place] = min(holder, row_id)
                    row_id = max(holder, row_id)
                    place += 1
                if place < k:
                    distances[owner, place] = measured[candidate]
                    ids[owner, place] = row_id


@shared
def keep_nearest_of_many(
    candidates: NDArray[np.int32],
    measured: NDArray[np.float64],
    query: int,
    distances: NDArray[np.float64],
    ids: NDArray[np.int64],
) -> None:
    """What ``keep_nearest`` leaves out, for one query that has at least k candidates, none absent.

    Each is inserted in the result so far, which is quick while k is small.
    """
    for place in range(ids.shape[1]):
        distances[query, place] = np.inf
        ids[query, place] = _BEYOND_ALL_IDS
    for place in range(len(candidates)):
        insert_sorted(distances, ids, query, measured[place], index(candidates[place]))


@inline
def insert_sorted(
    distances: NDArray[np.float64],
    ids: NDArray[np.int64],
    query: int,
    distance: float,
    row_id: int,
) -> None:
    """Insert a neighbour in a query's results, which are ordered by distance and then by id.

    The last result drops out. A neighbour that does not beat it changes nothing.
    """
    k = ids.shape[1]
    place = k
    while place and (distance, row_id) < (distances[query, place - 1], ids[query, place - 1]):
        place -= 1
    for later in range(k - 1, place, -1):
        distances[query, later] = distances[query, later - 1]
        ids[query, later] = ids[query, later - 1]
    if place < k:
        distances[query, place] = distance
        ids[query, place] = row_id
