"""Choosing bits, tables and bucket width from the collision rates of sampled pairs."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtr

from .._engine.core.backend import Backend, Request
from .._engine.core.space import Space
from .._engine.lsh.families import FAMILIES, collision_rate
from .._engine.runtime import costs
from .._engine.runtime.threads import Workers

_N_QUERIES, _N_STRANGERS = 96, 256
_WIDTHS = 0.25, 0.4, 0.6, 1, 1.5, 2.2, 3.3, 5, 8, 14  # in typical distances between rows
_WIDEST_FOR_A_BIT = 1  # wider buckets hold nearly all rows, and leave most bits constant
_SKEW = 3  # a row's own vertex is about so much larger than the mean one
_SMALLEST_VERTEX = 8  # mean rows, per cube: smaller cells are mostly padding
_TABLE_COUNTS = 1, 2, 4, 8, 16, 32, 64, 128
_CUBE_COUNTS = 1, 2, 4, 8
_KEY_LENGTHS = 1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 32, 48, 64
_PRICE_OF_A_CUBE = 0.05  # the share of time that its memory is worth


class Choice(NamedTuple):
    shortfall: float  # of the predicted recall; first, so that the least choice is the best
    cost: float
    n_bits: int
    n_tables: int
    width: float


class PairSample:
    """Distances from some rows to their nearest neighbours, and to rows at random."""

    def __init__(
        self, space: Space, exact: Backend, k: int, rng: np.random.Generator, workers: Workers
    ) -> None:
        self.space, self.k = space, k
        queries = space.rows[rng.permutation(len(space))[:_N_QUERIES]]
        request, depth = Request(Workers(workers.n_jobs)), min(k + 1, len(space))
        self.near = exact.nearest(space, queries, depth, request).distances[:, depth > 1 :].ravel()
        owners = np.arange(queries.shape[0]).repeat(_N_STRANGERS)
        far = np.sort(space.measure(queries, owners, rng.integers(len(space), size=len(owners))))
        # The nearest strangers cause most collisions, so they are kept and the rest thinned.
        places = np.unique(np.geomspace(1, len(far), 400).astype(int)) - 1
        self.far, self.far_shares = far[places], np.diff(places, prepend=-1) / len(far)
        self.near = np.quantile(self.near, (np.arange(128) + 0.5) / 128, method="higher")
        self.typical = float(space.metric.as_length(np.median(far[far > 0]))) if far.any() else 1.0

    def rates(self, widest: float = math.inf) -> list[tuple[Any, ...]]:
        """For each bucket width worth trying, the collision rates of near and of far pairs."""
        metric = self.space.metric
        has_width = FAMILIES[metric.name] in ("lines", "grid")
        widths = [min(self.typical * w, 1e300) for w in _WIDTHS if w <= widest]
        widths = widths if has_width else [1.0]
        return [(w, *(collision_rate(metric, d, w) for d in (self.near, self.far))) for w in widths]

    def best_tables(self, n_bits: int | None, n_tables: int | None, recall: float) -> Choice:
        space, choices = self.space, []
        counts = np.array(_given(n_tables, _TABLE_COUNTS))
        for (width, near, far), length in itertools.product(
            self.rates(), _given(n_bits, _KEY_LENGTHS)
        ):
            found = 1 - np.mean((1 - near**length) ** counts[:, None], axis=1)
            n_met = counts * (len(space) * (far**length @ self.far_shares) + self.k)
            met_at_all = 1 - (1 - far**length) ** counts[:, None]
            n_distinct = len(space) * (met_at_all @ self.far_shares) + self.k
            prices = table_cost(space, length * counts, counts, n_met, n_distinct)
            choices += [
                Choice(max(recall - share, 0), price, length, int(count), width)
                for share, price, count in zip(found, prices, counts, strict=True)
            ]
        return min(choices)

    def best_cubes(
        self, n_bits: int | None, n_cubes: int | None, are_binary: bool, code_width: int
    ) -> Choice:
        """Each bit differs with a chance set by the pair's distance, so the gap is binomial."""
        n_rows, choices = len(self.space), []
        for (width, *rates), count in itertools.product(
            self.rates(_WIDEST_FOR_A_BIT), _given(n_cubes, _CUBE_COUNTS)
        ):
            near, far = (np.clip(1 - rate, 0, 1) / (1 if are_binary else 2) for rate in rates)
            for bits in _given(n_bits, range(1, 41)):
                # Bits are correlated, so far fewer vertices are occupied than there are.
                vertex_size = n_rows * ((1 - far) ** bits @ self.far_shares) / _SKEW
                if n_bits is None and bits > 1 and vertex_size < _SMALLEST_VERTEX * count:
                    break
                if n_bits is None and bits < 40 and vertex_size > max(n_rows / 32, 32 * count):
                    continue  # a query could not look at only a few rows
                gaps = np.arange(bits + 1)[:, None]
                found = 1 - np.mean((1 - bdtr(gaps, bits, near)) ** count, axis=1)
                n_scanned = count * n_rows * (bdtr(gaps, bits, far) @ self.far_shares)
                n_visited = n_scanned / max(vertex_size, 1)
                prices = costs.scan(n_visited, n_scanned + 8 * n_visited, code_width)
                cost = np.interp(0.98, np.r_[0, found], np.r_[prices[0], prices])
                choices.append(Choice(0, cost * (1 + _PRICE_OF_A_CUBE * count), bits, count, width))
        return min(choices)


def table_cost(space: Space, n_functions: Any, n_tables: Any, n_met: Any, n_distinct: Any) -> Any:
    """What a query costs in the units of ``costs``: hashing, looking up, merging and measuring."""
    hashing = n_functions * (8 + 0.15 * space.row_size)
    return hashing + 400 * n_tables + 25 * n_met + n_distinct * (space.rerank_cost + 30)


def _given(value: int | None, otherwise: Any) -> Any:
    return otherwise if value is None else [value]
