"""The interface of everything that searches a space, and the settings of one call to it."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..metrics.distances import measuring_cost
from ..runtime.threads import SERIAL, Workers
from ..storage.records import Record
from ..storage.rows import Rows
from .results import Neighbors, Pairs
from .row_filter import RowFilter
from .space import Space

# Takes one query of the right shape. It gives None, or places of -1, where it has no final answer,
# which includes a query that is not finite.
SingleQuerySearch = Callable[[NDArray[Any]], Neighbors | None]
# Likewise, and also takes a contiguous mask with a flag for each position, and how many are set.
SingleMaskedQuerySearch = Callable[[NDArray[Any], NDArray[np.bool_], int], Neighbors | None]


class Request(NamedTuple):
    """The settings of one call."""

    workers: Workers = SERIAL
    recall: float = 1.0
    n_candidates: int | None = None  # a number that the user has set; it replaces ``recall``
    mask: NDArray[np.bool_] | None = None  # the rows to search, all of them alive
    may_leave_index: bool = True  # whether exact search may answer where it is quicker
    allows_fewer: bool = False  # whether a sparse matrix of distances may hold too few for a query

    @property
    def is_exact(self) -> bool:
        return self.recall == 1 and self.n_candidates is None

    def allowed(self, space: Space) -> NDArray[np.bool_] | None:
        """Which rows may be returned, or None for all."""
        return space.alive if self.mask is None else self.mask

    def n_allowed(self, space: Space) -> int:
        return space.n_alive if self.mask is None else int(np.count_nonzero(self.mask))


class Backend(Record):
    """A way to search a space. It must give ``algorithm``, ``nearest`` and ``within``.

    The defaults of everything else suit an exact method that stores nothing. Callers never ask
    which class a backend is: it declares what it can do.
    """

    algorithm: ClassVar[str]  # what ``algorithm_`` reports
    can_update: ClassVar[bool] = True  # whether it offers ``partial_fit`` and ``calibrate``
    # Whether it goes on reading a small file that it was mapped from after rows have been added.
    stays_mapped: ClassVar[bool] = False

    @property
    def n_components(self) -> int | None:
        """The dimensions that it projects rows to, if it does."""
        return None

    @property
    def is_calibrated(self) -> bool:
        """Whether its recall rests on validation queries."""
        return False

    # Queries.

    def nearest(self, space: Space, queries: Rows, k: int, request: Request) -> Neighbors:
        """Exactly ``k`` distinct rows per query. The request allows at least so many."""
        raise NotImplementedError

    def answers_exactly(self, request: Request) -> bool:
        """Whether ``nearest`` is exact. Only the papers' structures err without a calibration."""
        return request.is_exact or (self.can_update and not self.is_calibrated)

    def filters_in_scan(self, request: Request) -> bool:
        """Whether it offers ``scan_allowed``. If not, it gets a mask for each group of queries."""
        return False

    def scan_allowed(
        self, space: Space, queries: Rows, k: int, request: Request, allowed: RowFilter
    ) -> Neighbors | None:
        """``nearest`` under a filter for each query, for a backend that ``filters_in_scan``.

        A query whose last place is unfilled is left to exact search, and with None all are.
        """
        raise NotImplementedError

    def single_search(
        self, space: Space, k: int, request: Request, dtype: np.dtype[Any]
    ) -> SingleQuerySearch | None:
        """A quicker ``nearest`` for this thread and one dense query, if the backend has one."""
        return None

    def single_masked_search(
        self, space: Space, k: int, request: Request, dtype: np.dtype[Any]
    ) -> SingleMaskedQuerySearch | None:
        """As ``single_search``, for a query under a mask."""
        return None

    def within(self, space: Space, queries: Rows, radii: NDArray[Any], request: Request) -> Pairs:
        """Rows no further than each query's radius, ordered by query and then id."""
        raise NotImplementedError

    def any_within(
        self,
        space: Space,
        queries: Rows,
        radii: NDArray[Any],
        accepted: NDArray[Any],
        request: Request,
    ) -> Neighbors:
        """One row per query: any within ``accepted``, or else the nearest found, if there is one.

        It need only find such a row if one lies within the query's radius, which is no larger.
        """
        return self.nearest(space, queries, 1, request)

    # Costs.

    def cost(self, space: Space, n_allowed: int) -> float:
        """The cost of one exact query among so many rows, in the units of ``costs``."""
        return n_allowed * measuring_cost(space.rows, space.metric).in_scan

    def beats_brute_force(self, space: Space, k: int, request: Request) -> bool:
        """Whether ``algorithm="auto"`` should keep it, now that it is built."""
        return True

    # Recall.

    def prepared(self, space: Space, k: int, request: Request) -> "Backend":
        """A backend that is calibrated for such queries already, and saves that with it."""
        return self

    def expected_recall(self, space: Space, k: int, request: Request) -> float:
        """What ``recall_`` reports."""
        return 1.0

    def calibrate(self, space: Space, queries: Rows, workers: Workers) -> "Backend":
        """A backend that keeps its recall on queries like these too."""
        return self

    def falls_short(self, space: Space, ids: NDArray[np.int64], k: int, request: Request) -> bool:
        """Whether recall around these fitted rows is below the request's, beyond doubt."""
        return False

    def also_calibrate(self, space: Space, ids: NDArray[np.int64], workers: Workers) -> "Backend":
        """A backend that keeps its recall around these fitted rows too."""
        return self

    # Updates. Even one with nothing to change returns a new record, which drops its caches.

    def extended(self, space: Space, first: int, workers: Workers) -> "Backend":
        """A backend that also knows the rows of ``space`` from position ``first`` on."""
        return self.replace()

    def without(self, space: Space) -> "Backend":
        """A backend that knows of the rows removed from ``space``."""
        return self.replace()

    def check_against(self, space: Space) -> None:
        """Raise if a loaded backend does not belong to this space."""
