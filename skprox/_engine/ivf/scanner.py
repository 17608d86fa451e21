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
from ..._kernels.scan import LIST_SHIFT
from ..._kernels.scores import SPAN, QueryBlock
from ..._kernels.selection import INFINITY
from ..._kernels.simd.isa import LANES
from ..._kernels.simd.products import QUERIES_AT_ONCE
from ..core.shortlists import new_shortlists
from ..runtime import costs
from ..runtime.interrupts import check_stop
from ..runtime.memory import aligned_zeros, frozen, per_thread
from .lists import Vectors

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


class Ranking(NamedTuple):
    """Each query's best ids in order, and then -1; and their scores, and then inf."""

    ids: NDArray[np.int32]
    scores: NDArray[np.float32]

    def take(self, owners: NDArray[np.int64]) -> "Ranking":
        return Ranking(self.ids.take(owners, axis=0), self.scores.take(owners, axis=0))


class Scanner(Protocol[Outcome]):
    def scan(self, vectors: Vectors, routes: Sequence[Route]) -> Outcome:
        """Run one round. ``vectors`` are those of all queries, and no query has two routes."""


@per_thread
def query_block_for(width: int) -> QueryBlock:
    """The calling thread's scratch for scanning vectors of this width."""
    return QueryBlock(
        queries=np.zeros(QUERIES_AT_ONCE, np.int64),
        limits=np.zeros(QUERIES_AT_ONCE, np.int32),
        terms=np.zeros((3, QUERIES_AT_ONCE), np.float32),
        codes=aligned_zeros((QUERIES_AT_ONCE, width), np.int8),
        scores=aligned_zeros((QUERIES_AT_ONCE, SPAN, LANES), np.int32),
        hits=aligned_zeros((QUERIES_AT_ONCE, SPAN), np.int32),
    )


class TopKScanner:
    """Keeps, for each query, the ``n_kept`` distinct ids with the best scores.

    An id may be in up to ``n_assignments`` of the lists.
    """

    def __init__(
        self, tiles: Tiles, n_queries: int, n_kept: Counts, n_assignments: int = 1
    ) -> None:
        self.tiles = tiles
        self.n_queries = n_queries
        self.n_assignments = n_assignments
        self._keeps = np.empty(n_queries, np.int64)
        self._keeps[:] = n_kept
        self._width = int(n_kept.max() if isinstance(n_kept, np.ndarray) else n_kept)
        self._shortlists, self._seen_ids = new_shortlists(n_queries, self._width, n_assignments)

    def resume(self, seen: Ranking, resumes: NDArray[np.bool_]) -> None:
        """Begin with a short ranking, for those queries that keep no more ids than it can hold."""
        assert not (resumes & (self._keeps > seen.ids.shape[1])).any()
        score_bits = seen.scores.view(np.int32)
        selection.resume(self._shortlists, self._keeps, resumes, seen.ids, score_bits)

    def scan(self, vectors: Vectors, routes: Sequence[Route]) -> "TopKScanner":
        """Scan the lists of these routes, and return the scanner."""
        packed = [self._packed(route) for route in routes]
        probes = packed[0] if len(packed) == 1 else np.concatenate(packed)
        if len(self.tiles.sizes) > 1:  # the probes of a single list are in order already
            probes.sort()  # by list, so that the queries of a list share its reading
        block = query_block_for(vectors.shape[1])
        scan.scan_best(
            self.tiles,
            frozen(vectors),
            probes,
            self._keeps,
            self.n_assignments,
            block,
            self._shortlists,
        )
        return self

    def best(self, in_order: bool = False, n_spare: int = 0) -> NDArray[np.int32]:
        """Each query's best ids, and then -1, in a table with ``n_spare`` more columns.

        The very best comes first. The rest are sorted by score only if ``in_order``.
        """
        ids = np.empty((self.n_queries, self._width + n_spare), np.int32)
        selection.extract_best(
            self._shortlists, self._keeps, self.n_assignments, self._seen_ids, ids
        )
        if in_order:
            ids[:, : self._width] = self._sorted(ids[:, : self._width]).ids
        return ids

    def ranking(self) -> Ranking:
        return self._sorted(self.best())

    def short_ranking(self) -> Ranking:
        """A quicker ``ranking`` of at most ``MOST_ORDERED`` ids, which rounds their scores."""
        assert self._width <= selection.MOST_ORDERED
        ids = self.best()
        scores = np.empty_like(ids)
        selection.order_best(self._shortlists, ids, scores)
        return Ranking(ids, scores.view(np.float32))

    def worst_kept(self) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
        """After ``best``: the worst score that each query has kept, and how many it has."""
        scores = np.empty(self.n_queries, np.int32)
        selection.worst_scores(self._shortlists, scores)
        return scores.view(np.float32), self._shortlists.counts

    def _sorted(self, ids: NDArray[np.int32]) -> Ranking:
        scores = np.where(ids < 0, INFINITY, self._shortlists.scores[:, : self._width])
        keys = np.sort(scores.astype(np.int64) << _SCORE_SHIFT | ids.view(np.uint32), axis=1)
        score_bits = (keys >> _SCORE_SHIFT).astype(np.int32)
        return Ranking(keys.astype(np.int32), score_bits.view(np.float32))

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
        return packed[: scan.pack_probes(frozen(probes), owners, counts, packed)]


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
        # (lists, queries). An empty list needs no scan.
        self._is_pending = np.repeat(tiles.sizes[:, None] > 0, len(distances), axis=1)

    @staticmethod
    def most_queries(n_lists: int) -> int:
        """How many queries one scanner should take, so that its state stays in the cache."""
        return _MOST_FLAGS // n_lists

    def scan(self, vectors: Vectors, routes: Sequence[Route]) -> Iterator[Hits]:
        """Run one round, and yield its hits in batches, list by list.

        A row is hit once for each scanned list that holds it. Each batch is a view of a buffer
        that the next overwrites, so copy what you keep.
        """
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
