"""Exact search for the nearest row, among rows that grow in batches, without rebuilding all.

As in a log-structured merge tree, consecutive rows form *tiers*, each with a search of its own. New
rows make a new tier, which takes in those that are not much larger. So there are few tiers, and a
row is prepared anew only a few times. Answers are exact, so tiers are a cache and are not saved.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.backend import Backend, Request
from ..core.results import Neighbors
from ..core.space import Space
from ..exact.brute import Brute
from ..projection.quick import quick_projection
from ..runtime import costs
from ..runtime.blas import serial_blas
from ..runtime.threads import Workers
from ..storage.rows import Rows
from .lists import BallLists

_TIER_RATIO = 4  # of the sizes of one tier and the next, at the least
_N_TRIAL_QUERIES = 16
_FEWEST_FOR_SCAN = 16  # queries; a scan has to prepare all rows, however few it serves
_SCANS_PER_QUERY = 2  # what a scan counts for, as a single query waits for the codes to be read


class Tier(NamedTuple):
    """The rows from ``start`` on, and what searches them."""

    start: int
    space: Space
    backend: Backend
    lists: BallLists | None = None  # which answer instead, where they are quicker

    def in_codes(self, workers: Workers) -> "Tier":
        """With lists, whose projection suits the distances between near rows."""
        space = self.space
        quiet = Workers(workers.n_jobs)
        rng = np.random.default_rng(0)
        queries = space.rows[:: len(space) // _N_TRIAL_QUERIES + 1]
        to_others = Brute().nearest(space, queries, min(2, len(space)), Request(quiet))
        typical = float(np.median(to_others.distances[:, -1]))
        projection = quick_projection(space, rng, quiet, typical, _SCANS_PER_QUERY)
        with serial_blas:
            return self._replace(lists=BallLists.build(space, projection, rng, quiet))

    def nearest(self, queries: Rows, radius: float | None, workers: Workers) -> Neighbors:
        """As ``nearest_in_tiers``."""
        # For the nearest row no guess will do, not even at distance 0: a tie goes to the first.
        near_enough = -math.inf if radius is None else radius
        radius = math.inf if radius is None else radius
        if self.lists is None or self._is_quicker_to_scan(self.lists, queries, radius):
            found = self.backend.nearest(self.space, queries, 1, Request(workers))
        else:
            found = self.lists.exact_search(self.space, queries, radius, near_enough, workers)
        return found._replace(ids=found.ids + self.start)

    def _is_quicker_to_scan(self, lists: BallLists, queries: Rows, radius: float) -> bool:
        """Whether the bounds rule out too little, as among noise or for far queries."""
        n_queries = len(queries)
        if n_queries < _FEWEST_FOR_SCAN:
            return False
        sample = queries[:: max(n_queries // _N_TRIAL_QUERIES, _FEWEST_FOR_SCAN)]
        scan_cost = (n_queries + costs.BRUTE_SETUP) * self.backend.cost(self.space, len(self.space))
        return scan_cost < n_queries * lists.exact_cost(self.space, sample, radius)


Tiers = tuple[Tier, ...]


def grown_tiers(tiers: Tiers, space: Space, prepare: Callable[[int, Space], Tier]) -> Tiers:
    """Tiers of all rows of a space, given those of its first rows."""
    start = sum(len(tier.space) for tier in tiers)
    if start == len(space):
        return tiers
    while tiers and len(tiers[-1].space) < _TIER_RATIO * (len(space) - start):
        start = tiers[-1].start
        tiers = tiers[:-1]
    return (*tiers, prepare(start, space.between(start, len(space))))


def nearest_in_tiers(
    tiers: Tiers, queries: Rows, workers: Workers, radius: float | None = None
) -> Neighbors:
    """Each query's nearest row; or with a radius, any row that is within it if one is."""
    first, *later = (tier.nearest(queries, radius, workers) for tier in tiers)
    for found in later:
        first.keep_nearer(found)
    return first
