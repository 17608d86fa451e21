"""Keeping the best few of many scores.

Scores are the bit patterns of float32 values that are not negative, and smaller is better. Each
query appends what beats its limit to a list. When the list fills, a bisection on the score finds
a new limit and drops the rest: unlike a heap, that is all vector work, for any number kept.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .projection import Projected
from .simd.isa import LANES
from .simd.jit import index, inline, kernel
from .simd.lanes import (
    below,
    count_bits,
    largest,
    load,
    load_some,
    maximum,
    minimum,
    smallest,
    splat,
    store,
    store_chosen,
)

INFINITY = int(np.float32(np.inf).view(np.int32))


class Shortlists(NamedTuple):
    scores: NDArray[np.int32]  # (queries, capacity), with one tile's room beyond what is filled
    ids: NDArray[np.int32]
    counts: NDArray[np.int64]  # (queries,)
    limits: NDArray[np.int32]  # (queries,): only scores below it are still wanted


@inline
def _count_below(scores: NDArray[np.int32], start: int, stop: int, limit: int) -> int:
    count = 0
    for at in range(start, stop, LANES):
        count += count_bits(below(load(scores, at), limit))
    return count


@inline
def shrink(lists: Shortlists, query: int, keep: int, spare: int) -> None:
    """Cut a list to its best ``keep`` entries and at most ``spare`` more. Early ones win ties."""
    scores, ids, count = lists.scores, lists.ids, lists.counts[query]
    if count <= keep:
        return
    start = query * scores.shape[1]
    stop = start + count
    store(scores, stop, splat(scores[query, 0]))
    least = most = load(scores, start)
    for at in range(start + LANES, stop, LANES):
        least, most = minimum(least, load(scores, at)), maximum(most, load(scores, at))
    store(scores, stop, splat(np.int32(INFINITY)))

    # Fewer than ``keep`` scores lie below ``low``, and ``count`` of them below ``high``.
    low, high, n_low = index(smallest(least)), index(largest(most)) + 1, 0
    while count > keep + spare and high - low > 1:
        middle = (low + high) >> 1
        found = _count_below(scores, start, stop, middle)
        enough = found >= keep
        low, n_low = (low, n_low) if enough else (middle, found)
        high, count = (middle, found) if enough else (high, count)

    to = start
    if count <= keep + spare:
        for at in range(start, stop, LANES):
            values, names = load(scores, at), load(ids, at)
            bits = below(values, high)
            store_chosen(scores, to, values, bits)
            store_chosen(ids, to, names, bits)
            to += count_bits(bits)
    else:  # too many scores equal ``low``
        n_ties = keep - n_low
        for at in range(stop - start):
            score = scores[query, at]
            n_ties -= score == low
            if score < low or (score == low and n_ties >= 0):
                scores[query, to - start], ids[query, to - start] = score, ids[query, at]
                to += 1
    lists.counts[query], lists.limits[query] = to - start, high - 1


@inline
def _drop_repeats(lists: Shortlists, query: int, places: NDArray[np.int32]) -> None:
    """Keep each id once, with its best score. ``places`` is a hash table that needs no clearing."""
    scores, ids, count, last = lists.scores, lists.ids, 0, len(places) - 1
    for at in range(lists.counts[query]):
        name, score = ids[query, at], scores[query, at]
        bucket = (name * 0x9E3779B1 >> 12) & last
        while True:
            place = places[bucket] - query * scores.shape[1]
            if place < 0:
                places[bucket] = query * scores.shape[1] + count
                ids[query, count], scores[query, count] = name, score
                count += 1
                break
            if ids[query, place] == name:
                scores[query, place] = min(scores[query, place], score)
                break
            bucket = (bucket + 1) & last
    lists.counts[query] = count


@kernel
def extract_best(
    lists: Shortlists, keep: int, n_copies: int, places: NDArray[np.int32], out: NDArray[np.int32]
) -> None:
    """Write each query's best ``keep`` distinct ids to ``out``, the very best first.

    An id occurs at most ``n_copies`` times in a list. ``places`` is scratch, whose length
    is a power of two above a list's. The lists keep the scores, in the order of ``out``.
    """
    scores, ids = lists.scores, lists.ids
    for bucket in range(len(places) if n_copies > 1 else 0):
        places[bucket] = -1
    for query in range(len(out)):
        for turn in range(min(n_copies, 2)):
            if turn:
                _drop_repeats(lists, query, places)
            loose = turn == 0 and n_copies > 1
            shrink(lists, query, keep * n_copies if loose else keep, keep // 2 if loose else 0)
        count, best, least = lists.counts[query], 0, np.int32(INFINITY)
        for at in range(count):
            best = at if scores[query, at] < least else best
            least = min(least, scores[query, at])
        scores[query, 0], scores[query, best] = scores[query, best], scores[query, 0]
        ids[query, 0], ids[query, best] = ids[query, best], ids[query, 0]
        for at in range(out.shape[1]):
            out[query, at] = ids[query, at] if at < count else -1


@inline
def insert_sorted(
    distances: NDArray[np.float64], ids: NDArray[np.int64], query: int, distance: float, name: int
) -> None:
    """Put an entry in its place in a row ordered by distance and id, if it beats the last."""
    width = place = ids.shape[1]
    while place and (distance, name) < (distances[query, place - 1], ids[query, place - 1]):
        place -= 1
    for at in range(width - 1, place, -1):
        distances[query, at], ids[query, at] = distances[query, at - 1], ids[query, at - 1]
    if place < width:
        distances[query, place], ids[query, place] = distance, name


@kernel
def keep_nearest(
    candidates: NDArray[np.int32],
    measured: NDArray[np.float64],
    owners: NDArray[np.int64],
    distances: NDArray[np.float64],
    ids: NDArray[np.int64],
) -> None:
    """Put the nearest of row ``i`` of the candidates in result row ``owners[i]``.

    Order is by distance and then id. Places that no candidate fills get infinity and -1. Each
    candidate's place is counted, which for short rows beats the branches of any sort.
    """
    k, width = ids.shape[1], candidates.shape[1]
    for i in range(len(owners)):
        row = owners[i]
        for place in range(k):
            distances[row, place], ids[row, place] = np.inf, -1
        for j in range(width):
            name, distance, place, n_further = candidates[i, j], measured[i, j], 0, 0
            if name < 0:
                continue
            for column in range(0, width, LANES):
                others = load_some(measured, i * width + column, width - column)
                real = (1 << min(width - column, LANES)) - 1
                place += count_bits(below(others, distance) & real)
                n_further += count_bits(below(splat(distance), others))
            if place + n_further < width - 1 and place < k:
                for other in range(width):
                    place += measured[i, other] == distance and 0 <= candidates[i, other] < name
            if place < k:
                distances[row, place], ids[row, place] = distance, name


@kernel
def add_duplicates(
    keys: NDArray[np.uint64],
    images: Projected,
    n_duplicates: int,
    candidates: NDArray[np.int32],
) -> None:
    """Put rows with a query's fingerprint in its last ``n_duplicates`` columns, if not there yet.

    ``keys`` holds ``fingerprint << 32 | id`` of the fitted rows, sorted. A query with no angle
    ties
    with all rows, which no scan can rank: it loses its candidates, and goes to exact search.
    """
    width = candidates.shape[1]
    for query in range(len(candidates)):
        fingerprint, at, length = np.uint64(images.fingerprints[query]), 0, len(keys)
        if images.discarded[query] == np.inf:
            for column in range(width):
                candidates[query, column] = -1
            continue
        while length > 1:
            half = length >> 1
            at += half * (keys[at + half - 1] >> np.uint64(32) < fingerprint)
            length -= half
        for column in range(width - n_duplicates, width):
            if at >= len(keys) or keys[at] >> np.uint64(32) != fingerprint:
                break
            name, known = np.int32(keys[at]), False
            for other in range(column):
                known |= candidates[query, other] == name
            candidates[query, column], at = -1 if known else name, at + 1
