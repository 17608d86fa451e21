"""Farthest-first picks among each query's candidates."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .distances import measure
from .jit import kernel


class Scratch(NamedTuple):
    """Each as long as the longest list of candidates."""

    owners: NDArray[np.int64]
    owners_view: NDArray[np.int64]  # read-only, of the same memory
    fresh: NDArray[np.float64]
    gaps: NDArray[np.float64]


@kernel
def pick_farthest(
    metric: int,
    bounds: NDArray[np.int64],
    ids: NDArray[np.int32],
    rows: NDArray[Any],
    work: NDArray[np.float64],
    octets: NDArray[np.uint8],
    scratch: Scratch,
    picks: NDArray[np.int64],
) -> None:
    """Continue each row of ``picks``, which holds a first place in ``ids`` and then -1.

    List ``i`` runs from ``bounds[i]`` to ``bounds[i + 1]``, and stays in the cache for all its
    picks. It ends early once only twins of its picks are left.
    """
    gaps, fresh = scratch.gaps, scratch.fresh
    for owner in range(len(picks)):
        start, size = bounds[owner], bounds[owner + 1] - bounds[owner]
        for at in range(size):
            gaps[at] = np.inf
        for rank in range(1, picks.shape[1] if size else 0):
            last = picks[owner, rank - 1]
            gaps[last - start], best, widest = -1.0, -1, 0.0
            for at in range(size):
                scratch.owners[at] = ids[last]
            candidates = ids[start : start + size]
            measure(rows, rows, metric, scratch.owners_view, candidates, work, octets, fresh)
            for at in range(size):
                gaps[at] = min(gaps[at], fresh[at])
                best, widest = at if gaps[at] > widest else best, max(widest, gaps[at])
            if best < 0:
                break
            picks[owner, rank] = start + best
