"""The reranker for ``n_candidates``, which picks straight from the index's candidates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base import parts
from .._engine.core.backend import Request
from .._engine.core.ids import ABSENT
from .._engine.core.results import Neighbors
from .._engine.core.space import Space
from .._engine.ivf.reranker import Candidates, Reranker
from .._engine.metrics.distances import as_floats
from .._engine.runtime.memory import frozen
from .._engine.runtime.memory_limits import memory_limit
from .._engine.runtime.threads import Workers, chunks
from ._balls import Question
from ._kernels.codes import Codes, Precision, encode
from ._kernels.reranking import Balls, SharedCodes, pick_among_nearest
from ._scratch import new_codes, new_scratch, origin_at, rule_of, stored_rows

_N_RECENT_CANDIDATES = 8  # a query whose ball holds as many recent rows gets no picks
# A query gets none either if a larger share of its candidates is retired, as the rest might not
# reach the recall.
_MOST_RETIRED_SHARE = 0.03

# Coding all rows for one batch.
_LEAST_USES_PER_ROW = 2  # the balls that a row must be in, on average
_NARROWEST_VALUE = 2  # bytes; rows of narrower ones are read sooner than their codes
_BYTES_PER_CODED_VALUE = 2
_MOST_CODED_BYTES = 2**28
_MOST_MEMORY_SHARE = 0.1
_N_SAMPLED_ROWS = 512  # which tell how far the codes must reach
_HEADROOM = 1.2  # for the rows that lie beyond all of those
_UNIT_RADIUS = 0.5  # the angular distance that stands for a length of 1
_UNIT_HEADROOM = 1.001  # for rounding
_VALUES_PER_TASK = 2**22


class PickingReranker(Reranker):
    """Measures the index's candidates and picks among them in one kernel. It fills nothing up."""

    finds_nearest = False

    def __init__(self, question: Question, ball_size: int, request: Request) -> None:
        super().__init__(question.model.space, as_floats(question.queries), question.no_answers())
        self.question = question
        n_queries = len(question.radii)
        own = np.full(n_queries, ABSENT, np.int64) if question.own is None else question.own
        recent, horizons = _nearest_recent_rows(question, request)
        self.balls = Balls(
            self.queries, frozen(question.radii), frozen(own), ball_size, recent, horizons
        )

        space = question.pool.space
        self.coded = None
        if _is_worth_coding(space, n_queries * ball_size):
            self.coded = _CodedRows.of(space, request.workers)

    def rerank(self, owners: NDArray[np.int64], candidates: Candidates) -> None:
        question = self.question
        space = question.pool.space
        longest = int(np.diff(candidates.bounds).max(initial=0)) + self.balls.recent.shape[1]
        pick_among_nearest(
            rule_of(question.pool, question.diversity),
            stored_rows(space, longest),
            self.balls,
            frozen(owners),
            frozen(candidates.bounds),
            frozen(self._without_retired(candidates)),
            self._shared_codes(owners),
            new_scratch(space, longest, question.k),
            self.result.distances,
            self.result.ids,
        )

    def _without_retired(self, candidates: Candidates) -> NDArray[np.int32]:
        """The candidates, with -1 for a retired row, and for all of a query that has many such."""
        model = self.question.model
        if model.retired is None or model.alive is None:
            return candidates.ids
        is_retired = ~model.alive[candidates.ids]
        counts = np.diff(candidates.bounds)
        n_retired = np.diff(np.flatnonzero(is_retired).searchsorted(candidates.bounds))
        is_depleted = n_retired > _MOST_RETIRED_SHARE * counts
        return np.where(is_retired | is_depleted.repeat(counts), np.int32(ABSENT), candidates.ids)

    def _shared_codes(self, owners: NDArray[np.int64]) -> SharedCodes:
        metric = self.space.metric
        if self.coded is None:
            no_codes = new_codes(0, self.space.row_size)
            return SharedCodes(no_codes, no_codes, Precision(metric.kernel_code, 0.0, 0.0))
        grid, row_codes, row_error = self.coded
        query_codes = new_codes(len(owners), self.space.row_size)
        precision = grid.encode(Space.of(self.queries, metric), owners, query_codes)
        error = max(precision.error, row_error)
        return SharedCodes(row_codes, query_codes, precision._replace(error=error))


def _nearest_recent_rows(
    question: Question, request: Request
) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """Each query's nearest rows that the index lacks, and how far the others are at least."""
    n_queries = len(question.radii)
    recent = question.model.recent
    found = Neighbors.unfilled(n_queries, 1)
    if recent is not None:
        found = parts.nearest(recent, question.queries, _N_RECENT_CANDIDATES, request)
    positions = question.pool.positions_of(found.ids).astype(np.int32)
    return frozen(positions), frozen(found.distances[:, -1])


def _is_worth_coding(space: Space, n_uses: int) -> bool:
    """Whether a batch that picks among so many rows in all should code every row beforehand."""
    if n_uses < _LEAST_USES_PER_ROW * len(space) or space.rows.dtype.itemsize < _NARROWEST_VALUE:
        return False
    n_bytes = len(space) * space.row_size * _BYTES_PER_CODED_VALUE
    return n_bytes <= min(_MOST_CODED_BYTES, _MOST_MEMORY_SHARE * memory_limit())


class _Grid(NamedTuple):
    """The origin and the scale that the codes of rows and queries share."""

    origin: NDArray[np.float64]
    radius: float
    headroom: float

    @classmethod
    def around(cls, space: Space) -> "_Grid":
        """The finest that reaches nearly all rows."""
        centre = space.centre.astype(np.float64)
        sample = np.arange(0, len(space), len(space) // _N_SAMPLED_ROWS + 1, dtype=np.int64)
        radius = float(space.measure_table(centre[None], sample[None]).max())
        # Unit vectors that spread widely lie nearer to zero than to any one of them.
        if space.metric.is_angular and radius * _HEADROOM**2 > _UNIT_RADIUS:
            return cls(np.zeros_like(centre), _UNIT_RADIUS, _UNIT_HEADROOM)
        return cls(centre, radius, _HEADROOM)

    def encode(self, space: Space, positions: NDArray[np.int64], out: Codes) -> Precision:
        """Code some rows of any space."""
        rows = stored_rows(space, longest=0)
        chosen = frozen(positions.astype(np.int32))
        step, error = encode(rows, chosen, origin_at(self.origin), self.radius, self.headroom, out)
        return Precision(rows.metric, step, error)


class _CodedRows(NamedTuple):
    """The codes of all rows of a space. They last for one call, and change no answer."""

    grid: _Grid
    codes: Codes
    error: float

    @classmethod
    def of(cls, space: Space, workers: Workers) -> "_CodedRows":
        grid = _Grid.around(space)
        codes = new_codes(len(space), space.row_size)

        def encode_part(part: slice) -> float:
            positions = np.arange(part.start, part.stop, dtype=np.int64)
            return grid.encode(
                space, positions, Codes(codes.values[part], codes.squares[part])
            ).error

        errors = workers.map(encode_part, chunks(len(space), _VALUES_PER_TASK // space.row_size))
        return cls(grid, codes, max(errors))
