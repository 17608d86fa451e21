"""Squared norms of residuals, for k-means and for choosing spilled assignments.

A query tends to miss a point's list when it lies in the direction of the point's residual. A second
list helps most if the residual there points another way. So, as in SOAR (Sun and others,
2023), a list with residual ``r``, for a point whose first list leaves the residual ``r0``, has the
loss::

    |r|^2 + soar_weight * (r . r0)^2 / |r0|^2

With a weight of zero that is the squared distance to the centroid.

Layout
------
Points and centroids are float32 rows, whose width is a multiple of 16.

Overflow
--------
The projection clips coordinates so that squared norms fit in float32. The square of ``r . r0``
might not, so the division comes before the second factor.
"""

import numpy as np
from numpy.typing import NDArray

from ...._kernels.simd.isa import LANES
from ...._kernels.simd.jit import kernel
from ...._kernels.simd.lanes import load, splat, total


@kernel
def assignment_losses(
    points: NDArray[np.float32],
    centroids: NDArray[np.float32],
    list_ids: NDArray[np.int32],
    soar_weight: np.float32,
    out: NDArray[np.float32],
) -> None:
    """Set ``out[i, j]`` to the loss of assigning point ``i`` to list ``list_ids[i, j]``.

    The loss is the squared norm of the residual, plus ``soar_weight`` times the square of its
    component along the residual in list ``list_ids[i, 0]``. A negative list id gives infinity, and
    must not be in column 0.
    """
    width = points.shape[1]
    for point in range(len(points)):
        first_centroid_start = list_ids[point, 0] * width
        first_square = np.float32(0)
        for rank in range(list_ids.shape[1]):
            list_id = list_ids[point, rank]
            centroid_start = max(list_id, 0) * width
            squares = splat(np.float32(0))
            overlaps = splat(np.float32(0))
            for column in range(0, width, LANES):
                values = load(points, point * width + column)
                residual = values - load(centroids, centroid_start + column)
                squares += residual * residual
                first_residual = values - load(centroids, first_centroid_start + column)
                overlaps += residual * first_residual
            square = total(squares)
            overlap = total(overlaps)
            if rank == 0:
                first_square = square
            parallel_square = overlap / first_square * overlap if first_square else np.float32(0)
            loss = square + soar_weight * parallel_square
            out[point, rank] = loss if list_id >= 0 else np.inf
