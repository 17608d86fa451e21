"""Subsets of Euclidean rows as byte codes: rows are projected once, and subsets only encoded."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..core.results import Neighbors, Pairs, nearest_of_batches
from ..core.space import Space
from ..ivf.kmeans import partition
from ..ivf.lists import InvertedLists, scan_below, scan_best
from ..ivf.quantizer import CentroidQuantizer, one_cell
from ..projection.projection import finite_discarded
from ..projection.tuning import quick_projection
from ..runtime.blas import serial_blas
from ..runtime.threads import Workers
from .exact import Ids, Subset, Subsets, one_each

_TAIL_WEIGHT = 0.5
_N_GUESSES = 2
_PROBES = 3  # at the least effort
_PAIRS_WORTH_CELLS = 6e7  # of queries and members: below it, clustering costs more than it saves
_FEWEST_IN_CELLS = 4096


class QuantizedSubsets(Subsets):
    def __init__(self, space: Space, rng: np.random.Generator, workers: Workers) -> None:
        super().__init__(space, workers)
        self.algorithm = "index"
        with serial_blas:
            self.projection, self.rng = quick_projection(space, rng, self.workers), rng
        self.images = self.projection.in_chunks(space.rows, np.arange(len(space)), self.workers)
        self.space = space.in_bytes(self.workers)

    def of(self, members: Ids, n_queries: int) -> Subset:
        return QuantizedSubset(self, members, n_queries)


class QuantizedSubset(Subset):
    guesses_exactly = False

    def __init__(self, source: QuantizedSubsets, members: Ids, n_queries: int) -> None:
        self.source, self.members, self.workers = source, members, source.workers
        self.router: CentroidQuantizer | None = None
        points, tails, _ = source.images.part(members)
        penalties = _TAIL_WEIGHT * finite_discarded(tails)
        if len(members) < _FEWEST_IN_CELLS or len(members) * n_queries < _PAIRS_WORTH_CELLS:
            self.cells = one_cell(points, penalties)
            return
        n_cells = round(math.sqrt(len(members)))
        sample = source.rng.permutation(len(members))[: 32 * n_cells]
        centres, router = partition(points[sample], penalties[sample], n_cells, self.workers)
        parts = self.workers.split(len(points), 4096)
        homes = self.workers.map(lambda part: router(points[part], 1, penalised=False), parts)
        self.router, self.cells = (
            router,
            InvertedLists.of(points, centres, np.vstack(homes), penalties),
        )

    def n_probes(self, effort: int) -> int:
        return min(_PROBES * effort, len(self.cells))

    def guess(self, ids: Ids, effort: int = 1) -> Neighbors:
        def find(part: slice) -> Neighbors:
            points = self.source.images.vectors.take(ids[part], axis=0)
            probes = self.router(points, self.n_probes(effort)) if self.router else None
            places = scan_best(self.cells.ranking, points, probes, _N_GUESSES)
            owners = np.arange(len(places)).repeat(_N_GUESSES)
            distances = self._measure(ids[part], owners, places.ravel()).reshape(places.shape)
            return Neighbors(distances, places.astype(np.int64)).in_order(
                distances.argmin(axis=1, keepdims=True)
            )

        return one_each(len(ids), find, self._parts(len(ids)), self.workers)

    def nearest(self, ids: Ids, radii: NDArray[np.float64] | None = None) -> Neighbors:
        bounds = self.guess(ids).distances[:, 0] if radii is None else radii

        def find(part: slice) -> Neighbors:
            return nearest_of_batches(self._within(ids[part], bounds[part]), len(ids[part]), 1)

        return one_each(len(ids), find, self._parts(len(ids)), self.workers)

    def close_pairs(self, radius: float) -> Pairs:
        def find(part: slice) -> Pairs:
            radii = np.full(part.stop - part.start, radius)
            return Pairs.join(self._within(self.members[part], radii, part.start)).owned_by(part)

        return Pairs.join(self.workers.map(find, self._parts(len(self.members)))).by_id()

    def _within(
        self, ids: Ids, radii: NDArray[np.float64], first: int | None = None
    ) -> Iterator[Pairs]:
        """Pairs within the radii. Given the ``first`` query's position, only with later members."""
        images, everywhere = (
            self.source.images.part(ids),
            np.ones((len(self.cells), len(ids)), bool),
        )
        lengths = self.source.projection.lengths(images, radii)
        for owners, places in scan_below(self.cells.plain, images.vectors, everywhere, lengths):
            later = slice(None) if first is None else places > owners + first
            owners, places = owners[later], places[later]
            yield Pairs(owners, places, self._measure(ids, owners, places)).within(radii)

    def _measure(self, ids: Ids, owners: Ids, places: NDArray[np.integer]) -> NDArray[np.float64]:
        space, others = self.source.space, np.where(places < 0, -1, self.members[places])
        if space.rows.dtype != bool:
            return space.measure(space.rows.table, ids[owners], others)
        return space.measure(space.rows[ids], owners, others)

    def _parts(self, n_queries: int) -> list[slice]:
        return self.workers.split(n_queries, min(2**20 // len(self.cells), 2048), smallest=256)
