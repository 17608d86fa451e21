"""The (c, r) query of the random cube (Avarikioti, Algorithm 2).

A row within r of the query differs from it in few bits, so only the vertices within a Hamming
radius are probed, from near to far. The query returns the first row within ``c * r``. It gives up
at the end of those vertices, or after the thesis's *StopSearch* rows. That is ``max_candidates``,
or else what the calibration allows a search for the query's nearest row.
"""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from ..._engine.calibration.schedule import EXACT, Effort, Schedule
from ..._engine.core.backend import Request
from ..._engine.core.results import Neighbors
from ..._engine.core.space import Space
from ..._engine.ivf.index import IVFIndex
from ..._engine.ivf.scanner import EVERY_QUERY, Probes, Route
from ..._engine.ivf.search import Search, of_similar_size, stop_after
from ..._engine.papers.candidates import Ids, Lengths
from ..._engine.storage.rows import Rows, take
from .._cubes import RandomCubes

# The share of the misses that the recall allows which may lie beyond the Hamming radius. The thesis
# takes the mean number of flipped bits, and so misses half of the rows on the edge.
_SHARE_OF_MISSES = 1 / 4
_PROBE_GROWTH = 4  # vertices are scanned in rounds, each of so many times those before
_MAX_QUERIES_PER_TASK = 512


@dataclasses.dataclass
class NearNeighborSearch:
    """The search of one call. ``schedule`` is that for the nearest row."""

    index: IVFIndex
    cubes: RandomCubes
    space: Space
    schedule: Schedule
    request: Request

    def run(self, queries: Rows, radii: Lengths, accepted: Lengths) -> tuple[Neighbors, Ids]:
        """The best row that each query has seen, and the queries that are left to exact search."""
        found = Neighbors.unfilled(len(radii), 1)
        is_too_hard = np.zeros(len(radii), bool)

        def answer(part: slice) -> None:
            search = Search.project(self.index, queries[part])
            effort = self._effort(search)
            is_too_hard[part] = effort.n_probes == EXACT
            searched = np.flatnonzero(effort.n_probes != EXACT)
            for group in of_similar_size(effort.n_probes[searched]):
                some = searched[group]
                owners = part.start + some
                subset = search.subset(some)
                probes = self._probes(subset.queries, radii[owners], effort.n_probes[some])
                n_candidates = effort.n_candidates[some]
                found.put(owners, self._scan(subset, probes, n_candidates, accepted[owners]))

        workers = self.request.workers
        workers.map(answer, workers.split(len(radii), _MAX_QUERIES_PER_TASK), "search")
        return found, np.flatnonzero(is_too_hard)

    def _effort(self, search: Search) -> Effort:
        look = self.schedule.look
        difficulties = np.zeros(search.queries.shape[0]) if look is None else search.graded(look)
        n_probes, n_candidates = self.schedule.effort(difficulties)
        return Effort(
            np.minimum(n_probes, self.index.n_lists), np.minimum(n_candidates, len(self.space))
        )

    def _probes(self, queries: Rows, radii: Lengths, most_probes: NDArray[np.int64]) -> Probes:
        """Each query's vertices within its Hamming radius and before it stops, and then -1."""
        confidence = 1 - _SHARE_OF_MISSES * (1 - self.request.recall)
        probes = self.cubes.route_within(queries, radii, confidence, int(most_probes.max()))
        probes[np.arange(probes.shape[1]) >= most_probes[:, None]] = -1
        if self.schedule.max_scanned is not None:
            stop_after(self.schedule.max_scanned, self.index, probes)
        return probes

    def _scan(
        self, search: Search, probes: Probes, n_candidates: NDArray[np.int64], accepted: Lengths
    ) -> Neighbors:
        """Scan in rounds, and measure the best rows of each, until a query has an accepted one."""
        found = Neighbors.unfilled(len(probes), 1)
        start, stop = 0, _PROBE_GROWTH
        while start < probes.shape[1]:
            is_answered = (found.ids[:, 0] >= 0) & (found.distances[:, 0] <= accepted)
            pending = np.flatnonzero(~is_answered & (probes[:, start] >= 0))
            if not len(pending):
                break
            lists = probes[pending, start:stop]
            subset = search.subset(pending)
            scanner = subset.scanner(n_candidates[pending])
            ids = subset.scan(scanner, [Route(EVERY_QUERY, lists)]).best().astype(np.int64)
            distances = self.space.measure_table(take(search.queries, pending), ids)
            subset.count_scan(lists, lists.shape[1], n_reranked=np.sum(ids >= 0, axis=1))

            seen = found.take(pending).beside(Neighbors(distances, ids))
            found.put(pending, Neighbors.best_of(*seen, 1))
            start, stop = stop, stop * _PROBE_GROWTH
        return found
