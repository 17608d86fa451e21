"""From a sweep to a schedule: the cheapest efforts that reach a recall.

``grades`` says how the effort rises with difficulty. That leaves two numbers to choose: the probes
and the candidates of the median query. They are the cheapest pair at which each set of typical
and of given validation queries surely reaches the recall.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .confidence import least_sufficient, surely_reaches
from .grades import grades_for
from .schedule import EXACT, Effort, Schedule, fixed_effort
from .sweep import NEVER, Sweep
from .validation import Role

# The search for the cheapest pair.
_LEAST_PROBES = 0.1  # of the median query, before rounding up
_CANDIDATE_RATIO = 1.12  # from one try to the next, at the least
_MOST_CANDIDATE_TRIES = 12
_RANKED_QUANTILE = 0.9995  # of the neighbours; no more candidates are tried than reach so many

# Recall that is given up where the user has set one parameter and the other is free.
_LOST_TO_PROBES = 0.002
_LOST_TO_CANDIDATES = 0.001


class _Height(NamedTuple):
    """The effort of the median typical query, before it is rounded."""

    n_probes: float
    n_candidates: float


class _Planner:
    """The recall and the cost that each height gives the queries of a sweep, for one k."""

    def __init__(self, sweep: Sweep, k: int, recall: float) -> None:
        self.sweep = sweep
        self.k = k
        self.recall = recall
        self.n_followed = sweep.n_followed(k)
        self.typical = sweep.all_queries_of(Role.TYPICAL)
        self.owed = sweep.queries_of(Role.TYPICAL, Role.GIVEN)
        self.grades = grades_for(sweep, k, recall)
        self.grade_of_query = self.grades.edges.searchsorted(sweep.needs.difficulties, side="right")

    def efforts(self, height: _Height) -> Effort:
        """The effort of each grade."""
        prices = self.sweep.prices
        n_probes = np.ceil(self.grades.probes.at(height.n_probes))
        needs_exact = (n_probes > prices.most_probes) & (not prices.reaches_all_rows)
        needs_exact[-1] = True
        n_probes = np.clip(n_probes, prices.fewest_probes, prices.most_probes)
        n_probes[needs_exact] = EXACT
        n_candidates = np.rint(self.grades.candidates.at(height.n_candidates))
        n_candidates = np.clip(n_candidates, self.k, NEVER)
        return Effort(n_probes.astype(np.int64), n_candidates.astype(np.int64))

    def recalls(self, height: _Height) -> NDArray[np.float64]:
        """The recall of each validation query."""
        effort = self.efforts(height).take(self.grade_of_query)
        return self.sweep.needs.recalls(effort, self.n_followed)

    def typical_cost(self, height: _Height) -> float:
        """The mean cost of the searches that typical queries make in the index."""
        effort = self.efforts(height).take(self.grade_of_query[self.typical])
        effort.n_candidates[effort.n_probes == EXACT] = 0
        return float(self.sweep.prices.of(effort).mean())

    def cheapest_height(self) -> _Height | None:
        """The cheapest height that surely reaches the recall, or None if none does."""
        best = None
        least_cost = math.inf
        most_probes = self.sweep.prices.most_probes / self.grades.probes.factors[0] + 1
        for n_candidates in self._candidate_counts():
            if self.typical_cost(_Height(_LEAST_PROBES, n_candidates)) >= least_cost:
                break
            height = self._with_fewest_probes(_Height(most_probes, n_candidates))
            if height is None:
                continue
            most_probes = height.n_probes  # more candidates never need more
            cost = self.typical_cost(height)
            if cost < least_cost:
                best = height
                least_cost = cost
        return best

    def _candidate_counts(self) -> NDArray[np.float64]:
        """Ascending candidates of the median query, from k to as many as can help."""
        _, ranks = _owed_ranks(self.sweep, self.k)
        most = max(_quantile_of_found(ranks, _RANKED_QUANTILE) + 1, self.k)
        n_tries = math.ceil(math.log(most / self.k, _CANDIDATE_RATIO)) + 1
        return np.geomspace(self.k, most, min(n_tries, _MOST_CANDIDATE_TRIES))

    def _with_fewest_probes(self, height: _Height) -> _Height | None:
        """The lowest height up to this one that surely reaches the recall, or None."""

        def is_enough(n_probes: float) -> bool:
            recalls = self.recalls(height._replace(n_probes=n_probes))
            return all(surely_reaches(recalls[queries], self.recall) for queries in self.owed)

        if not is_enough(height.n_probes):
            return None
        return height._replace(n_probes=least_sufficient(is_enough, _LEAST_PROBES, height.n_probes))

    def schedule(self, height: _Height) -> Schedule:
        efforts = self.efforts(height)
        effort = efforts.take(self.grade_of_query)
        recalls = self.recalls(height)
        alarming_doubt = usual_doubt = None
        if (margins := self.sweep.margins) is not None:
            typical_sets = self.sweep.queries_of(Role.TYPICAL)
            limits = margins.limits(self.n_followed, effort.n_candidates, recalls, typical_sets)
            alarming_doubt, usual_doubt = limits
        return Schedule(
            look=self.sweep.look,
            edges=self.grades.edges,
            n_probes=efforts.n_probes,
            n_candidates=efforts.n_candidates,
            costs=self.sweep.prices.of(efforts),
            recall=min(float(recalls[queries].mean()) for queries in self.owed),
            cost=self.typical_cost(height),
            exact_share=float(np.mean(effort.n_probes[self.typical] == EXACT)),
            alarming_doubt=alarming_doubt,
            usual_doubt=usual_doubt,
        )


def plan(sweep: Sweep, k: int, recall: float) -> Schedule | None:
    """The cheapest schedule that reaches the recall for k, or None if only exact search does."""
    planner = _Planner(sweep, k, recall)
    height = planner.cheapest_height()
    return None if height is None else planner.schedule(height)


def with_candidates(sweep: Sweep, k: int, n_candidates: int) -> Schedule:
    """So many candidates for all, and the fewest probes that lose next to none of their recall."""
    n_candidates = max(n_candidates, k)
    probe_ranks, candidate_ranks = _owed_ranks(sweep, k)
    needed = _quantile_of_found(probe_ranks[candidate_ranks < n_candidates], 1 - _LOST_TO_PROBES)
    to_hold_candidates = int(n_candidates / sweep.prices.rows_per_probe)
    return _measured(sweep, k, max(needed + 1, to_hold_candidates), n_candidates)


def scanning_about(sweep: Sweep, k: int, n_rows: int) -> Schedule:
    """The probes that scan about so many rows, and as many candidates as still help."""
    n_probes = math.ceil(n_rows / sweep.prices.rows_per_probe)
    probe_ranks, candidate_ranks = _owed_ranks(sweep, k)
    needed = _quantile_of_found(candidate_ranks[probe_ranks < n_probes], 1 - _LOST_TO_CANDIDATES)
    return _measured(sweep, k, n_probes, max(needed + 1, k))


def _owed_ranks(sweep: Sweep, k: int) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """The two ranks of the k nearest neighbours of all typical and given queries."""
    needs = sweep.needs.take(sweep.all_queries_of(Role.TYPICAL, Role.GIVEN))
    nearest = slice(sweep.n_followed(k))
    return needs.probe_ranks[:, nearest], needs.candidate_ranks[:, nearest]


def _measured(sweep: Sweep, k: int, n_probes: int, n_candidates: int) -> Schedule:
    """One effort for all, with the recall that it gives typical queries, and its cost."""
    schedule = fixed_effort(min(n_probes, sweep.prices.most_probes), n_candidates)
    needs = sweep.needs.take(sweep.all_queries_of(Role.TYPICAL))
    effort = schedule.effort(needs.difficulties)
    recall = needs.recalls(effort, sweep.n_followed(k)).mean()
    return schedule.replace(recall=float(recall), cost=float(sweep.prices.of(effort)[0]))


def _quantile_of_found(ranks: NDArray[np.int32], quantile: float) -> int:
    ranks = ranks[ranks < NEVER]
    return int(np.quantile(ranks, quantile, method="higher")) if len(ranks) else 0
