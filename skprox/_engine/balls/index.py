"""The interface of an index that finds rows within one radius."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.projection import Projected
from ..core.results import Neighbors
from ..core.space import Space
from ..projection.projection import Projection, gather
from ..runtime.threads import Workers
from ..storage.records import Record

Ids = NDArray[np.int64]

# Plans allow for this share of the misses that the recall does. The rest is their margin of error.
_PLANNED_MISSES = 0.5


class Ball(NamedTuple):
    """What a search is to find: a share ``recall`` of the pairs within ``radius``."""

    radius: float
    recall: float
    eps: float = 0.0  # a row that lies further by this share will do too, if it turns up
    # Whether ``1 - recall`` may instead be the share of a net's centres that have another too near.
    # That is ``ApproxRNet``'s promise, and allows more misses where few rows are duplicates.
    counts_centres: bool = False

    @property
    def covering_radius(self) -> float:
        return (1 + self.eps) * self.radius

    @property
    def miss_rate(self) -> float:
        """The chance with which a plan may miss a pair on the rim."""
        return _PLANNED_MISSES * (1 - self.recall)


class Batch(NamedTuple):
    """Some rows, with their projected vectors if known, so that a stream projects them once."""

    space: Space
    projection: Projection | None = None
    projected: Projected | None = None

    @classmethod
    def of(cls, space: Space, projection: Projection | None, workers: Workers) -> "Batch":
        if projection is None:
            return cls(space)
        return cls(space, projection, projection.in_chunks(space.rows, None, workers))

    def subset(self, ids: Ids) -> "Batch":
        if self.projection is None or self.projected is None:
            return Batch(self.space.subset(ids))
        projected = self.projection.empty_output(len(ids))
        gather(self.projected, ids, out=projected)
        return Batch(self.space.subset(ids), self.projection, projected)


class BallIndex(Record):
    """An index of the first ``len(self)`` rows of a space, which is planned for one ball."""

    def __len__(self) -> int:
        raise NotImplementedError

    @property
    def projection(self) -> Projection | None:
        """That of its codes, which batches are to be projected by. Hash tables have none."""
        return None

    def search(
        self,
        space: Space,
        batch: Batch,
        ball: Ball,
        near_enough: float,
        rng: np.random.Generator,
        workers: Workers,
    ) -> Neighbors:
        """The nearest row that is found for each query. It may lie outside the ball, or be -1.

        The batch is under this index's projection. The search for a query may end at any row that
        is ``near_enough``.
        """
        raise NotImplementedError

    def extended(self, space: Space, workers: Workers, new: Batch | None = None) -> "BallIndex":
        """With all rows of the space. Those that it lacks may be given as a batch."""
        raise NotImplementedError

    def check_against(self, space: Space) -> None:
        """Raise if a loaded index does not belong to these rows."""
        raise NotImplementedError
