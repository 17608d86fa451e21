"""The map between the ids by which users know rows, and their positions in the row store."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

ABSENT = -1  # in place of a position or an id


class RowIds(NamedTuple):
    """The id at each position.

    The two are equal until removed rows are dropped from the store. They ascend together until a
    row is updated: that removes its position, and adds another with the same id.
    """

    n_rows: int
    table: NDArray[np.int64] | None = None  # None while ids are positions
    order: NDArray[np.int64] | None = None  # positions by id and then age; None while ids ascend

    @classmethod
    def of(cls, table: NDArray[np.int64]) -> "RowIds":
        if (table[1:] > table[:-1]).all():
            return cls(len(table), table)
        order = np.argsort(table, kind="stable")  # which merges ascending runs in linear time
        return cls(len(table), table, order.astype(np.int64, copy=False))

    def extended(self, ids: NDArray[np.int64]) -> "RowIds":
        """With these ids at the next positions."""
        n_rows = self.n_rows + len(ids)
        if self.table is None and np.array_equal(ids, np.arange(self.n_rows, n_rows)):
            return RowIds(n_rows)
        earlier = np.arange(self.n_rows, dtype=np.int64) if self.table is None else self.table
        table = np.concatenate([earlier, ids])
        if self.order is None:
            return self.of(table)
        ascending = ids.argsort(kind="stable")
        places = earlier.searchsorted(ids[ascending], side="right", sorter=self.order)
        if len(ids) > 1:
            return RowIds(n_rows, table, np.insert(self.order, places, self.n_rows + ascending))
        before, after = self.order[: places[0]], self.order[places[0] :]  # quicker for one
        return RowIds(n_rows, table, np.concatenate([before, self.n_rows + ascending, after]))

    def at(self, positions: NDArray[Any]) -> NDArray[np.int64]:
        """The ids at these positions, of which any may be ``ABSENT``."""
        if self.table is None:
            return positions
        return np.where(positions < 0, ABSENT, self.table[positions])

    def newest_positions(self, ids: NDArray[np.int64]) -> NDArray[np.int64]:
        """The last position that each id was given, or ``ABSENT``. Its row may be removed."""
        if self.table is None:
            return np.where((ids >= 0) & (ids < self.n_rows), ids, ABSENT)
        places = self.table.searchsorted(ids, side="right", sorter=self.order) - 1
        positions = places if self.order is None else self.order[places]
        return np.where(self.table[positions] == ids, positions, ABSENT)

    def ascending_positions(self, ids: NDArray[np.int64]) -> NDArray[np.int64]:
        """The newest positions of those of some ascending ids that have one, sorted."""
        if self.table is None:
            return ids[: ids.searchsorted(self.n_rows)]
        positions = self.newest_positions(ids)
        return np.sort(positions[positions >= 0])

    def by_position(self, by_id: NDArray[Any]) -> NDArray[Any]:
        """From an array with an entry for each id, one with an entry for each position."""
        return by_id[: self.n_rows] if self.table is None else by_id[self.table]


def places_in(ascending: NDArray[Any], values: NDArray[Any]) -> NDArray[np.int64]:
    """Where each value lies in an ascending array, or ``ABSENT``."""
    if not len(ascending):
        return np.full(np.shape(values), ABSENT, np.int64)
    places = np.minimum(ascending.searchsorted(values), len(ascending) - 1)
    return np.where(ascending[places] == values, places, ABSENT)
