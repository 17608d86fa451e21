"""The rows that are too long for an index of inner products, and so are measured for every query.

An index finds rows by their direction, and knows the lengths that it was trained on. A much longer
row is among the neighbours of queries that hardly point its way, which no such index would tell.
"""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..core.backend import Request
from ..core.results import Neighbors, isin_by_row
from ..core.space import Space
from ..exact.brute import Brute
from ..metrics.metric import EUCLIDEAN
from ..runtime.threads import Workers, chunks
from ..storage.records import Record, SavedAs
from ..storage.rows import Rows
from .state import Memo

_HEADROOM = 1.1  # so that new rows of the old kind are seldom too long
_MOST_OUTLIERS = 32  # rows of a fit that may be left out of reach
_ROWS_PER_OUTLIER = 64  # at the least
_OUTLIER_FACTOR = 2  # by which they are longer than all other rows
_LENGTH_RANGE = 1e-300, 1e300  # which keeps the reach and its inverse finite
_ROWS_AT_ONCE = 2**16


class Reach(Record):
    """The greatest length that an index serves."""

    origin: NDArray[np.float64] | None  # from which lengths are measured, if not from zero
    length: float

    saved_as = SavedAs("reach", origin="origin", length="length")

    @classmethod
    def of(cls, space: Space, origin: NDArray[np.float64] | None) -> "Reach":
        """One that holds all rows but a few outliers, which would cost the others precision."""
        lengths = _lengths(space, origin, first=0)
        n_usual = len(space) - min(_MOST_OUTLIERS, len(space) // _ROWS_PER_OUTLIER)
        longest_usual = np.partition(lengths, n_usual - 1)[n_usual - 1]
        longest = lengths[lengths / _OUTLIER_FACTOR <= longest_usual].max()
        if longest == _LENGTH_RANGE[0]:  # all rows lie at the origin, which gives no scale
            longest = 1.0
        return cls(origin, float(_HEADROOM * longest))

    def rows_beyond(self, space: Space, first: int) -> NDArray[np.int64]:
        """The rows from position ``first`` on that are too long."""
        is_long = _lengths(space, self.origin, first) > self.length
        return first + np.flatnonzero(is_long).astype(np.int64)


def _lengths(space: Space, origin: NDArray[np.float64] | None, first: int) -> NDArray[np.float64]:
    """The Euclidean distance of each row from the origin, from position ``first`` on."""
    euclidean = space.replace(metric=EUCLIDEAN)
    shape = 1, space.rows.shape[1]
    if space.is_sparse:
        query = sparse.csr_array(shape)
    else:
        query = np.zeros(shape) if origin is None else origin.reshape(shape)
    lengths = np.empty(len(space) - first)
    for part in chunks(len(lengths), _ROWS_AT_ONCE):
        ids = np.arange(first + part.start, first + part.stop)
        lengths[part] = euclidean.measure_table(query, ids[None])[0]
    return np.clip(lengths, *_LENGTH_RANGE, out=lengths)


class LongRows(Record):
    """The rows beyond an index's reach that have not been removed."""

    reach: Reach
    ids: NDArray[np.int64]  # ascending

    saved_as = SavedAs("long_rows", reach="reach", ids="long_ids")

    @classmethod
    def of(cls, space: Space, reach: Reach) -> "LongRows":
        return cls(reach, reach.rows_beyond(space, first=0))

    def __len__(self) -> int:
        return len(self.ids)

    def extended(self, space: Space, first: int) -> "LongRows":
        return self.replace(ids=np.r_[self.ids, self.reach.rows_beyond(space, first)])

    def without(self, space: Space) -> "LongRows":
        assert space.alive is not None
        return self.replace(ids=self.ids[space.alive[self.ids]])

    def merged_into(
        self, found: Neighbors, space: Space, queries: Rows, workers: Workers
    ) -> Neighbors:
        """The nearest among these rows and those that the index has found.

        An answer that the index has left short stays so, as it is due for exact search.
        """
        k = found.ids.shape[1]
        request = Request(Workers(workers.n_jobs))  # without a progress bar
        own = self._gathered.get(None, lambda: space.subset(self.ids))
        distances, places = Brute().nearest(own, queries, min(k, len(self)), request)
        ids = self.ids[places]
        is_repeat = isin_by_row(ids, found.ids)
        all_distances = np.hstack([found.distances, np.where(is_repeat, np.inf, distances)])
        all_ids = np.hstack([found.ids, np.where(is_repeat, -1, ids)])
        merged = Neighbors.best_of(all_distances, all_ids, k)
        is_short = found.ids[:, -1] < 0
        merged.put(is_short, found.take(is_short))
        return merged

    @functools.cached_property
    def _gathered(self) -> Memo:
        """These rows side by side. The row at a position never changes, so they are kept."""
        return Memo()

    def check_against(self, space: Space) -> None:
        self.expect("ids", np.int64, None)
        largest = self.ids.view(np.uint64).max(initial=0)  # a negative id counts as huge
        self.require(largest < len(space), "ids names rows that do not exist")
        if self.reach.origin is not None:
            self.reach.expect("origin", np.float64, space.rows.shape[1])
