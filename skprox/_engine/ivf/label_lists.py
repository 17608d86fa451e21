"""The codes of each label's rows, gathered into lists of their own.

A narrow label has few rows in any list of the index, so a scan of those lists would mostly score
rows that it then has to drop. Here its rows lie side by side. Labels are gathered in *pages*, each
when a query first needs it. They are a cache, and are never saved.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.isa import LANES
from ..calibration.state import Memo
from ..core.labels import Labels
from ..core.results import runs
from ..runtime.interrupts import check_stop
from ..runtime.threads import chunks
from .lists import InvertedLists, ListWriter, Vectors
from .quantizer import trimmed_mean

FEWEST_GATHERED = 48  # rows of a label; fewer are hardly more than its candidates
ROWS_PER_LIST = 1024  # at the most, so that a list stays in the cache for all its queries
_ROWS_PER_PAGE = 2**14  # or one larger label
_ROWS_AT_ONCE = 4096
_CENTROID_SAMPLE = 64  # rows


class Page(NamedTuple):
    """The lists of some consecutive labels."""

    lists: InvertedLists
    first_code: int
    bounds: NDArray[np.int64]  # the first list of each label, and then the number of lists


class LabelLists:
    """The pages of an index's lists under some labels. Threads may share it."""

    def __init__(self, lists: InvertedLists, labels: Labels) -> None:
        self.lists = lists
        self.labels = labels
        sizes = labels.sizes[:-1]
        sizes = np.where(sizes >= FEWEST_GATHERED, sizes, 0)
        is_large = sizes > _ROWS_PER_PAGE
        # A new page begins wherever the running count of rows passes a multiple of a page's.
        self.page_of_code = np.cumsum(sizes) // _ROWS_PER_PAGE + np.cumsum(np.roll(is_large, 1))
        self._pages = Memo()

    def page(self, number: int) -> Page:
        return self._pages.get(number, lambda: self._gathered(number))

    @functools.cached_property
    def _slots(self) -> NDArray[np.int64]:
        """For each position, a slot that shows its row, or -1."""
        shown = np.flatnonzero(np.isfinite(self.lists.squares))
        slots = np.full(len(self.labels.codes), -1, np.int64)
        slots[self.lists.ids[shown]] = shown
        return slots

    def _gathered(self, number: int) -> Page:
        first_code, stop_code = self.page_of_code.searchsorted([number, number + 1]).tolist()
        is_gathered = self.labels.sizes[first_code:stop_code] >= FEWEST_GATHERED
        by_label = []
        for code in (first_code + np.flatnonzero(is_gathered)).tolist():
            slots = self._slots[self.labels.members(code)]
            by_label.append(np.sort(slots[slots >= 0]))  # in the order of the index's lists

        # A label's rows are cut into runs, which are the lists. All of them have its centroid.
        sizes = np.zeros(stop_code - first_code, np.int64)
        sizes[is_gathered] = [len(slots) for slots in by_label]
        n_lists = np.where(is_gathered, sizes // ROWS_PER_LIST + 1, 0)
        bounds = np.r_[0, np.cumsum(n_lists)].astype(np.int64)
        ranks = runs(np.zeros_like(sizes), sizes)
        assignments = (bounds[:-1].repeat(sizes) + ranks // ROWS_PER_LIST).astype(np.int32)
        centroids = np.vstack([self._centroid(slots) for slots in by_label])
        empty = InvertedLists.empty(centroids.repeat(n_lists[is_gathered], axis=0))

        slots = np.concatenate(by_label)
        writer = ListWriter(empty, assignments[:, None], first_id=0)
        for part in chunks(len(slots), _ROWS_AT_ONCE):
            check_stop()
            some = slots[part]
            penalties = self.lists.penalised_squares[some] - self.lists.squares[some]
            writer.write(part, self._vectors(some), penalties)
        lists = writer.finish()
        return Page(lists.replace(ids=self.lists.ids[slots[lists.ids]]), first_code, bounds)

    def _centroid(self, slots: NDArray[np.int64]) -> Vectors:
        if not len(slots):
            return self.lists.centroids[:1]
        return trimmed_mean(self._vectors(slots[:: len(slots) // _CENTROID_SAMPLE + 1]))

    def _vectors(self, slots: NDArray[np.int64]) -> Vectors:
        """The projected vectors that the codes in these slots stand for."""
        lists = self.lists
        tiles, lanes = np.divmod(slots, LANES)
        codes = np.ascontiguousarray(lists.codes[tiles, :-1, lanes]).view(np.int8)
        centroids = lists.centroids[lists.starts.searchsorted(tiles, side="right") - 1]
        return centroids + lists.steps[slots, None] * codes
