"""Net and Prune for the k-th nearest-neighbour distance (Avarikioti, section 3.4).

Take a random row's distance to its nearest neighbour, and ask a decider how the answer compares. If
the answer is smaller, rows that far from all others cannot matter: prune them. If it is far larger,
rows that close may as well coincide: replace them by a net. Either step is likely to remove a
constant share of the rows. Otherwise the answer is known within a constant factor.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.subsets import subsets_of
from ..._engine.core.space import Space
from ..._engine.exact.bounds import true_distances
from ..._engine.runtime.threads import Workers
from ..._engine.subsets.greedy_net import GreedyNet
from .._nearest_rows import GUESS_RECALL, NearestRows

BELOW, AROUND, ABOVE = -1, 0, 1

_COARSE = 1.5**0.5  # so the decider's interval spans a factor of 3/2
_PRUNE_AT, _NET_IF_ABOVE, _NET_AT = 2 / 3, 64.0, 4.0  # times the random row's distance
_DRIFT = 2.0  # the most by which all nets together change the answer


class WeightedRows:
    """A row of weight above 1 stands for so many equal rows, each at distance 0 from another."""

    def __init__(
        self, space: Space, weights: NDArray[Any], rng: np.random.Generator, workers: Workers
    ) -> None:
        self.space, self.weights, self.rng, self.workers = space, weights, rng, workers
        self._nearest: NearestRows | None = None

    @property
    def nearest(self) -> NearestRows:
        if self._nearest is None:
            options = {"n_jobs": self.workers.n_jobs, "random_state": int(self.rng.integers(2**31))}
            self._nearest = NearestRows(self.space, GUESS_RECALL, **options)
        return self._nearest

    def near(self, radius: float, factor: float) -> NDArray[np.bool_]:
        """All rows with another within the radius, and some with one within ``factor`` radii."""
        return (self.weights > 1) | ~self.nearest.far(radius, factor - 1)

    def decide(self, k: int, radius: float, factor: float) -> int:
        """Whether the answer is at most the radius, above it, or within ``factor`` of it."""
        if self.weights[self.near(radius / factor, factor)].sum() >= k:
            return BELOW
        return ABOVE if self.weights[self.near(radius, factor)].sum() < k else AROUND

    def random_distance(self) -> float:
        row = self.rng.integers(len(self.space), size=1)
        everyone = slice(0, len(self.space))
        distances = true_distances(self.space, self.space.rows[row], everyone)
        return float(np.delete(distances, row).min())

    def pruned(self, radius: float, factor: float) -> "WeightedRows":
        kept = np.flatnonzero(self.near(radius, factor))
        return WeightedRows(self.space.subset(kept), self.weights[kept], self.rng, self.workers)

    def netted(self, radius: float) -> "WeightedRows":
        subsets = subsets_of(self.space, "auto", self.rng, self.workers)
        net, rows = GreedyNet(subsets, radius, 0.0, 1.0, self.rng), np.arange(len(self.space))
        centres = net.extend(rows[:0], rows)
        weights = np.bincount(net.centre_of, self.weights)[centres]
        return WeightedRows(self.space.subset(centres), weights, self.rng, self.workers)


def coarse_interval(rows: WeightedRows, k: int) -> tuple[float, float]:
    """Bounds on an answer above 0, a constant factor apart."""
    degree = rows.space.metric.degree
    factor, drift, rows = _COARSE**degree, _DRIFT**degree, rows.netted(0.0)
    while True:
        distance = rows.random_distance()
        low, high = distance * _PRUNE_AT**degree, distance * _NET_IF_ABOVE**degree
        if not 0 < low < high < math.inf:
            raise ValueError(
                f"algorithm='net_prune' cannot scale the distance {distance}. Rescale the rows, or "
                "use algorithm='auto'."
            )
        if rows.decide(k, low, factor) == BELOW:
            rows = rows.pruned(low, factor)
        elif rows.decide(k, high, factor) == ABOVE:
            rows = rows.netted(distance * _NET_AT**degree)
        else:
            return low / factor / drift, high * factor * drift


def net_and_prune(
    space: Space, k: int, eps: float, rng: np.random.Generator, workers: Workers
) -> tuple[float, int, int]:
    metric = space.metric
    if not (
        metric.is_euclidean or (metric.power or 0) >= 1 or metric.name in ("hamming", "jaccard")
    ):
        raise ValueError(
            "algorithm='net_prune' rests on the triangle inequality, so it serves Minkowski "
            "distances, sqeuclidean, cosine, correlation, hamming and jaccard. Got metric "
            f"{metric.name!r} with parameters {metric.params}. Use algorithm='auto'."
        )
    rows, factor = WeightedRows(space, np.ones(len(space)), rng, workers), (1 + eps) ** (1 / 3)
    if rows.decide(k, 0.0, 1.0) != BELOW:
        low, high = coarse_interval(rows, k)
        while high > low * factor and low < (middle := math.sqrt(low) * math.sqrt(high)) < high:
            verdict = rows.decide(k, middle, factor)
            if verdict == AROUND:  # k rows now have a neighbour within factor * middle
                return rows.nearest.kth_bound(k)
            low, high = (low, middle) if verdict == BELOW else (middle, high)
        rows.near(high, factor)
    return rows.nearest.kth_bound(k)
