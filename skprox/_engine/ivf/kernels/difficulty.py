"""How hard a query is, from what a first look at its nearest lists has seen.

A query is hard if its neighbours lie far away, compared with how quickly the centroids' scores
rise: many lists are then about as promising as the first. Let ``K`` be the score of the row of a
given rank in the first lists, ``D`` that of the nearest centroid, and ``G`` the rise from there to
the last centroid that was ranked. The difficulty is::

    log(K / G)                       the neighbours are far
    + 0.5 * log(1 + (K - D) / G)     they lie beyond other lists' centroids, if K > D
    + 0.5 * log(rank / found)        the first lists hold too few rows
    + w * log(D / usual)             the query is further from all centroids than nearly any row

It has no unit. Calibration measures what each difficulty needs, so the weights only have to order
queries well. The first three come from regressions on images, SIFT and text embeddings,
which agreed roughly. The last marks queries of another kind, which look easier than they are.

Under an inner product, a score is a constant less twice the product, so ``K`` says little. Let
``P`` be how much better that row scores than the centre of all rows. The difficulty is then::

    -log(P * G)                      no row stands out, and neither does any list
    + 0.5 * log(rank / found)        as above
    + w * log(discarded / usual)     the projection loses more of it than of nearly any row

Layout
------
Scores are float32 values here, and not their bit patterns.

Overflow
--------
Sums are in float64. A query with no angle has an infinite discarded norm, and so is the hardest.

Source
------
Our own.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...._kernels.simd.jit import inline, kernel

_BEYOND_WEIGHT = 0.5
_SHORTAGE_WEIGHT = 0.5
DISCARDED_WEIGHT = 0.5  # of the query's own discarded squared norm, which counts as distance
_FEWEST_FOUND = 0.5  # stands in for none
LEAST_DISCARDED = 0.02  # by inner product: rounding to bytes errs as if so much more were lost
_SCORE_OF_CENTRE = 2.0  # by inner product, if nothing is discarded from the query
_TINY = 1e-30


@inline
def _count_finite(scores: NDArray[np.float32], query: int, most: int) -> int:
    """How many of a query's first ascending scores are finite."""
    count = most
    while count and scores[query, count - 1] == np.inf:
        count -= 1
    return count


@kernel
def rate_difficulties(
    centroid_scores: NDArray[np.float32],
    row_scores: NDArray[np.float32],
    rank: int,
    usual_remoteness: float,
    remoteness_weight: float,
    by_product: bool,
    discarded: NDArray[np.float32],
    out: NDArray[np.float64],
) -> None:
    """Write the difficulty of each query to ``out``.

    Each query's scores ascend, and may end in infinities. It needs room for ``rank`` of rows. With
    fewer than two of centroids, as under a quantizer that has none, only those of rows count.
    """
    for query in range(len(out)):
        n_ranked = _count_finite(centroid_scores, query, centroid_scores.shape[1])
        nearest = np.inf
        furthest = np.inf
        rise = 1.0
        if n_ranked > 1:
            nearest = float(centroid_scores[query, 0])
            furthest = float(centroid_scores[query, n_ranked - 1])
            rise = furthest - nearest + _TINY

        n_found = _count_finite(row_scores, query, rank)
        reach = float(row_scores[query, n_found - 1]) if n_found else furthest
        if by_product:
            lead = _SCORE_OF_CENTRE - discarded[query] - reach
            difficulty = -math.log((lead if lead > 0 else _TINY) * rise)
            remoteness = discarded[query] + LEAST_DISCARDED
        else:
            distance = reach + DISCARDED_WEIGHT * discarded[query] + _TINY
            difficulty = math.log(distance / rise)
            if reach > nearest:
                difficulty += _BEYOND_WEIGHT * math.log(1 + (reach - nearest) / rise)
            remoteness = nearest + DISCARDED_WEIGHT * discarded[query]
        if n_found < rank:
            difficulty += _SHORTAGE_WEIGHT * math.log(rank / max(n_found, _FEWEST_FOUND))
        if n_ranked > 1 and remoteness > usual_remoteness:
            difficulty += remoteness_weight * math.log(remoteness / usual_remoteness)
        out[query] = difficulty
