"""An IVF index that finds a well-spread part of a ball, at a cost that does not grow with the ball.

Each inverted list has a *summary*: a few of its rows, picked farthest-first. The summaries form a
second set of lists around the same centroids. What a query scans depends on its ball:

Large
    It holds many summary rows, and those stand for it. If they are too many, they are thinned.
Huge
    Thinning loses the outermost rows, which are its best picks. So it also gets the *outline*, a
    farthest-first summary of all summaries.
Medium
    The lists themselves are scanned, and the hits are thinned.
Small
    Every row counts, so it is a plain radius query.

Below a diversity of 1 the rows near the query count for more, and a spread has few of those. So as
many nearest rows join it.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.calibration.schedule import EXACT
from .._engine.core.backend import Backend, Request
from .._engine.core.results import Neighbors, Pairs, distinct_pairs
from .._engine.core.row_filter import RowFilter
from .._engine.core.space import Space
from .._engine.ivf.backend import IVFBackend
from .._engine.ivf.batch import search_and_rerank
from .._engine.ivf.encoder import NewRows, PointEncoder
from .._engine.ivf.fit import add_rows, kmeans_layouts
from .._engine.ivf.index import IVFIndex
from .._engine.ivf.lists import InvertedLists, ListWriter
from .._engine.ivf.scanner import Hits, RangeScanner, TopKScanner
from .._engine.ivf.search import Search
from .._engine.ivf.train import train_encoder
from .._engine.projection.projection import finite_discarded
from .._engine.runtime.threads import Workers, chunks
from .._engine.storage.records import SavedAs
from .._engine.storage.rows import Rows
from ._balls import BallSource, Question, Spread
from ._picking import coresets
from ._reranker import PickingReranker
from ._scratch import longest_in_kernel

_SUMMARY_SIZE = 16  # one tile
_SUMMARY_PROBES = 160  # lists whose summaries a query scans
_OUTLINE_SIZE = 256
_LISTS_PER_TASK = 64
_QUERIES_PER_CHUNK = 1024
# The candidates that are wanted of a ball.
_CANDIDATES_PER_PICK = 12
_FEWEST_CANDIDATES = 96
# A ball's size class, by the rows found in it as a multiple of those wanted.
_HUGE_FACTOR = 4
_MEDIUM_DIVISOR = 2
_SMALL_DIVISOR = 4
_EMBEDDED_FACTOR = 3  # times the wanted rows are measured where scores cannot tell what is inside
# A pair's discarded squared distance, as a multiple of one row's discarded squared norm. It would
# be 2 if the discarded parts were unrelated.
_DISCARDED_FACTOR = 1.7
_FIBONACCI_HASH = np.uint32(0x9E3779B1)


class SummarisedBackend(IVFBackend, BallSource):
    """An IVF index of k-means lists, with their summaries."""

    # Both are None only while the index is being built.
    summaries: InvertedLists | None = None
    outline: NDArray[np.int64] | None = None

    saved_as = SavedAs("summarised_index", summaries="summaries", outline="outline")

    @classmethod
    def build(
        cls, space: Space, exact: Backend, rng: np.random.Generator, workers: Workers
    ) -> tuple[Space, "SummarisedBackend"]:
        """Train, add and summarise. Also returns the space that suits the index."""
        sample = train_encoder(space, rng, workers)
        layouts = kmeans_layouts(sample, workers)
        space, backend = add_rows(cls, space, exact, sample, layouts, workers)
        members, labels = _summary_rows(backend.index, space, workers)
        projected = sample.encoder.projection.in_chunks(space.rows, members, workers)
        penalties = sample.encoder.penalties(projected.discarded)
        centroids = backend.index.lists.centroids
        summaries = InvertedLists.of(projected.vectors, centroids, labels, penalties)
        summaries = summaries.replace(ids=members.astype(np.int32)[summaries.ids])
        members = np.sort(members)
        outline = members[coresets(space, np.zeros_like(members), members, _OUTLINE_SIZE)]
        return space, backend.replace(summaries=summaries, outline=outline)

    def quick_picks(self, space: Space, question: Question, request: Request) -> Neighbors | None:
        """The picks among the ``n_candidates`` nearest rows, straight from the scan."""
        ball_size = question.n_candidates
        if not ball_size or question.is_filtered:
            return None
        depth = question.with_own_row(max(ball_size, question.k))
        schedule = self._cached_schedule_for(space, depth, request)
        if schedule is None:
            return None
        # A query with too many candidates for the kernel gets no picks, and so goes the long way.
        fits = schedule.n_candidates <= longest_in_kernel(question.pool.space)
        if not fits[0]:
            return None
        schedule = schedule.replace(n_probes=np.where(fits, schedule.n_probes, EXACT))
        reranker = PickingReranker(question, ball_size, request)
        search_and_rerank(self.index, schedule, reranker, request.workers)
        return reranker.result

    def n_nearest_needed(self, question: Question) -> int:
        return question.k if question.diversity == 1 else _n_wanted(question)

    def queries_per_chunk(self, space: Space, request: Request) -> int:
        if self._needs_whole_balls(request):
            return super().queries_per_chunk(space, request)
        return _QUERIES_PER_CHUNK

    def _needs_whole_balls(self, request: Request) -> bool:
        return self.calibration is None or request.is_exact

    def spread(self, space: Space, question: Question, request: Request) -> Spread:
        """A spread of each ball, unless that is small."""
        if self._needs_whole_balls(request):
            return Spread.none(question)
        search = Search.project(self.index, question.queries)
        if self.index.encoder.is_euclidean:
            found = self._estimated_inside(space, search, question, request)
        else:
            found = self._nearest_summary_rows(space, search, question)
        n_found = np.bincount(found.owners, minlength=len(question.radii))
        return Spread(found, needs_whole_ball=n_found < _n_wanted(question) // _SMALL_DIVISOR)

    def _estimated_inside(
        self, space: Space, search: Search, question: Question, request: Request
    ) -> Pairs:
        """Scan for rows that seem to lie in the ball: the summaries, and if need be the lists."""
        assert self.summaries is not None
        radii = question.radii
        n_wanted = _n_wanted(question)
        allowed = question.allowed()
        projected_radii = self._projected_radii(search, radii)
        scanner = RangeScanner(self.summaries.penalised, projected_radii, misses_nothing=False)
        hits = _allowed(_collected(search.run_round(scanner, _SUMMARY_PROBES)), allowed)
        huge = np.flatnonzero(np.bincount(hits[0]) > _HUGE_FACTOR * n_wanted)
        hits = np.hstack([_thinned(hits, n_wanted), _allowed(self._outline_for(huge), allowed)])
        found = _measured(space, search.queries, radii, hits)

        is_medium = np.bincount(found.owners, minlength=len(radii)) < n_wanted // _MEDIUM_DIVISOR
        if question.is_filtered or not is_medium.any():
            return found
        probing = self.ball_probing(space, request)
        sizes = np.full(len(radii), n_wanted)
        n_probes = probing.n_probes(search.graded(probing.look), sizes)
        scanner = RangeScanner(self.index.lists.penalised, projected_radii, misses_nothing=False)
        hits = _allowed(_collected(search.run_round(scanner, n_probes * is_medium)), allowed)
        in_lists = _measured(space, search.queries, radii, _thinned(hits, n_wanted))
        return Pairs.join([found, in_lists]).by_id()

    def _nearest_summary_rows(self, space: Space, search: Search, question: Question) -> Pairs:
        """Behind an embedding, scores rank rows but tell no distance. So the best are measured."""
        assert self.summaries is not None
        radii = question.radii
        n_kept = _EMBEDDED_FACTOR * _n_wanted(question)
        scanner = TopKScanner(self.summaries.penalised, len(radii), n_kept)
        best = search.run_round(scanner, _SUMMARY_PROBES).best()
        is_filled = best >= 0
        hits = np.stack([np.nonzero(is_filled)[0].astype(np.int32), best[is_filled]])
        return _measured(space, search.queries, radii, _allowed(hits, question.allowed()))

    def _projected_radii(self, search: Search, radii: NDArray[np.float64]) -> NDArray[np.float64]:
        """The root of the score that a row on the edge of each ball is expected to have."""
        encoder = self.index.encoder
        frame = encoder.projection.frame
        # A score holds a part of the row's discarded norm. The query's own stands in for the rest.
        missing_weight = _DISCARDED_FACTOR - encoder.discarded_weight
        unscored = missing_weight * finite_discarded(search.projected.discarded)
        with np.errstate(over="ignore"):
            squares = frame.length(radii) ** 2 - unscored
        return np.sqrt(np.maximum(squares, 0))

    def _outline_for(self, owners: NDArray[np.int64]) -> Hits:
        """Each of these queries paired with every row of the outline."""
        assert self.outline is not None
        pairs = [owners.repeat(len(self.outline)), np.tile(self.outline, len(owners))]
        return np.array(pairs, np.int32)

    def extended(self, space: Space, first: int, workers: Workers) -> "SummarisedBackend":
        """All new rows join the summaries of their primary lists, until the model retrains."""
        index = self.index
        assert self.summaries is not None and isinstance(index.encoder, PointEncoder)
        new_ids = np.arange(first, len(space))
        projected = index.encoder.projection.in_chunks(space.rows, new_ids, workers)
        new = NewRows(space, first, projected)
        assignments = index.assign(new, index.n_assignments, workers)
        writer = ListWriter(self.summaries, assignments[:, :1], first)
        writer.write(slice(None), projected.vectors, index.encoder.penalties(projected.discarded))
        return self._with_rows(new, workers, assignments).replace(summaries=writer.finish())

    def without(self, space: Space) -> "SummarisedBackend":
        assert self.summaries is not None and self.outline is not None and space.alive is not None
        summaries = self.summaries.restricted(space.alive)
        outline = self.outline[space.alive[self.outline]]
        return super().without(space).replace(summaries=summaries, outline=outline)

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        summaries: Any = self.summaries
        self.require(len(summaries) == self.index.n_lists, "some lists have no summary")
        summaries.check_ids(self.index.lists.width, len(space))
        self.expect("outline", np.int64, None)
        outline: Any = self.outline
        largest = outline.view(np.uint64).max(initial=0)  # a negative id counts as huge
        self.require(largest < len(space), "the outline names rows that do not exist")


def _n_wanted(question: Question) -> int:
    """How many rows of a ball are enough to pick from."""
    return max(_CANDIDATES_PER_PICK * question.k, _FEWEST_CANDIDATES)


def _summary_rows(
    index: IVFIndex, space: Space, workers: Workers
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The rows of all summaries, and the list of each."""
    labels, slots = index.lists.primary_slots()
    ids = index.lists.ids[slots].astype(np.int64)

    def summarise(lists: slice) -> NDArray[np.int64]:
        start, stop = np.searchsorted(labels, [lists.start, lists.stop])
        return start + coresets(space, labels[start:stop], ids[start:stop], _SUMMARY_SIZE)

    tasks = chunks(index.n_lists, _LISTS_PER_TASK)
    kept = np.concatenate(workers.map(summarise, tasks, "summarising"))
    return ids[kept], labels[kept]


def _collected(batches: Iterable[Hits]) -> Hits:
    return np.hstack([np.empty((2, 0), np.int32), *(hits.copy() for hits in batches)])


def _allowed(hits: Hits, allowed: RowFilter | None) -> Hits:
    owners, positions = hits
    return hits if allowed is None else hits[:, allowed.allows(owners, positions)]


def _thinned(hits: Hits, limit: int) -> Hits:
    """About ``limit`` hits per query at most. A hash of the id chooses, so the batch cannot."""
    owners, ids = hits
    kept_shares = np.minimum(limit / np.maximum(np.bincount(owners), 1), 1)
    thresholds = (kept_shares * np.iinfo(np.uint32).max).astype(np.uint32)
    return hits[:, ids.view(np.uint32) * _FIBONACCI_HASH <= thresholds[owners]]


def _measured(space: Space, queries: Rows, radii: NDArray[np.float64], hits: Hits) -> Pairs:
    """The hits that do lie in their ball, each once and at its true distance."""
    owners, ids = distinct_pairs(*hits)
    return Pairs(owners, ids, space.measure(queries, owners, ids)).within(radii)
