"""A diverse query: gather rows of the ball, pick among them, and fill up if asked to."""

import numpy as np
from numpy.typing import NDArray

from .._base import parts
from .._base.model import Model
from .._engine.core.backend import Request
from .._engine.core.duplicates import distinct_rows, is_crowded, ranks_in_groups
from .._engine.core.results import Neighbors, Pairs, isin_by_row
from .._engine.runtime.blas import serial_blas
from .._engine.runtime.threads import SERIAL
from ._balls import Question, ball_source
from ._picking import greedy_picks

# Limits on a chunk of queries whose balls are so many nearest rows.
_CANDIDATES_PER_CHUNK = 2**20
_MOST_QUERIES = 2048


def search(question: Question, request: Request) -> Neighbors:
    """Each query's rows in the order picked, and then inf and -1."""
    radii = question.radii
    if not (question.model.n_alive and len(radii)):
        return question.no_answers()
    may_share = question.selection.is_shared if question.own is None else not question.is_filtered
    if may_share and is_crowded(question.queries) and radii.min() == radii.max():
        return _search_once_per_crowd(question, request)
    return _search_each(question, request)


def _search_once_per_crowd(question: Question, request: Request) -> Neighbors:
    """Equal queries share the answer of the last of them, unless their own row matters to it."""
    firsts, crowds = distinct_rows(question.queries)
    lasts = firsts.copy()
    np.maximum.at(lasts, crowds, np.arange(len(crowds)))
    result = _search_each(question.part(lasts), request).take(crowds)
    if question.own is None:
        return result
    # Ties go to the lowest id, so only a crowd's first rows can be candidates or picks.
    is_early = ranks_in_groups(crowds) < max(question.k, question.n_candidates or 0)
    own_matters = is_early | (result.ids == question.own[:, None]).any(axis=1)
    own_matters[lasts] = False
    alone = np.flatnonzero(own_matters)
    if len(alone):
        result.put(alone, _search_each(question.part(alone), request))
    return result


def _search_each(question: Question, request: Request) -> Neighbors:
    model = question.model
    result = ball_source(model.backend).quick_picks(model.space, question, request)
    if result is None:
        return _gather_and_pick(question, request)
    needed_column = -1 if question.fill else 0
    short = np.flatnonzero(result.ids[:, needed_column] < 0)
    if len(short):
        result.put(short, _gather_and_pick(question.part(short), request))
    return result


def _gather_and_pick(question: Question, request: Request) -> Neighbors:
    """Answer the question in chunks, each on one thread."""
    model = question.model
    if question.n_candidates:
        affordable = _CANDIDATES_PER_CHUNK // question.n_candidates
        chunk_size = min(affordable, _MOST_QUERIES)
    else:
        chunk_size = ball_source(model.backend).queries_per_chunk(model.space, request)
    result = Neighbors.empty(len(question.radii), question.k)
    serial = request._replace(workers=SERIAL)

    def answer(part: slice) -> None:
        result.put(part, _answer_chunk(question.part(part), serial))

    workers = request.workers
    with serial_blas:
        workers.map(answer, workers.split(len(question.radii), chunk_size), "search")
    return result


def _answer_chunk(question: Question, request: Request) -> Neighbors:
    k = question.k
    n_candidates = question.n_candidates

    # 1. Gather. The nearest row is always the first pick.
    nearest = None
    ball = Pairs.empty()
    if n_nearest := n_candidates or ball_source(question.model.backend).n_nearest_needed(question):
        nearest = _nearest_rows(question, max(n_nearest, k), request)
        distances, ids = nearest
        ball = Pairs.of(Neighbors(distances[:, :n_candidates], ids[:, :n_candidates]))
    if not n_candidates:
        ball = Pairs.join([ball, _rows_within(question, request)]).by_id()
    ball = ball.within(question.radii)
    if question.own is not None:
        ball = ball.take(ball.ids != question.own[ball.owners])

    # 2. Pick. The place -1 gives the entry that is appended.
    places = greedy_picks(question.pool, ball, len(question.radii), k, question.diversity)
    picked = Neighbors(np.r_[ball.distances, np.inf][places], np.r_[ball.ids, -1][places])

    # 3. Fill up.
    short = np.flatnonzero(places[:, -1] < 0)
    if question.fill and len(short):
        if nearest is None:
            spare = _nearest_rows(question.part(short), k, request)
        else:
            spare = nearest.take(short)
        picked.put(short, _filled(picked.take(short), spare))
    return picked


def _nearest_rows(question: Question, k: int, request: Request) -> Neighbors:
    """Each query's ``k`` nearest rows but its own, by distance and id, or all if it has fewer."""
    depth = question.with_own_row(k)
    found = parts.nearest(question.model, question.queries, depth, request, question.selection)
    found = found._replace(ids=question.pool.positions_of(found.ids))
    return found if question.own is None else found.without(question.own, drops_first=False)


def _rows_within(question: Question, request: Request) -> Pairs:
    """The rows of each ball, or a well-spread part of them. They are unordered, and may repeat."""
    model = question.model
    spread = ball_source(model.backend).spread(model.space, question, request)
    found = [spread.pairs]

    def add_balls(searched: Model | None, is_chosen: NDArray[np.bool_]) -> None:
        owners = np.flatnonzero(is_chosen)
        if searched is None or not len(owners):
            return
        some = question if is_chosen.all() else question.part(owners)
        pairs = parts.within(searched, some.queries, some.radii, request, some.selection)
        found.append(pairs._replace(ids=question.pool.positions_of(pairs.ids)).owned_by(owners))

    add_balls(model, spread.needs_whole_ball)
    add_balls(model.recent, ~spread.needs_whole_ball)
    return Pairs.join(found)


def _filled(picked: Neighbors, nearest: Neighbors) -> Neighbors:
    """The picks, and in their empty places the nearest rows that are not among them."""
    is_picked = isin_by_row(nearest.ids, picked.ids)
    is_spare = np.hstack([picked.ids < 0, is_picked])
    spare_last = np.argsort(is_spare, axis=1, kind="stable")
    return picked.beside(nearest).in_order(spare_last[:, : picked.ids.shape[1]])
