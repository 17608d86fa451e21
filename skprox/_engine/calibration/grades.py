"""Grades of difficulty, and how the effort rises from each to the next.

Validation queries of like difficulty are put in bins, and each bin's need is a point of a curve.
The hard ones extend that curve to where typical ones are rare::

    log effort
        |                          /    beyond typical queries: steeply, up to exact search
        |                  h_.-h--'
        |           _t--t-'             t, h: bins of typical and of hard validation queries
        |    _t--t-'
        |__t'                           the easiest are all alike
        +---------------------------- difficulty

A bin has too few queries to tell a recall. So this is only the shape, and ``planning`` sets the
height, on all queries together. Whatever the height, a hard grade gets what its bins needed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .sweep import NEVER, Sweep
from .validation import Role

# Difficulty is measured in *spreads*: from the median typical query to the first that is hard.
_HARD_QUANTILE = 0.9
_LEAST_SPREAD = 0.02
_GRADES_PER_SPREAD = 10
_FOREIGN_QUANTILE = 0.99  # of the typical queries; a harder one is probably of another kind
_SPREADS_TO_EXACT = 8  # from there on
_MOST_SPREADS = 12  # on either side of the median

# The quantiles of difficulty at which a set is cut into bins.
_TYPICAL_CUTS = 0.2, 0.4, 0.6, 0.75, 0.87, 0.96
_HARD_CUTS = 0.5, 0.8
_EASY_CUTS = (0.5,)
_FEWEST_IN_BIN = 10
_FEWEST_NEIGHBORS = 2  # of each query that count towards a need, whatever k
_HIGHEST_QUANTILE = 0.97  # of a bin's ranks that is its need; a higher one would be mostly chance

# Queries from elsewhere are mostly graded as hard, and yet need more than the validation queries of
# their grade: headwords among definitions, two to three times the probes. So over this range,
# efforts gain the factors of caution.
_CAUTION_RANGE = 0.0, 1.3  # spreads
_CEILING_SLOPE = 1.5  # of the log of what unlike queries may ask for, per spread beyond the typical


class _Rise(NamedTuple):
    """How efforts rise with difficulty, beyond what the bins show."""

    probe_caution: float
    candidate_caution: float
    # Of the log of an effort, per spread.
    slope_after_bins: float
    slope_beyond: float
    has_easy_floors: bool = False  # whether easy grades too get what unlike queries needed there
    # The most that unlike queries may ask for in the grades of typical ones, as a multiple of what
    # the hardest of those need. A rare kind that is graded wrongly would else slow all queries.
    most_for_unlike: float = np.inf
    spread: float | None = None  # unless the typical queries are to tell it


_DISTANCE_RISE = _Rise(
    probe_caution=2.2, candidate_caution=1.5, slope_after_bins=0.3, slope_beyond=1.0
)
# Under an inner product, needs grow about as the exponential of the difficulty, on any data. Unlike
# queries are the rule there, and validation queries cover them, so the rise need not be steep. But
# some look easier than any row, such as those along the axes on which rows vary most.
_PRODUCT_RISE = _Rise(
    probe_caution=3.3,
    candidate_caution=2.2,
    slope_after_bins=0.6,
    slope_beyond=0.0,
    has_easy_floors=True,
    most_for_unlike=3.0,
    spread=0.5,
)


class Curve(NamedTuple):
    """One search parameter, for each grade."""

    factors: NDArray[np.float64]  # as a multiple of the median typical query's
    floors: NDArray[np.float64]

    def at(self, height: float) -> NDArray[np.float64]:
        """The parameter of each grade, if that of the median typical query is ``height``."""
        return np.maximum(height * self.factors, self.floors)


class Grades(NamedTuple):
    """The grades, and the curves of both search parameters."""

    edges: NDArray[np.float64]  # the difficulty at which each grade but the first begins
    probes: Curve
    candidates: Curve


def grades_for(sweep: Sweep, k: int, recall: float) -> Grades:
    """The grades of a sweep's queries, for k neighbours at this recall."""
    rise = _PRODUCT_RISE if sweep.look.by_product else _DISTANCE_RISE
    grader = _Grader(sweep, k, recall, rise)
    # An isolated query's neighbours are all about as far, and so are hard to rank. No first look
    # shows that, but where there are doubts, the doubt about its answer does.
    hard_to_route = [Role.GIVEN, Role.HARD, Role.ISOLATED]
    hard_to_rank = hard_to_route if sweep.margins is None else [Role.GIVEN, Role.HARD]
    return Grades(
        edges=grader.edges,
        probes=grader.curve(sweep.needs.probe_ranks, hard_to_route, rise.probe_caution),
        candidates=grader.curve(sweep.needs.candidate_ranks, hard_to_rank, rise.candidate_caution),
    )


class _Grader:
    """The validation queries on a scale of spreads, and a grid of grades on the same scale."""

    def __init__(self, sweep: Sweep, k: int, recall: float, rise: _Rise) -> None:
        self.sweep = sweep
        self.rise = rise
        # Half of the allowed misses are for routing, and half for ranking.
        self.quantile = min((1 + recall) / 2, _HIGHEST_QUANTILE)
        self.n_neighbors = max(sweep.n_followed(k), _FEWEST_NEIGHBORS)

        difficulties = sweep.needs.difficulties
        typical = sweep.all_queries_of(Role.TYPICAL)
        median, spread = _median_and_spread(difficulties[typical])
        spread = rise.spread or spread
        spreads = np.clip((difficulties - median) / spread, -_MOST_SPREADS, _MOST_SPREADS)
        self.spreads = np.nan_to_num(spreads, nan=_MOST_SPREADS)
        self.foreign = max(np.quantile(self.spreads[typical], _FOREIGN_QUANTILE), 1)
        self.typical_bins = _bins(typical, self.spreads, _TYPICAL_CUTS)

        easiest = min(np.median(self.spreads[self.typical_bins[0]]), 0)
        last = self.foreign + _SPREADS_TO_EXACT
        self.grid = np.arange(easiest, last, 1 / _GRADES_PER_SPREAD)
        self.edges = median + spread * (self.grid[1:] + self.grid[:-1]) / 2

    def curve(self, ranks: NDArray[np.int32], hard_roles: list[Role], caution: float) -> Curve:
        """The curve of the parameter that has to reach these ranks."""
        grid = self.grid
        ranks = ranks[:, : self.n_neighbors]
        hard_bins = self._bins_of(hard_roles, are_hard=True)

        # A neighbour that is never found would make any rise infinite.
        finite_ranks = np.minimum(ranks, 2 * (ranks[ranks < NEVER].max(initial=0) + 1))
        places, log_needs = self._points(self.typical_bins + hard_bins, finite_ranks)
        _, typical_needs = self._points(self.typical_bins, finite_ranks)
        log_ceiling = typical_needs[-1] + np.log(self.rise.most_for_unlike)
        log_ceilings = log_ceiling + _CEILING_SLOPE * np.maximum(grid - self.foreign, 0)
        logs = np.minimum(np.interp(grid, places, log_needs), log_ceilings)
        logs -= min(np.interp(0, places, log_needs), log_ceiling)
        logs += np.interp(grid, _CAUTION_RANGE, [0, np.log(caution)])
        logs += self.rise.slope_after_bins * np.maximum(grid - places[-1], 0)
        logs += self.rise.slope_beyond * np.maximum(grid - self.foreign, 0)

        floors = np.zeros(len(grid))
        if hard_bins:
            places, log_needs = self._points(hard_bins, ranks)
            floors = np.exp(np.interp(grid, np.r_[1, places], np.r_[0, log_needs]))
        if self.rise.has_easy_floors and (easy_bins := self._bins_of([Role.HARD], are_hard=False)):
            places, log_needs = self._points(easy_bins, finite_ranks)
            floors = np.maximum(floors, np.exp(np.interp(grid, places, log_needs)))
        return Curve(np.exp(logs), np.minimum(floors, np.exp(log_ceilings)))

    def _bins_of(self, roles: list[Role], are_hard: bool) -> list[NDArray[np.int64]]:
        """Bins of the queries in these roles that are graded as hard, or of the others."""
        bins = []
        for queries in self.sweep.queries_of(*roles):
            chosen = queries[(self.spreads[queries] > 1) == are_hard]
            if len(chosen) >= _FEWEST_IN_BIN:
                bins += _bins(chosen, self.spreads, _HARD_CUTS if are_hard else _EASY_CUTS)
        return bins

    def _points(
        self, bins: list[NDArray[np.int64]], ranks: NDArray[np.int32]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Where the bins lie, in order, and the log of the most that any up to each has needed."""
        places = np.array([np.median(self.spreads[queries]) for queries in bins])
        needs = np.array([np.quantile(ranks[queries], self.quantile) + 1 for queries in bins])
        order = np.argsort(places, kind="stable")
        return places[order], np.maximum.accumulate(np.log(needs[order]))


def _median_and_spread(difficulties: NDArray[np.float64]) -> tuple[float, float]:
    finite = difficulties[np.isfinite(difficulties)]
    if not len(finite):
        return 0.0, 1.0
    median, hard = np.quantile(finite, [0.5, _HARD_QUANTILE]).tolist()
    return median, max(hard - median, _LEAST_SPREAD)


def _bins(
    queries: NDArray[np.int64], difficulties: NDArray[np.float64], cuts: tuple[float, ...]
) -> list[NDArray[np.int64]]:
    """The queries in bins of rising difficulty. A cut that would leave too few is skipped."""
    ordered = queries[np.argsort(difficulties[queries], kind="stable")]
    starts = [0]
    for cut in cuts:
        start = int(cut * len(ordered))
        if min(start - starts[-1], len(ordered) - start) >= _FEWEST_IN_BIN:
            starts.append(start)
    return np.split(ordered, starts[1:])
