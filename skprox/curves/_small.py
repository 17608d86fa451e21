"""DTW and discrete Fréchet distance in NumPy, so that a small search compiles nothing.

It runs the recurrence of ``_kernels.warping`` with the same operations in the same order, so the
two agree in every bit. The cells of an anti-diagonal of the cost matrix do not depend on each
other, so each step fills a whole anti-diagonal, for all pairs of a query and a curve at once.
"""

import numpy as np
from numpy.typing import NDArray

from ._curves import Curves
from ._kernels.warping import MIN_SAFE_DISTANCE, Warping

_MOST_CELLS = 2**24  # of all cost matrices, counted once per coordinate
# The kernel approximates other powers by its own series, which NumPy would not match.
_SUPPORTED_POWERS = (1, 2, np.inf)
# A float64 has 16 digits, so coordinates that are this large differ by a safe distance or by none.
_MIN_SAFE_COORDINATE = 1e20 * MIN_SAFE_DISTANCE
_MAX_SAFE_COORDINATE = 1 / _MIN_SAFE_COORDINATE


def small_distances(
    curves: Curves, queries: Curves, warping: Warping
) -> NDArray[np.float64] | None:
    """All distances, with shape ``(queries, curves)``, or None if they need the kernel.

    They need it if they are many, if the power is unusual, or if coordinates are of extreme scale.
    """
    n_pairs = len(queries) * len(curves)
    n_cells = n_pairs * queries.longest * curves.longest * curves.shape[1]
    if warping.power not in _SUPPORTED_POWERS or n_cells > _MOST_CELLS:
        return None
    if not _have_safe_scale(curves, queries):
        return None
    totals = _last_totals(curves, queries, warping)
    return totals if warping.power == 1 else np.sqrt(totals)


def _have_safe_scale(curves: Curves, queries: Curves) -> bool:
    """Whether no square of a difference of coordinates can overflow or underflow."""
    magnitudes = np.abs(np.concatenate([curves.vertices, queries.vertices], dtype=np.float64))
    is_in_range = (magnitudes > _MIN_SAFE_COORDINATE) & (magnitudes < _MAX_SAFE_COORDINATE)
    return bool(np.all((magnitudes == 0) | is_in_range))


def _last_totals(curves: Curves, queries: Curves, warping: Warping) -> NDArray[np.float64]:
    """The total in the last cell of each pair's cost matrix, with shape ``(queries, curves)``."""
    power, window = warping
    n = queries.longest
    m = curves.longest
    query_coordinates = _padded(queries)[:, :, :, None]
    curve_coordinates = _padded(curves)[:, :, None, :]

    # Each pair has its own Sakoe-Chiba band, and its own last cell.
    query_lengths = queries.lengths[:, None]
    extra_length = curves.lengths - query_lengths
    under = window + np.maximum(-extra_length, 0)
    over = window + np.maximum(extra_length, 0)
    last_steps = curves.lengths + query_lengths - 2

    # The latest three anti-diagonals. Row ``i`` is at ``i + 1``, after one that stands for row -1.
    before_previous, previous, current = np.full((3, n + 1, len(queries), len(curves)), np.inf)
    before_previous[0] = 0  # where every warping path starts
    totals = np.empty((len(queries), len(curves)))
    for step in range(n + m - 1):
        rows = np.arange(max(step - m + 1, 0), min(step + 1, n))
        columns = step - rows
        squares = np.square(curve_coordinates[0][columns] - query_coordinates[0][rows])
        for axis in range(1, curves.shape[1]):
            squares += np.square(curve_coordinates[axis][columns] - query_coordinates[axis][rows])
        costs = np.sqrt(squares) if power == 1 else squares
        shifts = (columns - rows)[:, None, None]
        costs[(shifts < -under) | (shifts > over)] = np.inf

        best = np.minimum(before_previous[rows], previous[rows])  # diagonal, above
        best = np.minimum(best, previous[rows + 1])  # left
        current[rows + 1] = np.maximum(best, costs) if power == np.inf else best + costs

        owners, ids = np.nonzero(last_steps == step)
        totals[owners, ids] = current[queries.lengths[owners], owners, ids]
        before_previous[0] = np.inf
        before_previous, previous, current = previous, current, before_previous
    return totals


def _padded(curves: Curves) -> NDArray[np.float64]:
    """The coordinates, with shape ``(dim, longest, curves)``. A short curve repeats its end."""
    steps = np.minimum(np.arange(curves.longest)[:, None], curves.lengths - 1)
    return curves.vertices.T[:, curves.starts[:-1] + steps].astype(np.float64)
