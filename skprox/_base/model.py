"""The fitted state of a neighbour estimator. ``changes`` alters it, and ``parts`` searches it."""

import functools
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Backend, Request, SingleMaskedQuerySearch, SingleQuerySearch
from .._engine.core.ids import ABSENT, RowIds, places_in
from .._engine.core.labels import Labels, joined_labels
from .._engine.core.space import Space
from .._engine.storage.records import Record, SavedAs
from .._engine.storage.rows import Rows, stacked, take

_N_IDS_QUOTED = 10  # in an error message


class Shortcut(threading.local):
    """For each thread, the settings of its last single query, and the search that suits those."""

    settings: tuple[Any, ...] = (object(),)  # which no query has
    search: SingleQuerySearch | None = None
    masked_search: SingleMaskedQuerySearch | None = None  # made when a mask first comes
    request: Request
    k: int


class Model(Record):
    """The fitted rows, the backend that searches them, and what retraining needs to know.

    Users name a row by its *id*, which never changes. The engine names it by its *position* in the
    row store. ``space``, ``backend``, ``ids`` and ``labels`` know only the *settled* rows.
    Those that were added since are ``recent``, and those that were removed since are ``retired``.
    """

    space: Space
    backend: Backend
    seed: int  # of every training, so that retraining is reproducible too
    n_ids: int  # ids given so far, those of removed rows included
    ids: NDArray[np.int64] | None = None  # with the next, as ``RowIds`` has them
    id_order: NDArray[np.int64] | None = None
    labels: Labels | None = None
    recent: "Model | None" = None
    retired: NDArray[np.int64] | None = None  # ascending positions, which the space has as alive
    n_trained: int = 0  # rows when the backend was last built
    n_changed: int = 0  # rows added, updated or removed since then
    n_unreviewed: int = 0  # settled rows around which recall has not been checked
    sample_queries: Rows | None = None  # the validation queries that were passed to ``calibrate``

    saved_as = SavedAs(
        "neighbors",
        space="space",
        backend="searcher",
        seed="seed",
        n_ids="n_ids",
        ids="ids",
        id_order="id_order",
        labels="labels",
        recent="recent",
        retired="retired",
        n_trained="n_trained",
        n_changed="n_changed",
        n_unreviewed="n_unreviewed",
        sample_queries="sample_queries",
    )

    @functools.cached_property
    def shortcut(self) -> Shortcut:
        return Shortcut()

    def keep_shortcut_of(self, earlier: "Model") -> None:
        """Take over the shortcut of an earlier state, if that searched the same settled rows."""
        if self.space is earlier.space and self.backend is earlier.backend:
            vars(self)["shortcut"] = earlier.shortcut

    # The rows.

    @functools.cached_property
    def row_ids(self) -> RowIds:
        return RowIds(len(self.space), self.ids, self.id_order)

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether the backend's answers are final, once their positions are turned into ids."""
        return self.recent is None and self.retired is None and self.id_order is None

    @property
    def n_alive(self) -> int:
        n_retired = 0 if self.retired is None else len(self.retired)
        return self.space.n_alive - n_retired + (0 if self.recent is None else self.recent.n_alive)

    @functools.cached_property
    def alive(self) -> NDArray[np.bool_] | None:
        """As that of the space, with the retired rows removed too."""
        space = self.space if self.retired is None else self.space.without(self.retired)
        return space.alive

    def ids_at(self, positions: NDArray[np.int64]) -> NDArray[np.int64]:
        """The ids of the rows at these positions, or -1 for the position -1."""
        return self.row_ids.at(positions)

    def positions_of(self, ids: NDArray[np.int64]) -> NDArray[np.int64]:
        """The positions of settled rows. Raises for an id that is unknown or removed."""
        positions = self.find(ids)
        if (positions < 0).any():
            raise ValueError(
                f"The ids {ids[positions < 0][:_N_IDS_QUOTED].tolist()} are unknown or already "
                f"removed. This model has given ids from 0 to {self.n_ids - 1}."
            )
        return positions

    def find(self, ids: NDArray[np.int64]) -> NDArray[np.int64]:
        """The position of each id's row, or ``ABSENT`` if that is not settled and alive."""
        positions = self.row_ids.newest_positions(ids)
        if self.space.alive is not None:
            positions[~self.space.alive[positions]] = ABSENT
        if self.retired is not None:
            positions[places_in(self.retired, positions) >= 0] = ABSENT
        return positions

    def labels_of(self, ids: NDArray[np.int64]) -> NDArray[Any]:
        """The labels of these rows. Raises for an id that is unknown or removed."""
        assert self.labels is not None
        if self.recent is None:
            return self.labels.at(self.positions_of(ids))
        positions = self.find(ids)
        is_recent = positions < 0
        if not is_recent.any():
            return self.labels.at(positions)
        in_recent = self.recent.replace(n_ids=self.n_ids).labels_of(ids[is_recent])
        both = joined_labels(self.labels.at(positions), in_recent)
        both[np.flatnonzero(is_recent)] = both[len(ids) :]
        return both[: len(ids)]

    def holds(self, ids: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which of these ids are known and not removed."""
        is_held = self.find(ids) >= 0
        return is_held if self.recent is None else is_held | self.recent.holds(ids)

    def remaining_ids(self) -> NDArray[np.int64]:
        """The ids of all rows that are not removed, ascending."""
        ids = self.ids_at(self.remaining_by_id())
        if self.recent is None:
            return ids
        return np.sort(np.concatenate([ids, self.recent.remaining_ids()]), kind="stable")

    def remaining_rows(self, part: slice = slice(None)) -> tuple[Rows, NDArray[np.int64]]:
        """The rows that are not removed and their ids, in the order of those; or a part of them."""
        ids = self.remaining_ids()[part]
        is_whole = self.is_plain and self.space.alive is None
        return (self.space.rows[part] if is_whole else self._rows_of(ids)), ids  # a slice is a view

    def _rows_of(self, ids: NDArray[np.int64]) -> Rows:
        positions = self.find(ids)
        is_recent = positions < 0
        rows = self.space.rows[positions[~is_recent]]
        if self.recent is None or not is_recent.any():
            return rows
        settled_first = np.argsort(is_recent, kind="stable")
        return take(stacked(rows, self.recent._rows_of(ids[is_recent])), np.argsort(settled_first))

    def remaining_by_id(self) -> NDArray[np.int64]:
        """The positions of the settled rows that are not removed, in the order of their ids."""
        order = self.id_order
        positions = np.arange(len(self.space), dtype=np.int64) if order is None else order
        return positions if self.alive is None else positions[self.alive[positions]]

    # Loading.

    def check(self) -> None:
        self.backend.check_against(self.space)
        n_rows = len(self.space)
        if self.ids is None:
            self.require(self.id_order is None, "an order of ids lacks the ids")
        else:
            self.expect("ids", np.int64, n_rows)
        for name in "id_order", "retired":
            if (positions := getattr(self, name)) is not None:
                self.expect(name, np.int64, n_rows if name == "id_order" else None)
                largest = positions.view(np.uint64).max(initial=0)  # a negative one counts as huge
                self.require(largest < n_rows, f"{name} names rows that do not exist")

        if self.labels is not None:
            self.labels.expect("codes", np.int32, n_rows)
        if self.sample_queries is not None:
            width = self.space.rows.shape[1:]
            self.require(self.sample_queries.shape[1:] == width, "the sample has another width")
        if self.recent is not None:
            self.require(self.recent._form == self._form, "the recent rows are of another kind")

    def check_ids(self, n_ids: int) -> None:
        """Raise unless a loaded model's ids lie below this number, as masks are read by id."""
        if self.ids is not None:
            ids_match_rows = self.ids.view(np.uint64).max(initial=0) < n_ids
        elif self.recent is None:
            ids_match_rows = len(self.space) == n_ids
        else:
            ids_match_rows = len(self.space) <= n_ids
        self.require(ids_match_rows, "rows and ids differ in number")
        if self.recent is not None:
            self.recent.check_ids(n_ids)

    @property
    def _form(self) -> tuple[Any, ...]:
        space = self.space
        return (
            space.rows.shape[1:],
            space.is_sparse,
            space.metric.definition.name,
            self.labels is None,
        )
