"""The greedy net: in row order, a row becomes a centre unless an earlier centre covers it.

A net has two properties. *Packing*: no two centres are within ``radius`` of each other.
*Covering*: every row is within ``(1 + eps) * radius`` of its centre.

Rows are halved recursively. The first half gets its net; that covers most of the second half, and
what is left gets a net of its own. So a row is searched for little more than once. Close pairs are
listed only in the small leaves of the recursion, so memory stays linear however many rows a ball
holds.
"""

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from ..balls.index import Ball
from ..balls.joined_net import Covering
from ..core.results import Neighbors
from .exact import Ids, Subset, Subsets
from .quantized import QuantizedSubset

_MOST_LEAF_PAIRS = 2**17  # candidates; a leaf with more is halved

# A missed centre leaves two centres too close, and a row can miss one at more than one level of the
# recursion. So one search may miss only a third of the share that ``recall`` allows.
_MISS_RATE_DIVISOR = 3
_MISSES_IN_SAMPLE = 4  # the sample is so large that the allowed rate comes to this many misses
_MIN_ROWS_PER_SAMPLED = 2  # the sample is searched exactly, so it may be at most half of the rows


class GreedyNet:
    """Chooses the centres among the rows of ``subsets.space``, and notes which covers each row.

    ``covering`` has a row's centre, once ``build`` or ``extend`` has seen that row. Covering is
    always certain, and packing is at ``recall=1``. Below, some centres may have an earlier one
    within the radius, as many as the ball allows. ``rng`` draws the samples that measure this.
    ``advance`` is called with each number of rows that are done.
    """

    def __init__(
        self,
        subsets: Subsets,
        ball: Ball,
        rng: np.random.Generator,
        advance: Callable[[int], object] = lambda n_rows: None,
    ) -> None:
        self.subsets = subsets
        self.ball = ball
        self.radius = ball.radius
        self.covering_radius = ball.covering_radius
        self.rng = rng
        self.advance = advance
        self.covering = Covering.open(len(subsets.space))

    def build(self, ids: Ids) -> Ids:
        """The centres of a net of these rows alone, in the order of ``ids``."""
        no_centres = ids[:0]
        return self.extend(no_centres, ids)

    def extend(self, centres: Ids, ids: Ids) -> Ids:
        """The given centres, followed by those of ``ids`` that are needed to cover ``ids``."""
        if len(centres) and len(ids):
            ids = self._cover_by(centres, ids)
        if len(ids) <= self.subsets.most_joined and (new := self._build_leaf(ids)) is not None:
            return np.r_[centres, new]
        first_half, second_half = np.array_split(ids, 2)
        new_centres = self.extend(self.build(first_half), second_half)
        return np.r_[centres, new_centres]

    def _build_leaf(self, ids: Ids) -> Ids | None:
        """The centres of a net of few rows, from all their close pairs; or None for too many."""
        if not len(ids):
            return ids
        pairs = self.subsets.of(ids, len(ids)).close_pairs(self.radius, _MOST_LEAF_PAIRS)
        if pairs is None:
            return None
        leaf = Covering.open(len(ids))
        leaf.choose_among(np.arange(len(ids)), pairs)
        self.covering.put(ids, ids[leaf.centre_of], leaf.distances)
        self.advance(len(ids))
        return ids[leaf.centres()]

    def _cover_by(self, centres: Ids, ids: Ids) -> Ids:
        """Assign rows to these centres, and return the rows that have none within the radius.

        Any centre within the wider covering radius will do, so a quick guess settles most rows. The
        expensive proof is needed only for rows with no centre near, which bounds rule out quickly.
        """
        subset = self.subsets.of(centres, len(ids))
        uncovered = self._assign(ids, subset, subset.guess(ids))
        if not subset.guesses_exactly:
            n_covered = len(ids) - len(uncovered)
            uncovered = self._cover_missed(cast(QuantizedSubset, subset), uncovered, n_covered)
        self.advance(len(ids) - len(uncovered))
        return uncovered

    def _cover_missed(self, subset: QuantizedSubset, ids: Ids, n_covered: int) -> Ids:
        """Search again for rows that a first guess left uncovered, and return those still left."""
        probe_factor = self._sufficient_probe_factor(subset, ids, n_covered)
        if probe_factor is None:
            radii = np.full(len(ids), self.radius)
            return self._assign(ids, subset, subset.nearest(ids, radii))
        if probe_factor == 1:  # that was the first guess
            return ids
        return self._assign(ids, subset, subset.guess(ids, probe_factor))

    def _assign(self, ids: Ids, subset: Subset, found: Neighbors) -> Ids:
        """Give each row the centre found for it, if that covers it, and return the other rows."""
        distances = found.distances[:, 0]
        positions = found.ids[:, 0]  # in the subset, or -1 where none was found
        is_covered = (distances <= self.covering_radius) & (positions >= 0)
        self.covering.put(
            ids[is_covered], subset.members[positions[is_covered]], distances[is_covered]
        )
        return ids[~is_covered]

    def _sufficient_probe_factor(
        self, subset: QuantizedSubset, ids: Ids, n_covered: int
    ) -> int | None:
        """How many times the probes of a first guess it takes to miss few enough centres.

        ``ids`` are rows that the first guess left uncovered. An exact search of a sample shows
        which of them do have a centre within the radius, and the probes grow until few of those
        stay uncovered. None means that all the rows should be searched exactly: at full recall, if
        they are few, or if it would take more than half of the inverted lists.
        """
        allowed_miss_rate = (1 - self.ball.recall) / _MISS_RATE_DIVISOR
        if n_covered < len(ids) and not self.ball.counts_centres:
            allowed_miss_rate *= n_covered / len(ids)
        if not allowed_miss_rate:
            return None
        sample_size = math.ceil(_MISSES_IN_SAMPLE / allowed_miss_rate)
        if len(ids) < _MIN_ROWS_PER_SAMPLED * sample_size:
            return None

        sample = self.rng.choice(ids, sample_size, replace=False)
        nearest = subset.nearest(sample, np.full(sample_size, self.radius))
        missed = sample[nearest.ids[:, 0] >= 0]

        n_lists = subset.n_lists
        probe_factor = 1
        while _with_sampling_margin(len(missed)) > allowed_miss_rate * sample_size:
            probe_factor += probe_factor // 2 + 1  # 2, 4, 7, 11, ...
            if subset.n_probes(probe_factor) > n_lists // 2:
                return None
            distances = subset.guess(missed, probe_factor).distances[:, 0]
            missed = missed[distances > self.covering_radius]
        return probe_factor


def _with_sampling_margin(count: int) -> float:
    """A count of rare events plus its standard deviation, and plus 1 so that 0 has a margin too."""
    return count + 1 + math.sqrt(count)
