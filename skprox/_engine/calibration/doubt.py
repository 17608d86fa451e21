"""How much doubt about an answer is usual. ``_kernels.doubt`` defines it.

A first look cannot show that a query's neighbours are hard to rank, but their true distances can.
An answer that is more doubtful than nearly all typical ones is searched for again.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.doubt import doubt

# Among the answers of typical queries.
_ALARMING_QUANTILE = 0.997
_USUAL_QUANTILE = 0.8
_LEAST_RECALL = 0.5  # that a query is taken to have, in finding where its answer ends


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
