"""Projections that are fitted for their lower bounds alone, and so search for no neighbours."""

import numpy as np
from numpy.typing import NDArray

from ..core.space import Space
from ..metrics.row_math import squared_lengths
from ..runtime import costs
from ..runtime.blas import serial_blas
from ..runtime.memory import round_up
from ..runtime.threads import Workers
from .projection import Frame, Projection, principal_axes

# What a fit works on. Budgets in values keep its time bounded for wide rows.
_SAMPLE_VALUES = 2**21
_SAMPLE_RANGE = 512, 8192  # rows
_N_FRAME_ROWS = 512
_AXES_VALUES = 2**22
_AXES_RANGE = 64, 512

# The width for distances of any size.
_KEPT_VARIANCE = 0.9
_WIDTH_STEP = 32
_MIN_NORM = 1e-30  # so that a row at the origin is not divided by zero

# The width for one radius.
_NARROW_WIDTHS = 16, 32, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384
_N_PAIRED_ROWS = 1024  # the pairs of two such samples show how many a width lets through
_ROUNDING_ALLOWANCE = 1.1  # on the radius, as a scan also passes what rounding leaves in doubt
_HIT_COST = 60  # of listing a pair that has passed, beside measuring it


def quick_projection(
    space: Space,
    rng: np.random.Generator,
    workers: Workers,
    radius: float | None = None,
    scanned_share: float = 1.0,
) -> Projection:
    """A projection on enough principal axes to keep most variance, and so give tight lower bounds.

    Far fewer axes may tell which pairs lie beyond a small ``radius``. If that is given, the width
    is the cheapest for a range scan of this share of all pairs.
    """
    n_columns = space.row_size
    sample_size = min(int(np.clip(_SAMPLE_VALUES // n_columns, *_SAMPLE_RANGE)), len(space))
    sample = space.rows[rng.choice(len(space), sample_size, replace=False)]
    with serial_blas:
        frame = Frame.around(sample[:_N_FRAME_ROWS], space.metric)
        n_axes = min(int(np.clip(_AXES_VALUES // n_columns, *_AXES_RANGE)), n_columns)
        axes = principal_axes(frame, sample, n_axes, rng, workers)
        n_needed = _n_axes_for_variance(frame.apply(sample[:_N_FRAME_ROWS]), axes)
        axes = axes[:, : round_up(n_needed, _WIDTH_STEP)]
        if radius is not None:
            vectors = frame.apply(sample[: 2 * _N_PAIRED_ROWS]) @ axes.astype(np.float32)
            hit_cost = (space.rerank_cost + _HIT_COST) / scanned_share
            with np.errstate(over="ignore"):
                limit = np.square(_ROUNDING_ALLOWANCE * frame.length(np.float64(radius)))
            axes = axes[:, : _cheapest_width(vectors, limit, hit_cost)]
        return Projection.onto(frame, axes, rng)


def _n_axes_for_variance(rows: NDArray[np.float32], axes: NDArray[np.float64]) -> int:
    """How many leading axes keep ``_KEPT_VARIANCE`` of framed rows, or more than there are.

    Rows are scaled to unit length first, so that an outlier counts no more than any other.
    """
    rows = rows / np.maximum(np.sqrt(squared_lengths(rows)), _MIN_NORM)[:, None]
    variances = np.square(rows @ axes.astype(np.float32)).sum(axis=0)
    wanted = _KEPT_VARIANCE * squared_lengths(rows).sum()
    return 1 + int(np.searchsorted(np.cumsum(variances), wanted))


def _cheapest_width(vectors: NDArray[np.float32], limit: float, hit_cost: float) -> int:
    """The leading columns at which scanning a pair, and measuring it if it passes, costs least.

    A pair passes if its squared distance in those columns is within the limit.
    """
    n_columns = vectors.shape[1]
    left, right = np.array_split(vectors, 2)
    n_pairs = max(len(left) * len(right), 1)
    widths = [*(width for width in _NARROW_WIDTHS if width < n_columns), n_columns]
    least_cost, best_width = np.inf, n_columns
    for width in widths:
        scan_cost = costs.scan(0, 1, width)
        if scan_cost > least_cost:
            break
        squares = left[:, :width] @ (-2 * right[:, :width].T)
        squares += squared_lengths(right[:, :width])
        n_passed = np.count_nonzero(squares <= (limit - squared_lengths(left[:, :width]))[:, None])
        cost = scan_cost + hit_cost * n_passed / n_pairs
        least_cost, best_width = min((least_cost, best_width), (cost, width))
    return best_width
