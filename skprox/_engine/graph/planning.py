"""How many candidates the rows of a graph should keep, and how far they should probe."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.results import isin_by_row
from ..ivf.index import IVFIndex
from ..ivf.search import Search
from .following import Follower
from .index import GraphIndex
from .joining import Join
from .sample import Sample, least_step, planned_recall

# The misses that the recall allows are shared between too few candidates and too few probes.
_SHARE_FOR_CANDIDATES = 0.2
# The rows that lose most are left to the search for outliers: this many times the allowed misses.
_HOPELESS_SHARE = 0.4
# The last neighbours lie in lists so far that outliers are cheaper to mend. So probing aims at
# least this share of the allowed misses below what all lists would give.
_SHORT_OF_ALL_LISTS = 0.2

# What a row loses by its few candidates is charged to the true neighbours that are still to come,
# whose share is taken to lie within these bounds.
_LEAST_TO_COME_PER_LOST = 6
_MOST_TO_COME = 0.5

# The trial scan that shows how many candidates that takes.
_TRIAL_PROBES = 24
_FIRST_DEPTH_PER_NEIGHBOR = 3
_FIRST_SPARE_DEPTH = 16
_DEPTH_GROWTH = 3
MOST_CANDIDATES = 320  # beyond, inserting one in its table takes too long


def _candidates_needed(
    index: GraphIndex, shown: IVFIndex, sample: Sample, recall: float
) -> tuple[int, float]:
    """How many candidates to keep for each row, and the share of neighbours which that loses."""
    space = index.space
    k = sample.k
    search = Search.project(shown, space.rows[sample.ids])
    tolerated = _SHARE_FOR_CANDIDATES * (1 - recall)
    n_counted = len(sample.ids) - int(_HOPELESS_SHARE * (1 - recall) * len(sample.ids))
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


class Outlook(NamedTuple):
    """What a join has found for the sample so far, and what more probes would add."""

    threshold: float  # up to which the rows have probed
    recalls: NDArray[np.float64]
    # With the shape of the true neighbours: the threshold at which each is scored, or inf for those
    # that have been already.
    needs: NDArray[np.float64]
    gain: float  # to a row's recall, for each true neighbour that is scored

    def recalls_at(self, threshold: float) -> NDArray[np.float64]:
        """The recalls to expect once the rows have probed up to a threshold."""
        n_scored = np.count_nonzero(self.needs <= threshold, axis=1)
        return np.minimum(self.recalls + self.gain * n_scored, 1)

    def threshold_for(self, target: float) -> float:
        """The least threshold that should reach the target, or else nearly all that can be."""
        steps = [self.threshold, *np.unique(self.needs[np.isfinite(self.needs)]).tolist()]
        reachable = planned_recall(self.recalls_at(steps[-1]))
        aim = min(target, reachable - _SHORT_OF_ALL_LISTS * (1 - target))
        return least_step(steps, lambda step: planned_recall(self.recalls_at(step)) >= aim)


class Planner:
    """The sample's true pairs, and the threshold at which the join scores each of them."""

    def __init__(self, index: GraphIndex, shown: IVFIndex, sample: Sample, recall: float) -> None:
        self.index = index
        self.sample = sample
        self.n_kept, self._loss = _candidates_needed(index, shown, sample, recall)
        self._others = sample.truth.ids
        self._owners = np.broadcast_to(sample.ids[:, None], self._others.shape)
        pairs = self._owners.ravel(), self._others.ravel()
        needs = index.routes.needs(index.space.rows, *pairs, index.workers_for(len(sample.ids)))
        self._needs = needs.reshape(self._others.shape)

    def outlook(self, join: Join) -> Outlook:
        sample = self.sample
        candidates = join.candidates(sample.ids)
        recalls = sample.recalls(self.index.space.measure_among(sample.ids, candidates))
        is_to_come = (self._needs > join.threshold) & ~isin_by_row(self._others, candidates)
        needs = np.where(is_to_come, self._needs, np.inf)
        # The last neighbours to be scored are the furthest, and so the likeliest to be outranked.
        to_come = np.clip(is_to_come.mean(), _LEAST_TO_COME_PER_LOST * self._loss, _MOST_TO_COME)
        outranked = min(self._loss / to_come, 1) if self._loss else 0
        return Outlook(join.threshold, recalls, needs, gain=(1 - outranked) / sample.k)

    def after_following(self, outlook: Outlook, follower: Follower) -> Outlook:
        """The outlook if the rows followed their links now."""
        is_to_come = np.isfinite(outlook.needs)
        is_found = follower.would_find(self._owners[is_to_come], self._others[is_to_come])
        needs = outlook.needs.copy()
        needs[is_to_come] = np.where(is_found, outlook.threshold, needs[is_to_come])
        return outlook._replace(needs=needs)
