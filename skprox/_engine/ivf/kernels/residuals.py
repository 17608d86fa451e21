"""Steps of k-means and of choosing a point's second cell."""

import numpy as np
from numpy.typing import NDArray

from ...._kernels.simd.isa import LANES
from ...._kernels.simd.jit import kernel
from ...._kernels.simd.lanes import load, splat, total


@kernel
def squared_gaps(
    points: NDArray[np.float32],
    centres: NDArray[np.float32],
    cells: NDArray[np.int32],
    overlap_weight: np.float32,
    out: NDArray[np.float32],
) -> None:
    """Set ``out[i, j]`` to the squared distance from point ``i`` to centre ``cells[i, j]``.

    To it is added ``overlap_weight`` times the square of its part along the gap to the point's
    first centre. A negative cell gives infinity, and must not come first.
    """
    width = points.shape[1]
    for point in range(len(points)):
        home, home_square = cells[point, 0] * width, np.float32(0)
        for rank in range(cells.shape[1]):
            other, squares = max(cells[point, rank], 0) * width, splat(np.float32(0))
            overlaps = squares
            for column in range(0, width, LANES):
                values = load(points, point * width + column)
                gaps = values - load(centres, other + column)
                squares += gaps * gaps
                overlaps += gaps * (values - load(centres, home + column))
            square, overlap = total(squares), total(overlaps)
            home_square = home_square if rank else square
            along = overlap / home_square * overlap if home_square else np.float32(0)
            out[point, rank] = (
                square + overlap_weight * along if cells[point, rank] >= 0 else np.inf
            )
