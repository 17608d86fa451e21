"""A predictor's targets, stored so that adding or changing one does not copy the others.

No entry that a query may be reading is ever written. Added targets go to the spare room behind the
table, and changed ones to a short list of overrides, which now and then is folded into a new table.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.runtime.memory import thawed
from .._engine.storage.records import NOT_SAVED, Record, SavedAs

_SPARE_DIVISOR = 4  # the buffer grows by one part in so many, so that appending is amortised


class Overrides(NamedTuple):
    """Targets that replace those of the table."""

    ids: NDArray[np.int64]  # sorted and distinct
    values: NDArray[Any]  # (n_ids, n_outputs)


class Targets(Record):
    """The ``y`` of the fitted rows by id: numbers, or positions in ``classes_``.

    Read them through ``at`` or ``table``, as ``values`` lacks the latest changes.
    """

    values: NDArray[Any]  # (n_ids, n_outputs)
    is_flat: bool  # whether predictions have one axis
    buffer: NDArray[Any] | None = None  # ours to append to; ``values`` is its beginning
    overrides: Overrides | None = None

    saved_as = SavedAs(
        "targets", values="values", is_flat="is_flat", buffer=NOT_SAVED, overrides=NOT_SAVED
    )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def n_outputs(self) -> int:
        return int(self.values.shape[1])

    def at(self, ids: NDArray[np.int64], output: int) -> NDArray[Any]:
        """One output's targets of these rows."""
        found = self.values[:, output][ids]
        overrides = self.overrides
        if overrides is not None:
            places = np.searchsorted(overrides.ids, ids).clip(max=len(overrides.ids) - 1)
            is_overridden = overrides.ids[places] == ids
            found[is_overridden] = overrides.values[places[is_overridden], output]
        return found

    def table(self) -> NDArray[Any]:
        """The targets of all rows, as (n_ids, n_outputs). It may be a copy."""
        if self.overrides is None:
            return self.values
        table = self.values.copy()
        table[self.overrides.ids] = self.overrides.values
        return table

    def appended(self, values: NDArray[Any]) -> "Targets":
        """With these targets for the next ids."""
        n_rows = len(self) + len(values)
        buffer = self.buffer
        if buffer is None or len(buffer) < n_rows:
            shape = (n_rows + n_rows // _SPARE_DIVISOR, self.n_outputs)
            buffer = np.empty(shape, self.values.dtype)
            buffer[: len(self)] = self.values
        thawed(buffer)[len(self) : n_rows] = values
        return self.replace(values=buffer[:n_rows], buffer=buffer)

    def changed(self, ids: NDArray[np.int64], values: NDArray[Any]) -> "Targets":
        """With these targets for these known ids."""
        if self.overrides is not None:
            ids = np.concatenate([ids, self.overrides.ids])
            values = np.concatenate([values, self.overrides.values])
        ids, newest = np.unique(ids, return_index=True)
        changed = self.replace(overrides=Overrides(ids, values[newest]))
        # Each change copies the overrides, and each fold the table. The root balances the two.
        if len(ids) <= math.isqrt(len(self)):
            return changed
        return Targets(changed.table(), self.is_flat)

    def renumbered(self, output: int, new_of_old: NDArray[np.int64]) -> "Targets":
        """With one output's classes under new numbers."""
        table = self.table().copy()
        table[:, output] = new_of_old[table[:, output]]
        return Targets(table, self.is_flat)

    def saved_fields(self) -> dict[str, Any]:
        return super().saved_fields() | {"values": self.table()}

    def check(self) -> None:
        is_table = self.values.ndim == 2 and self.values.dtype.kind in "if"
        self.require(is_table, "values are no table")
