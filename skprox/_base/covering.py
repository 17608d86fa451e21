"""Choosing how rows are covered: by a net of their own, or by other rows."""

import math

import numpy as np
from numpy.typing import NDArray

from .._engine.balls.index import Ball, BallIndex, Batch, Ids
from .._engine.balls.joined_net import Covering, SelfJoin, joined_net
from .._engine.balls.lists import BallLists, ListJoin
from .._engine.balls.rim import n_rim_pairs
from .._engine.balls.tables import BallTables, TableJoin, plan_tables
from .._engine.core.duplicates import distinct_rows, is_crowded
from .._engine.core.space import Space
from .._engine.exact.bounds import true_distances
from .._engine.projection.projection import Projection
from .._engine.projection.quick import quick_projection
from .._engine.runtime.blas import serial_blas
from .._engine.runtime.threads import Workers, chunks
from .._engine.subsets.greedy_net import GreedyNet
from .._engine.subsets.quantized import QuantizedSubsets
from .own_neighbors import MIN_JOINED_ROWS
from .subsets import has_codes, subsets_of, wants_kernels

_MIN_JOINED_ON_REQUEST = 1000  # rows, under ``algorithm="index"``
# The most that a row's search in a self-join may cost, as a share of exact search among all rows.
# The alternative is ``GreedyNet``, in which a row meets only the centres before it.
_WORTH_LISTS = 0.15
_WORTH_TABLES = 0.6
# Beyond so many probes, ``GreedyNet`` wins if it may use the laxer recall of ``counts_centres``.
_MOST_PROBES_FOR_CENTRES = 64

# A join is tried if this share of a sample's centres cover no other row. Otherwise balls are about
# as large as lists, and ``GreedyNet`` finds one of a row's many near centres with few probes.
_LEAST_ALONE = 0.95
_TRIAL_ROWS_PER_ROOT = 4  # times the root of the rows
_MOST_TRIAL_ROWS = 8192

_SMALL_TABLE = 16  # rows of a distance table of which only the diagonal is wanted

# Telling whether a projection still suits a stream.
_N_COMPARED_ROWS = 256
_MOST_DRIFT = 3  # as later centres are the more unusual rows, even if the source stays the same


def net_of(
    rows: Batch, ball: Ball, algorithm: str, rng: np.random.Generator, workers: Workers
) -> tuple[Covering, str]:
    """The greedy net of all rows in their order, and the name of the algorithm that found it."""
    space = rows.space
    if not is_crowded(space.rows):
        return _net_of_uncrowded(rows, ball, algorithm, rng, workers)

    firsts, group_of = distinct_rows(space.rows.table)
    net, name = _net_of_uncrowded(rows.subset(firsts), ball, algorithm, rng, workers)
    covering = Covering(firsts[net.centre_of[group_of]], net.distances[group_of])
    # A copy of a centre lies as far from it as that does from itself, which need not be 0.
    is_copy = firsts[group_of] != np.arange(len(space))
    copies = np.flatnonzero(is_copy & (covering.centre_of == firsts[group_of]))
    centres, places = np.unique(covering.centre_of[copies], return_inverse=True)
    covering.distances[copies] = _own_distances(space, centres)[places]
    apart = copies[covering.distances[copies] > ball.covering_radius]
    covering.put(apart, apart, np.zeros(len(apart)))
    return covering, name


def _own_distances(space: Space, ids: Ids) -> NDArray[np.float64]:
    """From each of these rows to itself. Some metrics are measured only in whole tables."""
    distances = np.empty(len(ids))
    for part in chunks(len(ids), _SMALL_TABLE):
        distances[part] = true_distances(space, space.rows[ids[part]], ids[part]).diagonal()
    return distances


def _net_of_uncrowded(
    rows: Batch, ball: Ball, algorithm: str, rng: np.random.Generator, workers: Workers
) -> tuple[Covering, str]:
    space = rows.space
    with serial_blas:
        join = _self_join(space, ball, algorithm, rng, workers)
    with workers.progress(len(space), "covering", "row") as advance:
        if join is not None:
            return joined_net(len(space), join, advance), "index"
        if rows.projected is None:
            subsets = subsets_of(space, algorithm, rng, workers, ball.radius)
        else:
            subsets = QuantizedSubsets(rows, rng, workers)
        net = GreedyNet(subsets, ball, rng, advance)
        net.build(np.arange(len(space)))
    return net.covering, subsets.algorithm


def _self_join(
    space: Space, ball: Ball, algorithm: str, rng: np.random.Generator, workers: Workers
) -> SelfJoin | None:
    """An approximate join of the rows, or None where ``GreedyNet`` is the better way."""
    is_asked_for = algorithm == "index"
    is_small = len(space) < (_MIN_JOINED_ON_REQUEST if is_asked_for else MIN_JOINED_ROWS)
    if not wants_kernels(space, algorithm, len(space)) or is_small or ball.recall == 1:
        return None
    if not has_codes(space):
        space = space.packed().replace(compiled=True)
        tables = _tables_of(space, ball, algorithm, rng, workers)
        return None if tables is None else TableJoin(space, tables, ball, workers).pairs

    if math.isinf(n_rim_pairs(ball)) or not _keeps_most(space, ball, rng, workers):
        return None
    join = ListJoin(space.replace(compiled=True).in_bytes(workers), ball, rng, workers)
    probing = join.probing
    is_cheap = probing.needed_share < _WORTH_LISTS
    if ball.counts_centres:
        is_cheap &= probing.n_needed <= _MOST_PROBES_FOR_CENTRES
    return join.pairs if is_asked_for or is_cheap else None


def _keeps_most(space: Space, ball: Ball, rng: np.random.Generator, workers: Workers) -> bool:
    """Whether the rows are mostly apart, but perhaps for a few dense balls."""
    size = min(round(_TRIAL_ROWS_PER_ROOT * math.sqrt(len(space))), _MOST_TRIAL_ROWS)
    sample = space.subset(rng.choice(len(space), size, replace=False))
    net, _ = net_of(Batch(sample), ball._replace(recall=1.0), "brute", rng, Workers(workers.n_jobs))
    n_covered = np.bincount(net.centre_of)[net.centres()]
    return bool(np.mean(n_covered == 1) >= _LEAST_ALONE)


def ball_index_of(
    space: Space,
    ball: Ball,
    algorithm: str,
    rng: np.random.Generator,
    workers: Workers,
    projection: Projection | None = None,
) -> BallIndex | None:
    """An index of a compiled space, or None if its rows are best searched without one.

    It keeps a ``projection`` that was fitted to the first rows, if that suits the last ones too.
    """
    if not has_codes(space):
        return _tables_of(space, ball, algorithm, rng, workers)
    if projection is None or _has_drifted(space, projection):
        projection = quick_projection(space, rng, Workers(workers.n_jobs), ball.radius)
    with serial_blas:
        return BallLists.build(space, projection, rng, workers)


def _has_drifted(space: Space, projection: Projection) -> bool:
    """Whether the projection discards clearly more of the last rows than of the first."""
    ends = slice(_N_COMPARED_ROWS), slice(-_N_COMPARED_ROWS, None)
    first, last = (np.median(projection(space.rows[end]).discarded) for end in ends)
    return bool(last > _MOST_DRIFT * first)


def _tables_of(
    space: Space, ball: Ball, algorithm: str, rng: np.random.Generator, workers: Workers
) -> BallTables | None:
    if ball.recall == 1 or not space.metric.can_be_hashed(space.is_sparse):
        return None
    plan = plan_tables(space, ball, rng)
    if plan is None or (algorithm != "index" and plan.cost > _WORTH_TABLES):
        return None
    return BallTables.build(space, plan, rng, workers)
