"""Subsets of Euclidean rows as small IVF indexes. The rows are projected once, for all subsets."""

import functools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..balls.index import Batch
from ..balls.joined_net import measured_pairs, within_budget
from ..balls.lists import DISCARDED_WEIGHT, N_GUESS_PROBES, best_guess, query_chunks, range_hits
from ..core.results import Neighbors, Pairs, distinct_pairs, nearest_of_batches
from ..ivf.encoder import PointEncoder
from ..ivf.index import IVFIndex
from ..ivf.kmeans import train_kmeans
from ..ivf.lists import InvertedLists
from ..ivf.quantizer import SingleList, flat_list
from ..ivf.search import Search
from ..runtime.threads import Workers
from .exact import Ids, Subset, Subsets, one_each

# With fewer members, or fewer pairs of a query and a member, k-means costs more than it saves.
_FEWEST_IN_LISTS = 4096
_PAIRS_WORTH_LISTS = 6e7
_SAMPLE_PER_LIST = 32
_ASSIGNED_AT_ONCE = 4096


class QuantizedSubsets(Subsets):
    """Makes subsets that are scanned as byte codes, of rows that were projected in two passes."""

    most_joined = 4096  # as a scan is quick, and a budget bounds the pairs

    def __init__(self, rows: Batch, rng: np.random.Generator, workers: Workers) -> None:
        assert rows.projection is not None
        assert rows.projected is not None
        space = rows.space.replace(compiled=True)
        super().__init__(space, workers)
        self.algorithm = "index"
        self.rng = rng
        self.encoder = PointEncoder(rows.projection, DISCARDED_WEIGHT)
        self.projected = rows.projected
        self.space = space.in_bytes(self.workers)

    def of(self, members: Ids, n_queries: int) -> Subset:
        return QuantizedSubset(self, members, self._index_of(members, n_queries))

    def _index_of(self, members: Ids, n_queries: int) -> IVFIndex:
        """An index of these rows, whose ids are their positions among the members."""
        vectors, discarded, _ = self.projected.part(members)
        penalties = self.encoder.training_penalties(discarded)
        if len(members) < _FEWEST_IN_LISTS or len(members) * n_queries < _PAIRS_WORTH_LISTS:
            return IVFIndex.around(self.encoder, SingleList(), flat_list(vectors, penalties))
        n_lists = round(math.sqrt(len(members)))
        sample = self.rng.permutation(len(members))[: _SAMPLE_PER_LIST * n_lists]
        centroids, quantizer = train_kmeans(
            vectors[sample], penalties[sample], n_lists, self.workers
        )
        labels = self.workers.map(
            lambda part: quantizer.assign(None, vectors[part], centroids, n_assignments=1),
            self.workers.split(len(vectors), _ASSIGNED_AT_ONCE),
        )
        lists = InvertedLists.of(vectors, centroids, np.vstack(labels), penalties)
        return IVFIndex.around(self.encoder, quantizer, lists)


class QuantizedSubset(Subset):
    """A guess probes a few lists. An exact answer measures all rows that the bounds let through."""

    guesses_exactly = False

    def __init__(self, source: QuantizedSubsets, members: Ids, index: IVFIndex) -> None:
        self.source = source
        self.members = members
        self.index = index
        self.workers = source.workers

    @property
    def n_lists(self) -> int:
        return self.index.n_lists

    def n_probes(self, probe_factor: int) -> int:
        return min(N_GUESS_PROBES * probe_factor, self.n_lists)

    def guess(self, ids: Ids, probe_factor: int = 1) -> Neighbors:
        def find(part: slice) -> Neighbors:
            measure = functools.partial(self._measure, ids[part])
            return best_guess(self._search(ids[part]), self.n_probes(probe_factor), measure)

        return one_each(len(ids), find, self._chunks(len(ids)), self.workers)

    def nearest(self, ids: Ids, radii: NDArray[np.float64] | None = None) -> Neighbors:
        bounds = self.guess(ids).distances[:, 0] if radii is None else radii

        def find(part: slice) -> Neighbors:
            return nearest_of_batches(self._within(ids[part], bounds[part]), len(ids[part]), 1)

        return one_each(len(ids), find, self._chunks(len(ids)), self.workers)

    def close_pairs(self, radius: float, budget: int) -> Pairs | None:
        def candidates(part: slice) -> Iterator[tuple[Ids, Ids]]:
            radii = np.full(part.stop - part.start, radius)
            for owners, others in range_hits(self._search(self.members[part]), radii):
                is_later = others > owners + part.start
                yield owners[is_later] + np.int64(part.start), others[is_later].astype(np.int64)

        found = within_budget(candidates, self._chunks(len(self.members)), budget, self.workers)
        if found is None:
            return None
        return measured_pairs(self.source.space, *found, radius, self.workers, self.members)

    def _search(self, ids: Ids) -> Search:
        """The search with these rows of the whole space as queries, which are projected already."""
        return Search(self.index, None, self.source.projected).subset(ids)

    def _within(self, ids: Ids, radii: NDArray[np.float64]) -> Iterator[Pairs]:
        """Yield the members within the radius of each of these rows, in batches."""
        for hits in range_hits(self._search(ids), radii):
            owners, places = distinct_pairs(*hits)
            yield Pairs(owners, places, self._measure(ids, owners, places)).within(radii)

    def _measure(self, ids: Ids, owners: Ids, places: NDArray[np.integer]) -> NDArray[np.float64]:
        """The distance from each row ``ids[owners[i]]`` to the member at ``places[i]``, or inf."""
        space = self.source.space
        others = np.where(places < 0, -1, self.members[places])
        if space.rows.dtype == bool:  # which kernels take as rows, but not as queries
            return space.measure(space.rows[ids], owners, others)
        return space.measure(space.rows.table, ids[owners], others)

    def _chunks(self, n_queries: int) -> list[slice]:
        return query_chunks(self.index, n_queries, self.workers)
