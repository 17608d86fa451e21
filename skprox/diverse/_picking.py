"""Farthest-first picks, by true distance, from many lists of rows at once."""

import numpy as np
from numpy.typing import NDArray

from .._engine.core.results import Neighbors, Pairs
from .._engine.core.space import Space
from .._engine.exact.bounds import true_distances
from .._engine.metrics.distances import KERNEL_METRICS, dense_arguments
from .._engine.runtime.memory import aligned_zeros, frozen, round_up
from .._kernels.simd.isa import LANES
from ._kernels.picking import Balls, Lists, Scratch, pick_among_nearest, pick_farthest

_MAX_CODES = 2**23  # values of one list; longer lists are not worth a coded copy


def farthest_first(space: Space, pairs: Pairs, n_lists: int, k: int) -> NDArray[np.int64]:
    """For each owner, the places of up to ``k`` of its pairs, then -1.

    Pairs are ordered by owner and id, and their distances are from one point per owner. The first
    pick is the nearest; each later one is the row farthest from those before it, and no twin of
    one. Ties go to the lowest id.
    """
    bounds, picks = pairs.bounds(n_lists), np.full((n_lists, k), -1)
    if not len(pairs.ids):
        return picks
    if fits_kernel(space, longest := int(np.diff(bounds).max())):
        lists = Lists(bounds, pairs.ids.astype(np.int32), frozen(pairs.distances))
        arguments = *dense_arguments(space.rows.table), _scratch(space, longest, k)
        pick_farthest(KERNEL_METRICS[space.metric.name], lists, *arguments, picks)
    else:
        _pick_in_rounds(space, pairs, picks)
    return picks


def fits_kernel(space: Space, list_length: int) -> bool:
    are_vectors = space.compiled and space.metric.is_euclidean and not space.is_sparse
    return are_vectors and list_length * space.row_size <= _MAX_CODES


def pick_from_candidates(
    space: Space,
    balls: Balls,
    result: Neighbors,
    owners: NDArray[np.int64],
    candidates: NDArray[np.int32],
) -> None:
    """See ``_kernels.picking.pick_among_nearest``. The candidates must fit the kernel."""
    width, metric = candidates.shape[1], KERNEL_METRICS[space.metric.name]
    ball = np.empty(width, np.int32), np.empty(width)
    arguments = (
        *dense_arguments(space.rows.table),
        _scratch(space, width, result.ids.shape[1]),
        ball,
    )
    pick_among_nearest(metric, balls, owners, frozen(candidates), *arguments, result[:])


def _scratch(space: Space, longest: int, k: int) -> Scratch:
    codes = aligned_zeros((longest, round_up(space.row_size, 2 * LANES)), np.int16)
    squares, coded_gaps, n_measured = np.empty((3, longest), np.int64)
    per_row = squares, coded_gaps, np.empty(longest), n_measured
    owners, picked = np.empty(max(longest, k), np.int64), np.empty(k, np.int32)
    per_pick = picked, frozen(picked), np.empty(k), np.empty(k, np.int64)
    return Scratch(codes, *per_row, owners, frozen(owners), *per_pick)


def _pick_in_rounds(space: Space, pairs: Pairs, picks: NDArray[np.int64]) -> None:
    """The same for any metric: all lists make their next pick together."""
    owners, firsts = _best_of_each(-pairs.distances, pairs.owners)
    picks[owners, 0] = firsts
    gaps, running = np.full(len(pairs.ids), np.inf), np.arange(len(pairs.ids))
    for rank in range(1, picks.shape[1]):
        last = picks[:, rank - 1]
        gaps[last[last >= 0]] = 0
        running = running[gaps[running] > 0]
        if not len(running):
            return
        owners = pairs.owners[running]
        fresh = _distances(space, pairs.ids[last], owners, pairs.ids[running])
        gaps[running] = np.minimum(gaps[running], fresh)
        owners, best = _best_of_each(gaps[running], owners)
        is_new = gaps[running[best]] > 0
        picks[owners[is_new], rank] = running[best[is_new]]


def _distances(
    space: Space, sources: NDArray[np.int64], owners: NDArray[np.int64], ids: NDArray[np.int64]
) -> NDArray[np.float64]:
    """From each row to its owner's source row."""
    used, starts, places = np.unique(owners, return_index=True, return_inverse=True)
    rows = space.rows[sources[used]]
    if space.compiled or space.metric.has_formula:
        return space.measure(rows, places, ids)
    lists = enumerate(np.split(ids, starts[1:]))
    return np.concatenate([true_distances(space, rows[i : i + 1], some)[0] for i, some in lists])


def _best_of_each(
    values: NDArray[np.float64], owners: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The owners, which ascend, and the first place of each one's largest value."""
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    peaks = np.repeat(np.maximum.reduceat(values, starts), np.diff(starts, append=len(owners)))
    places = np.flatnonzero(values == peaks)
    return owners[starts], places[np.searchsorted(places, starts)]


def coresets(
    space: Space, groups: NDArray[np.int64], ids: NDArray[np.int64], k: int
) -> NDArray[np.int64]:
    """The places of ``k`` farthest-first rows of each group. Both ascend, ids within a group."""
    owners = np.cumsum(np.diff(groups, prepend=groups[:1]) > 0, dtype=np.int64)
    if not len(ids):
        return ids
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    distances = _distances(space, ids[firsts], owners, ids)
    distances[firsts] = 0  # even for a row with no angle
    picks = farthest_first(space, Pairs(owners, ids, distances), len(firsts), k)
    return picks[picks >= 0]


def least_gaps(space: Space, ids: NDArray[np.int64]) -> NDArray[np.float64]:
    """The diversity of each row of ids, which may end in -1. Zero for fewer than two."""
    gaps = np.full(len(ids), np.inf)
    for rank in range(ids.shape[1] - 1):
        owners, columns = np.nonzero(ids[:, rank + 1 :] >= 0)
        if len(owners):
            later = ids[owners, rank + 1 + columns]
            np.minimum.at(gaps, owners, _distances(space, ids[:, rank], owners, later))
    return np.where(np.isinf(gaps), 0, gaps)
