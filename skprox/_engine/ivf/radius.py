"""Searching cells for all rows within a radius, and through that for exact neighbours.

A projection lengthens no distance, and rounding errs by a known amount. So under a Euclidean metric
the scan can rule rows out with certainty, and only the survivors are measured.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels import selection
from ..calibration.table import SearchParams
from ..core.results import ID_BITS, KEY_SHIFT, Neighbors, PairBudget, Pairs, nearest_of_batches
from ..core.space import Space
from ..runtime.threads import Workers, chunks
from .index import IVFIndex
from .lists import scan_below
from .single_query import N_DUPLICATES

_CROWD = 256  # copies of one row that would slow exact search


class Balls:
    """Some queries with their radii, and the projected balls that hold all rows within those."""

    def __init__(
        self, search: IVFIndex, space: Space, queries: NDArray[Any], radii: NDArray[np.float64]
    ) -> None:
        self.search, self.space, self.queries, self.radii = search, space, queries, radii
        self.images = search.projection(queries)
        self.points, self.lengths = (
            self.images.vectors,
            search.projection.lengths(self.images, radii),
        )

    def survivors(self) -> Iterator[tuple[NDArray[np.int64], NDArray[np.int64]]]:
        """Batches of the pairs that no bound rules out."""
        cells = self.search.cells
        visited = np.repeat(cells.home_sizes[:, None] > 0, len(self.points), axis=1)
        return scan_below(cells.at_home, self.points, visited, self.lengths)

    def all_pairs(self) -> Iterator[Pairs]:
        return (self._measured(*pairs) for pairs in self.survivors())

    def most_pairs(self, probes_for_ball: Callable[[int], int]) -> Iterator[Pairs]:
        """Probe, count what was found, and probe further where a larger ball needs it."""
        n_cells, n_queries = len(self.search.cells), len(self.points)
        visited = np.zeros((n_cells + 1, n_queries), bool)  # the last row takes the probes of -1
        n_probed, seen = np.zeros(n_queries, np.int64), self._twins()
        yield seen
        while True:
            sizes, before = np.bincount(seen.owners, minlength=n_queries), visited.copy()
            # A few sizes stand for all, so that queries can be routed together.
            rounded = np.ceil(1.5 ** np.ceil(np.log(sizes + 8) / np.log(1.5))).astype(np.int64)
            for size in np.unique(rounded):
                n_probes = min(probes_for_ball(int(size)), n_cells)
                owners = np.flatnonzero((rounded == size) & (n_probed < n_probes))
                if len(owners):
                    visited[self._route(owners, n_probes), owners] = True
                    n_probed[owners] = n_probes
            visited[:, np.isinf(self.lengths)] = True
            fresh = (visited & ~before)[:-1]
            if not fresh.any():
                return
            for batch in scan_below(self.search.cells.plain, self.points, fresh, self.lengths):
                yield (pairs := self._measured(*batch))
                seen = Pairs.join([seen, pairs]).by_id()

    def _twins(self) -> Pairs:
        """Rows equal to the queries, which need not lie in the cells that these visit first."""
        twins = np.full((len(self.points), N_DUPLICATES), -1, np.int32)
        selection.add_duplicates(self.search.twins, self.images, N_DUPLICATES, twins)
        return self._measured(np.nonzero(twins >= 0)[0], twins[twins >= 0].astype(np.int64))

    def _route(self, owners: NDArray[np.int64], n_probes: int) -> Any:
        if n_probes > len(self.search.cells) // 2:
            return slice(None)
        return self.search.route(self.queries[owners], self.points[owners], n_probes).T

    def _measured(self, owners: NDArray[np.int64], ids: NDArray[np.int64]) -> Pairs:
        return Pairs(owners, ids, self.space.measure(self.queries, owners, ids)).within(self.radii)


def within(
    search: IVFIndex,
    space: Space,
    queries: NDArray[Any],
    radii: NDArray[np.float64],
    probes_for_ball: Callable[[int], int] | None,
    workers: Workers,
) -> Pairs:
    """Rows within the radii: all of them, or those in as many cells as a ball's size asks."""
    budget = PairBudget()

    def find(part: slice) -> Pairs:
        balls = Balls(search, space, queries[part], radii[part])
        batches = balls.most_pairs(probes_for_ball) if probes_for_ball else balls.all_pairs()
        return budget.collect(batches).owned_by(part)

    return Pairs.join(workers.map(find, ball_chunks(search, len(queries), workers), "search"))


def exact_nearest(
    search: IVFIndex, space: Space, queries: NDArray[Any], k: int, workers: Workers
) -> Neighbors:
    """A quick search bounds the k-th distance; then all rows that may beat it are measured."""
    radii, thinned = (
        _kth_distance_bound(search, space, queries, k, workers),
        _thinned(search, space, k),
    )
    result = Neighbors.empty(len(queries), k)

    def find(part: slice) -> None:
        batches = Balls(thinned, space, queries[part], radii[part]).all_pairs()
        result.put(part, nearest_of_batches(batches, part.stop - part.start, k))

    workers.map(find, ball_chunks(search, len(queries), workers), "exact search")
    return result


def mean_survivors(
    search: IVFIndex, space: Space, queries: NDArray[Any], k: int, workers: Workers
) -> float:
    """How many rows an exact search for ``k`` neighbours has to measure."""
    radii = _kth_distance_bound(search, space, queries, k, workers)
    balls = Balls(_thinned(search, space, k), space, queries, radii)
    return sum(len(ids) for _, ids in balls.survivors()) / len(queries)


def ball_chunks(search: IVFIndex, n_queries: int, workers: Workers) -> list[slice]:
    return workers.split(n_queries, min(max(2**20 // len(search.cells), 32), 512), smallest=4)


def _kth_distance_bound(
    search: IVFIndex, space: Space, queries: NDArray[Any], k: int, workers: Workers
) -> NDArray[np.float64]:
    radii, unsure = np.full(len(queries), np.inf), np.arange(len(queries))
    n_probes = 4 + len(search.cells) // 128 + 4 * k * len(search.cells) // len(space)
    for _ in range(3):
        found = search.nearest(
            space, queries[unsure], k, SearchParams(n_probes, k + k // 2 + 8), workers
        )
        radii[unsure] = found.distances[:, -1]
        unsure, n_probes = np.flatnonzero(np.isinf(radii)), 12 * n_probes
        if not len(unsure):
            break
    return radii


def _thinned(search: IVFIndex, space: Space, k: int) -> IVFIndex:
    """Without the rows that repeat ``k`` earlier ones, where very many rows are equal."""
    if "_crowds" not in vars(search):
        vars(search)["_crowds"] = _crowds(space, search.twins)
    surplus = [crowd[k:] for crowd in vars(search)["_crowds"] if len(crowd) > k + _CROWD]
    if not surplus:
        return search
    allowed = np.ones(len(space), bool)
    allowed[np.concatenate(surplus)] = False
    return search.replace(cells=search.cells.restricted(allowed))


def _crowds(space: Space, twins: NDArray[np.uint64]) -> list[NDArray[np.int64]]:
    """The ascending ids of each large group of equal rows."""
    coarse, crowds = twins[::_CROWD] >> KEY_SHIFT, []
    for low in np.unique(coarse[1:][coarse[1:] == coarse[:-1]]) << KEY_SHIFT:
        start, stop = np.searchsorted(twins, [low, low | ID_BITS])
        ids = (twins[start:stop] & ID_BITS).astype(np.int64)
        parts = chunks(len(ids), 2**22 // space.row_size)
        are_equal = [(space.rows[ids[part]] == space.rows[ids[0]]).all(axis=1) for part in parts]
        crowds.append(ids[np.concatenate(are_equal)])
    return crowds
