"""Choosing bits, tables and bucket width from the collision rates of sampled pairs.

The rates of near pairs predict recall, and those of random pairs predict how many rows a query
scans. Calibration later measures the recall of what was built.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr

from .._engine.core.backend import Backend, Request
from .._engine.core.space import Space
from .._engine.lsh.families import collision_rate
from .._engine.runtime import costs
from .._engine.runtime.threads import Workers

# The sample.
_N_QUERIES = 96
_N_RANDOM_ROWS = 256  # for each query
_N_NEAR_KEPT = 128  # quantiles of the distances to neighbours
_N_FAR_KEPT = 400  # at most, of the distances to random rows

# The values that are tried.
_WIDTHS = 0.25, 0.4, 0.6, 1, 1.5, 2.2, 3.3, 5, 8, 14  # in typical distances between rows
_LARGEST_WIDTH = 1e300  # so that a width stays finite
_TABLE_COUNTS = 1, 2, 4, 8, 16, 32, 64, 128
_KEY_LENGTHS = 1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 32, 48, 64
_CUBE_COUNTS = 1, 2, 4, 8
_MOST_CUBE_BITS = 40

# Cubes.
_WIDEST_FOR_A_BIT = 1  # wider buckets hold nearly all rows, and leave most bits constant
_SKEW = 3  # a row's own vertex is about so much larger than the mean one
_SMALLEST_VERTEX = 8  # mean rows, per cube: smaller lists are mostly padding
# A query can scan few rows only if there are so many vertices, or these hold so few rows per cube.
_ENOUGH_VERTICES = 32
_SMALL_VERTEX = 32
_PADDING_PER_VERTEX = 8  # rows: on average, half a SIMD vector
_COMPARED_RECALL = 0.98  # at which the costs of cubes are compared
_PRICE_OF_A_CUBE = 0.05  # the share of time that its memory is worth

# The cost model of tables, in the units of ``costs``.
_FUNCTION_COST = 8  # of one hash function
_FUNCTION_COST_PER_VALUE = 0.15
_LOOKUP_COST = 400  # of finding a bucket
_ENTRY_COST = 25  # of reading and merging one entry of a bucket
_CANDIDATE_COST = 30  # of a distinct row, beside measuring it


class Choice(NamedTuple):
    """Settings with their predictions. The fields are so ordered that the least is the best."""

    shortfall: float  # of the predicted recall below the target
    cost: float
    n_bits: int  # hash functions for each table or cube
    n_tables: int
    width: float  # of a bucket


class _Rates(NamedTuple):
    """How often one function of this bucket width collides on each near and on each far pair."""

    width: float
    near: NDArray[np.float64]
    far: NDArray[np.float64]


class PairSample:
    """Distances from some rows to their k nearest neighbours, and to rows at random.

    The neighbours are those of the space's metric, and the distances those of the hashed one.
    """

    def __init__(
        self, space: Space, exact: Backend, k: int, rng: np.random.Generator, workers: Workers
    ) -> None:
        hashed = space.replace(metric=space.metric.hashed_as)
        self.space = hashed
        self.k = k
        queries = space.rows[rng.permutation(len(space))[:_N_QUERIES]]

        depth = min(k + 1, len(space))
        near, near_ids = exact.nearest(space, queries, depth, Request(Workers(workers.n_jobs)))
        if hashed.metric is not space.metric:
            near = np.sort(hashed.measure_table(queries, near_ids), axis=1)
        if depth > 1:
            near = near[:, 1:]  # without each query's own row
        levels = (np.arange(_N_NEAR_KEPT) + 0.5) / _N_NEAR_KEPT
        self.near = np.quantile(near.ravel(), levels, method="higher")

        owners = np.arange(queries.shape[0]).repeat(_N_RANDOM_ROWS)
        random_ids = rng.integers(len(space), size=len(owners))
        far = np.sort(hashed.measure(queries, owners, random_ids))
        # The nearest random rows cause most collisions, so they are kept and the rest thinned.
        places = np.unique(np.geomspace(1, len(far), _N_FAR_KEPT).astype(int)) - 1
        self.far = far[places]
        self.far_shares = np.diff(places, prepend=-1) / len(
            far
        )  # of all pairs that each stands for
        self.typical_length = 1.0
        if far.any():
            self.typical_length = float(hashed.metric.as_length(np.median(far[far > 0])))

    def _rates(self, widest: float = math.inf) -> list[_Rates]:
        """The collision rates at each bucket width up to ``widest`` typical distances."""
        metric = self.space.metric
        widths = [1.0]
        if metric.hash_family.has_width:
            factors = [factor for factor in _WIDTHS if factor <= widest]
            widths = [min(self.typical_length * factor, _LARGEST_WIDTH) for factor in factors]
        return [
            _Rates(
                width=width,
                near=collision_rate(metric, self.near, width),
                far=collision_rate(metric, self.far, width),
            )
            for width in widths
        ]

    def _expected_rows(self, chances: NDArray[np.float64]) -> Any:
        """How many rows a query scans if it scans each far pair with this chance."""
        return len(self.space) * (chances @ self.far_shares)

    def best_tables(self, n_bits: int | None, n_tables: int | None, recall: float) -> Choice:
        """The cheapest tables that are predicted to reach the recall, or else to come nearest.

        A number that is given is kept, and None is tuned.
        """
        counts = np.array(_to_try(n_tables, _TABLE_COUNTS))
        choices = []
        for rates, length in itertools.product(self._rates(), _to_try(n_bits, _KEY_LENGTHS)):
            # A pair shares a key if all of that key's functions collide.
            near_in_one = rates.near**length
            far_in_one = rates.far**length
            recalls = 1 - np.mean((1 - near_in_one) ** counts[:, None], axis=1)
            far_in_any = 1 - (1 - far_in_one) ** counts[:, None]
            n_entries = counts * (self._expected_rows(far_in_one) + self.k)
            n_distinct = self._expected_rows(far_in_any) + self.k
            prices = table_cost(self.space, length * counts, counts, n_entries, n_distinct)
            choices += [
                Choice(
                    shortfall=max(recall - predicted, 0),
                    cost=price,
                    n_bits=length,
                    n_tables=int(count),
                    width=rates.width,
                )
                for predicted, price, count in zip(recalls, prices, counts, strict=True)
            ]
        return min(choices)

    def best_cubes(
        self, n_bits: int | None, n_cubes: int | None, are_binary: bool, code_width: int
    ) -> Choice:
        """The cubes that are predicted to be cheapest. A number that is given is kept.

        Any cube reaches any recall if a query probes far enough, so none has a shortfall.
        """
        # Unequal values of a function that is not binary get the same bit half the time.
        divisor = 1 if are_binary else 2
        choices = []
        counts = _to_try(n_cubes, _CUBE_COUNTS)
        for rates, count in itertools.product(self._rates(_WIDEST_FOR_A_BIT), counts):
            near_flips = np.clip(1 - rates.near, 0, 1) / divisor
            far_flips = np.clip(1 - rates.far, 0, 1) / divisor
            for bits in _to_try(n_bits, self._sensible_bits(far_flips, count)):
                cost = self._cube_cost(near_flips, far_flips, bits, count, code_width)
                choices.append(
                    Choice(shortfall=0, cost=cost, n_bits=bits, n_tables=count, width=rates.width)
                )
        return min(choices)

    def _vertex_size(self, far_flips: NDArray[np.float64], n_bits: int) -> float:
        """The mean rows of an occupied vertex. Bits are correlated, so most vertices are empty."""
        return self._expected_rows((1 - far_flips) ** n_bits) / _SKEW

    def _sensible_bits(self, far_flips: NDArray[np.float64], n_cubes: int) -> list[int]:
        """The numbers of bits at which vertices are neither mostly padding nor too large."""
        largest = max(len(self.space) / _ENOUGH_VERTICES, _SMALL_VERTEX * n_cubes)
        sensible = []
        for n_bits in range(1, _MOST_CUBE_BITS + 1):
            size = self._vertex_size(far_flips, n_bits)
            if n_bits > 1 and size < _SMALLEST_VERTEX * n_cubes:
                break
            is_too_large = size > largest
            if not is_too_large or n_bits == _MOST_CUBE_BITS:
                sensible.append(n_bits)
        return sensible

    def _cube_cost(
        self,
        near_flips: NDArray[np.float64],
        far_flips: NDArray[np.float64],
        n_bits: int,
        n_cubes: int,
        code_width: int,
    ) -> float:
        """The cost of probing cubes out to the Hamming radius that gives ``_COMPARED_RECALL``.

        Each bit of a pair differs with the chance in ``near_flips`` or ``far_flips``, so the
        Hamming distance between their vertices is binomial.
        """
        radii = np.arange(n_bits + 1)[:, None]
        recalls = 1 - np.mean((1 - bdtr(radii, n_bits, near_flips)) ** n_cubes, axis=1)
        n_scanned = n_cubes * len(self.space) * (bdtr(radii, n_bits, far_flips) @ self.far_shares)
        n_probes = n_scanned / max(self._vertex_size(far_flips, n_bits), 1)
        prices = costs.scan(n_probes, n_scanned + _PADDING_PER_VERTEX * n_probes, code_width)
        cost = np.interp(_COMPARED_RECALL, np.r_[0, recalls], np.r_[prices[0], prices])
        return cost * (1 + _PRICE_OF_A_CUBE * n_cubes)


def table_cost(
    space: Space, n_functions: Any, n_tables: Any, n_entries: Any, n_distinct: Any
) -> Any:
    """What a query of hash tables costs, in the units of ``costs``. The counts may be arrays.

    It hashes, looks up a bucket in each table, merges their entries, and measures each row once.
    """
    hashing = n_functions * (_FUNCTION_COST + _FUNCTION_COST_PER_VALUE * space.row_size)
    measuring = n_distinct * (space.rerank_cost + _CANDIDATE_COST)
    return hashing + _LOOKUP_COST * n_tables + _ENTRY_COST * n_entries + measuring


def _to_try(given: int | None, otherwise: Sequence[int]) -> Sequence[int]:
    """The value that the user gave, or else all that are worth trying."""
    return otherwise if given is None else [given]
