"""Farthest-first picks, by true distance, from many lists of rows at once.

A list's first pick is its row nearest to some point, such as a query. Each later pick is the row
with the largest *separation*, which is its distance to the nearest pick so far. Dense rows in the
Euclidean family go to a kernel, list by list. For any other rows, all lists make their next pick
together in NumPy. Both ways give the same picks.
"""

import numpy as np
from numpy.typing import NDArray

from .._engine.core.results import Neighbors, Pairs
from .._engine.core.space import Space
from .._engine.exact.bounds import true_distances
from .._engine.metrics.distances import dense_arguments
from .._engine.runtime.memory import aligned_zeros, frozen, round_up
from ._kernels.codes import CODES_AT_ONCE
from ._kernels.picking import Balls, CandidateLists, Scratch, pick_among_nearest, pick_farthest

_MAX_CODES = 2**23  # values of one list; longer lists are not worth a coded copy


def farthest_first(space: Space, pairs: Pairs, n_lists: int, k: int) -> NDArray[np.int64]:
    """Pick up to ``k`` rows from each owner's list of pairs.

    Pairs are ordered by owner and id, and their distances are from one point per owner. A duplicate
    of a pick is never picked, and ties go to the lowest id. Returns a table of ``(n_lists, k)``:
    the places of the picks in ``pairs``, in the order picked, and then -1.
    """
    picks = np.full((n_lists, k), -1)
    if not len(pairs.ids):
        return picks
    bounds = pairs.bounds(n_lists)
    longest = int(np.diff(bounds).max())
    if fits_kernel(space, longest):
        lists = CandidateLists(bounds, pairs.ids.astype(np.int32), frozen(pairs.distances))
        rows, work, byte_work = dense_arguments(space.rows.table)
        scratch = _new_scratch(space, longest, k)
        metric = space.metric.kernel_code
        pick_farthest(metric, lists, rows, work, byte_work, scratch, picks)
    else:
        _pick_in_rounds(space, pairs, picks)
    return picks


def fits_kernel(space: Space, list_length: int) -> bool:
    """Whether the kernels can pick from lists of so many rows of this space."""
    are_vectors = space.compiled and space.metric.is_euclidean and not space.is_sparse
    return are_vectors and list_length * space.row_size <= _MAX_CODES


def pick_from_candidates(
    space: Space,
    balls: Balls,
    result: Neighbors,
    owners: NDArray[np.int64],
    candidates: NDArray[np.int32],
) -> None:
    """Rerank an index's candidates and pick among them in one pass, which fetches each row once.

    Row ``i`` of ``candidates`` belongs to the query ``owners[i]``, and ``fits_kernel`` must hold
    for its length. The picks begin that query's row of ``result``. The row is left as it is if the
    candidates are too few to fill the ball, or tie at its edge.
    """
    n_candidates = candidates.shape[1]
    k = result.ids.shape[1]
    metric = space.metric.kernel_code
    rows, work, byte_work = dense_arguments(space.rows.table)
    scratch = _new_scratch(space, n_candidates, k)
    ball_ids = np.empty(n_candidates, np.int32)
    ball_distances = np.empty(n_candidates)
    pick_among_nearest(
        metric,
        balls,
        owners,
        frozen(candidates),
        rows,
        work,
        byte_work,
        scratch,
        ball_ids,
        ball_distances,
        result.distances,
        result.ids,
    )


def _new_scratch(space: Space, longest: int, k: int) -> Scratch:
    """The kernels' working memory for ``k`` picks from lists of up to ``longest`` rows."""
    owners = np.empty(max(longest, k), np.int64)
    picked_ids = np.empty(k, np.int32)
    return Scratch(
        codes=aligned_zeros((longest, round_up(space.row_size, CODES_AT_ONCE)), np.int16),
        code_squares=np.empty(longest, np.int64),
        coded_separations=np.empty(longest, np.int64),
        true_separations=np.empty(longest),
        n_measured=np.empty(longest, np.int64),
        owners=owners,
        owners_view=frozen(owners),
        picked_ids=picked_ids,
        picked_ids_view=frozen(picked_ids),
        picked_places=np.empty(k, np.int64),
        measured=np.empty(k),
    )


def _pick_in_rounds(space: Space, pairs: Pairs, picks: NDArray[np.int64]) -> None:
    """Fill the table that ``farthest_first`` returns, under any metric, one column in each round.

    A round measures every list's latest pick against the rows of that list that are still active:
    those that are neither picks nor duplicates of one.
    """
    owners, nearest = _argmax_by_owner(-pairs.distances, pairs.owners)
    picks[owners, 0] = nearest
    separations = np.full(len(pairs.ids), np.inf)
    active = np.arange(len(pairs.ids))
    for rank in range(1, picks.shape[1]):
        latest = picks[:, rank - 1]
        separations[latest[latest >= 0]] = 0
        active = active[separations[active] > 0]
        if not len(active):
            return
        active_owners = pairs.owners[active]
        to_latest = _distances_from(space, pairs.ids[latest], active_owners, pairs.ids[active])
        separations[active] = np.minimum(separations[active], to_latest)

        owners, best = _argmax_by_owner(separations[active], active_owners)
        farthest = active[best]
        is_distinct = separations[farthest] > 0
        picks[owners[is_distinct], rank] = farthest[is_distinct]


def _distances_from(
    space: Space, sources: NDArray[np.int64], owners: NDArray[np.int64], ids: NDArray[np.int64]
) -> NDArray[np.float64]:
    """The distance from each fitted row ``sources[owners[i]]`` to ``ids[i]``. Owners ascend."""
    used_owners, starts, renumbered = np.unique(owners, return_index=True, return_inverse=True)
    source_rows = space.rows[sources[used_owners]]
    if space.compiled or space.metric.has_formula:
        return space.measure(source_rows, renumbered, ids)
    # Other metrics come from libraries that give only whole tables, so ask for one row at a time.
    tables = [
        true_distances(space, source_rows[source : source + 1], own_ids)
        for source, own_ids in enumerate(np.split(ids, starts[1:]))
    ]
    return np.concatenate(tables, axis=None)


def _run_starts(owners: NDArray[np.int64]) -> NDArray[np.int64]:
    """Where each run of equal owners begins."""
    return np.flatnonzero(np.diff(owners, prepend=-1))


def _argmax_by_owner(
    values: NDArray[np.float64], owners: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The distinct owners, and the first place of each one's largest value. Owners ascend."""
    starts = _run_starts(owners)
    sizes = np.diff(starts, append=len(owners))
    maxima = np.maximum.reduceat(values, starts)
    places_of_maxima = np.flatnonzero(values == np.repeat(maxima, sizes))
    return owners[starts], places_of_maxima[np.searchsorted(places_of_maxima, starts)]


def coresets(
    space: Space, groups: NDArray[np.int64], ids: NDArray[np.int64], k: int
) -> NDArray[np.int64]:
    """Pick up to ``k`` rows farthest-first from each group, beginning with its lowest id.

    Row ``ids[i]`` is in the group ``groups[i]``. Groups ascend, and so do the ids within one.
    Returns the places of the picks in ``ids``, group by group.
    """
    if not len(ids):
        return ids
    starts_group = np.diff(groups, prepend=groups[:1]) > 0
    owners = np.cumsum(starts_group, dtype=np.int64)  # the groups, numbered 0, 1, 2, ...
    starts = _run_starts(owners)
    distances = _distances_from(space, ids[starts], owners, ids)
    distances[starts] = 0  # under an angular metric, a row with no direction is 1 from itself
    picks = farthest_first(space, Pairs(owners, ids, distances), len(starts), k)
    return picks[picks >= 0]


def diversities(space: Space, ids: NDArray[np.int64]) -> NDArray[np.float64]:
    """The diversity of each row of ``ids``: the least distance between two of its fitted rows.

    A row of ids may end in -1. With fewer than two ids its diversity is zero.
    """
    least = np.full(len(ids), np.inf)
    for rank in range(ids.shape[1] - 1):
        later_ids = ids[:, rank + 1 :]
        owners, columns = np.nonzero(later_ids >= 0)
        if len(owners):
            distances = _distances_from(space, ids[:, rank], owners, later_ids[owners, columns])
            np.minimum.at(least, owners, distances)
    return np.where(np.isinf(least), 0, least)
