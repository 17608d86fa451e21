"""All that a neighbour estimator knows once fitted, and the map between ids and positions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.core.backend import Backend
from .._engine.core.space import Space
from .._engine.runtime.threads import Workers
from .._engine.storage.records import Record, SavedAs
from .._engine.storage.rows import Rows
from .validation import MAX_ROWS


class Model(Record):
    """Users name rows by id, which never changes, and the engine by position.

    The two differ once removed rows have been dropped from storage. They stay in the same order.
    """

    space: Space
    backend: Backend
    seed: int
    n_ids: int
    ids: NDArray[np.int64] | None = None  # of each position; None while they are equal
    n_trained: int = 0  # rows when the searcher was last built
    n_changed: int = 0  # rows added or removed since
    n_unreviewed: int = 0  # rows added whose recall has not been checked
    sample_queries: Rows | None = None  # what the user calibrated on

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

    def ids_at(self, positions: NDArray[np.int64]) -> NDArray[np.int64]:
        return positions if self.ids is None else self.ids[positions]

    def remaining(self) -> NDArray[np.int64]:
        """The positions of the rows that are not removed."""
        alive = self.space.alive
        return np.arange(len(self.space)) if alive is None else np.flatnonzero(alive)

    def allowed_by(self, mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """A mask over ids as one over positions, without the removed rows."""
        allowed = mask if self.ids is None else mask[self.ids]
        return allowed if self.space.alive is None else allowed & self.space.alive

    def positions_of(self, ids: NDArray[np.int64]) -> NDArray[np.int64]:
        """Raises for an id that is unknown or removed."""
        places = ids if self.ids is None else np.searchsorted(self.ids, ids)
        places = np.clip(places, 0, len(self.space) - 1)
        present = self.ids_at(places) == ids
        if self.space.alive is not None:
            present &= self.space.alive[places]
        if not present.all():
            raise ValueError(
                f"The ids {ids[~present][:10].tolist()} are unknown or already removed. "
                f"This model has given ids from 0 to {self.n_ids - 1}."
            )
        return places

    def with_rows(self, rows: Any, workers: Workers) -> "Model":
        space = self.space.extended(rows)
        count = len(space) - len(self.space)
        new_ids = np.arange(self.n_ids, self.n_ids + count)
        return self.replace(
            space=space,
            backend=self.backend.extended(space, len(self.space), workers),
            n_ids=self.n_ids + count,
            ids=None if self.ids is None else np.r_[self.ids, new_ids],
            n_changed=self.n_changed + count,
            n_unreviewed=self.n_unreviewed + count,
        )

    def without(self, ids: NDArray[np.int64]) -> "Model":
        space = self.space.without(self.positions_of(ids))
        backend = self.backend.without(space)
        return self.replace(space=space, backend=backend, n_changed=self.n_changed + len(ids))

    def check(self) -> None:
        self.backend.check_against(self.space)
        if self.ids is not None:
            self.expect("ids", np.int64, len(self.space))
        is_numbered = (
            len(self.space) == self.n_ids if self.ids is None else self.ids[-1] < self.n_ids
        )
        self.require(is_numbered, "rows and ids differ in number")
        if self.sample_queries is not None:
            width = self.space.rows.shape[1:]
            self.require(self.sample_queries.shape[1:] == width, "the sample has another width")
