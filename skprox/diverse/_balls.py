"""What a diverse search asks of a backend: a well-spread part of each query's ball."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.filters import NO_FILTER, Filter
from .._base.model import Model
from .._engine.core.backend import Backend, Request
from .._engine.core.results import Neighbors, Pairs
from .._engine.core.row_filter import RowFilter
from .._engine.core.space import Space
from .._engine.storage.rows import Rows, take
from ._pool import Pool

# Limits on a chunk of queries, each of whose balls may hold every row.
_PAIRS_PER_CHUNK = 2**23
_MOST_QUERIES = 512


class Question(NamedTuple):
    """Queries to a model, their balls, and what to pick from those.

    Throughout a search, rows are named by their positions in ``pool``.
    """

    model: Model
    pool: Pool
    queries: Rows
    radii: NDArray[np.float64]  # with ``eps`` applied
    own: NDArray[np.int64] | None  # each query's own row, which is no answer
    selection: Filter
    k: int
    diversity: float
    n_candidates: int | None  # if set, a ball holds only so many nearest rows
    fill: bool  # whether to fill up to k, with the nearest rows that were not picked

    @property
    def is_filtered(self) -> bool:
        return self.selection is not NO_FILTER

    def part(self, where: NDArray[np.int64] | slice) -> "Question":
        """The question for some of the queries."""
        return self._replace(
            queries=take(self.queries, where),
            radii=self.radii[where],
            own=None if self.own is None else self.own[where],
            selection=self.selection.take(where),
        )

    def allowed(self) -> RowFilter | None:
        """Which of the backend's rows each query may be given, or None for all that it shows."""
        model = self.model
        if not self.is_filtered and model.retired is None:
            return None
        return self.selection.over(model, len(self.radii))._replace(alive=model.alive)

    def with_own_row(self, count: int) -> int:
        """The neighbours to search for, so that ``count`` are left without the query's own row."""
        return count if self.own is None else count + 1

    def no_answers(self) -> Neighbors:
        return Neighbors.unfilled(len(self.radii), self.k)


class Spread(NamedTuple):
    """Settled rows that stand for the balls of some queries, at their true distances."""

    pairs: Pairs
    needs_whole_ball: NDArray[np.bool_]  # for each query: whether they do not

    @classmethod
    def none(cls, question: Question) -> "Spread":
        return cls(Pairs.empty(), np.ones(len(question.radii), bool))


class BallSource:
    """Spares a search the whole balls. A backend that is built for diverse search is one itself.

    The defaults, which spare it nothing, suit any other backend.
    """

    def spread(self, space: Space, question: Question, request: Request) -> Spread:
        """A well-spread part of each ball that it can give one for."""
        return Spread.none(question)

    def n_nearest_needed(self, question: Question) -> int:
        """How many nearest rows must be searched for as well, as a spread may miss them."""
        return 0

    def queries_per_chunk(self, space: Space, request: Request) -> int:
        """How many queries can have their balls gathered at once, in bounded memory."""
        return min(_PAIRS_PER_CHUNK // len(space), _MOST_QUERIES)

    def require_serves(
        self, k: int, radii: NDArray[Any], n_candidates: int | None, diversity: float
    ) -> None:
        """Raise if it was not built for such a query."""

    def quick_picks(self, space: Space, question: Question, request: Request) -> Neighbors | None:
        """The answer by a shortcut, if there is one. It may leave a query short of picks."""
        return None


def ball_source(backend: Backend) -> BallSource:
    return backend if isinstance(backend, BallSource) else BallSource()
