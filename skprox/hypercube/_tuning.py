"""Choosing the key length, number and bucket width of hash tables, on sampled pairs of rows.

The collision rates of near pairs predict recall, and those of random pairs predict how many rows
a query scans. Calibration later measures the recall of what was built.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Backend, Request
from .._engine.core.space import Space
from .._engine.lsh.families import LARGEST_WIDTH, collision_rate
from .._engine.runtime.threads import Workers

# The sample.
_N_QUERIES = 96
_N_RANDOM_ROWS = 256  # for each query
_N_NEAR_KEPT = 128  # quantiles of the distances to neighbours
_N_FAR_KEPT = 400  # at most, of the distances to random rows

# The values that are tried.
_WIDTHS = 0.25, 0.4, 0.6, 1, 1.5, 2.2, 3.3, 5, 8, 14  # in typical distances between rows
_TABLE_COUNTS = 1, 2, 4, 8, 16, 32, 64, 128
_KEY_LENGTHS = 1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 32, 48, 64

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
    n_bits: int  # hash functions for each table
    n_tables: int
    width: float  # of a bucket


class _Rates(NamedTuple):
    """How often one function of this bucket width collides on each near and on each far pair."""

    width: float
    near: NDArray[np.float64]
    far: NDArray[np.float64]


def thinned(distances: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A few of these distances of random pairs, and the share of all that each stands for.

    The nearest pairs cause most collisions, so they are kept and the rest thinned.
    """
    places = np.unique(np.geomspace(1, distances.size, _N_FAR_KEPT).astype(int)) - 1
    return np.sort(distances, axis=None)[places], np.diff(places, prepend=-1) / distances.size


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
        far = hashed.measure(queries, owners, random_ids)
        self.far, self.far_shares = thinned(far)
        self.typical_length = 1.0
        if far.any():
            self.typical_length = float(hashed.metric.as_length(np.median(far[far > 0])))

    def _rates(self) -> list[_Rates]:
        """The collision rates at each bucket width."""
        metric = self.space.metric
        widths = [1.0]
        if metric.hash_family.has_width:
            widths = [min(self.typical_length * factor, LARGEST_WIDTH) for factor in _WIDTHS]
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
