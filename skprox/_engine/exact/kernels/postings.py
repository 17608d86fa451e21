"""Exact search in sparse rows: scanning postings for the rows that may be near a query.

A *term* is a column that some row uses, and its *postings* are those rows with their values. Every
distance here follows from the *sizes* of the two rows and from a sum over the terms that they
share, so a query reads only the postings of its own terms:

===========  ===============  ================================  =================================
Form         Size of a row    A term adds to ``shared``         Score, with both sizes added up
===========  ===============  ================================  =================================
``SQUARES``  ``sum(x**2)``    ``2 * x * y``                     ``sizes - shared``
``ANGLES``   1                ``2 * x * y``, of unit vectors    ``sizes - shared``
``POWERS``   ``sum(|x|**p)``  ``|x|**p + |y|**p - |x - y|**p``  ``sizes - shared``
``SETS``     its cardinality  2                                 ``(sizes - shared) / union``
===========  ===============  ================================  =================================

Inner products take the form ``ANGLES``, with weights that are scaled so that no product exceeds 1.

This is term-at-a-time scoring in an inverted index. The bounds on its rounding are our own: sums
are float32, so each score comes with a margin, and the kernel lists every row that the margin
cannot rule out. The caller then measures those in float64. A query costs the postings of its rare
terms, and one SIMD pass over all rows, which also adds up its frequent terms.

Layout
------
A rare term has postings, as a column of a CSC matrix does. A frequent one has none, but a dense
row of values, which is quicker to stream. The number of rows is padded to a multiple of 16::

    rare term t        ids[starts[t] : starts[t + 1]]        |  3  | 17  | 40  |
                       weights[starts[t] : starts[t + 1]]    | 0.5 | 0.1 | 0.7 |
    frequent term t    dense[dense_slots[t]]                 | 0.2 | 0.0 | 0.9 | 0.4 | ... |

Overflow
--------
The caller scales the rows so that no weight exceeds 1 in magnitude, and sends queries whose powers
would come near the range of float32 to brute force. Ids are int32.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._kernels.selection import INFINITY, SPARE_SHIFT, Shortlists, fullest, shrink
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

# The forms of a distance. ``ANGLES`` requires that no weight is negative, so that a sum of zero
# means that nothing is shared. ``POWERS`` requires that no term is stored dense.
SQUARES = 0
ANGLES = 1
SETS = 2
POWERS = 3

# The margin of a score, relative to the two sizes, counts one rounding for each term of the query
# and a few more for the steps around the sum.
_FLOAT32_PRECISION = 24  # bits
_EXTRA_ROUNDINGS = 8
_UNDERFLOW_MARGIN = 1e-30  # absolute, for terms that are too small for float32
_JACCARD_MARGIN = 1e-6  # absolute: members are counted exactly, and only the division rounds

# Rows that share no term score 2 by angle and 1 as sets, but two empty sets score 0.
_LEAST_DISJOINT_SCORE = 0.5


class Postings(NamedTuple):
    """The fitted rows, by term."""

    starts: NDArray[np.int64]  # (terms + 1,): where each term's postings start
    ids: NDArray[np.int32]  # (postings,)
    weights: NDArray[np.float32]  # (postings,)
    dense_slots: NDArray[np.int64]  # (terms,): a frequent term's row in ``dense``, or -1
    dense: NDArray[np.float32]  # (frequent terms, padded rows)
    sizes: NDArray[np.float32]  # (padded rows,): inf hides a row


class Queries(NamedTuple):
    """Sparse queries, as a CSR matrix over the terms."""

    starts: NDArray[np.int64]  # (queries + 1,): where each query's entries start
    terms: NDArray[np.int64]  # (entries,): -1 for one to skip, such as a column that no row uses
    weights: NDArray[np.float32]  # (entries,)
    sizes: NDArray[np.float32]  # (queries,)
    limits: NDArray[np.float32]  # (queries,): a row is wanted if its lower bound is below this
    credits: NDArray[np.float32]  # (queries,): skipped members of a set, which any row may share


class Scratch(NamedTuple):
    """Working space for one query at a time."""

    sums: NDArray[np.float32]  # (padded rows,): over shared terms; zero before and after a query
    dense_starts: NDArray[np.int64]  # (frequent terms,): offsets in ``dense`` of the query's terms
    dense_weights: NDArray[np.float32]  # (frequent terms,): twice the query's weights of those
    best: Shortlists  # one shortlist, of upper bounds; its ids are not used
    lows: NDArray[np.float32]  # (padded rows,): lower bounds on the scores of listed rows


@inline
def _add_postings(
    postings: Postings, queries: Queries, query: int, form: int, power: float, scratch: Scratch
) -> int:
    """Add a query's rare terms to ``scratch.sums``, and note its frequent ones in the scratch.

    Returns the number of frequent terms.
    """
    sums = scratch.sums
    n_frequent = 0
    for entry in range(queries.starts[query], queries.starts[query + 1]):
        term = queries.terms[entry]
        weight = queries.weights[entry]
        if term < 0:
            continue
        start = postings.starts[term]
        stop = postings.starts[term + 1]
        ids = postings.ids[start:stop]
        weights = postings.weights[start:stop]
        # Ids are cast to unsigned, which spares Numba's test for an index that counts from the end.
        if postings.dense_slots[term] >= 0:
            scratch.dense_starts[n_frequent] = postings.dense_slots[term] * len(sums)
            scratch.dense_weights[n_frequent] = weight + weight
            n_frequent += 1
        elif form != POWERS:
            for i in range(len(ids)):
                sums[np.uint32(ids[i])] += weights[i] * (weight + weight)
        elif power == 1:
            for i in range(len(ids)):
                sums[np.uint32(ids[i])] += abs(weights[i]) + abs(weight) - abs(weights[i] - weight)
        else:
            query_part = abs(weight) ** power
            for i in range(len(ids)):
                shared = abs(weights[i]) ** power + query_part - abs(weights[i] - weight) ** power
                sums[np.uint32(ids[i])] += shared
    return n_frequent


@kernel
def scan_postings(
    postings: Postings,
    queries: Queries,
    first_query: int,
    form: int,
    power: float,
    k: int,
    scratch: Scratch,
    owners: NDArray[np.int32],
    ids: NDArray[np.int32],
) -> tuple[int, int]:
    """Write to ``owners`` and ``ids`` the pairs whose score may be below their query's limit.

    If ``k`` is not 0, only rows that may be among the ``k`` nearest are listed: the limit falls to
    the k-th smallest upper bound. ``power`` is the ``p`` of ``POWERS``, and 2 for the other forms.

    The scan starts at ``first_query``, and stops early where the output lacks room for all rows.
    Returns the query to resume at, and the number of pairs written.
    """
    sums = scratch.sums
    best = scratch.best
    zeros = splat(np.float32(0))
    n_pairs = 0
    for query in range(first_query, len(queries.sizes)):
        if n_pairs + len(sums) > len(ids):
            return query, n_pairs
        n_frequent = _add_postings(postings, queries, query, form, power, scratch)
        n_roundings = queries.starts[query + 1] - queries.starts[query] + _EXTRA_ROUNDINGS
        relative_error = np.float32(n_roundings * 2.0 ** (power - _FLOAT32_PRECISION))
        limit = queries.limits[query]
        query_size = queries.sizes[query]
        credit = queries.credits[query] * np.float32(2)
        best.counts[0] = 0
        best.limits[0] = INFINITY
        n_listed = 0
        n_disjoint = 0

        for first_row in range(0, len(sums), LANES):
            # Score 16 rows, and clear their sums for the next query.
            shared = load(sums, first_row)
            sizes = load(postings.sizes, first_row) + query_size
            store(sums, first_row, zeros)
            for term in range(n_frequent):
                weights = load(postings.dense, scratch.dense_starts[term] + first_row)
                shared += weights * scratch.dense_weights[term]
            scores = sizes - shared
            margins = sizes * relative_error + _UNDERFLOW_MARGIN
            if form == SETS:
                shared = minimum(shared + credit, load(postings.sizes, first_row) * 2)
                not_shared = sizes - shared
                union = maximum(sizes - shared * 0.5, 1)
                scores = not_shared / union
                margins = zeros + _JACCARD_MARGIN
            lower_bounds = scores - margins
            hits = below(lower_bounds, limit)
            if not hits:
                continue

            # All rows that share no term with the query tie, so the first k of them will do.
            if k and form in (ANGLES, SETS):
                share_a_term = below(zeros, absolute(shared))
                disjoint = hits & ~share_a_term & ~below(scores, _LEAST_DISJOINT_SCORE)
                if n_disjoint >= k:
                    hits &= ~disjoint
                n_disjoint += count_bits(disjoint)

            store(scratch.lows, first_row, lower_bounds)
            if k:
                upper_bounds = bit_patterns(maximum(scores + margins, 0))
                store_chosen(best.scores, best.counts[0], upper_bounds, hits)
                best.counts[0] += count_bits(hits)
                if best.counts[0] > fullest(k):
                    shrink(best, index(0), k, k >> SPARE_SHIFT)
                    # The next float up, since a row that ties with the limit is still wanted.
                    limit = np.int32(best.limits[0] + 1).view(np.float32)
            while hits:
                ids[n_pairs + n_listed] = first_row + lowest_bit(hits)
                n_listed += 1
                hits &= hits - 1

        # Drop the rows that were listed under an earlier, looser limit.
        if k and best.counts[0] > k:
            shrink(best, index(0), k, index(0))
            limit = np.int32(best.limits[0] + 1).view(np.float32)
        for listed in range(n_pairs, n_pairs + n_listed):
            row = ids[listed]
            owners[n_pairs] = query
            ids[n_pairs] = row
            is_wanted = scratch.lows[row] < limit
            n_pairs += is_wanted
    return len(queries.sizes), n_pairs
