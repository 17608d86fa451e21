"""How many candidates the rows of a graph should keep, and how far they should probe."""

import bisect

import numpy as np
from numpy.typing import NDArray

from ..core.results import isin_by_row
from ..ivf.index import IVFIndex
from ..ivf.search import Search
from .index import GraphIndex
from .joining import Join
from .sample import Sample, has_reached, will_reach

# The misses that the recall allows are shared between too few candidates and too few probes.
_SHARE_FOR_CANDIDATES = 0.2
_HOPELESS_SHARE = 0.02  # of the rows; they are left to the search for outliers

# The trial scan that shows how many candidates that takes.
_TRIAL_PROBES = 24
_FIRST_DEPTH_PER_NEIGHBOR = 3
_FIRST_SPARE_DEPTH = 16
_DEPTH_GROWTH = 3
MOST_CANDIDATES = 320  # beyond, inserting one in its table takes too long


def candidates_needed(
    index: GraphIndex, shown: IVFIndex, sample: Sample, recall: float
) -> tuple[int, float]:
    """How many candidates to keep for each row, and the share of neighbours which that loses."""
    space = index.space
    k = sample.k
    search = Search.project(shown, space.rows[sample.ids])
    tolerated = _SHARE_FOR_CANDIDATES * (1 - recall)
    n_counted = len(sample.ids) - int(_HOPELESS_SHARE * len(sample.ids))
    depth = _FIRST_DEPTH_PER_NEIGHBOR * k + _FIRST_SPARE_DEPTH
    while True:
        depth = min(depth, MOST_CANDIDATES)
        ids = search.run_round(search.scanner(depth + 1), _TRIAL_PROBES).best(in_order=True)
        is_own = ids == sample.ids[:, None]
        is_near = sample.are_near(space.measure_among(sample.ids, ids)) & ~is_own
        is_near = np.take_along_axis(is_near, np.argsort(is_own, axis=1, kind="stable"), axis=1)
        # For each row and number of candidates, the true neighbours that lie beyond those.
        n_found = np.minimum(np.cumsum(is_near, axis=1), k)
        n_lost = n_found[:, -1:] - n_found
        losses = np.sort(n_lost, axis=0)[:n_counted].mean(axis=0) / k
        n_needed = max(1 + int(np.argmax(losses <= tolerated)), k)
        # A need near the end of the scan is an underestimate.
        if 2 * n_needed <= depth or depth == MOST_CANDIDATES:
            return n_needed, float(n_lost[:, n_needed - 1].mean() / k)
        depth *= _DEPTH_GROWTH


class Outlook:
    """What a join has found for the sample so far, and what more probes would add.

    ``needs`` has the shape of the sample's true neighbours: the threshold at which each is scored.
    ``loss`` is the share of those that are scored and then outranked.
    """

    def __init__(
        self, join: Join, index: GraphIndex, sample: Sample, needs: NDArray[np.float64], loss: float
    ) -> None:
        assert join.threshold is not None
        candidates = join.candidates(sample.ids)
        self.threshold = join.threshold
        self.recalls = sample.recalls(index.space.measure_among(sample.ids, candidates))
        self.is_missing = ~isin_by_row(sample.truth.ids, candidates)
        self.needs = np.where(self.is_missing & (needs > join.threshold), needs, np.inf)
        self.gain = (1 - loss) / sample.k  # to a row's recall, for each neighbour that is scored

    def has_reached(self, target: float) -> bool:
        return has_reached(self.recalls, target)

    def recalls_at(self, threshold: float) -> NDArray[np.float64]:
        """The recalls to expect once the rows have probed up to a threshold."""
        n_scored = np.count_nonzero(self.needs <= threshold, axis=1)
        return np.minimum(self.recalls + self.gain * n_scored, 1)

    def threshold_for(self, target: float) -> float | None:
        """The least threshold that should reach the target, or None if none will."""
        steps = [self.threshold, *np.unique(self.needs[np.isfinite(self.needs)]).tolist()]
        place = bisect.bisect_left(
            steps, True, key=lambda threshold: will_reach(self.recalls_at(threshold), target)
        )
        return steps[place] if place < len(steps) else None

    def count_as_scored(self, is_scored: NDArray[np.bool_]) -> None:
        """Expect these true neighbours to be scored with no further probes."""
        self.needs[is_scored & np.isfinite(self.needs)] = self.threshold
