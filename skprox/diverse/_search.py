"""A diverse query: gather rows of the ball, pick farthest-first, and fill up if asked to."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.calibration.backend import CalibratedBackend
from .._engine.core.backend import Backend, Request
from .._engine.core.duplicates import distinct_rows, is_crowded, ranks_in_groups
from .._engine.core.results import Neighbors, Pairs
from .._engine.core.space import Space
from .._engine.metrics.distances import as_floats
from .._engine.runtime.blas import serial_blas
from .._engine.runtime.memory import frozen
from .._engine.runtime.threads import SERIAL
from .._engine.storage.rows import Rows, take
from ._kernels.picking import Balls
from ._paper.coresets import CoresetTables
from ._picking import farthest_first, fits_kernel, pick_from_candidates
from ._summaries import SummarisedBackend

_WHOLE_BALL_PAIRS = 2**23  # that a chunk of queries can hold, if every ball holds every row


class Question(NamedTuple):
    queries: Rows
    radii: NDArray[np.float64]  # with ``eps`` applied
    own: NDArray[np.int64] | None  # each query's own row, which is no answer
    k: int
    n_candidates: int | None  # the ball holds only so many nearest rows
    fill: bool  # up to k, with the nearest rows not picked

    def part(self, where: NDArray[np.int64] | slice) -> "Question":
        own = None if self.own is None else self.own[where]
        return self._replace(queries=take(self.queries, where), radii=self.radii[where], own=own)


def search(space: Space, backend: Backend, question: Question, request: Request) -> Neighbors:
    """Rows in the order picked, then inf and -1. At least one row is allowed."""
    may_share = question.own is None or request.mask is None
    if may_share and is_crowded(question.queries) and question.radii.min() == question.radii.max():
        return _once_per_crowd(space, backend, question, request)
    return _each(space, backend, question, request)


def _once_per_crowd(
    space: Space, backend: Backend, question: Question, request: Request
) -> Neighbors:
    """Equal queries share the answer of the last of them, unless their own row matters to it."""
    firsts, crowds = distinct_rows(question.queries)
    lasts = firsts.copy()
    np.maximum.at(lasts, crowds, np.arange(len(crowds)))
    result = _each(space, backend, question.part(lasts), request).take(crowds)
    if question.own is not None:
        # Ties go to the lowest id, so only a crowd's first rows can be candidates or picks.
        is_early = ranks_in_groups(crowds) < max(question.k, question.n_candidates or 0)
        matters = is_early | (result.ids == question.own[:, None]).any(axis=1)
        matters[lasts] = False
        if len(alone := np.flatnonzero(matters)):
            result.put(alone, _each(space, backend, question.part(alone), request))
    return result


def _each(space: Space, backend: Backend, question: Question, request: Request) -> Neighbors:
    result = _in_one_pass(space, backend, question, request)
    if result is None:
        return _in_steps(space, backend, question, request)
    if len(left := np.flatnonzero(result.ids[:, -1 if question.fill else 0] < 0)):
        result.put(left, _in_steps(space, backend, question.part(left), request))
    return result


def _in_one_pass(
    space: Space, backend: Backend, question: Question, request: Request
) -> Neighbors | None:
    """What ``_in_steps`` gives for ``n_candidates``, with each row fetched once and not twice.

    It fills nothing up and may leave a query unanswered. None where it does not apply.
    """
    queries, radii, own, k, size, _ = question
    if not isinstance(backend, SummarisedBackend) or not size or request.mask is not None:
        return None
    effort = backend.effort(space, max(size, k) + (own is not None), request)
    if effort is None or not fits_kernel(space, effort.n_candidates):
        return None
    own = np.full(len(radii), -1) if own is None else own
    balls = Balls(as_floats(queries), frozen(radii), frozen(own), size)
    result = Neighbors(np.full((len(radii), k), np.inf), np.full((len(radii), k), -1))
    pick = functools.partial(pick_from_candidates, space, balls, result)
    backend.search.shortlist(space, balls.queries, effort, request.workers, pick)
    return result


def _in_steps(space: Space, backend: Backend, question: Question, request: Request) -> Neighbors:
    result = Neighbors.empty(len(question.radii), question.k)
    serial = request._replace(workers=SERIAL)
    if question.n_candidates:
        size = min(2**20 // question.n_candidates, 2048)
    else:
        size = (
            1024 if _is_summarised(backend, request) else min(_WHOLE_BALL_PAIRS // len(space), 512)
        )

    def answer(part: slice) -> None:
        result.put(part, _answer(space, backend, question.part(part), serial))

    with serial_blas:
        request.workers.map(answer, request.workers.split(len(question.radii), size), "search")
    return result


def _is_summarised(backend: Backend, request: Request) -> bool:
    has_summaries = isinstance(backend, SummarisedBackend) and backend.calibration is not None
    return has_summaries and not request.is_exact


def _answer(space: Space, backend: Backend, question: Question, request: Request) -> Neighbors:
    queries, radii, own, k, n_candidates, fill = question
    nearest = Pairs.join([])
    if n_candidates or isinstance(backend, CalibratedBackend):
        nearest = _nearest(space, backend, queries, own, max(n_candidates or 0, k), request)
    if n_candidates:
        ranks = np.arange(len(nearest.ids)) - nearest.bounds(len(radii))[nearest.owners]
        ball = nearest.take(ranks < n_candidates)
    else:
        ball = Pairs.join([nearest, _ball(space, backend, question, request)])
    ball = ball.within(radii).by_id()
    ball = ball if own is None else ball.take(ball.ids != own[ball.owners])

    places = farthest_first(space, ball, len(radii), k)
    found = Neighbors(np.r_[ball.distances, np.inf][places], np.r_[ball.ids, -1][places])
    if fill and len(short := np.flatnonzero(places[:, -1] < 0)):
        if not len(nearest.ids):
            rows, mine = take(queries, short), None if own is None else own[short]
            nearest = _nearest(space, backend, rows, mine, k, request).owned_by(short)
        found.put(short, _filled(found.take(short), nearest.nearest(len(radii), k).take(short)))
    return found


def _ball(space: Space, backend: Backend, question: Question, request: Request) -> Pairs:
    queries, radii = question[:2]
    if isinstance(backend, CoresetTables):
        # A plain coreset has dropped the rows that would stand in for masked ones.
        if request.is_exact or (request.mask is not None and not backend.is_robust):
            return backend.exact.within(space, queries, radii, request)
        return backend.candidates(space, queries, radii, request)
    if isinstance(backend, SummarisedBackend) and _is_summarised(backend, request):
        return backend.candidates(space, queries, radii, question.k, request)
    return backend.within(space, queries, radii, request)


def _nearest(
    space: Space,
    backend: Backend,
    queries: Rows,
    own: NDArray[np.int64] | None,
    k: int,
    request: Request,
) -> Pairs:
    """Each query's nearest rows but its own, by distance: k or more, if there are so many."""
    depth = min(k + (own is not None), request.n_allowed(space))
    distances, ids = backend.nearest(space, queries, depth, request)
    kept = np.ones(ids.shape, bool) if own is None else ids != own[:, None]
    return Pairs(np.nonzero(kept)[0], ids[kept], distances[kept])


def _filled(picked: Neighbors, nearest: Neighbors) -> Neighbors:
    """The picks, then the nearest rows that are not among them."""
    owners = np.arange(len(picked.ids), dtype=np.int64)[:, None] << 32
    is_spare = np.hstack([picked.ids < 0, np.isin(nearest.ids + owners, picked.ids + owners)])
    both = Neighbors(
        np.hstack([picked.distances, nearest.distances]), np.hstack([picked.ids, nearest.ids])
    )
    return both.in_order(np.argsort(is_spare, axis=1, kind="stable")[:, : picked.ids.shape[1]])
