"""A diverse query: gather rows of the ball, pick farthest-first among them, and fill up if asked.

Any backend can give the rows of a ball. This method's own two can give a well-spread part of one:
``SummarisedBackend`` and ``CoresetTables``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Backend, Request
from .._engine.core.duplicates import distinct_rows, is_crowded, ranks_in_groups
from .._engine.core.results import Neighbors, Pairs
from .._engine.core.space import Space
from .._engine.ivf.reranker import Reranker
from .._engine.ivf.search import search_and_rerank
from .._engine.metrics.distances import as_floats
from .._engine.runtime.blas import serial_blas
from .._engine.runtime.memory import frozen
from .._engine.runtime.threads import SERIAL
from .._engine.storage.rows import Rows, take
from ._kernels.picking import Balls
from ._paper.coresets import CoresetTables
from ._picking import farthest_first, fits_kernel, pick_from_candidates
from ._summaries import SummarisedBackend

# The size of a chunk of queries, by how their balls are gathered: from so many nearest rows, from
# summaries, or whole, when every ball may hold every row.
_CANDIDATES_PER_CHUNK = 2**20
_MOST_QUERIES_WITH_CANDIDATES = 2048
_MOST_QUERIES_WITH_SUMMARIES = 1024
_WHOLE_BALL_PAIRS_PER_CHUNK = 2**23
_MOST_QUERIES_WITH_WHOLE_BALLS = 512


class Question(NamedTuple):
    """Queries, their balls, and what to pick from those."""

    queries: Rows
    radii: NDArray[np.float64]  # with ``eps`` applied
    own: NDArray[np.int64] | None  # each query's own row, which is no answer
    k: int
    n_candidates: int | None  # if set, a ball holds only so many nearest rows
    fill: bool  # whether to fill up to k, with the nearest rows that were not picked

    def part(self, where: NDArray[np.int64] | slice) -> "Question":
        """The question for some of the queries."""
        own = None if self.own is None else self.own[where]
        return self._replace(queries=take(self.queries, where), radii=self.radii[where], own=own)

    def no_answers(self) -> Neighbors:
        shape = len(self.radii), self.k
        return Neighbors(np.full(shape, np.inf), np.full(shape, -1))


class PickingReranker(Reranker):
    """Measures the index's candidates and picks among them in one kernel, so each is fetched once.

    It fills nothing up.
    """

    def __init__(self, space: Space, question: Question, ball_size: int) -> None:
        super().__init__(space, as_floats(question.queries), question.no_answers())
        own = np.full(len(question.radii), -1) if question.own is None else question.own
        self.balls = Balls(self.queries, frozen(question.radii), frozen(own), ball_size)

    def rerank(self, owners: NDArray[np.int64], candidates: NDArray[np.int32]) -> None:
        pick_from_candidates(self.space, self.balls, self.result, owners, candidates)


def search(space: Space, backend: Backend, question: Question, request: Request) -> Neighbors:
    """Each query's rows in the order picked, and then inf and -1."""
    if not request.n_allowed(space):
        return question.no_answers()
    may_share = question.own is None or request.mask is None
    if may_share and is_crowded(question.queries) and question.radii.min() == question.radii.max():
        return _search_once_per_crowd(space, backend, question, request)
    return _search_each(space, backend, question, request)


def _search_once_per_crowd(
    space: Space, backend: Backend, question: Question, request: Request
) -> Neighbors:
    """Equal queries share the answer of the last of them, unless their own row matters to it."""
    firsts, crowds = distinct_rows(question.queries)
    lasts = firsts.copy()
    np.maximum.at(lasts, crowds, np.arange(len(crowds)))
    result = _search_each(space, backend, question.part(lasts), request).take(crowds)
    if question.own is None:
        return result
    # Ties go to the lowest id, so only a crowd's first rows can be candidates or picks.
    is_early = ranks_in_groups(crowds) < max(question.k, question.n_candidates or 0)
    own_matters = is_early | (result.ids == question.own[:, None]).any(axis=1)
    own_matters[lasts] = False
    alone = np.flatnonzero(own_matters)
    if len(alone):
        result.put(alone, _search_each(space, backend, question.part(alone), request))
    return result


def _search_each(space: Space, backend: Backend, question: Question, request: Request) -> Neighbors:
    result = _pick_while_reranking(space, backend, question, request)
    if result is None:
        return _gather_and_pick(space, backend, question, request)
    needed_column = -1 if question.fill else 0
    short = np.flatnonzero(result.ids[:, needed_column] < 0)
    if len(short):
        result.put(short, _gather_and_pick(space, backend, question.part(short), request))
    return result


def _pick_while_reranking(
    space: Space, backend: Backend, question: Question, request: Request
) -> Neighbors | None:
    """The picks among the ``n_candidates`` nearest rows, straight from an IVF index's candidates.

    They equal those of ``_gather_and_pick``, but a query may be left short. None where this does
    not apply.
    """
    ball_size = question.n_candidates
    if not isinstance(backend, SummarisedBackend) or not ball_size or request.mask is not None:
        return None
    depth = _with_own_row(max(ball_size, question.k), question)
    params = backend.params_for(space, depth, request)
    if params is None or not fits_kernel(space, params.n_candidates):
        return None
    reranker = PickingReranker(space, question, ball_size)
    search_and_rerank(backend.index, params, reranker, request.workers)
    return reranker.result


def _gather_and_pick(
    space: Space, backend: Backend, question: Question, request: Request
) -> Neighbors:
    """Answer the question in chunks, each on one thread."""
    if question.n_candidates:
        affordable = _CANDIDATES_PER_CHUNK // question.n_candidates
        chunk_size = min(affordable, _MOST_QUERIES_WITH_CANDIDATES)
    elif isinstance(backend, SummarisedBackend) and backend.can_sample_balls(request):
        chunk_size = _MOST_QUERIES_WITH_SUMMARIES
    else:
        chunk_size = min(_WHOLE_BALL_PAIRS_PER_CHUNK // len(space), _MOST_QUERIES_WITH_WHOLE_BALLS)
    result = Neighbors.empty(len(question.radii), question.k)
    serial = request._replace(workers=SERIAL)

    def answer(part: slice) -> None:
        result.put(part, _answer_chunk(space, backend, question.part(part), serial))

    workers = request.workers
    with serial_blas:
        workers.map(answer, workers.split(len(question.radii), chunk_size), "search")
    return result


def _answer_chunk(
    space: Space, backend: Backend, question: Question, request: Request
) -> Neighbors:
    n_queries = len(question.radii)
    k = question.k
    n_candidates = question.n_candidates

    # 1. Gather. Summaries need not hold the nearest row, which is always the first pick.
    nearest = Pairs.empty()
    if n_candidates or isinstance(backend, SummarisedBackend):
        nearest = _nearest_rows(space, backend, question, max(n_candidates or 0, k), request)
    if n_candidates:
        ranks = np.arange(len(nearest.ids)) - nearest.bounds(n_queries)[nearest.owners]
        ball = nearest.take(ranks < n_candidates)
    else:
        ball = Pairs.join([nearest, _ball_rows(space, backend, question, request)])
    ball = ball.within(question.radii).by_id()
    if question.own is not None:
        ball = ball.take(ball.ids != question.own[ball.owners])

    # 2. Pick. The place -1 gives the entry that is appended.
    places = farthest_first(space, ball, n_queries, k)
    picked = Neighbors(np.r_[ball.distances, np.inf][places], np.r_[ball.ids, -1][places])

    # 3. Fill up.
    short = np.flatnonzero(places[:, -1] < 0)
    if question.fill and len(short):
        if not len(nearest.ids):
            nearest = _nearest_rows(space, backend, question.part(short), k, request)
            nearest = nearest.owned_by(short)
        picked.put(short, _filled(picked.take(short), nearest.nearest(n_queries, k).take(short)))
    return picked


def _ball_rows(space: Space, backend: Backend, question: Question, request: Request) -> Pairs:
    """The rows of each ball, or a well-spread part of them."""
    queries = question.queries
    radii = question.radii
    if isinstance(backend, SummarisedBackend) and backend.can_sample_balls(request):
        return backend.ball_candidates(space, queries, radii, question.k, request)
    if not isinstance(backend, CoresetTables):
        return backend.within(space, queries, radii, request)
    # A plain coreset has dropped the rows that would stand in for masked ones.
    if request.is_exact or (request.mask is not None and not backend.is_robust):
        return backend.exact.within(space, queries, radii, request)
    return backend.candidates(space, queries, radii, request)


def _nearest_rows(
    space: Space, backend: Backend, question: Question, k: int, request: Request
) -> Pairs:
    """Each query's nearest rows but its own, by distance: k or more, if there are so many."""
    depth = min(_with_own_row(k, question), request.n_allowed(space))
    distances, ids = backend.nearest(space, question.queries, depth, request)
    is_kept = np.ones(ids.shape, bool) if question.own is None else ids != question.own[:, None]
    return Pairs(np.nonzero(is_kept)[0], ids[is_kept], distances[is_kept])


def _with_own_row(k: int, question: Question) -> int:
    """The neighbours to search for, so that ``k`` are left without the query's own row."""
    return k if question.own is None else k + 1


def _filled(picked: Neighbors, nearest: Neighbors) -> Neighbors:
    """The picks, and in their empty places the nearest rows that are not among them."""
    offsets = np.arange(len(picked.ids), dtype=np.int64)[:, None] << 32  # keep the queries apart
    is_picked = np.isin(nearest.ids + offsets, picked.ids + offsets)
    is_spare = np.hstack([picked.ids < 0, is_picked])
    both = Neighbors(
        np.hstack([picked.distances, nearest.distances]), np.hstack([picked.ids, nearest.ids])
    )
    spare_last = np.argsort(is_spare, axis=1, kind="stable")
    return both.in_order(spare_last[:, : picked.ids.shape[1]])
