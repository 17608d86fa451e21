"""The greedy net: in row order, a row becomes a centre unless an earlier centre covers it.

Rows are halved recursively. The first half gets its net; that covers most of the second half, and
what is left gets a net of its own. So a row is searched for little more than once, and no ball is
ever listed.
"""

import math
from collections.abc import Callable

import numpy as np

from .exact import Ids, Subset, Subsets
from .quantized import QuantizedSubset

_LEAF_SIZE = 768  # rows whose close pairs are listed
_NO_CENTRE = -1


class GreedyNet:
    """``centre_of`` names each row's centre, once ``extend`` has seen that row."""

    def __init__(
        self,
        subsets: Subsets,
        radius: float,
        eps: float,
        recall: float,
        rng: np.random.Generator,
        advance: Callable[[int], object] = lambda n_rows: None,
    ) -> None:
        self.subsets, self.radius, self.recall = subsets, radius, recall
        self.reach, self.rng, self.advance = (1 + eps) * radius, rng, advance
        self.centre_of = np.full(len(subsets.space), _NO_CENTRE)

    def extend(self, centres: Ids, ids: Ids) -> Ids:
        """The centres, followed by those that the further rows need."""
        if len(centres) and len(ids):
            ids = self._uncovered(ids, centres)
        if len(ids) <= _LEAF_SIZE:
            return np.r_[centres, self._among_few(ids)]
        first, second = np.array_split(ids, 2)
        return np.r_[centres, self.extend(self.extend(ids[:0], first), second)]

    def _among_few(self, ids: Ids) -> Ids:
        if not len(ids):
            return ids
        pairs = self.subsets.of(ids, len(ids)).close_pairs(self.radius)
        pairs = pairs.take(pairs.ids > pairs.owners)
        bounds, owner_of = pairs.bounds(len(ids)), np.arange(len(ids))
        for row in np.flatnonzero(np.diff(bounds)).tolist():
            if owner_of[row] == row:
                near = pairs.ids[bounds[row] : bounds[row + 1]]
                owner_of[near[owner_of[near] == near]] = row
        self.centre_of[ids] = ids[owner_of]
        self.advance(len(ids))
        return ids[ids[owner_of] == ids]

    def _uncovered(self, ids: Ids, centres: Ids) -> Ids:
        """The rows that are left, none with a centre within the radius.

        Any centre within the wider reach covers a row. So a guess settles most, and the costly
        proof is needed only for rows with no centre near, which bounds rule out quickly.
        """
        subset, n_given = self.subsets.of(centres, len(ids)), len(ids)
        ids = self._cover(ids, subset, *subset.guess(ids))
        if not subset.guesses_exactly:
            effort = self._sufficient_effort(subset, ids)
            if effort is None:
                ids = self._cover(ids, subset, *subset.nearest(ids, np.full(len(ids), self.radius)))
            elif effort > 1:
                ids = self._cover(ids, subset, *subset.guess(ids, effort))
        self.advance(n_given - len(ids))
        return ids

    def _cover(self, ids: Ids, subset: Subset, distances: np.ndarray, places: np.ndarray) -> Ids:
        is_covered = (distances[:, 0] <= self.reach) & (places[:, 0] >= 0)
        self.centre_of[ids[is_covered]] = subset.members[places[is_covered, 0]]
        return ids[~is_covered]

    def _sufficient_effort(self, subset: Subset, ids: Ids) -> int | None:
        """An effort at which guesses overlook few enough centres, or None for exact search.

        It is measured on a sample. A miss spoils two centres, and a row can be missed at more
        than one level of the recursion, so each level uses a third of what ``recall`` allows.
        """
        allowed = (1 - self.recall) / 3
        if not (allowed and isinstance(subset, QuantizedSubset)):
            return None
        size = math.ceil(4 / allowed)
        if len(ids) < 2 * size:
            return None
        sample = self.rng.choice(ids, size, replace=False)
        missed = sample[subset.nearest(sample, np.full(size, self.radius)).ids[:, 0] >= 0]
        effort = 1
        while len(missed) + 1 + math.sqrt(len(missed)) > allowed * size:
            effort += effort // 2 + 1
            if subset.n_probes(effort) > subset.n_lists // 2:
                return None
            missed = missed[subset.guess(missed, effort).distances[:, 0] > self.reach]
        return effort
