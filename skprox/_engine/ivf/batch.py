"""The k-nearest search of a batch of queries, each with the effort that its difficulty calls for.

    project ─► route a few lists ─► scan the first ─► grade
                                                        │
            rerank ◄─ scan ◄─ route further if need be ◄┤
              │                                         │
              └─ in doubt? with more effort ────────────┘

What happens to a query depends on that query alone. Others only decide which tables it shares.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..calibration.doubt import doubt
from ..calibration.schedule import EXACT, Effort, Schedule
from ..core.space import Space
from ..runtime.threads import Workers, chunks
from .handover import kept_vectors
from .index import N_DUPLICATES, IVFIndex
from .reranker import Reranker
from .scanner import Ranking, TopKScanner
from .search import Search, of_similar_size, unscored

# A chunk of queries is scanned together. Its state should stay in the cache, and it should be so
# large that several of its queries probe each list.
_CHUNK_BYTES = 2**23
_MOST_CHUNK_BYTES = 2**25  # if its queries prove hard
_FEWEST_IN_CHUNK = 16
_CHUNKS_PER_BATCH = 16  # among which queries are regrouped by their nearest list
_MOST_ROUTED_AT_ONCE = 1024
# The state of one query, in bytes.
_BYTES_PER_COMPONENT = 4
_BYTES_PER_PROBE = 12  # as a list's number, and packed
_BYTES_PER_CANDIDATE = 16  # a score and an id, with as much room again
_BYTES_PER_QUERY = 400

_MOST_RERANKED_PADDING = 1.3  # empty places delay the prefetching of the next rows
# From one search for a doubtful answer to the next.
_PROBE_GROWTH = 2
_CANDIDATE_GROWTH = 4


class _Chunk(NamedTuple):
    """Queries that have been projected and surveyed."""

    owners: NDArray[np.int64]  # their positions among the reranker's queries
    search: Search
    survey: Ranking  # of lists
    seen: Ranking | None = None  # of rows, by the first look

    def take(self, some: NDArray[np.int64]) -> "_Chunk":
        """The queries at these positions, which ascend if they are all."""
        if len(some) == len(self.owners):
            return self
        seen = None if self.seen is None else self.seen.take(some)
        return _Chunk(self.owners[some], self.search.subset(some), self.survey.take(some), seen)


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

        def project_and_survey(part: slice) -> Ranking:
            if known is None:
                Search.project(self.index, queries[part], out=projected.part(part))
            return self._survey(Search(self.index, queries[part], projected.part(part)))

        largest = min(self.chunk_size, reranker.most_queries(self.fewest_candidates))
        smallest = reranker.fewest_queries
        parts = workers.split(n_queries, min(largest, _MOST_ROUTED_AT_ONCE), smallest)
        surveys = workers.map(project_and_survey, parts)
        survey = (
            surveys[0] if len(parts) == 1 else Ranking(*map(np.vstack, zip(*surveys, strict=True)))
        )
        owners = np.arange(batch.start, batch.stop, dtype=np.int64)
        whole = _Chunk(owners, Search(self.index, queries, projected), survey)

        parts = workers.split(n_queries, largest, smallest)
        # Queries with the same nearest list probe much the same others, so they go in one chunk.
        order = np.argsort(survey.ids[:, 0]) if len(parts) > 1 else owners
        workers.map(lambda part: self._answer(whole.take(order[part])), parts, "search")

    def _survey(self, search: Search) -> Ranking:
        if self.schedule.look is not None:
            return search.survey(self.n_routed)
        return unscored(search.route(self.n_routed, self.schedule.max_scanned))

    def _answer(self, chunk: _Chunk) -> None:
        """Grade the queries, search, and search again for as long as an answer is in doubt."""
        schedule = self.schedule
        look = schedule.look
        difficulties = np.zeros(len(chunk.owners))
        if look is not None:
            seen = chunk.search.first_scan(look, chunk.survey, look.n_kept).short_ranking()
            difficulties = chunk.search.difficulties(look, chunk.survey, seen)
            chunk = chunk._replace(seen=seen)
        effort = schedule.effort(difficulties)
        most_doubts = self._most_doubts(chunk)
        while len(doubtful := self._search(chunk, effort, most_doubts)):
            chunk = chunk.take(doubtful)
            effort = self._raised(effort.take(doubtful))
            most_doubts = np.full(len(doubtful), schedule.usual_doubt)

    def _most_doubts(self, chunk: _Chunk) -> NDArray[np.float64] | None:
        """The doubt up to which each query's first answer stands, or None if every answer does."""
        if self.schedule.alarming_doubt is None or not self.reranker.finds_nearest:
            return None
        return doubts_by_list(self.index, self.reranker.space, self.schedule)[
            chunk.survey.ids[:, 0]
        ]

    def _raised(self, effort: Effort) -> Effort:
        n_probes = np.minimum(_PROBE_GROWTH * effort.n_probes, self.index.n_lists)
        n_candidates = _CANDIDATE_GROWTH * effort.n_candidates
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
            group = chunk.take(some)
            n_candidates = effort.n_candidates[some]
            scanner = self._scan(group, effort.take(some))
            self._rerank(group, scanner, n_candidates)
            if most_doubts is not None:
                worst, n_kept = scanner.worst_kept()
                has_dropped_rows = n_kept == n_candidates
                is_doubtful[some] = has_dropped_rows & (
                    self._doubts(group, worst) > most_doubts[some]
                )
        return np.flatnonzero(is_doubtful)

    def _scan(self, chunk: _Chunk, effort: Effort) -> TopKScanner:
        """Scan each query's lists. Most need so little that they go on from their first look."""
        search = chunk.search
        scanner = search.scanner(effort.n_candidates)
        first_lists = chunk.survey.ids
        look = self.schedule.look
        if look is not None and chunk.seen is not None:
            resumes = (effort.n_probes <= look.n_routed) & (effort.n_candidates <= look.n_kept)
            scanner.resume(chunk.seen, resumes)
            first_lists = first_lists.copy()
            first_lists[resumes, : look.n_probes] = -1
        return search.scan(scanner, search.routes(effort.n_probes, first_lists))

    def _rerank(self, chunk: _Chunk, scanner: TopKScanner, n_candidates: NDArray[np.int64]) -> None:
        candidates = scanner.best(in_order=self.reranker.needs_order, n_spare=N_DUPLICATES)
        chunk.search.add_duplicates(candidates)
        for similar in of_similar_size(n_candidates, _MOST_RERANKED_PADDING):
            width = int(n_candidates[similar].max()) + N_DUPLICATES
            self.reranker.rerank(chunk.owners[similar], candidates[similar, :width])

    def _groups(self, positions: NDArray[np.int64], effort: Effort) -> list[NDArray[np.int64]]:
        """These queries in groups that have similar numbers of candidates, and fit in memory."""
        groups = []
        for similar in of_similar_size(effort.n_candidates[positions]):
            members = positions[similar]
            n_probes = int(effort.n_probes[members].sum()) // len(members)
            n_candidates = int(effort.n_candidates[members].max())
            affordable = _MOST_CHUNK_BYTES // self._bytes_per_query(n_probes, n_candidates)
            size = min(affordable, self.reranker.most_queries(n_candidates))
            groups += [members[part] for part in chunks(len(members), size)]
        return groups

    def _doubts(self, chunk: _Chunk, worst: NDArray[np.float32]) -> NDArray[np.float64]:
        frame = self.index.encoder.projection.frame
        distances = self.reranker.result.distances[chunk.owners, -1]
        discarded = chunk.search.projected.discarded
        with np.errstate(over="ignore", invalid="ignore"):
            return doubt(frame.length(distances), worst.astype(float), discarded.astype(float))

    def _bytes_per_query(self, n_probes: int, n_candidates: int) -> int:
        return (
            _BYTES_PER_COMPONENT * self.index.lists.width
            + _BYTES_PER_PROBE * n_probes
            + _BYTES_PER_CANDIDATE * n_candidates * self.index.n_assignments
            + _BYTES_PER_QUERY
        )
