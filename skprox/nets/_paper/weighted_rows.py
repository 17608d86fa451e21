"""The rows that Net and Prune has left, and the two steps on them: ApprxNet and DelFar.

DelFar tells the rows that have another within a radius from those that are *far*. As in section 3.3
of Avarikioti it builds an approximate net. A covered row and its centre are within the radius of
each other, so neither is far. Only a centre that covers no other row is then searched for exactly,
within that radius. So the result is certain, and yet no row's nearest neighbour has to be known.
"""

import copy
import math

import numpy as np
from numpy.typing import NDArray

from ..._base.subsets import subsets_of
from ..._engine.balls.index import Ball
from ..._engine.core.results import Pairs
from ..._engine.core.space import Space
from ..._engine.exact.bounds import true_distances
from ..._engine.runtime.threads import Workers
from ..._engine.subsets.exact import Ids
from ..._engine.subsets.greedy_net import GreedyNet
from .._nearest_rows import NearestRows

_NET_RECALL = 0.8  # of DelFar's net; a pair that it misses costs an exact search
_FEWEST_SEARCHED = 32  # rows that are searched for together


class WeightedRows:
    """Rows with counts, which keep k meaningful once a net has merged rows.

    A row of weight above 1 stands for so many equal rows, each at distance 0 from another.

    Attributes
    ----------
    ids : ndarray
        The rows of ``space`` that have not been pruned.
    nearest : NearestRows
        What is known of all rows' nearest-neighbour distances. Each step adds to it.
    """

    def __init__(
        self, space: Space, weights: NDArray[np.number], rng: np.random.Generator, workers: Workers
    ) -> None:
        self.space = space
        self.weights = weights
        self.rng = rng
        self.workers = workers
        self.ids = np.arange(len(space))
        self.nearest = NearestRows(space, None, rng, workers)
        self._subsets = subsets_of(space, "auto", rng, workers)
        self._net_radius = math.nan  # of the last approximate net

    @property
    def n_searched(self) -> int:
        """The rows that have been searched for exactly, within some radius."""
        return int(np.count_nonzero(self.nearest.settled_radii > -np.inf))

    def random_nearest_distance(self) -> float:
        """The exact distance from a random unmerged row to the nearest other row, by a scan."""
        row = self.rng.choice(self.ids[self.weights[self.ids] == 1], size=1)
        all_rows = slice(0, len(self.space))
        distances = true_distances(self.space, self.space.rows[row], all_rows)
        return float(np.delete(distances, row).min())

    def has_near(self, k: int, radius: float, factor: float) -> bool:
        """Whether k rows have another within the radius: DelFar, until the count is settled.

        Rows within ``factor`` radii may count too. If it is true, k rows have a bound within that.
        """
        has_net = False
        while True:
            n_near = self.weights[self._near(radius * factor)].sum()
            undecided = self._undecided(radius, factor)
            n_possible = n_near + len(undecided)  # each has weight 1, or it would be near
            if n_near >= k or n_possible < k:
                return bool(n_near >= k)
            if has_net:
                n_to_settle = int(min(k - n_near, n_possible - k + 1))
                self.nearest.settle(undecided[: max(n_to_settle, _FEWEST_SEARCHED)], radius)
            else:
                self._bound_by_net(radius * factor)
                has_net = True

    def pruned(self, radius: float, factor: float) -> "WeightedRows":
        """DelFar: without rows that have no other within the radius.

        Those that have one within ``factor`` radii may stay.
        """
        if len(self._undecided(radius, factor)) and not math.isclose(radius, self._net_radius):
            self._bound_by_net(radius)
        self.nearest.settle(self._undecided(radius, factor), radius)
        fewer = copy.copy(self)
        fewer.ids = self._near(radius * factor)
        return fewer

    def netted(self, radius: float) -> "WeightedRows":
        """The centres of an exact net, each with the total weight of the rows that it covers."""
        net = GreedyNet(self._subsets, Ball(radius, recall=1.0), self.rng)
        centres = net.build(self.ids)
        weights = np.bincount(net.covering.centre_of[self.ids], self.weights[self.ids])[centres]
        return WeightedRows(self.space.subset(centres), weights, self.rng, self.workers)

    def _is_near(self, radius: float) -> NDArray[np.bool_]:
        nearest = self.nearest
        has_bound = (nearest.ids[self.ids] >= 0) & (nearest.distances[self.ids] <= radius)
        return has_bound | (self.weights[self.ids] > 1)

    def _near(self, radius: float) -> Ids:
        """The rows that are known to have another within the radius."""
        return self.ids[self._is_near(radius)]

    def _undecided(self, radius: float, factor: float) -> Ids:
        """The rows that are not known to be near, within ``factor`` radii, nor to be far."""
        is_open = self.nearest.settled_radii[self.ids] < radius
        return self.ids[is_open & ~self._is_near(radius * factor)]

    def _bound_by_net(self, radius: float) -> None:
        """Build an approximate net, and tighten the bounds of each covered row and its centre."""
        net = GreedyNet(self._subsets, Ball(radius, _NET_RECALL), self.rng)
        net.build(self.ids)
        self._net_radius = radius
        covered = self.ids[net.covering.centre_of[self.ids] != self.ids]
        centres = net.covering.centre_of[covered]
        self.nearest.tighten(Pairs(covered, centres, net.covering.distances[covered]))
