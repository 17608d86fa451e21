"""The arguments of the picking kernels: the rows as they read them, and their working memory."""

import numpy as np
from numpy.typing import NDArray

from .._engine.core.space import Space
from .._engine.metrics.distances import dense_arguments
from .._engine.runtime.memory import aligned_empty, aligned_zeros, frozen, round_up
from .._kernels.simd.isa import LANES
from ._kernels.codes import CODES_AT_ONCE, Codes, Origin
from ._kernels.picking import Rule, Scratch
from ._kernels.rows import Point, StoredRows
from ._pool import Pool

_MAX_CODES = 2**23  # values of one list; longer lists are not worth a coded copy
_N_SEGMENTS = 3  # of ``StoredRows``


def longest_in_kernel(space: Space) -> int:
    """The longest list of this space's rows that the kernels pick from. It may be 0."""
    are_vectors = space.compiled and space.metric.is_euclidean and not space.is_sparse
    later_dtypes = {segment.dtype for segment in space.rows.segments[1:]}
    return _MAX_CODES // space.row_size if are_vectors and len(later_dtypes) <= 1 else 0


def rule_of(pool: Pool, diversity: float) -> Rule:
    settled_ids = np.zeros(0, np.int64) if pool.settled.table is None else pool.settled.table
    return Rule(float(diversity), frozen(settled_ids), pool.settled.n_rows, frozen(pool.recent_ids))


def stored_rows(space: Space, longest: int) -> StoredRows:
    """The rows, which are not copied, with this thread's scratch for lists up to ``longest``."""
    segments = list(space.rows.segments)
    empty = segments[-1][:0]
    first, second, third = segments + [empty] * (_N_SEGMENTS - len(segments))
    first, work, first_bytes = dense_arguments(first)
    second, _, later_bytes = dense_arguments(second)
    third, _, _ = dense_arguments(third)
    local = np.empty(longest, np.int32)
    return StoredRows(
        first=first,
        second=second,
        third=third,
        metric=space.metric.kernel_code,
        work=work,
        first_bytes=first_bytes,
        later_bytes=later_bytes,
        owners=frozen(np.zeros(longest, np.int64)),
        local=local,
        local_view=frozen(local),
        measured=np.empty(longest),
    )


def new_scratch(space: Space, longest: int, k: int) -> Scratch:
    """Working memory for ``k`` picks from lists of up to ``longest`` rows."""
    room = longest + LANES
    positions = np.empty(room, np.int32)
    return Scratch(
        codes=new_codes(longest, space.row_size),
        origin=origin_at(np.zeros(space.row_size)),
        query=_new_point(space.row_size),
        contender=_new_point(space.row_size),
        picks=np.empty(k, np.int32),
        places=np.arange(room, dtype=np.int32),
        positions=positions,
        positions_view=frozen(positions),
        distances=np.empty(room),
        slots=np.empty(room, np.int64),
        code_squares=np.empty(room, np.int64),
        coded_separations=np.empty(room, np.int64),
        n_compared=np.empty(room, np.int64),
        floors=np.empty(room),
        ceilings=np.empty(room),
        true_separations=np.empty(room),
        n_measured=np.empty(room, np.int64),
        contenders=np.empty(room, np.int32),
        behind=np.empty(room, np.int32),
        to_measure=np.empty(room, np.int32),
        measured=np.empty(room),
    )


def new_codes(n_rows: int, width: int) -> Codes:
    """Room for the codes of so many rows."""
    values = aligned_empty((n_rows, round_up(width, CODES_AT_ONCE)), np.int16)
    values[:, round_up(width, LANES) :] = 0
    return Codes(values, squares=np.empty(n_rows, np.int64))


def origin_at(row: NDArray[np.float64]) -> Origin:
    point = _new_point(len(row))
    point.padded[0, : len(row)] = row
    return Origin(point, narrow=aligned_zeros((point.padded.shape[1],), np.float32))


def _new_point(width: int) -> Point:
    padded = np.zeros((1, round_up(width, LANES)))
    return Point(padded, table=frozen(padded[:, :width]))
