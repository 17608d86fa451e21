"""The doubt about an answer, once its candidates have been measured.

A first look cannot show that a query's neighbours are hard to rank, but their true distances can.
An answer that is more doubtful than nearly all typical ones is searched for again.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# Of the effort, from one search for a doubtful answer to the next.
PROBE_GROWTH = 2
CANDIDATE_GROWTH = 4

# The error of a score grows with the query's discarded norm and with the row's, which in part
# follows it. On images, descriptors and text embeddings, this power fits best.
_ERROR_EXPONENT = 0.75
_QUANTIZED_SHARE = 0.01  # of a score, that stands in for a discarded norm where there is none
_LEAST_ERROR = 1e-30

# Among the answers of typical queries.
_ALARMING_QUANTILE = 0.997
_USUAL_QUANTILE = 0.8
_LEAST_RECALL = 0.5  # that a query is taken to have, in finding where its answer ends


def doubt(length: Any, worst_score: Any, discarded: Any) -> Any:
    """How likely it is that a row beyond a query's candidates beats its k-th neighbour.

    A row's squared distance is about its score plus the query's discarded squared norm. This is by
    how much the k-th neighbour's exceeds that of the worst candidate, in units of the error of such
    an estimate. The arguments are numbers or arrays.
    """
    error = (discarded + _QUANTIZED_SHARE * worst_score) ** _ERROR_EXPONENT + _LEAST_ERROR
    return (length * length - worst_score - discarded) / error


class Margins(NamedTuple):
    """What decides the doubt about the answers of the validation queries."""

    lengths: NDArray[np.float64]  # (queries, neighbours): true distances, as roots of scores
    scores: NDArray[np.float32]  # (queries, places): of the best candidates, ascending
    places: NDArray[np.int64]  # of those, among all candidates
    discarded: NDArray[np.float32]  # (queries,)

    def limits(
        self,
        n_neighbors: int,
        n_candidates: NDArray[np.int64],
        recalls: NDArray[np.float64],
        typical_sets: list[NDArray[np.int64]],
    ) -> tuple[float, float]:
        """The doubt that few answers to typical queries exceed, and one that is usual for them."""
        queries = np.arange(len(recalls))
        # A search that misses some neighbours ends with a further one.
        n_reached = np.rint(n_neighbors / np.maximum(recalls, _LEAST_RECALL)).astype(np.int64)
        lengths = self.lengths[queries, np.minimum(n_reached, self.lengths.shape[1]) - 1]
        last = np.minimum(self.places.searchsorted(n_candidates - 1), len(self.places) - 1)
        with np.errstate(over="ignore", invalid="ignore"):
            doubts = doubt(lengths, self.scores[queries, last], self.discarded)
        doubts = np.nan_to_num(doubts, nan=-np.inf)
        quantiles = _ALARMING_QUANTILE, _USUAL_QUANTILE
        by_set = [np.quantile(doubts[each], quantiles, method="higher") for each in typical_sets]
        alarming, usual = np.max(by_set, axis=0).tolist()
        return alarming, usual
