"""The k-nearest search of a batch of queries, each with the effort that its difficulty calls for.

    project ─► route a few lists ─► scan the first ─► grade
                                                        │
            rerank ◄─ scan ◄─ route further if need be ◄┤
              │                                         │
              └─ in doubt? with more effort ────────────┘

What happens to a query depends on that query alone. Others only decide which tables it shares.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.doubt import CANDIDATE_GROWTH, PROBE_GROWTH, rate_doubts
from ..._kernels.selection import Ranking
from ..calibration.schedule import EXACT, Effort, Schedule
from ..runtime.interrupts import check_stop
from ..runtime.threads import Workers, chunks
from ..storage.rows import take
from .fused import FusedSearch
from .handover import kept_vectors
from .index import IVFIndex
from .kernels.steps import Candidates, Progress
from .reranker import Reranker
from .search import Search, doubts_by_list, of_similar_size, unscored
from .workspace import empty_ranking

# A chunk of queries is scanned together. Its state should stay in the cache, and it should be so
# large that several of its queries probe each list.
_CHUNK_BYTES = 2**23
_MOST_CHUNK_BYTES = 2**25  # if its queries prove hard
_FEWEST_IN_CHUNK = 16
_CHUNKS_PER_BATCH = 16  # among which queries are regrouped by their nearest list
_MOST_UNSORTED = 128  # queries per thread; so few hardly share a list in any case
_MOST_ROUTED_AT_ONCE = 1024
# The state of one query, in bytes.
_BYTES_PER_COMPONENT = 4
_BYTES_PER_PROBE = 20  # as a list's number, packed, and being sorted
_BYTES_PER_CANDIDATE = 16  # a score and an id, with as much room again
_BYTES_PER_QUERY = 400


class _Chunk(NamedTuple):
    """Queries that have been projected and surveyed."""

    owners: NDArray[np.int64]  # their positions among the reranker's queries
    search: Search
    progress: Progress

    def take(self, some: NDArray[np.int64]) -> "_Chunk":
        """The queries at these positions. If they are all, their order stays as it is."""
        if len(some) == len(self.owners):
            return self
        lists, seen, n_scanned = self.progress
        progress = Progress(lists.take(some), seen.take(some), n_scanned)
        return _Chunk(self.owners[some], self.search.subset(some), progress)


def _before_look(survey: Ranking) -> Progress:
    return Progress(survey, empty_ranking(len(survey.ids), 0), n_scanned=0)


def search_and_rerank(
    index: IVFIndex,
    schedule: Schedule,
    reranker: Reranker,
    workers: Workers,
    fused: FusedSearch | None = None,
) -> None:
    """Find the best candidates of the reranker's queries, and have it answer them.

    A query that the schedule leaves to exact search gets an empty answer. If there is a ``fused``
    search that does the same, it answers first, and leaves only the hardest queries.
    """
    pipeline = _Pipeline(index, schedule, reranker, fused)
    for batch in chunks(reranker.queries.shape[0], _CHUNKS_PER_BATCH * pipeline.chunk_size):
        pipeline.run(batch, workers)


class _Pipeline:
    """The search of one reranker's queries."""

    def __init__(
        self, index: IVFIndex, schedule: Schedule, reranker: Reranker, fused: FusedSearch | None
    ) -> None:
        self.fused = fused
        self.index = index
        self.schedule = schedule
        self.reranker = reranker
        look = schedule.look
        self.n_routed = min(
            int(schedule.n_probes[0]) if look is None else look.n_routed, index.n_lists
        )
        self.is_scored = look is not None and index.quantizer.by_centroids is not None
        self.fewest_candidates = min(int(schedule.n_candidates[0]), len(reranker.space))
        bytes_per_query = self._bytes_per_query(self.n_routed, self.fewest_candidates)
        self.chunk_size = max(_CHUNK_BYTES // bytes_per_query, _FEWEST_IN_CHUNK)

    def run(self, batch: slice, workers: Workers) -> None:
        """Answer a slice of the reranker's queries."""
        reranker = self.reranker
        owners = np.arange(batch.start, batch.stop, dtype=np.int64)
        largest = min(self.chunk_size, reranker.most_queries(self.fewest_candidates))
        parts = workers.split(len(owners), largest, reranker.fewest_queries)
        if len(owners) > _MOST_UNSORTED * len(parts):
            self._run_sorted(batch, largest, workers)
        else:
            workers.map(lambda part: self._run_alone(owners[part]), parts, "search")

    def _run_alone(self, owners: NDArray[np.int64]) -> None:
        """Take a few consecutive queries through all steps."""
        queries = self.reranker.queries
        if self.fused is not None:
            part = slice(owners[0], owners[-1] + 1)
            owners = owners[self.fused.answer(queries[part], self.reranker.result.take(part))]
        if len(owners):
            search = Search.project(self.index, take(queries, owners))
            survey = self._empty_survey(len(owners))
            self._survey(search, out=survey)
            self._answer(_Chunk(owners, search, _before_look(survey)))

    def _run_sorted(self, batch: slice, largest: int, workers: Workers) -> None:
        """Project and survey all queries; then answer them in chunks, by their nearest list."""
        queries = self.reranker.queries[batch]
        n_queries = queries.shape[0]
        projection = self.index.encoder.projection
        known = kept_vectors(projection, self.reranker.queries)
        projected = projection.empty_output(n_queries) if known is None else known.part(batch)
        survey = self._empty_survey(n_queries)
        owners = np.arange(batch.start, batch.stop, dtype=np.int64)
        whole = _Chunk(owners, Search(self.index, queries, projected), _before_look(survey))

        fused = self.fused if self.is_scored else None

        def project_and_survey(part: slice) -> None:
            vectors = projected.part(part)
            lists = survey.part(part)
            if known is None and fused is not None:
                fused.survey(queries[part], vectors, lists)
                return
            if known is None:
                Search.project(self.index, queries[part], out=vectors)
            self._survey(Search(self.index, queries[part], vectors), out=lists)

        def answer(some: NDArray[np.int64]) -> None:
            if fused is not None:
                out = self.reranker.result.take(batch)
                some = fused.answer_surveyed(queries, projected, survey, some, out)
            if len(some):
                self._answer(whole.take(some))

        parts = workers.split(n_queries, min(largest, _MOST_ROUTED_AT_ONCE))
        workers.map(project_and_survey, parts)
        # Queries with the same nearest list probe much the same others, so they go together.
        order = np.argsort(survey.ids[:, 0]).astype(np.int64, copy=False)
        parts = workers.tapered(n_queries, largest, _MOST_UNSORTED)
        workers.map(answer, [order[part] for part in parts], "search")

    def _empty_survey(self, n_queries: int) -> Ranking:
        survey = empty_ranking(n_queries, self.n_routed)
        return survey if self.is_scored else unscored(survey.ids)

    def _survey(self, search: Search, out: Ranking) -> None:
        if self.is_scored:
            search.survey(self.n_routed, out)
        else:
            in_order = self.schedule.look is not None
            out.ids[:] = search.route(self.n_routed, self.schedule.max_scanned, in_order)

    def _answer(self, chunk: _Chunk) -> None:
        """Grade the queries, search, and search again for as long as an answer is in doubt."""
        schedule = self.schedule
        difficulties = np.zeros(len(chunk.owners))
        if schedule.look is not None:
            progress, difficulties = chunk.search.look(schedule.look, chunk.progress.lists)
            chunk = chunk._replace(progress=progress)
        effort = schedule.effort(difficulties)
        most_doubts = None  # if every first answer stands
        if schedule.alarming_doubt is not None and self.reranker.finds_nearest:
            by_list = doubts_by_list(self.index, self.reranker.space, schedule)
            most_doubts = by_list[chunk.progress.lists.ids[:, 0]]
        while len(doubtful := self._search(chunk, effort, most_doubts)):
            chunk = chunk.take(doubtful)
            effort = self._raised(effort.take(doubtful))
            most_doubts = np.full(len(doubtful), schedule.usual_doubt)

    def _raised(self, effort: Effort) -> Effort:
        n_probes = np.minimum(PROBE_GROWTH * effort.n_probes, self.index.n_lists)
        n_candidates = CANDIDATE_GROWTH * effort.n_candidates
        n_probes[n_candidates > self.schedule.most_candidates] = EXACT
        return Effort(n_probes, n_candidates)

    def _search(
        self, chunk: _Chunk, effort: Effort, most_doubts: NDArray[np.float64] | None
    ) -> NDArray[np.int64]:
        """Answer the queries with these efforts. Returns the positions of those left in doubt."""
        is_too_hard = effort.n_probes == EXACT
        self.reranker.leave_empty(chunk.owners[is_too_hard])
        effort = Effort(
            np.minimum(effort.n_probes, self.index.n_lists),
            np.minimum(effort.n_candidates, len(self.reranker.space)),
        )
        is_doubtful = np.zeros(len(is_too_hard), bool)
        for some in self._groups(np.flatnonzero(~is_too_hard), effort):
            check_stop()
            group = chunk.take(some)
            candidates = self._candidates(group, effort.take(some))
            self.reranker.rerank(group.owners, candidates)
            if most_doubts is not None:
                is_doubtful[some] = self._doubts(group, candidates.worst_scores) > most_doubts[some]
        return np.flatnonzero(is_doubtful)

    def _candidates(self, chunk: _Chunk, effort: Effort) -> Candidates:
        best = chunk.search.best_rows(chunk.progress, effort)
        if self.reranker.needs_order:
            best.sort()
        return chunk.search.candidates(best, chunk.owners)

    def _groups(self, positions: NDArray[np.int64], effort: Effort) -> list[NDArray[np.int64]]:
        """These queries in groups that fit in memory. Mostly that is one."""
        n_probes, n_candidates = effort.take(positions)
        sizes = self._bytes_per_query(n_probes, n_candidates)
        most_queries = self.reranker.most_queries(int(n_candidates.max(initial=1)))
        # Without centroids, all queries of a group are routed as far as its hardest.
        are_routed_alone = self.index.quantizer.by_centroids is not None
        all_fit = 0 < len(positions) <= most_queries and sizes.sum() <= _MOST_CHUNK_BYTES
        if are_routed_alone and all_fit:
            return [positions]
        groups = []
        for similar in of_similar_size(sizes):
            most_queries = self.reranker.most_queries(int(n_candidates[similar].max()))
            size = min(_MOST_CHUNK_BYTES // int(sizes[similar].mean()), most_queries)
            groups += [positions[similar[part]] for part in chunks(len(similar), size)]
        return groups

    def _doubts(self, chunk: _Chunk, worst: NDArray[np.float32]) -> NDArray[np.float64]:
        frame = self.index.encoder.projection.frame
        distances = self.reranker.result.distances[chunk.owners]
        discarded = chunk.search.projected.discarded
        doubts = np.empty(len(worst))
        rate_doubts(distances, frame.metric.kernel_code, frame.unit, worst, discarded, doubts)
        return doubts

    def _bytes_per_query(self, n_probes: Any, n_candidates: Any) -> Any:
        return (
            _BYTES_PER_COMPONENT * self.index.lists.width
            + _BYTES_PER_PROBE * n_probes
            + _BYTES_PER_CANDIDATE * n_candidates * self.index.n_assignments
            + _BYTES_PER_QUERY
        )
