"""Scanning inverted lists: bounds on the distance from a sparse query to every row.

A distance is the sum of the two rows' own sizes, less what their shared columns give back. So only
the lists of the query's columns are read. Sums are float32, and carry their worst error.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._kernels.selection import INFINITY, Shortlists, shrink
from ...._kernels.simd.isa import LANES
from ...._kernels.simd.jit import index, inline, kernel
from ...._kernels.simd.lanes import (
    absolute,
    below,
    bit_patterns,
    count_bits,
    load,
    lowest_bit,
    maximum,
    minimum,
    splat,
    store,
    store_chosen,
)

SQUARES, ANGLES, SETS, POWERS = range(4)  # how shared columns count


class Postings(NamedTuple):
    starts: NDArray[np.int64]  # (terms + 1,)
    ids: NDArray[np.int32]
    weights: NDArray[np.float32]
    dense_slots: NDArray[np.int64]  # (terms,): where a frequent term is in ``dense``, or -1
    dense: NDArray[np.float32]  # (frequent terms, padded rows): quicker to stream than a list
    sizes: NDArray[np.float32]  # (padded rows,): inf hides a row


class Queries(NamedTuple):
    starts: NDArray[np.int64]
    terms: NDArray[np.int64]  # -1 for a column that no row uses
    weights: NDArray[np.float32]
    sizes: NDArray[np.float32]
    limits: NDArray[np.float32]  # only lower bounds below it are wanted
    credits: NDArray[np.float32]  # members of a set that were left out, and may all be shared


class Scratch(NamedTuple):
    sums: NDArray[np.float32]  # (padded rows,) zeros, and left so
    dense_starts: NDArray[np.int64]  # (frequent terms,)
    dense_weights: NDArray[np.float32]
    best: Shortlists  # one list, of upper bounds
    lows: NDArray[np.float32]  # (padded rows,)


@inline
def _add_lists(
    lists: Postings, queries: Queries, query: int, form: int, power: float, scratch: Scratch
) -> int:
    """Add up the query's rare terms, note its frequent ones, and return how many those are."""
    sums, n_dense = scratch.sums, 0
    for entry in range(queries.starts[query], queries.starts[query + 1]):
        term, weight = queries.terms[entry], queries.weights[entry]
        if term < 0:
            continue
        ids = lists.ids[lists.starts[term] : lists.starts[term + 1]]
        weights = lists.weights[lists.starts[term] : lists.starts[term + 1]]
        if lists.dense_slots[term] >= 0:
            scratch.dense_starts[n_dense] = lists.dense_slots[term] * len(sums)
            scratch.dense_weights[n_dense], n_dense = weight + weight, n_dense + 1
        elif form != POWERS:
            for at in range(len(ids)):
                sums[np.uint32(ids[at])] += weights[at] * (weight + weight)
        elif power == 1:
            for at in range(len(ids)):
                sums[np.uint32(ids[at])] += (
                    abs(weights[at]) + abs(weight) - abs(weights[at] - weight)
                )
        else:
            own = abs(weight) ** power
            for at in range(len(ids)):
                shared = abs(weights[at]) ** power + own - abs(weights[at] - weight) ** power
                sums[np.uint32(ids[at])] += shared
    return n_dense


@kernel
def scan_postings(
    lists: Postings,
    queries: Queries,
    first: int,
    form: int,
    power: float,
    k: int,
    scratch: Scratch,
    owners: NDArray[np.int32],
    ids: NDArray[np.int32],
) -> tuple[int, int]:
    """List the rows that may be within each query's limit and, unless 0, among its ``k`` nearest.

    Starts at query ``first``, and stops where the output may lack room for all rows. Returns the
    next query and the number of pairs.
    """
    sums, best, count, zero = scratch.sums, scratch.best, 0, splat(np.float32(0))
    for query in range(first, len(queries.sizes)):
        if count + len(sums) > len(ids):
            return query, count
        n_dense = _add_lists(lists, queries, query, form, power, scratch)
        n_terms = queries.starts[query + 1] - queries.starts[query]
        error, limit = np.float32((n_terms + 8) * 2.0 ** (power - 24)), queries.limits[query]
        size, credit = queries.sizes[query], queries.credits[query] * np.float32(2)
        best.counts[0], best.limits[0], n_met, n_strangers = 0, INFINITY, 0, 0
        for at in range(0, len(sums), LANES):
            shared, both = load(sums, at), load(lists.sizes, at) + size
            store(sums, at, zero)
            for term in range(n_dense):
                column = load(lists.dense, scratch.dense_starts[term] + at)
                shared += column * scratch.dense_weights[term]
            scores, margins = both - shared, both * error + 1e-30
            if form == SETS:
                shared = minimum(shared + credit, load(lists.sizes, at) * 2)
                scores, margins = (both - shared) / maximum(both - shared * 0.5, 1), zero + 1e-6
            bits = below(scores - margins, limit)
            if not bits:
                continue
            if k and form in (ANGLES, SETS):  # rows that share nothing tie, so k of them will do
                strangers = bits & ~below(zero, absolute(shared)) & ~below(scores, 0.5)
                bits &= ~strangers if n_strangers >= k else -1
                n_strangers += count_bits(strangers)
            store(scratch.lows, at, scores - margins)
            if k:
                store_chosen(
                    best.scores, best.counts[0], bit_patterns(maximum(scores + margins, 0)), bits
                )
                best.counts[0] += count_bits(bits)
                if best.counts[0] > best.scores.shape[1] - 2 * LANES:
                    shrink(best, index(0), k, k >> 2)
                    limit = np.int32(best.limits[0] + 1).view(np.float32)
            while bits:
                ids[count + n_met], n_met = at + lowest_bit(bits), n_met + 1
                bits &= bits - 1
        if k and best.counts[0] > k:
            shrink(best, index(0), k, index(0))
            limit = np.int32(best.limits[0] + 1).view(np.float32)
        for at in range(count, count + n_met):
            owners[count], ids[count] = query, ids[at]
            count += scratch.lows[ids[at]] < limit
    return len(queries.sizes), count
