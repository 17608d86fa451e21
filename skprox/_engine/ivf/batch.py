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

from ..._kernels.selection import Ranking
from ..calibration.doubt import CANDIDATE_GROWTH, PROBE_GROWTH, doubt
from ..calibration.schedule import EXACT, Effort, Schedule
from ..core.space import Space
from ..runtime.interrupts import check_stop
from ..runtime.threads import Workers, chunks
from .handover import kept_vectors
from .index import IVFIndex
from .kernels.steps import Candidates, Progress
from .reranker import Reranker
from .search import Search, of_similar_size, unscored
from .workspace import empty_ranking

# A chunk of queries is scanned together. Its state should stay in the cache, and it should be so
# large that several of its queries probe each list.
_CHUNK_BYTES = 2**23
_MOST_CHUNK_BYTES = 2**25  # if its queries prove hard
_FEWEST_IN_CHUNK = 16
_CHUNKS_PER_BATCH = 16  # among which queries are regrouped by their nearest list
_FEWEST_REGROUPED = 256  # queries per chunk; with fewer, waiting for all threads costs more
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
        """The queries at these positions, which ascend if they are all."""
        if len(some) == len(self.owners):
            return self
        lists, seen, n_scanned = self.progress
        progress = Progress(lists.take(some), seen.take(some), n_scanned)
        return _Chunk(self.owners[some], self.search.subset(some), progress)


def _before_look(survey: Ranking) -> Progress:
    return Progress(survey, empty_ranking(len(survey.ids), 0), n_scanned=0)


def search_and_rerank(
    index: IVFIndex, schedule: Schedule, reranker: Reranker, workers: Workers
) -> None:
    """Find the best candidates of the reranker's queries, and have it answer them.

    A query that the schedule leaves to exact search gets an empty answer.
    """
    pipeline = _Pipeline(index, schedule, reranker)
    for batch in chunks(reranker.queries.shape[0], _CHUNKS_PER_BATCH * pipeline.chunk_size):
        pipeline.run(batch, workers)


def doubts_by_list(index: IVFIndex, space: Space, schedule: Schedule) -> NDArray[np.float64]:
    """The doubt up to which a first answer stands, for each list that a query may be nearest to.

    Around a removed region the remaining rows are all about as far, and so are hard to rank.
    """
    limits = np.full(index.n_lists, schedule.alarming_doubt, np.float64)
    if space.alive is not None:
        limits[index.lists.are_depleted] = schedule.usual_doubt
    return limits


class _Pipeline:
    """The search of one reranker's queries."""

    def __init__(self, index: IVFIndex, schedule: Schedule, reranker: Reranker) -> None:
        self.index = index
        self.schedule = schedule
        self.reranker = reranker
        look = schedule.look
        self.n_routed = min(
            int(schedule.n_probes[0]) if look is None else look.n_routed, index.n_lists
        )
        self.is_scored = look is not None and index.quantizer.by_centroids is not None
        self.most_doubts = None  # if every first answer stands
        if schedule.alarming_doubt is not None and reranker.finds_nearest:
            self.most_doubts = doubts_by_list(index, reranker.space, schedule)
        self.fewest_candidates = min(int(schedule.n_candidates[0]), len(reranker.space))
        bytes_per_query = self._bytes_per_query(self.n_routed, self.fewest_candidates)
        self.chunk_size = max(_CHUNK_BYTES // bytes_per_query, _FEWEST_IN_CHUNK)

    def run(self, batch: slice, workers: Workers) -> None:
        """Project and survey all queries of the batch; then answer them, chunk by chunk."""
        reranker = self.reranker
        queries = reranker.queries[batch]
        n_queries = queries.shape[0]
        projection = self.index.encoder.projection
        known = kept_vectors(projection, reranker.queries)
        projected = projection.empty_output(n_queries) if known is None else known.part(batch)
        survey = self._empty_survey(n_queries)
        owners = np.arange(batch.start, batch.stop, dtype=np.int64)

        def surveyed(part: slice) -> _Chunk:
            if known is None:
                Search.project(self.index, queries[part], out=projected.part(part))
            search = Search(self.index, queries[part], projected.part(part))
            lists = Ranking(survey.ids[part], survey.scores[part])
            self._survey(search, out=lists)
            return _Chunk(owners[part], search, _before_look(lists))

        largest = min(self.chunk_size, reranker.most_queries(self.fewest_candidates))
        parts = workers.split(n_queries, largest, reranker.fewest_queries)
        if len(parts) == 1 or n_queries < _FEWEST_REGROUPED * len(parts):
            workers.map(lambda part: self._answer(surveyed(part)), parts, "search")
            return

        with workers.on_one_pool() as pooled:
            pooled.map(surveyed, pooled.tapered(n_queries, _MOST_ROUTED_AT_ONCE))
            whole = _Chunk(owners, Search(self.index, queries, projected), _before_look(survey))
            # Queries with the same nearest list probe much the same others, so they go together.
            order = np.argsort(survey.ids[:, 0])
            parts = pooled.tapered(n_queries, largest)
            pooled.map(lambda part: self._answer(whole.take(order[part])), parts, "search")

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
        most_doubts = None
        if self.most_doubts is not None:
            most_doubts = self.most_doubts[chunk.progress.lists.ids[:, 0]]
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
        distances = self.reranker.result.distances[chunk.owners, -1]
        discarded = chunk.search.projected.discarded
        with np.errstate(over="ignore", invalid="ignore"):
            return doubt(frame.length(distances), worst.astype(float), discarded.astype(float))

    def _bytes_per_query(self, n_probes: Any, n_candidates: Any) -> Any:
        return (
            _BYTES_PER_COMPONENT * self.index.lists.width
            + _BYTES_PER_PROBE * n_probes
            + _BYTES_PER_CANDIDATE * n_candidates * self.index.n_assignments
            + _BYTES_PER_QUERY
        )
