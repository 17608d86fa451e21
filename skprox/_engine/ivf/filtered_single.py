"""One query under one mask, with the answer of ``filtered`` but without the steps of a batch."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.jit import specialised
from ..core.ids import RowIds
from ..core.masks import DenseMasks
from ..core.results import Neighbors
from ..core.row_filter import RowFilter
from ..metrics.distances import as_floats, dense_arguments
from ..runtime.memory import aligned_zeros, frozen
from ..runtime.threads import SERIAL
from .filter_room import ONLY_QUERY
from .filtered import FilteredSearch
from .kernels.masked import Listing, nearest_in_mask


class SingleMaskedSearch:
    """A ``SingleMaskedQuerySearch`` of dense rows, for one thread. It keeps its own scratch."""

    def __init__(self, search: FilteredSearch, dtype: np.dtype[Any]) -> None:
        space = search.space
        self.search = search
        self.query = np.empty((1, space.row_size), as_floats(np.empty(0, dtype)).dtype)
        self.result = Neighbors.empty(1, search.k)
        self.all_rows = RowFilter(1, RowIds(len(space)), space.alive, mask_numbers=ONLY_QUERY)

        first, work, query_bytes = dense_arguments(space.rows.segments[0])
        later = space.rows.segments[1:]
        second = dense_arguments(later[0])[0] if later else first[:0]
        self.before_mask = first, second, frozen(self.query), space.metric.kernel_code

        positions = np.empty(search.plan.most_exact, np.int32)
        listing = Listing(
            positions=positions,
            positions_view=frozen(positions),
            owners_view=frozen(np.zeros(len(positions), np.int64)),
            distances=np.empty(len(positions)),
            work=aligned_zeros(work.shape, work.dtype),
            query_bytes=aligned_zeros(query_bytes.shape, query_bytes.dtype),
        )
        no_flags = frozen(np.zeros(0, np.uint8))
        alive = no_flags if space.alive is None else space.alive.view(np.uint8)
        self.after_mask = alive, listing, *self.result
        self.kernel = specialised(nearest_in_mask, *self.before_mask, no_flags, *self.after_mask)

    def __call__(self, query: NDArray[Any], mask: NDArray[np.bool_]) -> Neighbors | None:
        self.query[...] = query
        if not math.isfinite(np.vdot(self.query, self.query)):  # or only huge, which is no harm
            return None
        flags = frozen(mask.view(np.uint8))
        size, is_answered = self.kernel(*self.before_mask, flags, *self.after_mask)
        if is_answered:
            distances, ids = self.result
            return Neighbors(distances.copy(), ids.copy())
        masks = DenseMasks(mask[None], np.array([size], np.int64))
        return self.search.run(self.query, self.all_rows._replace(masks=masks), SERIAL)
