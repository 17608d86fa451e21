"""How hard a query searches: a first look grades its difficulty, and each grade has its effort."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.selection import MOST_ORDERED
from ..storage.records import Record, SavedAs

EXACT = 0  # as a number of probes: the query is left to exact search

_MOST_ROWS = 2**31
_N_CACHED_SCHEDULES = 64


class Effort(NamedTuple):
    """The search parameters of each of some queries: faiss's ``nprobe`` and ``k * k_factor``."""

    n_probes: NDArray[np.int64]  # inverted lists to scan or hash tables to read, or ``EXACT``
    n_candidates: NDArray[np.int64]  # rows to rerank by their true distance

    def take(self, where: NDArray[Any] | slice) -> "Effort":
        return Effort(self.n_probes[where], self.n_candidates[where])


class Look(Record):
    """The size of the small search by which a query is graded."""

    n_routed: int  # lists that are ranked
    n_probes: int  # the first of those, which are scanned
    rank: int  # the row of this rank among those tells how far the neighbours lie
    n_kept: int  # best rows; a search for no more candidates goes on from these
    # A query that lies further from its nearest centroid, in squared distance, counts as harder.
    usual_remoteness: float = math.inf
    remoteness_weight: float = 0.0
    by_product: bool = False  # whether scores stand for inner products, which are rated otherwise

    saved_as = SavedAs(
        "look",
        n_routed="n_routed",
        n_probes="n_probes",
        rank="rank",
        n_kept="n_kept",
        usual_remoteness="usual_remoteness",
        remoteness_weight="remoteness_weight",
        by_product="by_product",
    )

    def check(self) -> None:
        are_whole = all(
            isinstance(size, int) for size in (self.n_routed, self.n_probes, self.rank, self.n_kept)
        )
        is_possible = 1 <= self.n_probes <= self.n_routed and 1 <= self.rank <= self.n_kept
        can_be_ordered = max(self.n_routed, self.n_kept) <= MOST_ORDERED
        self.require(are_whole and is_possible and can_be_ordered, "the sizes are impossible")


class Schedule(Record):
    """The effort of each grade of difficulty, for one k and one recall.

    With a single grade, all queries get the same effort and need no first look.
    """

    look: Look | None
    edges: NDArray[np.float64]  # the difficulty at which each grade but the first begins
    n_probes: NDArray[np.int64]  # for each grade, as are the next two
    n_candidates: NDArray[np.int64]
    costs: NDArray[np.float64]  # in the units of ``runtime.costs``

    # What typical validation queries gave.
    recall: float = 0.0  # without the safety margin
    cost: float = 0.0  # of their searches in the index
    exact_share: float = 0.0  # of them, that were left to exact search

    # An answer whose *doubt* exceeds the first is searched for again, with ever more candidates,
    # until its doubt is below the second. None stands for an index that cannot tell.
    alarming_doubt: float | None = None
    usual_doubt: float | None = None
    most_candidates: int = 0  # of such a search; beyond, it is left to exact search

    max_scanned: int | None = None  # stop probing once so many rows have been scanned

    saved_as = SavedAs(
        "schedule",
        look="look",
        edges="edges",
        n_probes="n_probes",
        n_candidates="n_candidates",
        costs="costs",
        recall="recall",
        cost="cost",
        exact_share="exact_share",
        alarming_doubt="alarming_doubt",
        usual_doubt="usual_doubt",
        most_candidates="most_candidates",
        max_scanned="max_scanned",
    )

    def effort(self, difficulties: NDArray[np.float64]) -> Effort:
        """The effort of queries of these difficulties. NaN is of the last grade."""
        grades = self.edges.searchsorted(difficulties, side="right")
        return Effort(self.n_probes[grades], self.n_candidates[grades])

    def mean_cost(self, exact_cost: float) -> float:
        """What a typical query costs, if an exact one costs so much."""
        return self.cost + self.exact_share * exact_cost

    def within_budget(self, budget: float, candidate_cost: float) -> "Schedule":
        """With every search that would cost more than the budget left to exact search."""
        if self.look is None:
            return self
        n_probes = np.where(self.costs > budget, EXACT, self.n_probes)
        most_candidates = int(min(budget / max(candidate_cost, 1), _MOST_ROWS))
        return self.replace(n_probes=n_probes, most_candidates=most_candidates)

    def check(self) -> None:
        self.expect("edges", np.float64, None)
        n_grades = len(self.edges) + 1
        self.expect("n_probes", np.int64, n_grades)
        self.expect("n_candidates", np.int64, n_grades)
        self.expect("costs", np.float64, n_grades)
        is_possible = self.n_probes.min() >= EXACT and self.n_candidates.min() >= 1
        self.require(is_possible, "an effort is impossible")
        self.require(isinstance(self.look, Look) or n_grades == 1, "the grades have no look")


@functools.lru_cache(_N_CACHED_SCHEDULES)  # a single query caches its plan by the schedule
def fixed_effort(n_probes: int, n_candidates: int) -> Schedule:
    """The schedule that gives all queries the same effort."""
    return Schedule(
        look=None,
        edges=np.zeros(0),
        n_probes=np.full(1, n_probes, np.int64),
        n_candidates=np.full(1, n_candidates, np.int64),
        costs=np.zeros(1),
    )
