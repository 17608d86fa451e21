"""Recall against effort: measured once on held-out queries, then looked up."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..storage.records import Record, SavedAs

_DEVIATIONS = 2.0  # of the lower confidence bound
# Beyond the table, probes grow with this power of k. On real data it is 0.3 to 0.6.
_PROBE_GROWTH = 0.75


class SearchParams(NamedTuple):
    n_probes: int
    n_candidates: int
    recall: float = 0.0  # measured, without the safety margin
    cost: float = 0.0
    n_seen: int | None = None  # stop probing once so many rows are met


def geometric_grid(last: int, ratio: float) -> NDArray[np.int64]:
    """Whole numbers from 1 to ``last`` that grow by about ``ratio``."""
    rungs = [1]
    while rungs[-1] < last:
        rungs.append(min(max(int(rungs[-1] * ratio), rungs[-1] + 1), last))
    return np.array(rungs, np.int64)


def confidence(moments: NDArray[Any], n_queries: int, ks: NDArray[Any]) -> tuple[Any, Any]:
    """Mean recall and its lower bound, from the sums of hits and of their squares per k."""
    ks = ks.reshape(-1, *[1] * (moments.ndim - 2))
    means = moments[0] / (n_queries * ks)
    variances = np.maximum(moments[1] / (n_queries * ks**2) - means**2, 0)
    # The last term allows for a kind of query so rare that the sample holds none.
    lows = means - _DEVIATIONS * np.sqrt(variances / n_queries) - 1 / n_queries
    return means.astype(np.float32), lows.astype(np.float32)


class CalibrationTable(Record):
    ks: NDArray[np.int64]
    probes: NDArray[np.int64]
    lengths: NDArray[np.int64]  # numbers of candidates
    means: NDArray[np.float32]  # (ks, probes, lengths)
    lows: NDArray[np.float32]
    n_scanned: NDArray[np.float64]  # (probes,): rows met
    probe_costs: NDArray[np.float64]  # (probes,)
    candidate_cost: float

    saved_as = SavedAs(
        "calibration",
        ks="ks",
        probes="probes",
        lengths="lengths",
        means="means",
        lows="lows",
        n_scanned="n_scanned",
        probe_costs="probe_costs",
        candidate_cost="candidate_cost",
    )

    @functools.cached_property
    def cheapest(self) -> Any:
        """``cheapest(k, recall)``: the effort that delivers it, or None. Remembers its answers."""
        return functools.lru_cache(256)(functools.partial(_cheapest, self.replace()))

    def row(self, k: int) -> tuple[NDArray[np.float32], NDArray[np.float32], float]:
        """Means and lower bounds that hold for ``k``, and its ratio to the k they belong to."""
        row = min(int(np.searchsorted(self.ks, k)), len(self.ks) - 1)
        return self.means[row], self.lows[row], k / int(self.ks[row])

    def effort(self, k: int, probe: int, length: int) -> SearchParams:
        means, _, ratio = self.row(k)
        growth = max(ratio, 1) ** _PROBE_GROWTH
        n_candidates = max(math.ceil(self.lengths[length] * max(ratio, math.sqrt(ratio))), k)
        cost = self.probe_costs[probe] * growth + n_candidates * self.candidate_cost
        n_probes = math.ceil(self.probes[probe] * growth)
        return SearchParams(n_probes, n_candidates, float(means[probe, length]), float(cost))

    def with_candidates(self, k: int, n_candidates: int) -> SearchParams:
        """The effort at which routing loses next to nothing of what these candidates can give."""
        means, _, ratio = self.row(k)
        n_candidates = max(n_candidates, k)
        place = int(np.searchsorted(self.lengths, n_candidates / ratio, side="right"))
        recalls = means[:, max(place - 1, 0)]
        probe = int(np.argmax(recalls >= recalls.max() - 0.002))
        return self.effort(k, probe, max(place - 1, 0))._replace(n_candidates=n_candidates)

    def having_seen(self, k: int, n_rows: int) -> SearchParams:
        """The effort that meets about so many rows, and measures as many as still help."""
        probe = int(np.abs(np.log((self.n_scanned + 1) / (n_rows + 1))).argmin())
        recalls = self.row(k)[0][probe]
        return self.effort(k, probe, int(np.argmax(recalls >= recalls.max() - 0.001)))

    def probes_for_ball(self, n_rows: int, recall: float) -> int | None:
        """Probes that find this share of a ball's rows, or None if no tabulated number does."""
        _, lows, ratio = self.row(n_rows)
        enough = np.flatnonzero(lows[:, -1] >= recall)
        if not len(enough):
            return None
        return math.ceil(self.probes[enough[0]] * max(ratio, 1) ** _PROBE_GROWTH)

    def no_better_than(self, other: "CalibrationTable") -> "CalibrationTable":
        """A table that holds for the queries of both."""
        # Where one table ends, more effort is no worse than its last entry.
        longer, shorter = sorted((self, other), key=lambda table: -len(table.probes))
        places = np.ix_(
            np.minimum(np.searchsorted(shorter.ks, longer.ks), len(shorter.ks) - 1),
            np.searchsorted(shorter.probes, longer.probes, side="right") - 1,
            np.searchsorted(shorter.lengths, longer.lengths, side="right") - 1,
        )
        return longer.replace(
            means=np.minimum(longer.means, shorter.means[places]),
            lows=np.minimum(longer.lows, shorter.lows[places]),
        )

    def check(self) -> None:
        for name in "ks", "probes", "lengths":
            self.expect(name, np.int64, None)
            self.require(getattr(self, name).min(initial=1) >= 1, f"{name} must be positive")
        for name in "means", "lows":
            self.expect(name, np.float32, len(self.ks), len(self.probes), len(self.lengths))
        for name in "n_scanned", "probe_costs":
            self.expect(name, np.float64, len(self.probes))


def _cheapest(table: CalibrationTable, k: int, recall: float) -> SearchParams | None:
    enough = table.row(k)[1] >= recall
    if not enough.any():
        return None
    prices = table.probe_costs[:, None] + table.lengths * table.candidate_cost
    probe, length = np.unravel_index(np.where(enough, prices, np.inf).argmin(), enough.shape)
    return table.effort(k, int(probe), int(length))
