"""Top-k selection: keeping the best few of many scores, and the nearest few of the candidates.

A heap costs unpredictable branches for every insertion. So each query has an unordered reservoir
instead, its *shortlist*, and a *limit*. Scores below the limit are appended, 16 at a time. When the
shortlist is full, ``shrink`` bisects on the score for a new limit that about ``keep`` entries stay
below, and drops the rest. Each of the at most 31 steps of the bisection is one SIMD pass over the
shortlist, for any ``keep``. The implementation is our own.

After the scan, ``extract_best`` turns shortlists into candidates, ``add_duplicates`` adds the rows
that equal the query, and ``keep_nearest`` orders the candidates by their true distance.

Layout
------
``scores`` and ``ids`` have one row for each query::

    0                      count              capacity - 32             capacity
    | entries, in no order |       free       | last append | padding   |
                                              ^ a count beyond this calls for ``shrink``

A score is the int32 bit pattern of a float32 that is not negative. Such patterns are ordered like
their values, and smaller is better.

Overflow
--------
No score exceeds ``INFINITY``, which is below ``2**31 - 1``, and the bisection adds bounds in 64
bits. ``extract_best`` keeps flat positions as int32, so with spilled assignments all shortlists
together must have fewer than ``2**31`` entries.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .projection import Projected
from .simd.isa import LANES
from .simd.jit import index, inline, kernel, shared
from .simd.lanes import (
    below,
    count_bits,
    largest,
    load,
    load_some,
    lowest_bit,
    maximum,
    minimum,
    smallest,
    splat,
    store,
    store_chosen,
)

INFINITY = int(np.float32(np.inf).view(np.int32))  # as a score

# The room that a shortlist must have before an append: a vector for it, and one of padding.
SHRINK_MARGIN = 2 * LANES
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

_FINGERPRINT_SHIFT = np.uint64(32)


class Shortlists(NamedTuple):
    """The best scores that each query has found so far, with their ids."""

    scores: NDArray[np.int32]  # (queries, capacity)
    ids: NDArray[np.int32]  # (queries, capacity)
    counts: NDArray[np.int64]  # (queries,): entries in use
    limits: NDArray[np.int32]  # (queries,): only scores below it are still wanted


def _fullest(keep: int) -> int:
    """The most entries that a shortlist holds without being cut, if it is to keep so many.

    It does not depend on the room that other queries need, as when it is cut can settle a tie.
    """
    n_vectors = (_GROWTH * keep + LANES - 1) // LANES
    return (n_vectors + 1) * LANES  # one more leaves even the shortest list room to grow


fullest = inline(_fullest)


def capacity_for(keep: int) -> int:
    """The room that a shortlist needs in order to keep so many entries."""
    return _fullest(keep) + SHRINK_MARGIN


@inline
def count_below(scores: NDArray[np.int32], start: int, stop: int, limit: int) -> int:
    """How many scores are below the limit, from flat offset ``start`` on in whole vectors."""
    count = 0
    for offset in range(start, stop, LANES):
        count += count_bits(below(load(scores, offset), limit))
    return count


@shared
def shrink(shortlists: Shortlists, query: int, keep: int, spare: int) -> None:
    """Cut a shortlist to its best ``keep`` entries and at most ``spare`` more, and lower its limit.

    Entries stay in their order, and among equal scores the earlier ones win. A shortlist of at
    most ``keep`` entries is left as it is.
    """
    scores = shortlists.scores
    ids = shortlists.ids
    count = shortlists.counts[query]
    if count <= keep:
        return
    start = query * scores.shape[1]
    stop = start + count

    # Find the range of the scores. Padding the last vector with one of them leaves it the same.
    store(scores, stop, splat(scores[query, 0]))
    minima = load(scores, start)
    maxima = minima
    for offset in range(start + LANES, stop, LANES):
        some_scores = load(scores, offset)
        minima = minimum(minima, some_scores)
        maxima = maximum(maxima, some_scores)
    store(scores, stop, splat(np.int32(INFINITY)))  # from here on, padding must never count

    # Bisect, so that always n_below_low < keep <= n_below_high.
    low = index(smallest(minima))
    high = index(largest(maxima)) + 1
    n_below_low = 0
    n_below_high = count
    while n_below_high > keep + spare and high - low > 1:
        middle = (low + high) >> 1
        n_below_middle = count_below(scores, start, stop, middle)
        if n_below_middle >= keep:
            high = middle
            n_below_high = n_below_middle
        else:
            low = middle
            n_below_low = n_below_middle

    # Move the entries that stay to the front.
    end = start
    if n_below_high <= keep + spare:
        for offset in range(start, stop, LANES):
            some_scores = load(scores, offset)
            some_ids = load(ids, offset)
            kept = below(some_scores, high)
            store_chosen(scores, end, some_scores, kept)
            store_chosen(ids, end, some_ids, kept)
            end += count_bits(kept)
    else:  # too many scores equal ``low``, so only the first of those stay
        n_ties_wanted = keep - n_below_low
        for place in range(count):
            score = scores[query, place]
            is_tie = score == low
            n_ties_wanted -= is_tie
            if score < low or (is_tie and n_ties_wanted >= 0):
                row_id = ids[query, place]
                scores[query, end - start] = score
                ids[query, end - start] = row_id
                end += 1
    shortlists.counts[query] = end - start
    shortlists.limits[query] = high - 1


@inline
def _drop_repeats(shortlists: Shortlists, query: int, table: NDArray[np.int32]) -> None:
    """Keep each id of a shortlist once, with its best score.

    ``table`` is a hash table with linear probing, from an id to its flat position in the
    shortlists. The positions that earlier queries left lie before this query's row, and count as
    empty. So the table needs no clearing as long as queries come in ascending order.
    """
    scores = shortlists.scores
    ids = shortlists.ids
    row_start = query * scores.shape[1]
    bucket_mask = len(table) - 1
    n_distinct = 0
    for entry in range(shortlists.counts[query]):
        row_id = ids[query, entry]
        score = scores[query, entry]
        bucket = ((row_id * _HASH_MULTIPLIER) >> _HASH_SHIFT) & bucket_mask
        while True:
            place = table[bucket] - row_start
            if place < 0:  # an empty bucket, so the id is new
                table[bucket] = row_start + n_distinct
                ids[query, n_distinct] = row_id
                scores[query, n_distinct] = score
                n_distinct += 1
                break
            if ids[query, place] == row_id:
                scores[query, place] = min(scores[query, place], score)
                break
            bucket = (bucket + 1) & bucket_mask
    shortlists.counts[query] = n_distinct


@inline
def _place_of_best(scores: NDArray[np.int32], query: int, count: int) -> int:
    """The first place in a shortlist that has its lowest score, or 0 if it is empty."""
    start = query * scores.shape[1]
    minima = splat(np.int32(INFINITY))
    store(scores, start + count, minima)  # as padding
    for place in range(0, count, LANES):
        minima = minimum(minima, load(scores, start + place))
    above_best = index(smallest(minima)) + 1
    for place in range(0, count, LANES):
        are_best = below(load(scores, start + place), above_best)
        if are_best:
            return place + lowest_bit(are_best)
    return 0


@kernel
def extract_best(
    shortlists: Shortlists,
    keeps: NDArray[np.int64],
    n_assignments: int,
    table: NDArray[np.int32],
    out: NDArray[np.int32],
) -> None:
    """Write each query's best ``keeps[query]`` distinct ids to its row of ``out``, and then -1.

    The very best id comes first, and the rest in no order. Their scores stay in the shortlists, in
    the order of ``out``. An id occurs in a shortlist at most ``n_assignments`` times, once for each
    list that holds it. ``table`` is scratch space, whose length is a power of two above the
    capacity of a shortlist.
    """
    scores = shortlists.scores
    ids = shortlists.ids
    has_repeats = n_assignments > 1
    for bucket in range(len(table) if has_repeats else 0):
        table[bucket] = -1

    for query in range(len(out)):
        keep = keeps[query]
        # With repeats: shrink roughly, drop the repeats, and shrink exactly. Without: only the last
        # step.
        for turn in range(min(n_assignments, 2)):
            if turn:
                _drop_repeats(shortlists, query, table)
            is_rough = turn == 0 and has_repeats
            n_wanted = keep * n_assignments if is_rough else keep
            spare = keep // 2 if is_rough else 0
            shrink(shortlists, query, n_wanted, spare)

        count = shortlists.counts[query]
        best = _place_of_best(scores, query, count)
        scores[query, 0], scores[query, best] = scores[query, best], scores[query, 0]
        ids[query, 0], ids[query, best] = ids[query, best], ids[query, 0]

        for place in range(count):
            out[query, place] = ids[query, place]
        for place in range(count, out.shape[1]):
            out[query, place] = -1


@kernel
def order_best(shortlists: Shortlists, ids: NDArray[np.int32], scores: NDArray[np.int32]) -> None:
    """After ``extract_best``, sort each query's row of ``ids``, and write their ``scores``.

    There must be at most ``MOST_ORDERED`` in a row. As in ``keep_nearest``, an entry's place is the
    number of those that beat it. Places that none fills get the score ``INFINITY``.
    """
    keys = shortlists.scores
    for query in range(len(ids)):
        count = shortlists.counts[query]
        start = query * keys.shape[1]
        for place in range(count):
            keys[query, place] = (keys[query, place] >> _PLACE_BITS << _PLACE_BITS) | place
        store(keys, start + count, splat(np.int32(INFINITY)))
        for place in range(count):
            rank = count_below(keys, start, start + count, index(keys[query, place]))
            ids[query, rank] = shortlists.ids[query, place]
            scores[query, rank] = keys[query, place]
        for place in range(count, scores.shape[1]):
            scores[query, place] = INFINITY


@kernel
def resume(
    shortlists: Shortlists,
    keeps: NDArray[np.int64],
    resumes: NDArray[np.bool_],
    ids: NDArray[np.int32],
    scores: NDArray[np.int32],
) -> None:
    """Begin each query's shortlist, if it ``resumes``, with what ``order_best`` has written.

    Such a query must keep no more than there is room for in a row of ``ids``.
    """
    for query in range(len(keeps)):
        count = 0
        while resumes[query] and count < keeps[query] and ids[query, count] >= 0:
            shortlists.ids[query, count] = ids[query, count]
            shortlists.scores[query, count] = scores[query, count]
            count += 1
        shortlists.counts[query] = count
        shortlists.limits[query] = scores[query, count - 1] if count == keeps[query] else INFINITY


@kernel
def worst_scores(shortlists: Shortlists, out: NDArray[np.int32]) -> None:
    """After ``extract_best``, write the worst score that each query has kept, or 0 for none."""
    for query in range(len(out)):
        worst = np.int32(0)
        for place in range(shortlists.counts[query]):
            worst = max(worst, shortlists.scores[query, place])
        out[query] = worst


@kernel
def add_duplicates(
    keys: NDArray[np.uint64],
    queries: Projected,
    n_duplicates: int,
    candidates: NDArray[np.int32],
) -> None:
    """Add to each query's candidates the rows that have its fingerprint, and so may equal it.

    The scan is approximate, and could miss them. Unless they are candidates already, they go to the
    first columns that hold -1, of which there must be ``n_duplicates``. ``keys`` holds
    ``fingerprint << 32 | id`` for the fitted rows, sorted.

    A query that has no angle, such as zero under the cosine distance, is equally far from all
    rows, which no scan can rank. It loses all its candidates, which sends it to exact search.
    """
    width = candidates.shape[1]
    for query in range(len(candidates)):
        fingerprint = np.uint64(queries.fingerprints[query])
        if queries.discarded[query] == np.inf:
            for column in range(width):
                candidates[query, column] = -1
            continue

        # A binary search without branches, for the first key that can have the fingerprint.
        position = 0
        n_left = len(keys)
        while n_left > 1:
            half = n_left >> 1
            is_in_upper_half = (keys[position + half - 1] >> _FINGERPRINT_SHIFT) < fingerprint
            position += half * is_in_upper_half
            n_left -= half

        for _ in range(n_duplicates):
            if position >= len(keys) or (keys[position] >> _FINGERPRINT_SHIFT) != fingerprint:
                break
            row_id = np.int32(keys[position])
            column = 0
            while candidates[query, column] >= 0 and candidates[query, column] != row_id:
                column += 1
            candidates[query, column] = row_id
            position += 1


@kernel
def keep_nearest(
    candidates: NDArray[np.int32],
    measured: NDArray[np.float64],
    owners: NDArray[np.int64],
    distances: NDArray[np.float64],
    ids: NDArray[np.int64],
) -> None:
    """Write the nearest of ``candidates[i]`` to row ``owners[i]`` of ``distances`` and ``ids``.

    ``measured`` holds the candidates' true distances. The ids in a row are distinct, but for
    absent candidates, which have a negative id and an infinite distance. Results are ordered by
    distance and then by id, and places that no candidate fills get infinity and -1.

    A candidate's place is the number of those that beat it. Counting them takes quadratic time,
    but it is SIMD work, which for short rows is quicker than the branches of a sort.
    """
    k = ids.shape[1]
    width = candidates.shape[1]
    for i in range(len(owners)):
        owner = owners[i]
        for place in range(k):
            distances[owner, place] = np.inf
            ids[owner, place] = -1
        for j in range(width):
            row_id = candidates[i, j]
            distance = measured[i, j]
            if row_id < 0:
                continue
            place = 0
            n_further = 0
            for column in range(0, width, LANES):
                others = load_some(measured, i * width + column, width - column)
                in_row = (1 << min(width - column, LANES)) - 1  # the other lanes are zero
                place += count_bits(below(others, distance) & in_row)
                n_further += count_bits(below(splat(distance), others))
            has_ties = place + n_further < width - 1
            if has_ties and place < k:
                for other in range(width):
                    wins_tie = measured[i, other] == distance and 0 <= candidates[i, other] < row_id
                    place += wins_tie
            if place < k:
                distances[owner, place] = distance
                ids[owner, place] = row_id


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
