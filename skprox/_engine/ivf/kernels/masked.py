"""One query under one mask, from the query to its answer in one call.

Between the steps, Python would take longer than the steps do. They are those of a batch, and so
give the same answer.

Layout
------
The mask has a byte for each position, which is zero if the row is not allowed. A field that ends
in ``_view`` is a read-only view of another.

Overflow
--------
No arithmetic of its own; the bounds are those of the kernels that it calls.

Source
------
Our own.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._kernels.answers import keep_nearest_of_many
from ...._kernels.distances import measure
from ...._kernels.projection import Projected, Scratch, project
from ...._kernels.sieve import Sieve
from ...._kernels.simd.isa import LANES
from ...._kernels.simd.jit import index, inline, kernel
from ...._kernels.simd.lanes import load, load_some, lowest_bit, nonzero
from .filtered import Scanned, count_late
from .rounds import Grader, Rounds, Rule, scan_in_rounds
from .steps import Candidates, Workspace

_VECTORS_PER_STEP = 4  # of the mask, whose flags fill one integer
UNANSWERED = 2**31  # in place of a count of late rows


class Measuring(NamedTuple):
    """The query, the rows, and scratch for as many of those as are measured at the most."""

    query_view: NDArray[Any]
    first_rows: NDArray[Any]  # the two segments of the row store
    second_rows: NDArray[Any]
    metric: int
    positions: NDArray[np.int32]
    local: NDArray[np.int32]  # those positions in one segment, or -1
    local_view: NDArray[np.int32]
    owners_view: NDArray[np.int64]  # zeros
    distances: NDArray[np.float64]
    in_second: NDArray[np.float64]
    work: NDArray[np.float64]
    query_bytes: NDArray[np.uint8]


class Projecting(NamedTuple):
    """The arguments of ``project`` but for its rows."""

    metric: int
    origin: NDArray[np.float64]
    unit: float
    axes: NDArray[np.int32]
    n_passes: int
    scratch: Scratch
    out: Projected
    vectors_view: NDArray[np.float32]


@inline
def _measure_segment(
    rows: NDArray[Any],
    first_position: int,
    count: int,
    scratch: Measuring,
    out: NDArray[np.float64],
) -> None:
    for place in range(count):
        position = scratch.positions[place] - first_position
        scratch.local[place] = position if 0 <= position < len(rows) else -1
    query, owners, local = scratch.query_view, scratch.owners_view, scratch.local_view[:count]
    measure(rows, query, scratch.metric, owners, local, scratch.work, scratch.query_bytes, out)


@inline
def _rerank(
    count: int, scratch: Measuring, distances: NDArray[np.float64], ids: NDArray[np.int64]
) -> None:
    """Measure the first so many positions, at least k, and write the nearest."""
    _measure_segment(scratch.first_rows, index(0), count, scratch, scratch.distances)
    if len(scratch.second_rows):
        n_first = len(scratch.first_rows)
        _measure_segment(scratch.second_rows, n_first, count, scratch, scratch.in_second)
        for place in range(count):
            if scratch.local[place] >= 0:
                scratch.distances[place] = scratch.in_second[place]
    measured = scratch.distances[:count]
    keep_nearest_of_many(scratch.positions[:count], measured, index(0), distances, ids)


@inline
def _flags(mask: NDArray[np.uint8], first: int) -> int:
    """One bit for each of the positions of a step."""
    flags = 0
    if first + _VECTORS_PER_STEP * LANES <= len(mask):
        for vector in range(_VECTORS_PER_STEP):
            flags |= nonzero(load(mask, first + vector * LANES)) << (vector * LANES)
        return flags
    for start in range(first, len(mask), LANES):
        flags |= nonzero(load_some(mask, start, len(mask) - start)) << (start - first)
    return flags


@kernel
def measure_all_allowed(
    sieve: Sieve, scratch: Measuring, distances: NDArray[np.float64], ids: NDArray[np.int64]
) -> bool:
    """Write the exact answer under the sieve's only mask, and return whether that has been done.

    It takes at least k rows that are allowed, and no more than the scratch holds.
    """
    mask = sieve.masks[0]
    count = 0
    for first in range(0, len(mask), _VECTORS_PER_STEP * LANES):
        flags = _flags(mask, first)
        while flags:
            if count == len(scratch.positions):
                return False
            position = first + lowest_bit(flags)
            flags &= flags - 1
            scratch.positions[count] = position
            count += not len(sieve.alive) or sieve.alive[position] != 0

    if count < ids.shape[1]:
        return False
    _rerank(count, scratch, distances, ids)
    return True


@kernel
def answer_in_rounds(
    scanned: Scanned,
    grader: Grader,
    projecting: Projecting,
    rounds: Rounds,
    workspace: Workspace,
    candidates: Candidates,
    scratch: Measuring,
    n_early: int,
    distances: NDArray[np.float64],
    ids: NDArray[np.int64],
    sieve: Sieve,
    rule: Rule,
) -> int:
    """Write the answer, and return how many of its rows were late candidates, or ``UNANSWERED``."""
    metric, origin, unit, axes, n_passes, projection_scratch, projected, vectors = projecting
    project(scratch.query_view, metric, origin, unit, axes, n_passes, projection_scratch, projected)

    is_first_call = len(vectors) > 0  # a literal would have the rounds compiled twice
    while not scan_in_rounds(
        scanned,
        grader,
        projected,
        vectors,
        sieve,
        rule,
        rounds,
        workspace,
        is_first_call,
        candidates,
    ):
        is_first_call = False

    count = candidates.bounds[1]
    if count < ids.shape[1]:
        return index(UNANSWERED)
    for place in range(count):
        scratch.positions[place] = candidates.ids[place]
    _rerank(count, scratch, distances, ids)

    n_late = rounds.n_wanted  # which the rounds need no more
    count_late(rounds.best, candidates.bounds, scratch.distances, distances, n_early, n_late)
    return n_late[0]
