"""How filtered queries of an index search, given the schedule of unfiltered ones.

The figures of the rule were found on images, descriptors and text embeddings, with filters that
are random, that hold the query, and that lie far from it. They keep the recall of the hardest of
those, and so exceed it for most.
"""

import math
from typing import Any

import numpy as np

from ..calibration.schedule import Schedule
from ..core.backend import Request
from ..core.space import Space
from .index import IVFIndex
from .kernels.rounds import Rule

HIGHEST_RECALL = 0.995  # that a quiet round can vouch for
_STRICT_RECALL = 0.97  # above which rounds and candidates are checked more widely

# The first round, against the probes of an unfiltered query. A second mostly follows.
_FIRST_SHARE = 0.45
_NARROWING_EXPONENT = 0.5  # of the share of the rows that a filter allows

# A quiet round.
_FEWEST_WATCHED = 20
_SPARE_WATCHED = 10  # beyond k; further rows are missed more often, and so warn in time
_STRUCK_PER_NEW = 15  # under a filter that allows nearly all rows
_GROWTH, _STRICT_GROWTH = 2, 3

# Candidates.
_SPARE_CANDIDATES = 1.1  # times those of a typical unfiltered query
_CANDIDATES_PER_WATCHED = 1.5
_FEWEST_CHECKED = 10  # nearest rows, of which few may be among the late candidates
_EARLY_SHARE, _STRICT_EARLY_SHARE = 0.8, 0.6
_LATE_SHARE_OF_MISSES = 0.25
CANDIDATE_GROWTH = 3  # for the next search of a query that had too many late rows
ROWS_PER_CANDIDATE = 4  # that its filter must then allow; with fewer, exact search is as quick

# Choosing the way, by the cost of a search in rounds.
_USUAL_PROBES = 2.5  # times those of the first round
_WORTH_EXACT = 16  # a single query waits for the memory of its lists, which no formula shows
_WORTH_OWN_LISTS = 3  # a label may lie far from the query, and then takes many rounds
_N_OCTAVES = 32  # of the share of the rows
_STEPS_PER_OCTAVE = 8


class FilterPlan:
    """The settings of all filtered searches for one k and recall.

    A filter's *size* is the number of rows that it allows, and its *octave* says how often the
    rows of the space must be halved to come to that. It is rounded to halves, so that queries with
    similar filters share a rule.

    Attributes
    ----------
    most_exact : int
        The largest size that is left to exact search.
    most_gathered : int
        The largest label that is scanned in lists of its own.
    n_checked, most_late : int
        An answer stands if at most ``most_late`` of the nearest ``n_checked`` rows are among its
        late candidates.
    """

    def __init__(
        self, index: IVFIndex, space: Space, k: int, schedule: Schedule, request: Request
    ) -> None:
        self.n_lists = index.n_lists
        self.n_rows = len(space)
        grade = min(int(schedule.costs.searchsorted(schedule.cost)), len(schedule.costs) - 1)
        self.typical_probes = int(schedule.n_probes[grade]) or index.n_lists
        self.n_watched = max(k + _SPARE_WATCHED, _FEWEST_WATCHED)
        self.misses = 1 - request.recall
        self.is_strict = request.recall > _STRICT_RECALL

        self.n_candidates = math.ceil(
            max(
                _SPARE_CANDIDATES * schedule.n_candidates[grade],
                _CANDIDATES_PER_WATCHED * self.n_watched,
            )
        )
        self.n_checked = max(k, _FEWEST_CHECKED)
        self.most_late = int(_LATE_SHARE_OF_MISSES * self.misses * self.n_checked)
        self.most_exact, self.most_gathered = self._largest_sizes(index, space)

    def n_early(self, n_candidates: int) -> int:
        """How many of so many candidates, by their scores, are not late."""
        return int((_STRICT_EARLY_SHARE if self.is_strict else _EARLY_SHARE) * n_candidates)

    def octave(self, size: int) -> float:
        return round(2 * math.log2(self.n_rows / size)) / 2

    def rule(self, octave: float, n_candidates: int) -> Rule:
        """The rule of the rounds for filters of this octave."""
        n_new = round(self.misses * (self.n_watched + _FEWEST_WATCHED), 6)
        return Rule(
            first_share=_first_share(octave),
            allowed_share=0.5**octave,
            growth=_STRICT_GROWTH if self.is_strict else _GROWTH,
            n_candidates=n_candidates,
            n_watched=self.n_watched,
            most_new=min(int(n_new), self.n_watched // 2),
            most_struck=int(_STRUCK_PER_NEW * n_new * 2**octave),
        )

    def _largest_sizes(self, index: IVFIndex, space: Space) -> tuple[int, int]:
        """The sizes up to which measuring all rows, and scanning all their codes, beats rounds."""
        octaves = np.arange(0, _N_OCTAVES, 1 / _STEPS_PER_OCTAVE)
        sizes = self.n_rows / 2**octaves
        n_first = np.ceil(_first_share(octaves) * self.typical_probes)
        n_probes = np.minimum(_USUAL_PROBES * n_first, self.n_lists)
        n_slots = n_probes * index.lists.sizes.mean()
        reranking = self.n_candidates * space.rerank_cost
        in_rounds = index.lists.scan_cost(n_probes, n_slots) + reranking

        is_exact = sizes * space.rerank_cost <= _WORTH_EXACT * in_rounds
        is_gathered = index.lists.scan_cost(1, sizes) + reranking <= _WORTH_OWN_LISTS * in_rounds
        return int(sizes[is_exact].max(initial=0)), int(sizes[is_gathered].max(initial=0))


def _first_share(octave: Any) -> Any:
    return _FIRST_SHARE * 2 ** (_NARROWING_EXPONENT * octave)
