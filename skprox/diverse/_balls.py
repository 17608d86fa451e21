"""What a diverse search asks of a backend: the rows of each query's ball, or a spread of them."""

from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Backend, Request
from .._engine.core.results import Neighbors, Pairs
from .._engine.core.space import Space
from .._engine.storage.rows import Rows, take

# Limits on a chunk of queries, each of whose balls may hold every row.
_PAIRS_PER_CHUNK = 2**23
_MOST_QUERIES = 512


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

    def with_own_row(self, count: int) -> int:
        """The neighbours to search for, so that ``count`` are left without the query's own row."""
        return count if self.own is None else count + 1

    def no_answers(self) -> Neighbors:
        shape = len(self.radii), self.k
        return Neighbors(np.full(shape, np.inf), np.full(shape, -1))


class BallSource:
    """Gives the rows to pick from. A backend that is built for diverse search is one itself."""

    may_miss_nearest: ClassVar[bool] = False  # if so, the nearest rows are searched for as well

    def ball_rows(self, space: Space, question: Question, request: Request) -> Pairs:
        """The rows of each ball, or a well-spread part of them, at their true distances."""
        raise NotImplementedError

    def queries_per_chunk(self, space: Space, request: Request) -> int:
        """How many queries ``ball_rows`` can take at once, in bounded memory."""
        return min(_PAIRS_PER_CHUNK // len(space), _MOST_QUERIES)

    def require_serves(self, k: int, radii: NDArray[np.float64], n_candidates: int | None) -> None:
        """Raise if it was not built for such a query."""

    def quick_picks(self, space: Space, question: Question, request: Request) -> Neighbors | None:
        """The answer by a shortcut, if there is one. It may leave a query short of picks."""
        return None


class WholeBalls(BallSource):
    """The radius queries of any backend."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def ball_rows(self, space: Space, question: Question, request: Request) -> Pairs:
        return self.backend.within(space, question.queries, question.radii, request)


def ball_source(backend: Backend) -> BallSource:
    return backend if isinstance(backend, BallSource) else WholeBalls(backend)
