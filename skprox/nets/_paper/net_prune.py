"""Net and Prune for the k-th nearest-neighbour distance (Avarikioti, section 3.4).

The *answer* is the k-th smallest of the rows' distances to their nearest neighbours. Take a random
row's distance to its nearest neighbour, and ask a decider how the answer compares. If the answer is
smaller, rows that far from all others cannot matter: prune them. If it is far larger, rows that
close may as well coincide: replace them by a net. Either step is likely to remove a constant share
of the rows. Otherwise the answer is known within a constant factor, and bisection with the decider
narrows that to ``1 + eps``.

The nets and the decider are exact, so the result is certain.
"""

import enum
import functools
import math

import numpy as np
from numpy.typing import NDArray

from ..._base.subsets import subsets_of
from ..._engine.balls.index import Ball
from ..._engine.core.space import Space
from ..._engine.exact.bounds import true_distances
from ..._engine.metrics.metric import Metric
from ..._engine.metrics.table import entry_of, in_words, names_where
from ..._engine.runtime.threads import Workers
from ..._engine.subsets.greedy_net import GreedyNet
from .._nearest_rows import GUESS_RECALL, NearestRows, RowPair

# These factors are for distances that obey the triangle inequality. Where only the square root of a
# distance does, they are squared: that is the power ``metric.degree``.
_COARSE_FACTOR = 1.5**0.5  # so that the decider's interval spans a factor of 3/2
_DRIFT = 2.0  # the most by which all nets together change the answer
# Multiples of the random row's distance to its nearest neighbour.
_PRUNE_AT = 2 / 3  # below 1, so that rows as isolated as the random one count as far
_NET_AT = 4.0  # above 1, so that the net merges rows that are as close as the random row's pair
_NET_IF_ABOVE = 64.0  # so far above the net's radius that the net hardly changes the answer


class Verdict(enum.Enum):
    """Where the answer lies, compared with a radius."""

    BELOW = enum.auto()  # at most the radius
    AROUND = enum.auto()  # within the decider's factor of it, on either side
    ABOVE = enum.auto()


class WeightedRows:
    """Rows with counts, which keep k meaningful once a net has merged rows.

    A row of weight above 1 stands for so many equal rows, each at distance 0 from another.
    """

    def __init__(
        self, space: Space, weights: NDArray[np.number], rng: np.random.Generator, workers: Workers
    ) -> None:
        self.space = space
        self.weights = weights
        self.rng = rng
        self.workers = workers

    @functools.cached_property
    def nearest(self) -> NearestRows:
        """Bounds on the nearest-neighbour distances, which each decision tightens further."""
        return NearestRows(self.space, GUESS_RECALL, self.rng, self.workers)

    def is_near(self, radius: float, factor: float) -> NDArray[np.bool_]:
        """True for all rows with another within the radius, and some within ``factor`` radii."""
        is_merged = self.weights > 1
        return is_merged | ~self.nearest.is_far(radius, eps=factor - 1)

    def decide(self, k: int, radius: float, factor: float) -> Verdict:
        """The decider: whether the answer is at most the radius, above it, or within ``factor``."""
        n_surely_within = self.weights[self.is_near(radius / factor, factor)].sum()
        if n_surely_within >= k:
            return Verdict.BELOW
        n_possibly_within = self.weights[self.is_near(radius, factor)].sum()
        if n_possibly_within < k:
            return Verdict.ABOVE
        return Verdict.AROUND

    def random_nearest_distance(self) -> float:
        """The exact distance from a random row to the nearest other row, by a scan."""
        row = self.rng.integers(len(self.space), size=1)
        all_rows = slice(0, len(self.space))
        distances = true_distances(self.space, self.space.rows[row], all_rows)
        return float(np.delete(distances, row).min())

    def pruned(self, radius: float, factor: float) -> "WeightedRows":
        """Without rows that are far from all others. Any with another within the radius stays."""
        kept = np.flatnonzero(self.is_near(radius, factor))
        return WeightedRows(self.space.subset(kept), self.weights[kept], self.rng, self.workers)

    def netted(self, radius: float) -> "WeightedRows":
        """The centres of an exact net, each with the total weight of the rows that it covers."""
        subsets = subsets_of(self.space, "auto", self.rng, self.workers)
        net = GreedyNet(subsets, Ball(radius, recall=1.0), self.rng)
        centres = net.build(np.arange(len(self.space)))
        weights = np.bincount(net.covering.centre_of, self.weights)[centres]
        return WeightedRows(self.space.subset(centres), weights, self.rng, self.workers)


def net_and_prune(
    space: Space, k: int, eps: float, rng: np.random.Generator, workers: Workers
) -> RowPair:
    """Two rows whose distance is at least the answer, and at most ``1 + eps`` times it."""
    _require_triangle_inequality(space.metric)
    rows = WeightedRows(space, np.ones(len(space)), rng, workers)
    is_answer_zero = rows.decide(k, radius=0.0, factor=1.0) is Verdict.BELOW
    if not is_answer_zero:
        low, high = coarse_interval(rows, k)
        # Bisection errs by up to ``factor**2``, which a cube root keeps inside ``1 + eps``.
        _bisect(rows, k, low, high, factor=(1 + eps) ** (1 / 3))
    return rows.nearest.kth_bound(k)


def _require_triangle_inequality(metric: Metric) -> None:
    """Raise unless the metric is a norm or has kernels, and obeys the triangle inequality."""
    is_served = metric.power is not None or entry_of(metric.name).kernels is not None
    if not (is_served and metric.obeys_triangle):
        served = in_words(names_where(lambda entry: entry.power or entry.kernels))
        raise ValueError(
            f"algorithm='net_prune' rests on the triangle inequality, so it serves {served}. "
            f"Got metric {metric}. Use algorithm='auto'."
        )


def coarse_interval(rows: WeightedRows, k: int) -> tuple[float, float]:
    """A lower and an upper bound on the answer, a constant factor apart. It must be above 0."""
    degree = rows.space.metric.degree
    factor = _COARSE_FACTOR**degree
    drift = _DRIFT**degree
    rows = rows.netted(0.0)  # merges duplicates, whose distance of 0 would give no scale
    while True:
        distance = rows.random_nearest_distance()
        low = distance * _PRUNE_AT**degree
        high = distance * _NET_IF_ABOVE**degree
        if not 0 < low < high < math.inf:
            raise ValueError(
                f"algorithm='net_prune' cannot scale the distance {distance}. Rescale the rows, or "
                "use algorithm='auto'."
            )
        if rows.decide(k, low, factor) is Verdict.BELOW:
            rows = rows.pruned(low, factor)
        elif rows.decide(k, high, factor) is Verdict.ABOVE:
            rows = rows.netted(distance * _NET_AT**degree)
        else:
            return low / factor / drift, high * factor * drift


def _bisect(rows: WeightedRows, k: int, low: float, high: float, factor: float) -> None:
    """Tighten ``rows.nearest`` until its k-th smallest bound is within ``factor**2`` of the answer.

    The answer must lie between ``low`` and ``high``. Each step takes their geometric mean.
    """
    while high > low * factor:
        middle = math.sqrt(low) * math.sqrt(high)  # ``low * high`` could overflow or underflow
        if not low < middle < high:  # rounding leaves no number between them
            break
        verdict = rows.decide(k, middle, factor)
        if verdict is Verdict.AROUND:  # k rows now have a bound within ``factor * middle``
            return
        if verdict is Verdict.BELOW:
            high = middle
        else:
            low = middle
    rows.is_near(high, factor)  # called to give k rows a bound within ``factor * high``
