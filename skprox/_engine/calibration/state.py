"""What an index remembers in order to calibrate itself, whenever a new k or recall is asked for.

An answer must not depend on earlier queries. So a calibration that is made on demand must come out
the same before an update and after it, and is always measured on a *snapshot*: the rows that the
index held when it was last trained or calibrated. Later changes show in the queries' difficulty.
"""

import functools
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..core.space import Space
from ..storage.records import Record, SavedAs
from ..storage.rows import Rows
from .schedule import Schedule
from .table import CalibrationTable
from .validation import FEWEST_QUERIES, held_out_count

Value = TypeVar("Value")
# What a schedule is for: k, and either a recall or the number of candidates that the user has set.
Goal = tuple[int, float | None, int | None]

_MOST_SCHEDULES = 512  # in the cache, which is emptied when it is full
_MOST_SCALES = 4096  # likewise


class Memo:
    """Values that are computed once, on whichever thread asks first, while the others wait."""

    def __init__(self, capacity: float = np.inf) -> None:
        self._values: dict[Hashable, Any] = {}
        self._capacity = capacity
        # A lock for each process, as a fork may copy one that another thread holds.
        self._locks: dict[int, threading.Lock] = {}

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        try:
            return self._values[key]
        except KeyError:
            pass
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            values = self._values
            if key not in values:
                if len(values) >= self._capacity:
                    values = self._values = {}
                values[key] = compute()
            return values[key]


class CalibrationCache:
    """The steps of calibrations that have been made. It is never saved, and changes no answer."""

    def __init__(self) -> None:
        self.row_queries = Memo()  # validation sets, by the depth of their truth
        self.other_queries = Memo()
        self.remoteness = Memo()  # of typical queries, which every first look shares
        self.sweeps = Memo()
        self.schedules = Memo(_MOST_SCHEDULES)
        self.scales = Memo(_MOST_SCALES)  # of the probes, by radius


class Calibration(Record):
    """The snapshot, the sources of validation queries, and the schedule that ``fit`` needed."""

    n_rows: int  # the snapshot is the first so many rows,
    alive: NDArray[np.bool_] | None  # less those that were removed before it was taken
    candidate_cost: float  # as it was then: a row's cost changes with the dtype of all

    held_out: NDArray[np.int64] | None  # rows that the index was not trained on, if they are known
    added: NDArray[np.int64] | None = None  # later rows, around which recall fell short
    user_queries: Rows | None = None

    goal: Goal | None = None
    schedule: Schedule | None = None  # for that goal; None stands for exact search
    table: CalibrationTable | None = None  # of a model that was saved in format version 1

    saved_as = SavedAs(
        "calibration_state",
        n_rows="n_rows",
        alive="alive",
        candidate_cost="candidate_cost",
        held_out="held_out",
        added="added",
        user_queries="user_queries",
        goal="goal",
        schedule="schedule",
        table="table",
    )

    @functools.cached_property
    def cache(self) -> CalibrationCache:
        return CalibrationCache()

    def taken_of(self, space: Space, candidate_cost: float, **sources: Any) -> "Calibration":
        """A calibration that has measured nothing yet, with these rows as its snapshot."""
        return self.replace(
            n_rows=len(space),
            alive=space.alive,
            candidate_cost=candidate_cost,
            goal=None,
            schedule=None,
            table=None,
            **sources,
        )

    def keeping(self, goal: Goal, schedule: Schedule | None) -> "Calibration":
        """With this schedule in its saved state."""
        kept = self.replace(goal=goal, schedule=schedule)
        vars(kept.cache).update(vars(self.cache))  # all that was measured still holds
        return kept

    @functools.cached_property
    def n_alive(self) -> int:
        return self.n_rows if self.alive is None else int(np.count_nonzero(self.alive))

    def snapshot(self, space: Space) -> Space:
        """The space with just those rows alive that were so when the snapshot was taken."""
        if len(space) == self.n_rows and space.n_alive == self.n_alive:
            return space
        alive = np.zeros(len(space), bool)
        alive[: self.n_rows] = True if self.alive is None else self.alive
        return space.replace(alive=alive)

    def query_rows(self, snapshot: Space) -> NDArray[np.int64]:
        """The held-out rows of the snapshot, or if too few are known, any."""
        if self.held_out is not None:
            rows = self.remaining(self.held_out)
            if len(rows) >= max(len(self.held_out) // 2, FEWEST_QUERIES):
                return rows
        count = min(max(held_out_count(snapshot, self.n_alive), FEWEST_QUERIES), self.n_alive)
        rng = np.random.default_rng(self.n_rows)
        return rng.choice(snapshot.remaining(), count, replace=False)

    def remaining(self, rows: NDArray[np.int64]) -> NDArray[np.int64]:
        """Those of the rows that are in the snapshot."""
        return rows if self.alive is None else rows[self.alive[rows]]

    def check_against(self, space: Space) -> None:
        """Raise if a loaded calibration does not belong to this space."""
        self.require(0 < self.n_rows <= len(space), "the snapshot has rows that do not exist")
        if self.alive is not None:
            self.expect("alive", bool, self.n_rows)
        for name in "held_out", "added":
            if (rows := getattr(self, name)) is not None:
                self.expect(name, np.int64, None)
                largest = rows.view(np.uint64).max(initial=0)  # a negative id counts as huge
                self.require(largest < self.n_rows, f"{name} names rows that do not exist")
        if self.user_queries is not None:
            has_width = self.user_queries.shape[1:] == space.rows.shape[1:]
            self.require(has_width, "the user's queries have another width")
