"""The fitted state of a neighbour estimator, and how rows come and go in it.

A backend takes time linear in its rows to add or remove any. So a large model lets changes wait,
as a log-structured merge tree does. New rows go to a small exact model, ``recent``, and removed
ones are noted as ``retired``. Searches take both into account: see ``parts``. Once enough changes
have gathered, the model *settles* them in its backend together.
"""

import functools
import math
import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Backend, Request, SingleMaskedQuerySearch, SingleQuerySearch
from .._engine.core.ids import ABSENT, RowIds, places_in
from .._engine.core.labels import Labels, are_strings, joined_labels
from .._engine.core.space import Space
from .._engine.exact.recent import RecentRows
from .._engine.runtime.threads import Workers
from .._engine.storage.records import Record, SavedAs
from .._engine.storage.rows import Rows, stacked, take
from .validation import check_row_count

_N_IDS_QUOTED = 10  # in an error message

_FEWEST_ROWS_TO_WAIT = 2048  # a smaller backend takes each change at once
# Changes that may wait, times the root of the rows. That balances each one's share of settling
# against the scan of the recent rows in each query.
_WAITING_PER_ROOT = 2
# Posting lists are built anew to settle, so more sparse rows wait, and get lists of their own.
_SPARSE_ROWS_PER_WAITING = 16


class Shortcut(threading.local):
    """For each thread, the settings of its last single query, and the search that suits those."""

    settings: tuple[Any, ...] = (object(),)  # which no query has
    search: SingleQuerySearch | None = None
    masked_search: SingleMaskedQuerySearch | None = None  # made when a mask first comes
    request: Request
    k: int


class Entries(NamedTuple):
    """Validated rows that are to be stored, and what is known of each."""

    rows: Rows
    ids: NDArray[np.int64]
    labels: NDArray[Any] | None = None


class Model(Record):
    """The fitted rows, the backend that searches them, and what retraining needs to know.

    Users name a row by its *id*, which never changes. The engine names it by its *position* in the
    row store. ``space``, ``backend``, ``ids`` and ``labels`` know only the settled rows.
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
        positions = self._find(ids)
        if (positions < 0).any():
            raise ValueError(
                f"The ids {ids[positions < 0][:_N_IDS_QUOTED].tolist()} are unknown or already "
                f"removed. This model has given ids from 0 to {self.n_ids - 1}."
            )
        return positions

    def _find(self, ids: NDArray[np.int64]) -> NDArray[np.int64]:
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
        positions = self._find(ids)
        is_recent = positions < 0
        if not is_recent.any():
            return self.labels.at(positions)
        in_recent = self.recent.replace(n_ids=self.n_ids).labels_of(ids[is_recent])
        both = joined_labels(self.labels.at(positions), in_recent)
        both[np.flatnonzero(is_recent)] = both[len(ids) :]
        return both[: len(ids)]

    def holds(self, ids: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which of these ids are known and not removed."""
        is_held = self._find(ids) >= 0
        return is_held if self.recent is None else is_held | self.recent.holds(ids)

    def remaining_ids(self) -> NDArray[np.int64]:
        """The ids of all rows that are not removed, ascending."""
        ids = self.ids_at(self._remaining_by_id())
        if self.recent is None:
            return ids
        return np.sort(np.concatenate([ids, self.recent.remaining_ids()]), kind="stable")

    def remaining_rows(self, part: slice = slice(None)) -> tuple[Rows, NDArray[np.int64]]:
        """The rows that are not removed and their ids, in the order of those; or a part of them."""
        ids = self.remaining_ids()[part]
        is_whole = self.is_plain and self.space.alive is None
        return (self.space.rows[part] if is_whole else self._rows_of(ids)), ids  # a slice is a view

    def _rows_of(self, ids: NDArray[np.int64]) -> Rows:
        positions = self._find(ids)
        is_recent = positions < 0
        rows = self.space.rows[positions[~is_recent]]
        if self.recent is None or not is_recent.any():
            return rows
        settled_first = np.argsort(is_recent, kind="stable")
        return take(stacked(rows, self.recent._rows_of(ids[is_recent])), np.argsort(settled_first))

    def _remaining_by_id(self) -> NDArray[np.int64]:
        """The positions of the settled rows that are not removed, in the order of their ids."""
        order = self.id_order
        positions = np.arange(len(self.space), dtype=np.int64) if order is None else order
        return positions if self.alive is None else positions[self.alive[positions]]

    # Changes. None of them retrains.

    def with_rows(
        self,
        rows: Rows,
        workers: Workers,
        labels: NDArray[Any] | None = None,
        may_wait: bool = False,
    ) -> "Model":
        """A model that also holds these validated rows, under the next ids."""
        n_new = rows.shape[0] if hasattr(rows, "shape") else len(rows)
        ids = np.arange(self.n_ids, self.n_ids + n_new, dtype=np.int64)
        model = self._with_entries(Entries(rows, ids, labels), workers, may_wait)
        return model._counting(n_new, n_ids=self.n_ids + n_new)

    def without(self, ids: NDArray[np.int64], may_wait: bool = False) -> "Model":
        """A model in which the rows with these distinct ids are removed."""
        return self._without(ids, may_wait)._counting(len(ids), self.n_ids)

    def updated(self, entries: Entries, workers: Workers, may_wait: bool = False) -> "Model":
        """A model in which these rows take the place of those with their distinct ids."""
        model = self._without(entries.ids, may_wait)._with_entries(entries, workers, may_wait)
        return model._counting(len(entries.ids), self.n_ids)

    def settled(self, workers: Workers) -> "Model":
        """With no change left waiting."""
        return self._with_recent_settled(workers)._with_retired_settled()

    def compacted(self) -> "Model":
        """A settled model without its removed rows, in the order of the ids, and with no backend.

        Rows in a file stay as they are, removed ones too. So do those of a precomputed matrix,
        whose columns are positions.
        """
        space = unmapped(self.space) if self.n_changed else self.space
        if space.alive is None or space.metric.is_precomputed:
            return self.replace(space=space, backend=Backend())

        positions = self._remaining_by_id()
        if space.stays_on_disk:
            n_on_disk = space.rows.starts[1]
            later = positions[positions >= n_on_disk]
            positions = np.concatenate([np.arange(n_on_disk, dtype=np.int64), later])
            rows = space.rows.with_later_rows(later)
            space = space.replace(rows=rows, alive=space.alive[positions])
        else:
            space = space.subset(positions)
        _, ids, id_order = RowIds.of(self.ids_at(positions))
        labels = None if self.labels is None else self.labels.subset(positions)
        return self.replace(
            space=space, backend=Backend(), ids=ids, id_order=id_order, labels=labels
        )

    def _counting(self, n_changed: int, n_ids: int) -> "Model":
        return self.replace(n_changed=self.n_changed + n_changed, n_ids=n_ids)

    def _most_waiting(self, are_added: bool) -> int:
        n_rows = len(self.space)
        can_wait = self.backend.can_update and not self.space.metric.is_precomputed
        if n_rows < _FEWEST_ROWS_TO_WAIT or not can_wait:
            return 0
        if are_added and self.space.is_sparse:
            return n_rows // _SPARSE_ROWS_PER_WAITING
        return _WAITING_PER_ROOT * math.isqrt(n_rows)

    def _with_entries(self, entries: Entries, workers: Workers, may_wait: bool) -> "Model":
        self._check_kind_of(entries.labels)
        most_waiting = self._most_waiting(are_added=True) if may_wait else 0
        if len(entries.ids) > most_waiting:
            return self._with_recent_settled(workers)._appended(entries, workers)

        if self.recent is None:
            recent = self._new_recent(entries)
        else:
            recent = self.recent._with_entries(entries, workers, self.space.is_sparse)
        model = self.replace(recent=recent)
        return model._with_recent_settled(workers) if len(recent.space) > most_waiting else model

    def _check_kind_of(self, labels: NDArray[Any] | None) -> None:
        """Raise now if these labels could not be settled beside the present ones."""
        if labels is not None and self.labels is not None:
            names = self.labels.names
            if labels.dtype != names.dtype and not (are_strings(labels) and are_strings(names)):
                joined_labels(names, labels)

    def _new_recent(self, entries: Entries) -> "Model":
        """A model of these rows alone, which stores and measures them as this one does."""
        space = self.space.subset(np.zeros(0, np.int64)).extended(entries.rows)
        _, ids, id_order = RowIds.of(entries.ids)
        labels = None if entries.labels is None else Labels.of(entries.labels)
        return Model(space, RecentRows(), self.seed, self.n_ids, ids, id_order, labels)

    def _appended(self, entries: Entries, workers: Workers) -> "Model":
        """With these rows in the space and in the backend."""
        first_new = len(self.space)
        space = self.space if self.backend.stays_mapped else unmapped(self.space)
        space = space.extended(entries.rows)
        check_row_count(len(space))
        _, ids, id_order = self.row_ids.extended(entries.ids)
        labels = self.labels
        if labels is not None and entries.labels is not None:
            labels = labels.extended(entries.labels)
        return self.replace(
            space=space,
            backend=self.backend.extended(space, first_new, workers),
            ids=ids,
            id_order=id_order,
            labels=labels,
            n_unreviewed=self.n_unreviewed + len(entries.ids),
        )

    def _with_recent_settled(self, workers: Workers) -> "Model":
        if self.recent is None:
            return self
        model = self.replace(recent=None)
        if self.ids is None and self.recent.n_alive < self.n_ids - len(self.space):
            model = model.replace(ids=np.arange(len(self.space), dtype=np.int64))  # ids have gaps
        if not self.recent.n_alive:
            return model
        rows, ids = self.recent.remaining_rows()
        labels = None if self.labels is None else self.recent.labels_of(ids)
        return model._appended(Entries(rows, ids, labels), workers)

    def _without(self, ids: NDArray[np.int64], may_wait: bool) -> "Model":
        recent = self.recent
        positions = self.positions_of(ids) if recent is None else self._find(ids)
        is_recent = positions < 0
        if recent is not None and is_recent.any():
            recent = recent.replace(n_ids=self.n_ids)._without(ids[is_recent], may_wait)

        retired = positions[~is_recent]
        if self.retired is not None:
            retired = np.concatenate([self.retired, retired])
        model = self.replace(recent=recent, retired=np.sort(retired) if len(retired) else None)
        most_waiting = self._most_waiting(are_added=False) if may_wait else 0
        return model._with_retired_settled() if len(retired) > most_waiting else model

    def _with_retired_settled(self) -> "Model":
        if self.retired is None:
            return self
        space = self.space.without(self.retired)
        return self.replace(space=space, backend=self.backend.without(space), retired=None)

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


def unmapped(space: Space) -> Space:
    """The space with a small map copied, for a model that has no other tie left to its file.

    Such a model can then be saved over that file with ``joblib.dump``, which first empties it.
    """
    return space.copied() if space.rows.is_mapped and not space.stays_on_disk else space
