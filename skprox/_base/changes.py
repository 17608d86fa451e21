"""Adding, updating and removing the rows of a model. Each function returns a new model.

A backend takes time linear in its rows to add or remove any. So a large model lets changes wait,
as a log-structured merge tree does. New rows go to a small exact model, ``recent``, and removed
ones are noted as ``retired``. Once enough changes have gathered, they are *settled* in the backend
together. Nothing here retrains: ``updates`` decides that.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Backend
from .._engine.core.ids import RowIds
from .._engine.core.labels import Labels, are_strings, joined_labels
from .._engine.core.space import Space
from .._engine.exact.recent import RecentRows
from .._engine.runtime.threads import Workers
from .._engine.storage.rows import Rows
from .model import Model
from .validation import check_row_count

_FEWEST_ROWS_TO_WAIT = 2048  # a smaller backend takes each change at once
# Changes that may wait, times the root of the rows. That balances each one's share of settling
# against the scan of the recent rows in each query.
_WAITING_PER_ROOT = 2
# Posting lists are built anew to settle, so more sparse rows wait, and get lists of their own.
_SPARSE_ROWS_PER_WAITING = 16


class Entries(NamedTuple):
    """Validated rows that are to be stored, and what is known of each."""

    rows: Rows
    ids: NDArray[np.int64]
    labels: NDArray[Any] | None = None


def with_rows(
    model: Model,
    rows: Rows,
    workers: Workers,
    labels: NDArray[Any] | None = None,
    may_wait: bool = False,
) -> Model:
    """A model that also holds these validated rows, under the next ids."""
    n_new = rows.shape[0] if hasattr(rows, "shape") else len(rows)
    ids = np.arange(model.n_ids, model.n_ids + n_new, dtype=np.int64)
    longer = _with_entries(model, Entries(rows, ids, labels), workers, may_wait)
    return longer.replace(n_changed=model.n_changed + n_new, n_ids=model.n_ids + n_new)


def without(model: Model, ids: NDArray[np.int64], may_wait: bool = False) -> Model:
    """A model in which the rows with these distinct ids are removed."""
    return _without(model, ids, may_wait).replace(n_changed=model.n_changed + len(ids))


def updated(model: Model, entries: Entries, workers: Workers, may_wait: bool = False) -> Model:
    """A model in which these rows take the place of those with their distinct ids."""
    changed = _with_entries(_without(model, entries.ids, may_wait), entries, workers, may_wait)
    return changed.replace(n_changed=model.n_changed + len(entries.ids))


def settled(model: Model, workers: Workers) -> Model:
    """The model with no change left waiting."""
    return _with_retired_settled(_with_recent_settled(model, workers))


def compacted(model: Model) -> Model:
    """A settled model without its removed rows, in the order of the ids, and with no backend.

    Rows in a file stay as they are, removed ones too. So do those of a precomputed matrix,
    whose columns are positions.
    """
    space = _unmapped(model.space) if model.n_changed else model.space
    if space.alive is None or space.metric.is_precomputed:
        return model.replace(space=space, backend=Backend())

    positions = model.remaining_by_id()
    if space.stays_on_disk:
        n_on_disk = space.rows.starts[1]
        later = positions[positions >= n_on_disk]
        positions = np.concatenate([np.arange(n_on_disk, dtype=np.int64), later])
        rows = space.rows.with_later_rows(later)
        space = space.replace(rows=rows, alive=space.alive[positions])
    else:
        space = space.subset(positions)
    _, ids, id_order = RowIds.of(model.ids_at(positions))
    labels = None if model.labels is None else model.labels.subset(positions)
    return model.replace(space=space, backend=Backend(), ids=ids, id_order=id_order, labels=labels)


def _most_waiting(model: Model, are_added: bool) -> int:
    n_rows = len(model.space)
    can_wait = model.backend.can_update and not model.space.metric.is_precomputed
    if n_rows < _FEWEST_ROWS_TO_WAIT or not can_wait:
        return 0
    if are_added and model.space.is_sparse:
        return n_rows // _SPARSE_ROWS_PER_WAITING
    return _WAITING_PER_ROOT * math.isqrt(n_rows)


def _with_entries(model: Model, entries: Entries, workers: Workers, may_wait: bool) -> Model:
    _check_kind_of(model, entries.labels)
    if not model.backend.stays_mapped and (space := _unmapped(model.space)) is not model.space:
        model = model.replace(space=space)
    most_waiting = _most_waiting(model, are_added=True) if may_wait else 0
    if len(entries.ids) > most_waiting:
        return _appended(_with_recent_settled(model, workers), entries, workers)

    if model.recent is None:
        recent = _new_recent(model, entries)
    else:
        recent = _with_entries(model.recent, entries, workers, model.space.is_sparse)
    changed = model.replace(recent=recent)
    return _with_recent_settled(changed, workers) if len(recent.space) > most_waiting else changed


def _check_kind_of(model: Model, labels: NDArray[Any] | None) -> None:
    """Raise now if these labels could not be settled beside the present ones."""
    if labels is not None and model.labels is not None:
        names = model.labels.names
        if labels.dtype != names.dtype and not (are_strings(labels) and are_strings(names)):
            joined_labels(names, labels)


def _new_recent(model: Model, entries: Entries) -> Model:
    """A model of these rows alone, which stores and measures them as the given one does."""
    space = model.space.subset(np.zeros(0, np.int64)).extended(entries.rows)
    _, ids, id_order = RowIds.of(entries.ids)
    labels = None if entries.labels is None else Labels.of(entries.labels)
    return Model(space, RecentRows(), model.seed, model.n_ids, ids, id_order, labels)


def _appended(model: Model, entries: Entries, workers: Workers) -> Model:
    """With these rows in the space and in the backend."""
    first_new = len(model.space)
    space = model.space.extended(entries.rows)
    check_row_count(len(space))
    _, ids, id_order = model.row_ids.extended(entries.ids)
    labels = model.labels
    if labels is not None and entries.labels is not None:
        labels = labels.extended(entries.labels)
    return model.replace(
        space=space,
        backend=model.backend.extended(space, first_new, workers),
        ids=ids,
        id_order=id_order,
        labels=labels,
        n_unreviewed=model.n_unreviewed + len(entries.ids),
    )


def _with_recent_settled(model: Model, workers: Workers) -> Model:
    if model.recent is None:
        return model
    changed = model.replace(recent=None)
    if model.ids is None and model.recent.n_alive < model.n_ids - len(model.space):
        changed = changed.replace(ids=np.arange(len(model.space), dtype=np.int64))  # ids have gaps
    if not model.recent.n_alive:
        return changed
    rows, ids = model.recent.remaining_rows()
    labels = None if model.labels is None else model.recent.labels_of(ids)
    return _appended(changed, Entries(rows, ids, labels), workers)


def _without(model: Model, ids: NDArray[np.int64], may_wait: bool) -> Model:
    recent = model.recent
    positions = model.positions_of(ids) if recent is None else model.find(ids)
    is_recent = positions < 0
    if recent is not None and is_recent.any():
        recent = _without(recent.replace(n_ids=model.n_ids), ids[is_recent], may_wait)

    retired = positions[~is_recent]
    if model.retired is not None:
        retired = np.concatenate([model.retired, retired])
    changed = model.replace(recent=recent, retired=np.sort(retired) if len(retired) else None)
    most_waiting = _most_waiting(model, are_added=False) if may_wait else 0
    return _with_retired_settled(changed) if len(retired) > most_waiting else changed


def _with_retired_settled(model: Model) -> Model:
    if model.retired is None:
        return model
    space = model.space.without(model.retired)
    return model.replace(space=space, backend=model.backend.without(space), retired=None)


def _unmapped(space: Space) -> Space:
    """The space with a small map copied, for a model that has no other tie left to its file.

    Such a model can then be saved over that file with ``joblib.dump``, which first empties it.
    """
    return space.copied() if space.rows.is_mapped and not space.stays_on_disk else space
