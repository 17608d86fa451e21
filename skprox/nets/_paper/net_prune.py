"""Net and Prune for the k-th nearest-neighbour distance (Avarikioti, section 3.4).

The *answer* is the k-th smallest of the rows' distances to their nearest neighbours. Take a random
row's distance to its nearest neighbour, and ask a decider how the answer compares. If the answer is
smaller, rows that far from all others cannot matter: prune them. If it is far larger, rows that
close may as well coincide: replace them by a net. Either step is likely to remove a constant share
of the rows. Otherwise the answer is known within a constant factor, and bisection with the decider
narrows that to ``1 + eps``, pruning as it goes.

The decider never errs, so the result is certain.
"""

import enum
import math
from typing import NamedTuple

import numpy as np

from ..._engine.core.space import Space
from ..._engine.metrics.metric import Metric
from ..._engine.metrics.table import entry_of, in_words, names_where
from ..._engine.runtime.threads import Workers
from .._nearest_rows import RowPair
from .weighted_rows import WeightedRows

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


class Round(NamedTuple):
    """One round of the scheme or of the bisection: what it did, and the rows that it left."""

    step: str  # "prune", "net", or "decide" for one that only bounds the answer
    n_rows: int


def decide(rows: WeightedRows, k: int, radius: float, factor: float) -> Verdict:
    """The decider: whether the answer is at most the radius, above it, or within ``factor``."""
    if rows.has_near(k, radius / factor, factor):
        return Verdict.BELOW
    return Verdict.AROUND if rows.has_near(k, radius, factor) else Verdict.ABOVE


class NetAndPrune:
    """The search for the k-th distance among the rows of a space.

    Attributes
    ----------
    rows : WeightedRows
        All rows, with what has been found out about them.
    rounds : list of Round
        The rounds so far.
    """

    def __init__(self, space: Space, k: int, rng: np.random.Generator, workers: Workers) -> None:
        _require_triangle_inequality(space.metric)
        self.rows = WeightedRows(space, np.ones(len(space)), rng, workers)
        self.k = k
        self.rounds: list[Round] = []

    def pair(self, eps: float) -> RowPair:
        """Two rows whose distance is at least the answer, and at most ``1 + eps`` times it."""
        # Bisection errs by up to ``factor**2``, which a cube root keeps inside ``1 + eps``.
        self._bisect(*self.coarse_interval(), factor=(1 + eps) ** (1 / 3))
        return self.rows.nearest.kth_bound(self.k)

    def coarse_interval(self) -> tuple[float, float]:
        """A lower and an upper bound on the answer, a constant factor apart."""
        rows = self.rows
        degree = rows.space.metric.degree
        factor = _COARSE_FACTOR**degree
        drift = _DRIFT**degree
        while True:
            distance = rows.random_nearest_distance()
            if distance == 0:  # a duplicate gives no scale
                if rows.has_near(self.k, 0.0, factor):
                    return 0.0, 0.0
                rows = self._after("net", rows.netted(0.0))
                continue
            low = distance * _PRUNE_AT**degree
            high = distance * _NET_IF_ABOVE**degree
            if not 0 < low < high < math.inf:
                raise ValueError(
                    f"algorithm='net_prune' cannot scale the distance {distance}. Rescale the "
                    "rows, or use algorithm='auto'."
                )
            # Each test is the half of the decider that leads to its step.
            if rows.has_near(self.k, low / factor, factor):
                rows = self._after("prune", rows.pruned(low, factor))
            elif not rows.has_near(self.k, high, factor):
                rows = self._after("net", rows.netted(distance * _NET_AT**degree))
            else:
                self._after("decide", rows)
                return low / factor / drift, high * factor * drift

    def _bisect(self, low: float, high: float, factor: float) -> None:
        """Tighten the rows' bounds until the k-th smallest is within ``factor**2`` of the answer.

        The answer must lie between ``low`` and ``high``. Each step takes their geometric mean. It
        starts from all rows again, as nets have moved the answer.
        """
        rows = self.rows
        while high > low * factor:
            middle = math.sqrt(low) * math.sqrt(high)  # ``low * high`` could overflow or underflow
            if not low < middle < high:  # rounding leaves no number between them
                break
            verdict = decide(rows, self.k, middle, factor)
            if verdict is Verdict.BELOW:
                high = middle
                rows = self._after("prune", rows.pruned(high, 1.0))
                continue
            self._after("decide", rows)
            if verdict is Verdict.AROUND:  # k rows now have a bound within ``factor * middle``
                return
            low = middle
        rows.has_near(self.k, high, factor)  # which gives k rows a bound within ``factor * high``

    def _after(self, step: str, rows: WeightedRows) -> WeightedRows:
        self.rounds.append(Round(step, len(rows.ids)))
        return rows


def _require_triangle_inequality(metric: Metric) -> None:
    """Raise unless the metric is a norm or has kernels, and obeys the triangle inequality."""
    is_served = metric.power is not None or entry_of(metric.name).kernels is not None
    if not (is_served and metric.obeys_triangle):
        served = in_words(names_where(lambda entry: entry.power or entry.kernels))
        raise ValueError(
            f"algorithm='net_prune' rests on the triangle inequality, so it serves {served}. "
            f"Got metric {metric}. Use algorithm='auto'."
        )
