"""Which lists each row of a graph probes.

Each of a row's nearest lists has a *priority*, lower being more urgent::

    priority = (score of the list / score of the row's own list - 1) * sqrt(rank of the list)

A row probes the lists whose priority is within a *threshold* that all rows share. So a row deep
inside its list probes few, and one that lies between lists or far from all probes many. For the
same recall, that scans about a quarter fewer rows than one number of probes for all does.

Only the first few lists of each row are stored. Beyond them, priorities are taken to grow as a
power of the rank, and the rows that get so far are routed again.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.probes import LIST_SHIFT
from ..calibration.confidence import least_sufficient
from ..core.results import runs
from ..ivf.index import IVFIndex
from ..ivf.lists import MEAN_PADDING, Vectors
from ..ivf.search import Search, of_similar_size
from ..runtime.threads import Workers
from ..storage.rows import RowStore

# The thresholds at which a row probes nothing, and its own list alone.
NO_LIST = -1.0
OWN_LIST = 0.0

# The lists that are stored for each row. Among more lists a row probes more.
_STORED_RANGE = 16, 32
_LISTS_PER_STORED = 45
_RANK_EXPONENT = 0.8  # with which priorities grow beyond those
_PRIORITY_RANGE = 1e-4, 6e4  # of a list that is not the row's own; float16 holds it
# No row probes more than one would whose priorities were this share of the typical ones.
_LEAST_SHARE_OF_TYPICAL = 0.2
_SAMPLE_SIZE = 1024  # rows, which stand for all in a mean

# The centroid of a tiny list lies among its few rows, so that all other lists seem far from them.
_TINY_LIST = 0.25  # times the mean size
_PROBES_FROM_TINY_LIST = 8

_ROUTED_AT_ONCE = 4096, 256  # rows: at the most, and at the least
_RANKED_AT_ONCE = 2**18  # lists, of all rows together


def ranked_lists(
    vectors: Vectors, index: IVFIndex, workers: Workers
) -> tuple[NDArray[Any], NDArray[np.float16]]:
    """Each row's nearest lists in order, and their priorities. The first is the row's own.

    If the index is empty, these are the rows that will fill it.
    """
    quantizer = index.quantizer.by_centroids
    assert quantizer is not None
    n_rows = len(vectors)
    n_lists = index.n_lists
    n_stored = min(int(np.clip(n_lists // _LISTS_PER_STORED, *_STORED_RANGE)), n_lists)
    lists = np.empty((n_rows, n_stored), np.min_scalar_type(-n_lists - 1))
    priorities = np.empty((n_rows, n_stored), np.float16)
    root_ranks = np.sqrt(np.arange(n_stored, dtype=np.float32))

    def rank(part: slice) -> None:
        ranked = quantizer.scanned(vectors[part], n_stored, penalised=False)
        lists[part], scores = ranked.short_ranking()
        with np.errstate(all="ignore"):
            unbounded = (scores / scores[:, :1] - 1) * root_ranks
        # ``fmax`` also replaces the NaN of a row that lies on two centroids.
        priorities[part] = np.minimum(np.fmax(unbounded, _PRIORITY_RANGE[0]), _PRIORITY_RANGE[1])

    workers.map(rank, workers.split(n_rows, *_ROUTED_AT_ONCE), "assigning")

    sizes = index.lists.sizes if index.lists.sizes.any() else np.bincount(lists[:, 0])
    is_in_tiny_list = sizes[lists[:, 0]] < _TINY_LIST * sizes.sum() / n_lists
    priorities[is_in_tiny_list, :_PROBES_FROM_TINY_LIST] = _PRIORITY_RANGE[0]
    priorities[:, 0] = OWN_LIST
    return lists, priorities


class Routes:
    """The stored lists and priorities of all rows of an index, from ``ranked_lists``."""

    def __init__(
        self, index: IVFIndex, lists: NDArray[Any], priorities: NDArray[np.float16]
    ) -> None:
        quantizer = index.quantizer.by_centroids
        assert quantizer is not None
        self.index = index
        self.quantizer = quantizer
        self.lists = lists
        self.priorities = priorities
        self.n_stored = lists.shape[1]
        self._sample = np.arange(0, len(lists), len(lists) // _SAMPLE_SIZE + 1)
        typical = np.median(priorities[self._sample, -1].astype(np.float64))
        self._least_last = max(_LEAST_SHARE_OF_TYPICAL * float(typical), _PRIORITY_RANGE[0])

    def n_probes(self, ids: NDArray[np.int64], threshold: float) -> NDArray[np.int64]:
        """How many lists each of these rows probes."""
        # Their bits are in the same order as the priorities, and far quicker to compare.
        bits = np.float16(min(threshold, _PRIORITY_RANGE[1])).view(np.int16)
        is_due = self.priorities.view(np.int16).take(ids, axis=0) <= bits
        n_probes = is_due.argmin(axis=1)  # as priorities ascend
        beyond = np.flatnonzero(is_due[:, -1])
        growth = (threshold / self._last_priorities(ids[beyond])) ** (1 / _RANK_EXPONENT)
        n_probes[beyond] = np.clip(self.n_stored * growth, self.n_stored, self.index.n_lists)
        return n_probes

    def mean_probes(self, threshold: float) -> float:
        return float(self.n_probes(self._sample, threshold).mean())

    def threshold_for(self, mean_probes: float, highest: float) -> float:
        """About the least threshold at which the rows probe so many lists."""
        return least_sufficient(
            lambda threshold: self.mean_probes(threshold) >= mean_probes,
            _PRIORITY_RANGE[0],
            highest,
        )

    def threshold_costing(self, cost: float) -> float:
        """About the least threshold at which a row's probes cost so much on average."""
        return least_sufficient(lambda threshold: self.cost(threshold) >= cost, *_PRIORITY_RANGE)

    def _last_priorities(self, ids: NDArray[np.int64]) -> NDArray[np.float64]:
        """The priorities from which those beyond the stored lists grow."""
        return np.maximum(self.priorities[ids, -1].astype(np.float64), self._least_last)

    def probes(
        self,
        ids: NDArray[np.int64],
        vectors: Vectors,
        first: NDArray[np.int64],
        stop: NDArray[np.int64],
    ) -> NDArray[np.int64]:
        """Each row's lists from rank ``first`` up to ``stop``, packed and sorted for a scan."""
        stored = self.lists.take(ids, axis=0)
        packed = [_packed(np.arange(len(ids)), stored, first, stop)]
        further = np.flatnonzero(stop > np.maximum(first, self.n_stored))
        for group in of_similar_size(stop[further]):
            owners = further[group]
            ranked = self.quantizer.scanned(vectors[owners], stop[owners], penalised=False)
            lists = ranked.ranking().ids
            # A wider route may rank the stored lists differently, and bring up others among them.
            is_stored = np.zeros((len(owners), self.index.n_lists + 1), bool)
            np.put_along_axis(is_stored, stored[owners], True, axis=1)
            lists[np.take_along_axis(is_stored, lists, axis=1)] = -1
            resumed_at = np.where(first[owners] > self.n_stored, first[owners], 0)
            packed.append(_packed(owners, lists, resumed_at, stop[owners]))
        return np.sort(np.concatenate(packed))

    def cost(self, threshold: float) -> float:
        """The mean cost of a row's probes."""
        n_probes = self.mean_probes(threshold)
        lists = self.index.lists
        list_size = lists.sizes[self.lists[self._sample]].mean() + MEAN_PADDING
        return float(lists.scan_cost(n_probes, n_probes * list_size))

    def needs(
        self, rows: RowStore, left: NDArray[np.int64], right: NDArray[np.int64], workers: Workers
    ) -> NDArray[np.float64]:
        """For each pair of rows, the threshold at which one first probes the other's list."""
        left_lists = self.lists[left, 0]
        right_lists = self.lists[right, 0]
        needs = np.minimum(
            self._stored_needs(left, right_lists), self._stored_needs(right, left_lists)
        )
        far = np.flatnonzero(np.isinf(needs))

        def vectors_of(ids: NDArray[np.int64]) -> Vectors:
            return Search.project(self.index, rows[ids]).projected.vectors

        from_left = self._further_needs(vectors_of, left[far], right_lists[far], workers)
        from_right = self._further_needs(vectors_of, right[far], left_lists[far], workers)
        needs[far] = np.minimum(from_left, from_right)
        return needs

    def list_needs(
        self, vectors: Vectors, ids: NDArray[np.int64], lists: NDArray[Any], workers: Workers
    ) -> NDArray[np.float64]:
        """The threshold at which each row probes the list beside it. ``vectors`` are all rows'."""
        needs = self._stored_needs(ids, lists)
        far = np.flatnonzero(np.isinf(needs))
        needs[far] = self._further_needs(vectors.__getitem__, ids[far], lists[far], workers)
        return needs

    def _stored_needs(self, ids: NDArray[np.int64], lists: NDArray[Any]) -> NDArray[np.float64]:
        """The priority that each row gives the list beside it, or inf if it has not stored that."""
        is_wanted = self.lists[ids] == lists[:, None]
        ranks = is_wanted.argmax(axis=1)
        is_stored = is_wanted[np.arange(len(ids)), ranks]
        return np.where(is_stored, self.priorities[ids, ranks].astype(np.float64), np.inf)

    def _further_needs(
        self,
        vectors_of: Callable[[NDArray[np.int64]], Vectors],
        ids: NDArray[np.int64],
        lists: NDArray[Any],
        workers: Workers,
    ) -> NDArray[np.float64]:
        """The same for lists that lie beyond the stored ones."""
        n_lists = self.index.n_lists
        n_probes = np.empty(len(ids))

        def rank(part: slice) -> None:
            distinct, place = np.unique(ids[part], return_inverse=True)
            ranked = self.quantizer(vectors_of(distinct), n_lists, penalised=False, in_order=True)
            n_probes[part] = 1 + (ranked[place] == lists[part, None]).argmax(axis=1)

        workers.map(rank, workers.split(len(ids), _RANKED_AT_ONCE // n_lists))
        # Half a probe more, so that ``n_probes`` does not round down to one too few.
        growth = (np.maximum(n_probes, self.n_stored + 1) + 0.5) / self.n_stored
        return self._last_priorities(ids) * growth**_RANK_EXPONENT

    def reaches(
        self, ids: NDArray[np.int64], others: NDArray[np.int64], threshold: float
    ) -> NDArray[np.bool_]:
        """Whether each row is known to probe the other's list, from its stored lists alone."""
        return self._stored_needs(ids, self.lists[others, 0]) <= threshold


def _packed(
    owners: NDArray[np.int64],
    lists: NDArray[Any],
    first: NDArray[np.int64],
    stop: NDArray[np.int64],
) -> NDArray[np.int64]:
    """The probes in the columns from ``first`` up to ``stop`` of each owner's row of lists."""
    width = lists.shape[1]
    counts = np.maximum(np.minimum(stop, width) - first, 0)
    probed = lists.take(runs(np.arange(len(lists)) * width + first, counts))
    packed = probed.astype(np.int64) << LIST_SHIFT | owners.repeat(counts)
    return packed[probed >= 0]
