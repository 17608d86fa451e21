"""What each validation query needs, from which the recall of any effort can be counted.

A true neighbour is found if a query probes as far as its list, and reranks as far as its place
among the candidates. So two ranks say all there is to know of it, and no search need be repeated.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .doubt import Margins
from .schedule import EXACT, Effort, Look
from .validation import Role, ValidationSet

NEVER = 2**30  # the rank of a neighbour that no effort finds

_MOST_NEIGHBORS = 64  # of a query that are followed; of more, an even sample is
FEWEST_FOLLOWED = 16  # so that a query's need is measured well even for a small k


class Needs(NamedTuple):
    """What an index has measured of some validation queries."""

    difficulties: NDArray[np.float64]
    # (queries, neighbours): the probes, and the candidates, that come before each true neighbour.
    probe_ranks: NDArray[np.int32]
    candidate_ranks: NDArray[np.int32]

    @classmethod
    def join(cls, parts: Sequence["Needs"]) -> "Needs":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, where: NDArray[Any]) -> "Needs":
        return Needs(*(values[where] for values in self))

    def recalls(self, effort: Effort, n_neighbors: int) -> NDArray[np.float64]:
        """For each query, the share of its first so many neighbours that this effort finds."""
        is_routed = self.probe_ranks[:, :n_neighbors] < effort.n_probes[:, None]
        # Ranks were taken in a deep search. Fewer probes lose rivals as they lose neighbours.
        routed_shares = np.maximum(np.count_nonzero(is_routed, axis=1), 1) / n_neighbors
        reach = effort.n_candidates / routed_shares
        is_found = is_routed & (self.candidate_ranks[:, :n_neighbors] < reach[:, None])
        recalls = np.count_nonzero(is_found, axis=1) / n_neighbors
        return np.where(effort.n_probes == EXACT, 1, recalls)


class Prices(NamedTuple):
    """What effort costs in an index, in the units of ``costs``, and how much of it there can be."""

    per_query: float
    per_probe: float
    per_candidate: float
    rows_per_probe: float
    fewest_probes: int
    most_probes: int
    # Whether the most probes reach every row. If not, a query that needs more is searched exactly.
    reaches_all_rows: bool = True

    def of(self, effort: Effort) -> NDArray[np.float64]:
        probing = self.per_probe * effort.n_probes
        reranking = self.per_candidate * effort.n_candidates
        return self.per_query + probing + reranking


class Sweep(NamedTuple):
    """The needs of all validation queries, for any k up to some depth."""

    look: Look
    prices: Prices
    ranks: NDArray[np.int64]  # of the true neighbours that were followed, from 0 for the nearest
    distances: NDArray[np.float64]  # (queries, neighbours): of those
    sets: list[tuple[Role, slice]]  # where the queries of each validation set lie
    needs: Needs
    margins: Margins | None = None  # if scores estimate distances

    @classmethod
    def of(
        cls,
        sets: Sequence[ValidationSet],
        ranks: NDArray[np.int64],
        look: Look,
        prices: Prices,
        needs: Needs,
    ) -> "Sweep":
        """The sweep of these sets, whose queries lie end to end in ``needs``."""
        distances = np.vstack([each.truth.distances[:, ranks] for each in sets])
        stops = np.cumsum([each.size for each in sets]).tolist()
        places = [
            (each.role, slice(stop - each.size, stop))
            for each, stop in zip(sets, stops, strict=True)
        ]
        return cls(look, prices, ranks, distances, places, needs)

    def n_followed(self, k: int) -> int:
        """How many of the neighbours that were followed are among the k nearest."""
        return int(np.searchsorted(self.ranks, k))

    def all_queries_of(self, *roles: Role) -> NDArray[np.int64]:
        """The positions of the queries of all sets that have one of these roles."""
        return np.concatenate(self.queries_of(*roles))

    def queries_of(self, *roles: Role) -> list[NDArray[np.int64]]:
        """The positions of the queries of each set that has one of these roles."""
        return [np.arange(part.start, part.stop) for role, part in self.sets if role in roles]


def followed_ranks(depth: int, validation: ValidationSet) -> NDArray[np.int64]:
    """Which true neighbours to follow, for any k up to ``depth``."""
    depth = min(max(depth, FEWEST_FOLLOWED), validation.truth.ids.shape[1])
    return evenly_spaced_ranks(depth)


def evenly_spaced_ranks(depth: int) -> NDArray[np.int64]:
    """All ranks below ``depth``, or if they are many the middle one of each of some equal runs."""
    count = min(depth, _MOST_NEIGHBORS)
    return (2 * np.arange(count, dtype=np.int64) + 1) * depth // (2 * count)
