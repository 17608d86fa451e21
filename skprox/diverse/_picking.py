"""Greedy picks, by true distance, from many lists of rows at once.

A list's first pick is its row nearest to some point, such as a query. Each later pick is the row
with the highest *merit*::

    diversity * separation - (1 - diversity) * distance

Its *separation* is its distance to the nearest pick so far, and ``distance`` is to that point. At a
diversity of 1 the picks are farthest-first.

Dense rows in the Euclidean family go to a kernel, list by list. For any other rows, all lists make
their next pick together in NumPy. Both ways give the same picks.
"""

import numpy as np
from numpy.typing import NDArray

from .._engine.core.results import Pairs
from .._engine.core.space import Space
from .._engine.exact.bounds import true_distances
from .._engine.runtime.memory import frozen
from ._kernels.picking import LARGEST_DISTANCE, CandidateLists, pick_from_lists
from ._pool import Pool
from ._scratch import longest_in_kernel, new_scratch, rule_of, stored_rows


def greedy_picks(
    pool: Pool, pairs: Pairs, n_lists: int, k: int, diversity: float
) -> NDArray[np.int64]:
    """Pick up to ``k`` rows from each owner's list of pairs.

    Pairs are ordered by owner, and their distances are from one point per owner. At a
    diversity of 1, a duplicate of a pick is never picked. Ties go to the lowest id.

    Returns a table of ``(n_lists, k)``: the places of the picks in ``pairs``, in the order picked,
    and then -1.
    """
    space = pool.space
    picks = np.full((n_lists, k), -1)
    if not len(pairs.ids):
        return picks
    bounds = pairs.bounds(n_lists)
    longest = int(np.diff(bounds).max())
    if longest <= longest_in_kernel(space):
        lists = CandidateLists(bounds, frozen(pairs.ids.astype(np.int32)), frozen(pairs.distances))
        rows = stored_rows(space, longest)
        scratch = new_scratch(space, longest, k)
        pick_from_lists(rule_of(pool, diversity), rows, lists, scratch, picks)
    else:
        _pick_in_rounds(pool, pairs, diversity, picks)
    return picks


def _pick_in_rounds(pool: Pool, pairs: Pairs, diversity: float, picks: NDArray[np.int64]) -> None:
    """Fill the table that ``greedy_picks`` returns, under any metric, one column in each round.

    A round measures every list's latest pick against the rows of that list that are still
    *active*, which means that they may yet be picked.
    """
    space = pool.space
    # Ordered by owner and id, so that the first of tied rows wins. Mostly they are so already.
    active = np.argsort(pairs.owners * pool.n_ids + pool.ids_at(pairs.ids), kind="stable")
    losses = (1 - diversity) * np.minimum(pairs.distances, LARGEST_DISTANCE)
    separations = np.full(len(active), LARGEST_DISTANCE)
    merits = -pairs.distances[active]

    for rank in range(picks.shape[1]):
        if rank:
            latest = pairs.ids[picks[:, rank - 1]]
            to_latest = distances_from(space, latest, pairs.owners[active], pairs.ids[active])
            # A distance that is undefined, as between rows without a common value, is no likeness.
            separations[active] = np.fmin(separations[active], to_latest)
            if diversity == 1:
                active = active[separations[active] > 0]
            merits = diversity * separations[active] - losses[active]
        owners, best = _argmax_by_owner(merits, pairs.owners[active])
        picks[owners, rank] = active[best]
        active = np.delete(active, best)
        if not len(active):
            return


def distances_from(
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
    distances = distances_from(space, ids[starts], owners, ids)
    distances[starts] = 0  # under an angular metric, a row with no direction is 1 from itself
    picks = greedy_picks(Pool.of_space(space), Pairs(owners, ids, distances), len(starts), k, 1.0)
    return picks[picks >= 0]
