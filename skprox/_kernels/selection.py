"""Top-k selection: keeping the best few of many scores.

A heap costs unpredictable branches for every insertion. So each query has an unordered reservoir
instead, its *shortlist*, and a *limit*. Scores below the limit are appended, 16 at a time. When the
shortlist is full, ``shrink`` bisects on the score for a new limit that about ``keep`` entries stay
below, and drops the rest. Each of the at most 31 steps of the bisection is one SIMD pass over the
shortlist, for any ``keep``. The implementation is our own.

After the scan, ``settle`` cuts each shortlist to exactly the ids that its query keeps.

Layout
------
The shortlists lie end to end in ``scores`` and ``ids``, each with room for what its query keeps::

    starts[query]          count              fullest                   starts[query + 1]
    | entries, in no order |       free       | last append | padding   |
                                              ^ a count beyond this calls for ``shrink``

A score is the int32 bit pattern of a float32 that is not negative. Such patterns are ordered like
their values, and smaller is better.

Overflow
--------
No score exceeds ``INFINITY``, which is below ``2**31 - 1``, and the bisection adds bounds in 64
bits.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .simd.isa import LANES
from .simd.jit import index, inline, kernel, shared
from .simd.lanes import (
    below,
    count_bits,
    largest,
    load,
    lowest_bit,
    maximum,
    minimum,
    ones_below,
    smallest,
    splat,
    store,
    store_chosen,
    total,
)

INFINITY = int(np.float32(np.inf).view(np.int32))  # as a score

# The room that a shortlist must have before an append: a vector for it, and one of padding.
_SHRINK_MARGIN = 2 * LANES
# During a scan, ``shrink`` may leave a quarter more than it must, which ends its bisection sooner.
SPARE_SHIFT = 2
# A shortlist has room for this many times what it keeps, so that cuts are rare.
_GROWTH = 2
# The lowest bits of a score, which ``order_best`` replaces by its place to settle ties.
_PLACE_BITS = 6
MOST_ORDERED = 1 << _PLACE_BITS

# Multiplicative hashing of ids, by a prime near 2**32 over the golden ratio. The lowest bits of
# the product are the least mixed, and are dropped.
_HASH_MULTIPLIER = 0x9E3779B1
_HASH_SHIFT = 12
_BUCKETS_PER_ENTRY = 8  # at the least, as each collision costs a mispredicted branch


class Shortlists(NamedTuple):
    """The best scores that each query has found so far, with their ids."""

    scores: NDArray[np.int32]
    ids: NDArray[np.int32]
    # One entry for each query.
    keeps: NDArray[np.int64]  # distinct ids that are wanted in the end
    starts: NDArray[np.int64]
    counts: NDArray[np.int64]  # entries in use
    limits: NDArray[np.int32]  # only scores below it are still wanted
    buckets: NDArray[np.int32]  # scratch, as long as ``buckets_for`` says


class Ranking(NamedTuple):
    """Each query's best ids in order, and then -1; and their scores, and then inf."""

    ids: NDArray[np.int32]
    scores: NDArray[np.float32]

    def part(self, queries: slice) -> "Ranking":
        """Views of some queries' rows, which a kernel can write to."""
        return Ranking(self.ids[queries], self.scores[queries])

    def take(self, owners: NDArray[np.int64]) -> "Ranking":
        return Ranking(self.ids.take(owners, axis=0), self.scores.take(owners, axis=0))


@inline
def fullest(keep: int) -> int:
    """The most entries that a shortlist holds without being cut, if it is to keep so many."""
    n_vectors = (_GROWTH * keep + LANES - 1) // LANES
    return (n_vectors + 1) * LANES  # one more leaves even the shortest list room to grow


def room_for(n_queries: int, n_kept: int) -> int:
    """Room enough for so many shortlists, which keep ``n_kept`` entries between them."""
    return _GROWTH * n_kept + n_queries * (2 * LANES + _SHRINK_MARGIN)


def buckets_for(keep: int) -> int:
    """The scratch that shortlists need if the longest keeps so many entries."""
    return _BUCKETS_PER_ENTRY << room_for(1, keep).bit_length()


@kernel
def clear(shortlists: Shortlists, n_queries: int, n_assignments: int) -> None:
    """Lay out empty shortlists for their ``keeps``, if an id may come ``n_assignments`` times."""
    start = 0
    for query in range(n_queries):
        shortlists.starts[query] = start
        shortlists.counts[query] = 0
        shortlists.limits[query] = INFINITY
        start += fullest(shortlists.keeps[query] * n_assignments) + _SHRINK_MARGIN


@inline
def count_below(scores: NDArray[np.int32], start: int, stop: int, limit: int) -> int:
    """How many scores are below the limit, from flat offset ``start`` on in whole vectors."""
    counts = splat(np.int32(0))
    for offset in range(start, stop, LANES):
        counts += ones_below(load(scores, offset), limit)
    return index(total(counts))


@shared
def bisect(
    scores: NDArray[np.int32], start: int, stop: int, keep: int, spare: int
) -> tuple[int, int]:
    """A limit that ``keep`` of these scores are below, and if ties allow at most ``spare`` more.

    Returns it, and how many are below. Scores are read in whole vectors. Those that are
    ``INFINITY`` serve as padding, and are below no limit.
    """
    minima = splat(np.int32(INFINITY))
    maxima = splat(np.int32(0))
    for offset in range(start, stop, LANES):
        some_scores = load(scores, offset)
        minima = minimum(minima, some_scores)
        maxima = maximum(maxima, some_scores * ones_below(some_scores, INFINITY))
    low = max(index(smallest(minima)), 0)
    high = index(largest(maxima)) + 1

    n_below_high = count_below(scores, start, stop, high)
    while n_below_high > keep + spare and high - low > 1:
        middle = (low + high) >> 1
        n_below_middle = count_below(scores, start, stop, middle)
        # In arithmetic, as a branch would go the wrong way every other time.
        is_enough = n_below_middle >= keep
        low += (middle - low) * (not is_enough)
        high += (middle - high) * is_enough
        n_below_high += (n_below_middle - n_below_high) * is_enough
    return high, n_below_high


@shared
def shrink(shortlists: Shortlists, query: int, keep: int, spare: int) -> None:
    """Cut a shortlist to its best ``keep`` entries and at most ``spare`` more, and lower its limit.

    Entries stay in their order, and among equal scores the earlier ones win. A shortlist that is
    short enough is left as it is.
    """
    scores = shortlists.scores
    ids = shortlists.ids
    count = shortlists.counts[query]
    if count <= keep + spare:
        return
    start = shortlists.starts[query]
    stop = start + count
    store(scores, stop, splat(np.int32(INFINITY)))
    limit, n_below = bisect(scores, start, stop, keep, spare)

    # Move the entries that stay to the front.
    end = start
    if n_below <= keep + spare:
        for offset in range(start, stop, LANES):
            some_scores = load(scores, offset)
            some_ids = load(ids, offset)
            kept = below(some_scores, limit)
            store_chosen(scores, end, some_scores, kept)
            store_chosen(ids, end, some_ids, kept)
            end += count_bits(kept)
    else:  # too many scores tie for the last place, so only the first of those stay
        tied = limit - 1
        n_ties_wanted = keep - count_below(scores, start, stop, tied)
        for offset in range(start, stop):
            score = scores[offset]
            is_tie = score == tied
            n_ties_wanted -= is_tie
            if score < tied or (is_tie and n_ties_wanted >= 0):
                scores[end] = score
                ids[end] = ids[offset]
                end += 1
    shortlists.counts[query] = end - start
    shortlists.limits[query] = limit - 1


@inline
def _drop_repeats(shortlists: Shortlists, query: int) -> None:
    """Keep each id of a shortlist once, with its best score.

    The buckets serve as a hash table with linear probing, from an id to its place. An empty one
    holds the place -1.
    """
    start = shortlists.starts[query]
    count = shortlists.counts[query]
    scores = shortlists.scores[start:]
    ids = shortlists.ids[start:]
    buckets = shortlists.buckets
    n_buckets = LANES
    while n_buckets < _BUCKETS_PER_ENTRY * count:
        n_buckets *= 2
    for bucket in range(0, n_buckets, LANES):
        store(buckets, bucket, splat(np.int32(-1)))

    n_distinct = 0
    for entry in range(count):
        row_id = ids[entry]
        score = scores[entry]
        # It is entered as new. Whether it is would be hard to predict, so no branch asks.
        ids[n_distinct] = row_id
        scores[n_distinct] = score
        bucket = (row_id * _HASH_MULTIPLIER) >> _HASH_SHIFT
        while True:
            bucket &= n_buckets - 1
            is_new = buckets[bucket] < 0
            place = buckets[bucket] + (n_distinct + 1) * is_new
            if ids[place] == row_id:
                break
            bucket += 1
        buckets[bucket] = place
        scores[place] = min(scores[place], score)
        n_distinct += is_new
    shortlists.counts[query] = n_distinct


@shared
def _cut(shortlists: Shortlists, query: int, n_assignments: int, spare: int) -> None:
    """Cut a shortlist to the distinct ids that its query keeps, and at most ``spare`` more."""
    keep = shortlists.keeps[query]
    if n_assignments > 1:
        shrink(shortlists, query, keep * n_assignments, keep // 2)
        _drop_repeats(shortlists, query)
    shrink(shortlists, query, keep, spare)


@inline
def _place_of_best(scores: NDArray[np.int32], start: int, stop: int) -> int:
    """The first offset in a shortlist that has its lowest score, or ``start`` if it is empty."""
    minima = splat(np.int32(INFINITY))
    store(scores, stop, minima)  # as padding
    for offset in range(start, stop, LANES):
        minima = minimum(minima, load(scores, offset))
    above_best = index(smallest(minima)) + 1
    for offset in range(start, stop, LANES):
        are_best = below(load(scores, offset), above_best)
        if are_best:
            return offset + lowest_bit(are_best)
    return start


@shared
def settle(shortlists: Shortlists, query: int, n_assignments: int) -> tuple[int, int]:
    """Cut a shortlist to its best ``keeps[query]`` distinct ids, and return where they lie.

    The very best comes first, and the rest in no order. An id may have been entered up to
    ``n_assignments`` times, once for each list that holds it.
    """
    scores = shortlists.scores
    ids = shortlists.ids
    _cut(shortlists, query, n_assignments, index(0))
    start = shortlists.starts[query]
    stop = start + shortlists.counts[query]
    best = _place_of_best(scores, start, stop)
    scores[start], scores[best] = scores[best], scores[start]
    ids[start], ids[best] = ids[best], ids[start]
    return start, stop


@kernel
def extract_best(shortlists: Shortlists, n_assignments: int, out: Ranking) -> None:
    """``settle`` each shortlist, and copy it to its row of ``out``, which is thus not in order."""
    for query in range(len(out.ids)):
        start, stop = settle(shortlists, query, n_assignments)
        for place in range(stop - start):
            out.ids[query, place] = shortlists.ids[start + place]
            out.scores[query, place] = np.int32(shortlists.scores[start + place]).view(np.float32)
        _pad(out, query, stop - start)


@inline
def _pad(out: Ranking, query: int, count: int) -> None:
    for place in range(count, out.ids.shape[1]):
        out.ids[query, place] = -1
        out.scores[query, place] = np.inf


@kernel
def order_best(shortlists: Shortlists, n_assignments: int, out: Ranking) -> None:
    """Write the best ids of each shortlist in order, at most ``MOST_ORDERED``, with rounded scores.

    An entry's rank is the number of those that beat it. Counting them takes quadratic time, but it
    is SIMD work, which for so few is quicker than the branches of a sort.
    """
    keys = shortlists.scores
    ranks = shortlists.buckets
    in_order = shortlists.buckets[MOST_ORDERED:]
    for query in range(len(out.ids)):
        keep = shortlists.keeps[query]
        _cut(shortlists, query, n_assignments, min(keep // 2, MOST_ORDERED - keep))
        count = shortlists.counts[query]
        start = shortlists.starts[query]
        for place in range(count):
            keys[start + place] = (keys[start + place] >> _PLACE_BITS << _PLACE_BITS) | place
        for first in range(0, count, LANES):
            some_keys = load(keys, start + first)
            n_better = splat(np.int32(0))
            for rival in keys[start : start + count]:
                n_better += ones_below(splat(rival), some_keys)
            store(ranks, first, n_better)
        for place in range(count):
            in_order[ranks[place]] = keys[start + place]

        count = min(count, keep)
        for rank in range(count):
            key = np.int32(in_order[rank])
            out.ids[query, rank] = shortlists.ids[start + (key & (MOST_ORDERED - 1))]
            out.scores[query, rank] = key.view(np.float32)
        _pad(out, query, count)


@inline
def resume(shortlists: Shortlists, query: int, seen: Ranking) -> None:
    """Begin an empty shortlist with a row of ``seen``, which must be as long as it keeps."""
    start = shortlists.starts[query]
    keep = shortlists.keeps[query]
    count = 0
    while count < keep and seen.ids[query, count] >= 0:
        shortlists.ids[start + count] = seen.ids[query, count]
        shortlists.scores[start + count] = np.float32(seen.scores[query, count]).view(np.int32)
        count += 1
    shortlists.counts[query] = count
    if count == keep:
        shortlists.limits[query] = shortlists.scores[start + count - 1]


@inline
def worst_score(shortlists: Shortlists, query: int) -> np.float32:
    """The worst score in a shortlist, or 0 if it is empty."""
    start = shortlists.starts[query]
    worst = np.int32(0)
    for offset in range(start, start + shortlists.counts[query]):
        worst = max(worst, shortlists.scores[offset])
    return np.int32(worst).view(np.float32)
