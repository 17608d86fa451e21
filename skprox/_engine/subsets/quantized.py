"""Subsets of Euclidean rows as small IVF indexes. The rows are projected once, for all subsets."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..core.results import Neighbors, Pairs, distinct_pairs, nearest_of_batches
from ..core.space import Space
from ..ivf.encoder import PointEncoder
from ..ivf.index import IVFIndex
from ..ivf.kmeans import train_kmeans
from ..ivf.lists import InvertedLists
from ..ivf.quantizer import SingleList, flat_list
from ..ivf.scanner import RangeScanner, TopKScanner
from ..ivf.search import EVERY_LIST, Search
from ..projection.tuning import quick_projection
from ..runtime.blas import serial_blas
from ..runtime.threads import Workers
from .exact import Ids, Subset, Subsets, one_each

_DISCARDED_WEIGHT = 0.5  # the middle of its range, as there is no time to tune it
_N_CANDIDATES = 2  # that a guess measures
_FEWEST_PROBES = 3
# With fewer members, or fewer pairs of a query and a member, k-means costs more than it saves.
_FEWEST_IN_LISTS = 4096
_PAIRS_WORTH_LISTS = 6e7
_SAMPLE_PER_LIST = 32
_ASSIGNED_AT_ONCE = 4096
_CHUNK_RANGE = 256, 2048  # queries


class QuantizedSubsets(Subsets):
    """Makes subsets that are scanned as byte codes."""

    def __init__(self, space: Space, rng: np.random.Generator, workers: Workers) -> None:
        super().__init__(space, workers)
        self.algorithm = "index"
        self.rng = rng
        with serial_blas:
            projection = quick_projection(space, rng, self.workers)
        self.encoder = PointEncoder(projection, _DISCARDED_WEIGHT)
        self.projected = projection.in_chunks(space.rows, np.arange(len(space)), self.workers)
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
        return min(_FEWEST_PROBES * probe_factor, self.n_lists)

    def guess(self, ids: Ids, probe_factor: int = 1) -> Neighbors:
        def find(part: slice) -> Neighbors:
            queries = ids[part]
            scanner = TopKScanner(self.index.lists.penalised, len(queries), _N_CANDIDATES)
            places = self._search(queries).run_round(scanner, self.n_probes(probe_factor)).best()
            owners = np.arange(len(queries)).repeat(_N_CANDIDATES)
            distances = self._measure(queries, owners, places.ravel()).reshape(places.shape)
            candidates = Neighbors(distances, places.astype(np.int64))
            return candidates.in_order(distances.argmin(axis=1, keepdims=True))

        return one_each(len(ids), find, self._chunks(len(ids)), self.workers)

    def nearest(self, ids: Ids, radii: NDArray[np.float64] | None = None) -> Neighbors:
        bounds = self.guess(ids).distances[:, 0] if radii is None else radii

        def find(part: slice) -> Neighbors:
            return nearest_of_batches(self._within(ids[part], bounds[part]), len(ids[part]), 1)

        return one_each(len(ids), find, self._chunks(len(ids)), self.workers)

    def close_pairs(self, radius: float) -> Pairs:
        def find(part: slice) -> Pairs:
            radii = np.full(part.stop - part.start, radius)
            return Pairs.join(self._within(self.members[part], radii, part.start)).owned_by(part)

        return Pairs.join(self.workers.map(find, self._chunks(len(self.members)))).by_id()

    def _search(self, ids: Ids) -> Search:
        """The search with these rows of the whole space as queries, which are projected already."""
        return Search(self.index, None, self.source.projected).subset(ids)

    def _within(
        self, ids: Ids, radii: NDArray[np.float64], first_member: int | None = None
    ) -> Iterator[Pairs]:
        """Yield the members within the radius of each of these rows, in batches.

        If the rows are the members from ``first_member`` on, each is paired only with later ones.
        """
        search = self._search(ids)
        projected_radii = self.index.encoder.projection.projected_radii(search.projected, radii)
        scanner = RangeScanner(self.index.lists.plain, projected_radii)
        for hits in search.run_round(scanner, EVERY_LIST):
            owners, places = distinct_pairs(*hits)
            if first_member is not None:
                is_later = places > owners + first_member
                owners = owners[is_later]
                places = places[is_later]
            yield Pairs(owners, places, self._measure(ids, owners, places)).within(radii)

    def _measure(self, ids: Ids, owners: Ids, places: NDArray[np.integer]) -> NDArray[np.float64]:
        """The distance from each row ``ids[owners[i]]`` to the member at ``places[i]``, or inf."""
        space = self.source.space
        others = np.where(places < 0, -1, self.members[places])
        if space.rows.dtype == bool:  # which kernels take as rows, but not as queries
            return space.measure(space.rows[ids], owners, others)
        return space.measure(space.rows.table, ids[owners], others)

    def _chunks(self, n_queries: int) -> list[slice]:
        least, most = _CHUNK_RANGE
        return self.workers.split(
            n_queries, min(RangeScanner.most_queries(self.n_lists), most), least
        )
