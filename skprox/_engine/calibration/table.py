"""Recall against search parameters: measured once on validation queries, and then looked up."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..storage.records import Record, SavedAs

K_GRID_RATIO = 1.16  # between the values of k that a table holds

_STANDARD_ERRORS = 2.0  # by which the lower confidence bound lies under the mean
# Beyond the table, probes grow with this power of k. On real data it is 0.3 to 0.6.
_PROBE_EXPONENT = 0.75
# Recall that is given up where the user has set one parameter and the other is free.
_RECALL_LOST_TO_PROBES = 0.002
_RECALL_LOST_TO_CANDIDATES = 0.001
_N_CACHED_LOOKUPS = 256


class SearchParams(NamedTuple):
    """How hard one query searches. faiss calls the first two ``nprobe`` and ``k * k_factor``."""

    n_probes: int  # inverted lists to scan, or hash tables to read
    n_candidates: int  # rows to rerank by their true distance
    recall: float = 0.0  # as measured, without the safety margin
    cost: float = 0.0  # in the units of ``costs``
    max_scanned: int | None = None  # stop probing once so many rows have been scanned


def geometric_grid(last: int, ratio: float) -> NDArray[np.int64]:
    """Whole numbers from 1 to ``last`` that grow by about ``ratio``."""
    values = [1]
    while values[-1] < last:
        larger = max(int(values[-1] * ratio), values[-1] + 1)
        values.append(min(larger, last))
    return np.array(values, np.int64)


def recall_with_bound(
    moments: NDArray[Any], n_queries: int, ks: NDArray[Any]
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The mean recall, and a lower confidence bound on it.

    A hit is a true neighbour that a query found. ``moments[0]`` holds the sum over the queries of
    their hits, and ``moments[1]`` that of the squares. The next axis goes along ``ks``.
    """
    ks = ks.reshape(-1, *[1] * (moments.ndim - 2))
    means = moments[0] / (n_queries * ks)
    variances = np.maximum(moments[1] / (n_queries * ks**2) - means**2, 0)
    # The last term allows for a kind of query so rare that the sample holds none.
    lower_bounds = means - _STANDARD_ERRORS * np.sqrt(variances / n_queries) - 1 / n_queries
    return means.astype(np.float32), lower_bounds.astype(np.float32)


class CalibrationTable(Record):
    """The recall and the cost of every combination of k, probes and candidates on three grids."""

    ks: NDArray[np.int64]
    probe_counts: NDArray[np.int64]
    candidate_counts: NDArray[np.int64]
    recalls: NDArray[np.float32]  # (ks, probe counts, candidate counts)
    lower_bounds: NDArray[np.float32]  # of the recalls
    n_scanned: NDArray[np.float64]  # mean rows scanned, for each probe count
    probe_costs: NDArray[np.float64]  # for each probe count
    candidate_cost: float  # of one more candidate

    saved_as = SavedAs(
        "calibration",
        ks="ks",
        probe_counts="probes",
        candidate_counts="lengths",
        recalls="means",
        lower_bounds="lows",
        n_scanned="n_scanned",
        probe_costs="probe_costs",
        candidate_cost="candidate_cost",
    )

    @functools.cached_property
    def cheapest(self) -> Callable[[int, float], SearchParams | None]:
        """``cheapest(k, recall)``: the cheapest parameters whose lower bound reaches the recall.

        It is None if no entry does. Look-ups are cached.
        """
        # On a copy, so that the cache and this table form no reference cycle.
        return functools.lru_cache(_N_CACHED_LOOKUPS)(self.replace()._cheapest)

    def _cheapest(self, k: int, recall: float) -> SearchParams | None:
        row, _ = self._row_for(k)
        is_enough = self.lower_bounds[row] >= recall
        if not is_enough.any():
            return None
        costs = self.probe_costs[:, None] + self.candidate_counts * self.candidate_cost
        best = np.where(is_enough, costs, np.inf).argmin()
        probe_step, candidate_step = np.unravel_index(best, is_enough.shape)
        return self._params_at(k, int(probe_step), int(candidate_step))

    def with_candidates(self, k: int, n_candidates: int) -> SearchParams:
        """So many candidates, and the fewest probes that lose next to none of their recall."""
        row, k_ratio = self._row_for(k)
        n_candidates = max(n_candidates, k)
        n_below = int(np.searchsorted(self.candidate_counts, n_candidates / k_ratio, side="right"))
        candidate_step = max(n_below - 1, 0)
        recalls = self.recalls[row, :, candidate_step]
        probe_step = int(np.argmax(recalls >= recalls.max() - _RECALL_LOST_TO_PROBES))
        return self._params_at(k, probe_step, candidate_step)._replace(n_candidates=n_candidates)

    def scanning_about(self, k: int, n_rows: int) -> SearchParams:
        """The probes that scan about so many rows, and as many candidates as still help."""
        row, _ = self._row_for(k)
        probe_step = int(np.abs(np.log((self.n_scanned + 1) / (n_rows + 1))).argmin())
        recalls = self.recalls[row, probe_step]
        candidate_step = int(np.argmax(recalls >= recalls.max() - _RECALL_LOST_TO_CANDIDATES))
        return self._params_at(k, probe_step, candidate_step)

    def probes_for_ball(self, n_rows: int, recall: float) -> int | None:
        """Probes that reach this share of a ball of so many rows, or None if no entry does."""
        row, k_ratio = self._row_for(n_rows)
        enough = np.flatnonzero(self.lower_bounds[row, :, -1] >= recall)
        if not len(enough):
            return None
        return math.ceil(self.probe_counts[enough[0]] * _probe_growth(k_ratio))

    def _row_for(self, k: int) -> tuple[int, float]:
        """The row of the next k in the table, or else the last; and ``k`` over that row's k."""
        row = min(int(np.searchsorted(self.ks, k)), len(self.ks) - 1)
        return row, k / int(self.ks[row])

    def _params_at(self, k: int, probe_step: int, candidate_step: int) -> SearchParams:
        """One entry of the table, scaled from its own k to this one."""
        row, k_ratio = self._row_for(k)
        growth = _probe_growth(k_ratio)
        # To be safe, candidates grow in proportion to k, but shrink only with its root.
        scaled = self.candidate_counts[candidate_step] * max(k_ratio, math.sqrt(k_ratio))
        n_candidates = max(math.ceil(scaled), k)
        return SearchParams(
            n_probes=math.ceil(self.probe_counts[probe_step] * growth),
            n_candidates=n_candidates,
            recall=float(self.recalls[row, probe_step, candidate_step]),
            cost=float(self.probe_costs[probe_step] * growth + n_candidates * self.candidate_cost),
        )

    def no_better_than(self, other: "CalibrationTable") -> "CalibrationTable":
        """A table that holds for the queries of both: in each entry, the lower recall."""
        longer, shorter = sorted((self, other), key=lambda table: -len(table.probe_counts))
        # Beyond the end of the shorter table, its last entry stands in: searching more is no worse.
        entries = np.ix_(
            np.minimum(np.searchsorted(shorter.ks, longer.ks), len(shorter.ks) - 1),
            np.searchsorted(shorter.probe_counts, longer.probe_counts, side="right") - 1,
            np.searchsorted(shorter.candidate_counts, longer.candidate_counts, side="right") - 1,
        )
        return longer.replace(
            recalls=np.minimum(longer.recalls, shorter.recalls[entries]),
            lower_bounds=np.minimum(longer.lower_bounds, shorter.lower_bounds[entries]),
        )

    def check(self) -> None:
        grids = "ks", "probe_counts", "candidate_counts"
        for name in grids:
            self.expect(name, np.int64, None)
            self.require(getattr(self, name).min(initial=1) >= 1, f"{name} must be positive")
        for name in "recalls", "lower_bounds":
            self.expect(name, np.float32, *(len(getattr(self, grid)) for grid in grids))
        for name in "n_scanned", "probe_costs":
            self.expect(name, np.float64, len(self.probe_counts))


def _probe_growth(k_ratio: float) -> float:
    return max(k_ratio, 1) ** _PROBE_EXPONENT
