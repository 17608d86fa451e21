"""The scanners: they score the codes in the lists that queries probe, and keep some of the ids.

``TopKScanner`` keeps each query's best few, and ``RangeScanner`` all that lie within a distance.
The second works in *rounds*. A round gives some of the queries lists to probe; a later one may give
them more, and the lists that a query has already scanned are skipped.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._kernels import codes, scan, selection
from ..._kernels.codes import Tiles
from ..._kernels.probes import LIST_SHIFT, pack_probes
from ..._kernels.selection import Ranking, Shortlists
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.products import QUERIES_AT_ONCE
from ..core.results import runs
from ..core.shortlists import new_shortlists
from ..runtime import costs
from ..runtime.interrupts import check_stop
from ..runtime.memory import frozen
from .lists import Vectors
from .workspace import empty_ranking, query_block_for

Probes = NDArray[np.int32]  # (queries, probes): the lists to scan, the most promising first, or -1
Hits = NDArray[np.int32]  # (2, count): the position of a query, and the id of a row
Counts = int | NDArray[np.int64]  # the same for all queries, or one for each
Outcome = TypeVar("Outcome", covariant=True)

EVERY_QUERY = slice(None)

_SCORE_SHIFT = 32  # a score above an id sorts as one int64

# A range scan's limit is widened by a share and by a constant, for the rounding of float32.
_LIMIT_MARGIN = 1.001
_LEAST_LIMIT = 1e-30
# The room for the hits of one compiled call.
_HITS_PER_QUERY = 2**12
_MOST_HITS = 2**20
_MOST_FLAGS = 2**20  # of a range scanner, which has one for each pair of a list and a query


class Route(NamedTuple):
    """Some queries, and the lists that they are to scan."""

    queries: NDArray[np.int64] | slice
    probes: Probes | None  # None for every list
    counts: NDArray[np.int64] | None = None  # of each one's first probes that count, if not all


class Scanner(Protocol[Outcome]):
    def scan(self, vectors: Vectors, routes: Sequence[Route]) -> Outcome:
        """Run one round. ``vectors`` are those of all queries, and no query has two routes."""


class Selection:
    """Reads the best ids out of the shortlists that a scan has left.

    An id may be in up to ``n_assignments`` of the scanned lists.
    """

    def __init__(self, shortlists: Shortlists, n_assignments: int = 1) -> None:
        self.shortlists = shortlists
        self.n_assignments = n_assignments
        self.n_queries = len(shortlists.keeps)

    def best(self, in_order: bool = False) -> NDArray[np.int32]:
        """Each query's best ids, and then -1.

        The very best comes first. The rest are sorted by score only if ``in_order``.
        """
        return self.ranking().ids if in_order else self._unsorted().ids

    def ranking(self) -> Ranking:
        ids, scores = self._unsorted()
        keys = scores.view(np.int32).astype(np.int64) << _SCORE_SHIFT | ids.view(np.uint32)
        keys.sort(axis=1)
        score_bits = (keys >> _SCORE_SHIFT).astype(np.int32)
        return Ranking(keys.astype(np.int32), score_bits.view(np.float32))

    def short_ranking(self, out: Ranking | None = None) -> Ranking:
        """A quicker ``ranking`` of at most ``MOST_ORDERED`` ids, which rounds their scores."""
        out = out or self._empty_ranking()
        assert out.ids.shape[1] <= selection.MOST_ORDERED
        selection.order_best(self.shortlists, self.n_assignments, out)
        return out

    def sort(self) -> None:
        """Leave just the best ids in the shortlists, in order."""
        ids, scores = self.ranking()
        is_kept = ids >= 0
        places = runs(self.shortlists.starts, self.shortlists.counts)
        self.shortlists.ids[places] = ids[is_kept]
        self.shortlists.scores[places] = scores.view(np.int32)[is_kept]

    def _unsorted(self) -> Ranking:
        out = self._empty_ranking()
        selection.extract_best(self.shortlists, self.n_assignments, out)
        return out

    def _empty_ranking(self) -> Ranking:
        return empty_ranking(self.n_queries, int(self.shortlists.keeps.max(initial=1)))


class TopKScanner(Selection):
    """Keeps, for each query, the ``n_kept`` distinct ids with the best scores."""

    def __init__(
        self, tiles: Tiles, n_queries: int, n_kept: Counts, n_assignments: int = 1
    ) -> None:
        n_entries = np.broadcast_to(n_kept * n_assignments, n_queries)
        shortlists = new_shortlists(n_queries, int(n_entries.sum()), int(n_entries.max(initial=0)))
        shortlists.keeps[:] = n_kept
        selection.clear(shortlists, n_queries, n_assignments)
        super().__init__(shortlists, n_assignments)
        self.tiles = tiles

    def scan(self, vectors: Vectors, routes: Sequence[Route]) -> "TopKScanner":
        """Scan the lists of these routes, and return the scanner."""
        probes = np.concatenate([self._packed(route) for route in routes])
        probes.sort()  # by list, so that the queries of a list share its reading
        block = query_block_for(vectors.shape[1])
        scan.scan_best(
            self.tiles, frozen(vectors), probes, self.n_assignments, block, self.shortlists
        )
        return self

    def _packed(self, route: Route) -> NDArray[np.int64]:
        """The probes of a route, as the kernel takes them."""
        owners = route.queries
        if isinstance(owners, slice):
            owners = np.arange(self.n_queries, dtype=np.int64)[owners]
        probes = route.probes
        if probes is None:
            probes = np.tile(np.arange(len(self.tiles.sizes), dtype=np.int32), (len(owners), 1))
        counts = route.counts
        if counts is None:
            counts = np.full(len(owners), probes.shape[1], np.int64)
        packed = np.empty(probes.size, np.int64)
        return packed[: pack_probes(frozen(probes), owners, counts, packed)]


class RangeScanner:
    """Finds the ids whose projected vector is within a distance of each query's.

    With ``misses_nothing``, scores are lowered by the most that rounding to bytes can have raised
    them. No row within the distance is then missed in a scanned list, and some further ones pass.
    """

    def __init__(self, tiles: Tiles, distances: NDArray[Any], misses_nothing: bool = True) -> None:
        self.tiles = tiles
        self._slack = codes.rounding_slack(tiles.centroids.shape[1]) if misses_nothing else 0
        with np.errstate(over="ignore"):
            squares = distances * distances * _LIMIT_MARGIN + _LEAST_LIMIT
            self._limits = squares.astype(np.float32).view(np.int32)  # as the kernel holds scores
        self._is_pending: NDArray[np.bool_] | None = None  # (lists, queries), once ``scan`` is used

    @staticmethod
    def most_queries(n_lists: int) -> int:
        """How many queries one scanner should take, so that its state stays in the cache."""
        return _MOST_FLAGS // n_lists

    def scan(self, vectors: Vectors, routes: Sequence[Route]) -> Iterator[Hits]:
        """Run one round, and yield its hits in batches, list by list.

        A row is hit once for each scanned list that holds it. Each batch is a view of a buffer
        that the next overwrites, so copy what you keep.
        """
        if self._is_pending is None:  # an empty list needs no scan
            self._is_pending = np.repeat(self.tiles.sizes[:, None] > 0, len(vectors), axis=1)
        n_lists, n_queries = self._is_pending.shape
        is_probed = np.zeros((n_lists + 1, n_queries), bool)  # the last row takes the -1
        for route in routes:
            assert route.counts is None
            if route.probes is None:
                is_probed[:, route.queries] = True
            else:
                is_probed[route.probes.T, np.arange(n_queries)[route.queries]] = True
        is_due = is_probed[:-1] & self._is_pending
        self._is_pending ^= is_due
        lists, owners = np.divmod(np.flatnonzero(is_due), n_queries)
        return self.hits(vectors, lists << LIST_SHIFT | owners)

    def hits(self, vectors: Vectors, packed: NDArray[np.int64]) -> Iterator[Hits]:
        """Scan these packed probes, in calls that neither overflow the buffer nor delay Ctrl-C."""
        if not len(packed):
            return
        vectors = frozen(vectors)
        n_queries, width = vectors.shape
        sizes = self.tiles.sizes
        hits_of_one_block = QUERIES_AT_ONCE * (int(sizes.max()) + 2 * LANES)
        capacity = hits_of_one_block + min(n_queries * _HITS_PER_QUERY, _MOST_HITS)
        hits = np.empty((2, capacity), np.int32)
        block = query_block_for(width)
        n_at_once = int(costs.LONGEST_CALL / costs.scan(1, sizes.mean(), width)) + 1
        while len(packed):
            check_stop()
            n_done, n_hits = scan.scan_below(
                self.tiles, vectors, packed[:n_at_once], self._limits, self._slack, block, *hits
            )
            packed = packed[n_done:]
            yield hits[:, :n_hits]
