"""All rows that may be picked, as one space.

A pick is compared with every other candidate, whether a model has settled it or still has it
waiting among its recent rows. So those are given the positions after the settled ones, as one more
segment of the store. No settled row is copied.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.model import Model
from .._engine.core.ids import ABSENT, RowIds, places_in
from .._engine.core.space import Space

_NO_IDS = np.zeros(0, np.int64)


class Pool(NamedTuple):
    """The settled rows and then the recent ones, and the map between their positions and ids."""

    space: Space  # only for measuring: it does not say which rows are removed
    settled: RowIds
    recent_ids: NDArray[np.int64]  # ascending
    n_ids: int  # all ids lie below it

    @classmethod
    def of_space(cls, space: Space) -> "Pool":
        """The rows of a space, with their positions as ids."""
        return cls(space, RowIds(len(space)), _NO_IDS, len(space))

    @classmethod
    def of(cls, model: Model) -> "Pool":
        space = model.space
        if model.recent is None or not model.recent.n_alive:
            return cls(space, model.row_ids, _NO_IDS, model.n_ids)

        rows, ids = model.recent.remaining_rows()
        recent = space.subset(_NO_IDS).extended(rows).rows
        settled: Any = space.rows
        if settled.is_packed and not recent.is_packed:  # the recent rows are not all bits
            settled = settled.unpacked()
        store = type(recent)(*settled.segments, recent.joined())
        return cls(space.replace(rows=store, alive=None), model.row_ids, ids, model.n_ids)

    def ids_at(self, positions: NDArray[np.int64]) -> NDArray[np.int64]:
        """The ids at these positions, of which any may be ``ABSENT``."""
        if not len(self.recent_ids):
            return self.settled.at(positions)
        places = positions - self.settled.n_rows
        is_recent = places >= 0
        ids = self.settled.at(np.where(is_recent, ABSENT, positions))
        ids[is_recent] = self.recent_ids[places[is_recent]]
        return ids

    def positions_of(self, ids: NDArray[np.int64]) -> NDArray[np.int64]:
        """The positions of rows that are not removed. Any id may be ``ABSENT``."""
        if self.settled.table is None and not len(self.recent_ids):
            return ids
        places = places_in(self.recent_ids, ids)
        settled = self.settled.newest_positions(ids)
        return np.where(places < 0, settled, self.settled.n_rows + places)
