"""The doubt about an answer, once its candidates have been measured.

Layout
------
Distances are under the metric. Scores and discarded norms are squares, in the projection's frame.

Overflow
--------
A square may overflow to infinity, and the doubt then be NaN, which exceeds no limit.

Source
------
Our own.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .distances import EUCLIDEAN, SQEUCLIDEAN
from .simd.jit import inline, kernel

# Of the effort, from one search for a doubtful answer to the next.
PROBE_GROWTH = 2
CANDIDATE_GROWTH = 4

# The error of a score grows with the query's discarded norm and with the row's, which in part
# follows it. On images, descriptors and text embeddings, this power fits best.
_ERROR_EXPONENT = 0.75
_QUANTIZED_SHARE = 0.01  # of a score, that stands in for a discarded norm where there is none
_LEAST_ERROR = 1e-30


def doubt(length: Any, worst_score: Any, discarded: Any) -> Any:
    """How likely it is that a row beyond a query's candidates beats its k-th neighbour.

    A row's squared distance is about its score plus the query's discarded squared norm. This is by
    how much the k-th neighbour's exceeds that of the worst candidate, in units of the error of such
    an estimate. The arguments are numbers or arrays.
    """
    error = (discarded + _QUANTIZED_SHARE * worst_score) ** _ERROR_EXPONENT + _LEAST_ERROR
    return (length * length - worst_score - discarded) / error


_doubt = inline(doubt)


@kernel
def rate_doubts(
    distances: NDArray[np.float64],
    metric: int,
    unit: float,
    worst_scores: NDArray[np.float32],
    discarded: NDArray[np.float32],
    out: NDArray[np.float64],
) -> None:
    """Write the ``doubt`` about each row of answers, under a metric of the Euclidean family."""
    for query in range(len(distances)):
        length = distances[query, distances.shape[1] - 1]
        if metric != EUCLIDEAN:
            length = math.sqrt(length if metric == SQEUCLIDEAN else 2 * length)
        worst_score = np.float64(worst_scores[query])
        out[query] = _doubt(length * unit, worst_score, np.float64(discarded[query]))
