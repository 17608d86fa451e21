"""A diverse query: gather rows of the ball, pick farthest-first, and fill up if asked to."""

import numpy as np

from .._engine.core.backend import Backend, Request
from .._engine.core.duplicates import distinct_rows, is_crowded, ranks_in_groups
from .._engine.core.results import Neighbors, Pairs, isin_by_row
from .._engine.core.space import Space
from .._engine.runtime.blas import serial_blas
from .._engine.runtime.threads import SERIAL
from ._balls import Question, ball_source
from ._picking import farthest_first

# Limits on a chunk of queries whose balls are so many nearest rows.
_CANDIDATES_PER_CHUNK = 2**20
_MOST_QUERIES = 2048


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
    result = ball_source(backend).quick_picks(space, question, request)
    if result is None:
        return _gather_and_pick(space, backend, question, request)
    needed_column = -1 if question.fill else 0
    short = np.flatnonzero(result.ids[:, needed_column] < 0)
    if len(short):
        result.put(short, _gather_and_pick(space, backend, question.part(short), request))
    return result


def _gather_and_pick(
    space: Space, backend: Backend, question: Question, request: Request
) -> Neighbors:
    """Answer the question in chunks, each on one thread."""
    if question.n_candidates:
        affordable = _CANDIDATES_PER_CHUNK // question.n_candidates
        chunk_size = min(affordable, _MOST_QUERIES)
    else:
        chunk_size = ball_source(backend).queries_per_chunk(space, request)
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

    # 1. Gather. The nearest row is always the first pick.
    source = ball_source(backend)
    nearest = Pairs.empty()
    if n_candidates or source.may_miss_nearest:
        nearest = _nearest_rows(space, backend, question, max(n_candidates or 0, k), request)
    if n_candidates:
        ranks = np.arange(len(nearest.ids)) - nearest.bounds(n_queries)[nearest.owners]
        ball = nearest.take(ranks < n_candidates)
    else:
        ball = Pairs.join([nearest, source.ball_rows(space, question, request)])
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


def _nearest_rows(
    space: Space, backend: Backend, question: Question, k: int, request: Request
) -> Pairs:
    """Each query's nearest rows but its own, by distance: k or more, if there are so many."""
    depth = min(question.with_own_row(k), request.n_allowed(space))
    distances, ids = backend.nearest(space, question.queries, depth, request)
    is_kept = np.ones(ids.shape, bool) if question.own is None else ids != question.own[:, None]
    return Pairs(np.nonzero(is_kept)[0], ids[is_kept], distances[is_kept])


def _filled(picked: Neighbors, nearest: Neighbors) -> Neighbors:
    """The picks, and in their empty places the nearest rows that are not among them."""
    is_picked = isin_by_row(nearest.ids, picked.ids)
    is_spare = np.hstack([picked.ids < 0, is_picked])
    both = Neighbors(
        np.hstack([picked.distances, nearest.distances]), np.hstack([picked.ids, nearest.ids])
    )
    spare_last = np.argsort(is_spare, axis=1, kind="stable")
    return both.in_order(spare_last[:, : picked.ids.shape[1]])
