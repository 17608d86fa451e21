"""The calibration of format version 1: one effort for all queries, looked up in a table.

Nothing makes such a table any more. A model that was saved with one keeps it until it is next
calibrated or retrained, as it may have been measured on the user's own queries.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..storage.records import Record, SavedAs
from .schedule import Schedule, fixed_effort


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

    def covers(self, k: int) -> bool:
        return k <= self.ks[-1]

    def cheapest(self, k: int, recall: float) -> Schedule | None:
        """The cheapest effort whose lower bound reaches the recall, or None if none does."""
        row = int(np.searchsorted(self.ks, k))
        is_enough = self.lower_bounds[row] >= recall
        if not is_enough.any():
            return None
        costs = self.probe_costs[:, None] + self.candidate_counts * self.candidate_cost
        best = np.unravel_index(np.where(is_enough, costs, np.inf).argmin(), costs.shape)
        probe_step, candidate_step = best
        # The row may be for a larger k. To be safe, candidates shrink only with the root of k.
        scaled = self.candidate_counts[candidate_step] * math.sqrt(k / self.ks[row])
        schedule = fixed_effort(int(self.probe_counts[probe_step]), max(math.ceil(scaled), k))
        return schedule.replace(recall=float(self.recalls[row][best]), cost=float(costs[best]))

    def check(self) -> None:
        grids = "ks", "probe_counts", "candidate_counts"
        for name in grids:
            self.expect(name, np.int64, None)
            grid = getattr(self, name)
            self.require(len(grid) and grid.min() >= 1, f"{name} must be positive")
        for name in "recalls", "lower_bounds":
            self.expect(name, np.float32, *(len(getattr(self, grid)) for grid in grids))
        for name in "n_scanned", "probe_costs":
            self.expect(name, np.float64, len(self.probe_counts))
