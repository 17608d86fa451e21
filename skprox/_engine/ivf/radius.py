"""Radius queries in the inverted lists, for an encoder whose scores are lower bounds.

The projection lengthens no distance, and rounding to bytes errs by a known amount. So the scan
misses nothing in the lists that it probes, and only the rows that pass it are measured.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.codes import Tiles
from ..calibration.radii import BallPlanner
from ..calibration.schedule import EXACT, Look
from ..core.results import PairBudget, Pairs, distinct_pairs
from ..core.space import Space
from ..runtime.threads import Workers
from ..storage.rows import Rows
from .index import N_DUPLICATES, IVFIndex
from .scanner import EVERY_QUERY, Hits, RangeScanner, Route
from .search import EVERY_LIST, Search

_ROUTED_SHARE = 0.5  # of the lists; for more, routing costs more than it saves
_CHUNK_RANGE = 32, 512  # queries
_FEWEST_PER_THREAD = 4
_N_SAMPLED_LISTS = 24  # whose hits tell how many there are in all


class BallProbing(NamedTuple):
    """How far to probe for a ball: as far as for so many nearest neighbours, at its difficulty."""

    look: Look
    planner: BallPlanner

    def n_probes(
        self, difficulties: NDArray[np.float64], sizes: NDArray[Any], scales: Any = None
    ) -> NDArray[np.int64]:
        """The probes of queries whose balls hold about so many rows, or ``EVERY_LIST``."""
        n_probes = self.planner.n_probes(difficulties, sizes, scales)
        return np.where(n_probes == EXACT, EVERY_LIST, n_probes)


class RadiusQueries:
    """A chunk of queries, each with a radius."""

    def __init__(
        self, index: IVFIndex, space: Space, queries: Rows, radii: NDArray[np.float64]
    ) -> None:
        self.space = space
        self.radii = radii
        self.search = Search.project(index, queries, for_bounds=True)
        # Every row of a ball lies within this distance of the query, after the projection.
        self.projected_radii = index.encoder.projection.projected_radii(
            self.search.projected, radii
        )

    def all_hits(self) -> Iterator[Hits]:
        """Yield the pairs that no bound rules out, in batches that must not be kept."""
        return self.search.run_round(self._scanner(self.search.index.lists.primary), EVERY_LIST)

    def hits_of(self, probes: NDArray[np.int64]) -> Iterator[Hits]:
        """As ``all_hits``, but only for these packed and sorted probes."""
        scanner = self._scanner(self.search.index.lists.plain)
        return scanner.hits(self.search.projected.vectors, probes)

    def estimated_hits(self) -> NDArray[np.float64]:
        """About how many rows ``all_hits`` gives each query, from an even sample of the lists."""
        tiles = self.search.index.lists.primary
        n_queries = len(self.radii)
        n_lists = len(tiles.sizes)
        sample = np.arange(0, n_lists, max(n_lists // _N_SAMPLED_LISTS, 1), dtype=np.int32)
        route = Route(EVERY_QUERY, np.broadcast_to(sample, (n_queries, len(sample))))
        n_hits = np.zeros(n_queries)
        for owners, _ in self.search.scan(self._scanner(tiles), [route]):
            n_hits += np.bincount(owners, minlength=n_queries)
        return n_hits * tiles.sizes.sum() / max(tiles.sizes[sample].sum(), 1)

    def all_pairs(self) -> Iterator[Pairs]:
        """Yield every row of every ball, in batches."""
        return self._measured(self.all_hits())

    def most_pairs(self, probing: BallProbing, scales: NDArray[np.float64]) -> Iterator[Pairs]:
        """Yield the rows in as many lists as a ball of that size needs, times its scale.

        Its size is not known beforehand. So each round counts what has been found, and the queries
        whose ball has outgrown their probes go on to the next.
        """
        n_lists = self.search.index.n_lists
        scanner = self._scanner(self.search.index.lists.plain)
        n_probed = np.zeros(len(self.radii), np.int64)
        difficulties = self.search.graded(probing.look)
        found = self._duplicates()
        yield found
        while True:
            n_found = np.bincount(found.owners, minlength=len(self.radii))
            n_probes = probing.n_probes(difficulties, probing.planner.size_given(n_found), scales)
            scans_all = (n_probes > _ROUTED_SHARE * n_lists) | np.isinf(self.projected_radii)
            n_probes[scans_all] = EVERY_LIST
            goes_on = n_probes > n_probed
            if not goes_on.any():
                return
            n_probed = np.maximum(n_probed, n_probes)
            for pairs in self._measured(self.search.run_round(scanner, n_probes * goes_on)):
                yield pairs
                found = Pairs.join([found, pairs]).by_id()

    def _scanner(self, tiles: Tiles) -> RangeScanner:
        return RangeScanner(tiles, self.projected_radii)

    def _duplicates(self) -> Pairs:
        """Rows equal to the queries, which need not lie in the lists that those probe first."""
        ids = np.full((len(self.radii), N_DUPLICATES), -1, np.int32)
        self.search.add_duplicates(ids)
        is_found = ids >= 0
        return self.inside(np.nonzero(is_found)[0], ids[is_found].astype(np.int64))

    def _measured(self, batches: Iterable[Hits]) -> Iterator[Pairs]:
        return (self.inside(*distinct_pairs(*hits)) for hits in batches)

    def inside(self, owners: NDArray[np.int64], ids: NDArray[np.int64]) -> Pairs:
        """Those of these pairs that lie within their radius."""
        distances = self.space.measure(self.search.queries, owners, ids)
        return Pairs(owners, ids, distances).within(self.radii)


def ball_chunks(index: IVFIndex, n_queries: int, workers: Workers) -> list[slice]:
    """The chunks in which so many queries are searched as ``RadiusQueries``."""
    least, most = _CHUNK_RANGE
    largest = min(max(RangeScanner.most_queries(index.n_lists), least), most)
    return workers.split(n_queries, largest, smallest=_FEWEST_PER_THREAD)


def radius_search(
    index: IVFIndex,
    space: Space,
    queries: Rows,
    radii: NDArray[np.float64],
    workers: Workers,
    probing: BallProbing | None = None,
) -> Pairs:
    """The rows within each query's radius: all of them, unless ``probing`` is given."""
    budget = PairBudget()
    scales = probing.planner.scales(radii) if probing else np.ones(len(radii))

    def search(part: slice) -> Pairs:
        balls = RadiusQueries(index, space, queries[part], radii[part])
        batches = balls.most_pairs(probing, scales[part]) if probing else balls.all_pairs()
        return budget.collect(batches).owned_by(part)

    return Pairs.join(workers.map(search, ball_chunks(index, len(queries), workers), "search"))
