"""The fitted state of a neighbour estimator, and the map between ids and positions."""

import functools
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Backend, SingleQuerySearch
from .._engine.core.space import Space
from .._engine.runtime.threads import Workers
from .._engine.storage.records import Record, SavedAs
from .._engine.storage.rows import Rows
from .validation import MAX_ROWS

_N_IDS_QUOTED = 10  # in an error message


class Shortcut(threading.local):
    """For each thread, the settings of its last single query, and the search that suits those."""

    settings: tuple[Any, ...] = (object(),)  # which no query has
    search: SingleQuerySearch | None = None


class Model(Record):
    """The fitted rows, the backend that searches them, and what retraining needs to know.

    Users name a row by its *id*, which never changes. The engine names it by its *position* in the
    row store. The two are equal until removed rows are dropped from the store, and they always
    have the same order.
    """

    space: Space
    backend: Backend
    seed: int  # of every training, so that retraining is reproducible too
    n_ids: int  # ids given so far, those of removed rows included
    ids: NDArray[np.int64] | None = None  # the id at each position; None while they are equal
    n_trained: int = 0  # rows when the backend was last built
    n_changed: int = 0  # rows added or removed since then
    n_unreviewed: int = 0  # rows added around which recall has not been checked
    sample_queries: Rows | None = None  # the validation queries that were passed to ``calibrate``

    saved_as = SavedAs(
        "neighbors",
        space="space",
        backend="searcher",
        seed="seed",
        n_ids="n_ids",
        ids="ids",
        n_trained="n_trained",
        n_changed="n_changed",
        n_unreviewed="n_unreviewed",
        sample_queries="sample_queries",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.space) > MAX_ROWS:
            raise ValueError(f"One model holds at most {MAX_ROWS:,} rows. Got {len(self.space):,}.")

    @functools.cached_property
    def shortcut(self) -> Shortcut:
        return Shortcut()

    def ids_at(self, positions: NDArray[np.int64]) -> NDArray[np.int64]:
        """The ids of the rows at these positions."""
        return positions if self.ids is None else self.ids[positions]

    def positions_of(self, ids: NDArray[np.int64]) -> NDArray[np.int64]:
        """The positions of the rows with these ids. Raises for an id that is unknown or removed."""
        positions = ids if self.ids is None else np.searchsorted(self.ids, ids)
        # An unknown id gets some other row's position, and is caught by mapping that back.
        positions = np.clip(positions, 0, len(self.space) - 1)
        is_present = self.ids_at(positions) == ids
        if self.space.alive is not None:
            is_present &= self.space.alive[positions]
        if not is_present.all():
            absent = ids[~is_present][:_N_IDS_QUOTED].tolist()
            raise ValueError(
                f"The ids {absent} are unknown or already removed. "
                f"This model has given ids from 0 to {self.n_ids - 1}."
            )
        return positions

    def allowed_by(self, mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Turn a mask over ids into one over positions, which also leaves out the removed rows."""
        allowed = mask if self.ids is None else mask[self.ids]
        return allowed if self.space.alive is None else allowed & self.space.alive

    def with_rows(self, rows: Rows, workers: Workers) -> "Model":
        """A model that also holds these validated rows, under the next ids. It is not retrained."""
        first_new = len(self.space)
        space = self.space if self.backend.stays_mapped else unmapped(self.space)
        space = space.extended(rows)
        n_new = len(space) - first_new
        ids = self.ids
        if ids is not None:
            ids = np.r_[ids, np.arange(self.n_ids, self.n_ids + n_new)]
        return self.replace(
            space=space,
            backend=self.backend.extended(space, first_new, workers),
            n_ids=self.n_ids + n_new,
            ids=ids,
            n_changed=self.n_changed + n_new,
            n_unreviewed=self.n_unreviewed + n_new,
        )

    def without(self, ids: NDArray[np.int64]) -> "Model":
        """A model in which the rows with these distinct ids are marked as removed."""
        space = self.space.without(self.positions_of(ids))
        backend = self.backend.without(space)
        return self.replace(space=space, backend=backend, n_changed=self.n_changed + len(ids))

    def check(self) -> None:
        self.backend.check_against(self.space)
        if self.ids is None:
            ids_match_rows = len(self.space) == self.n_ids
        else:
            self.expect("ids", np.int64, len(self.space))
            ids_match_rows = self.ids[-1] < self.n_ids
        self.require(ids_match_rows, "rows and ids differ in number")
        if self.sample_queries is not None:
            width = self.space.rows.shape[1:]
            self.require(self.sample_queries.shape[1:] == width, "the sample has another width")


def unmapped(space: Space) -> Space:
    """The space with its rows in memory, for a model that has no other tie left to its file.

    Such a model can then be saved over that file with ``joblib.dump``, which first empties it.
    """
    return space.copied() if space.rows.is_mapped else space
