"""The greedy net from a self-join, which suits rows of which many are kept.

The rows are taken in order, in blocks. Those of a block that are not covered yet search for each
other, for earlier centres and for later rows to cover. A covered row is hidden and never searches,
so a dense ball costs about its rows and not their pairs. Blocks grow as they go, and one with too
many candidates is tried again at a smaller size.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.results import Pairs, distinct_pairs, first_of_runs
from ..core.space import Space
from ..runtime.threads import Workers
from .index import Ids

NO_CENTRE = -1  # for a row that is not covered yet

# Takes some ascending rows, which of all rows are shown, and a budget. Gives the close pairs that
# it finds for those rows, owned by the earlier row and in order; or None if its candidates exceed
# the budget. A pair may come up for either of its rows.
SelfJoin = Callable[[Ids, NDArray[np.bool_], float], Pairs | None]

_FIRST_BLOCK = 4096  # rows
_BLOCK_FACTOR = 4  # by which blocks shrink, and by which they grow until one has had to
_LATER_GROWTH = 2
_LEAST_BUDGET = 2**21  # candidates of one block; among more rows, as many as those
_VALUES_AT_ONCE = 2**21  # of the pairs that one task measures
_FEWEST_PAIRS_PER_THREAD = 1024


class Covering(NamedTuple):
    """For each row its centre, and the true distance to that. A centre has itself, and 0."""

    centre_of: Ids
    distances: NDArray[np.float64]

    @classmethod
    def open(cls, n_rows: int) -> "Covering":
        """In which no row is covered yet."""
        return cls(np.full(n_rows, NO_CENTRE, np.int64), np.zeros(n_rows))

    def centres(self) -> Ids:
        return np.flatnonzero(self.centre_of == np.arange(len(self.centre_of)))

    def put(self, ids: Ids, centres: Ids, distances: NDArray[np.float64]) -> None:
        self.centre_of[ids] = centres
        self.distances[ids] = distances

    def cover_along(self, pairs: Pairs) -> None:
        """Give each row the first of the centres that own a pair with it."""
        _, firsts = np.unique(pairs.ids, return_index=True)
        self.put(pairs.ids[firsts], pairs.owners[firsts], pairs.distances[firsts])

    def choose_among(self, ids: Ids, pairs: Pairs) -> None:
        """Go through these uncovered rows in order: each is a centre, unless one covers it."""
        self.centre_of[ids] = ids  # until one of them covers another
        self.cover_along(_from_centres(pairs))


def joined_net(n_rows: int, join: SelfJoin, advance: Callable[[int], object]) -> Covering:
    """The greedy net of the pairs that a join finds. ``advance`` hears of rows that are done."""
    covering = Covering.open(n_rows)
    centre_of = covering.centre_of
    budget = max(_LEAST_BUDGET, n_rows)
    waiting = np.arange(n_rows)
    is_shown = np.ones(n_rows, bool)
    block_size, growth = _FIRST_BLOCK, _BLOCK_FACTOR
    while len(waiting):
        block = waiting[:block_size]
        pairs = join(block, is_shown, budget if len(block) > 1 else np.inf)
        if pairs is None:
            block_size, growth = max(len(block) // _BLOCK_FACTOR, 1), _LATER_GROWTH
            continue

        covering.cover_along(pairs.take(pairs.owners < block[0]))  # by earlier centres
        is_open = centre_of == NO_CENTRE
        open_pairs = pairs.take(is_open[pairs.owners] & is_open[pairs.ids])
        covering.choose_among(block[is_open[block]], open_pairs)

        is_waiting = centre_of[waiting] == NO_CENTRE
        is_shown[waiting] = is_waiting | (centre_of[waiting] == waiting)
        advance(len(waiting) - int(np.count_nonzero(is_waiting)))
        waiting = waiting[is_waiting]
        block_size = growth * len(block)
    return covering


def _from_centres(pairs: Pairs) -> Pairs:
    """The pairs whose owner becomes a centre, as no earlier centre is paired with it."""
    # Only an owner that is paired with an earlier one may be covered, and has to wait its turn.
    is_from_centre = ~np.isin(pairs.owners, pairs.ids)
    covered = set(pairs.ids[is_from_centre].tolist())
    starts = np.flatnonzero(first_of_runs(pairs.owners))
    stops = np.r_[starts[1:], len(pairs.ids)]
    for run in np.flatnonzero(~is_from_centre[starts]).tolist():
        own = slice(starts[run], stops[run])
        if int(pairs.owners[own.start]) not in covered:
            covered.update(pairs.ids[own].tolist())
            is_from_centre[own] = True
    return pairs.take(is_from_centre)


# The steps that joins share.


def within_budget(
    candidates: Callable[[slice], Iterator[tuple[Ids, Ids]]],
    parts: list[slice],
    budget: float,
    workers: Workers,
) -> tuple[Ids, Ids] | None:
    """The two rows of all candidates of these parts, or None as soon as they are too many."""
    found = [(np.empty(0, np.int64), np.empty(0, np.int64))]
    counts: list[int] = []  # not a sum, as threads can append without a lock

    def collect(part: slice) -> None:
        batches = candidates(part)
        while sum(counts) <= budget and (batch := next(batches, None)):
            found.append(batch)
            counts.append(len(batch[0]))

    workers.map(collect, parts)
    if sum(counts) > budget:
        return None
    left, right = zip(*found, strict=True)
    return np.concatenate(left), np.concatenate(right)


def measured_pairs(
    space: Space, left: Ids, right: Ids, radius: float, workers: Workers, members: Ids | None = None
) -> Pairs:
    """The pairs of two different rows that are within the radius, as a ``SelfJoin`` gives them.

    With ``members``, rows are named by their places among those.
    """
    is_due = left != right
    earlier, later = distinct_pairs(
        np.minimum(left, right)[is_due], np.maximum(left, right)[is_due]
    )
    ids, others = (earlier, later) if members is None else (members[earlier], members[later])
    distances = np.empty(len(ids))

    def measure(part: slice) -> None:
        is_new = first_of_runs(ids[part])
        owners = np.cumsum(is_new, dtype=np.int64) - 1
        distances[part] = space.measure(space.rows[ids[part][is_new]], owners, others[part])

    largest = _VALUES_AT_ONCE // space.row_size
    workers.map(measure, workers.split(len(ids), largest, _FEWEST_PAIRS_PER_THREAD))
    return Pairs(earlier, later, distances).take(distances <= radius)
