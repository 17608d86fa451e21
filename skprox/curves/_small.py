"""Warping in NumPy, so that small searches compile nothing. It gives the bits of the kernel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._curves import Curves
from ._kernels.warping import LEAST_DISTANCE, Warping

_MOST_CELLS = 2**24


def small_distances(curves: Curves, queries: Curves, warping: Warping) -> NDArray[Any] | None:
    """The table of all distances, or None if that is a job for the kernel."""
    (power, window), n, m = warping, queries.longest, curves.longest
    n_cells = len(queries) * len(curves) * n * m * curves.shape[1]
    if power not in (1, 2, np.inf) or n_cells > _MOST_CELLS or not _is_tame(curves, queries):
        return None
    ours, theirs = _padded(queries)[:, :, :, None], _padded(curves)[:, :, None, :]
    longer = curves.lengths - queries.lengths[:, None]
    under, over = window + np.maximum(-longer, 0), window + np.maximum(longer, 0)
    ends = curves.lengths + queries.lengths[:, None] - 2
    last_rows = np.broadcast_to(queries.lengths[:, None], ends.shape)
    # Anti-diagonals of the table, by row. Entry 0 stands for row -1.
    older, old, new = np.full((3, n + 1, *ends.shape), np.inf)
    older[0], totals = 0, np.empty(ends.shape)
    for step in range(n + m - 1):
        rows = np.arange(max(step - m + 1, 0), min(step + 1, n))
        squares: Any = sum(
            np.square(b[step - rows] - a[rows]) for a, b in zip(ours, theirs, strict=True)
        )
        shifts = (step - 2 * rows)[:, None, None]
        costs = np.sqrt(squares) if power == 1 else squares
        costs[(shifts < -under) | (shifts > over)] = np.inf
        best = np.minimum(np.minimum(older[rows], old[rows]), old[rows + 1])
        new[rows + 1] = np.maximum(best, costs) if power == np.inf else best + costs
        done = np.nonzero(ends == step)
        totals[done] = new[(last_rows[done], *done)]
        older[0] = np.inf
        older, old, new = old, new, older
    return totals if power == 1 else np.sqrt(totals)


def _is_tame(*sets: Curves) -> bool:
    """Whether no gap can be so small or large that the kernel would take its careful path."""
    sizes = np.abs(np.concatenate([curves.vertices for curves in sets], dtype=np.float64))
    least = 1e20 * LEAST_DISTANCE
    return bool(np.all((sizes == 0) | ((sizes > least) & (sizes < 1 / least))))


def _padded(curves: Curves) -> NDArray[np.float64]:
    """With shape ``(dim, longest, curves)``, and the last vertex repeated."""
    places = curves.starts[:-1] + np.minimum(np.arange(curves.longest)[:, None], curves.lengths - 1)
    return curves.vertices.T[:, places].astype(np.float64)
