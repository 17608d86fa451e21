"""Finding the occupied cells of a grid that a ball intersects.

A ball intersects exponentially many cells, but at most one per row is occupied. Sorted
lexicographically, the occupied cells are the leaves of a trie. The walk adds up a cell's distance
coordinate by coordinate, and once a prefix is too far, skips all cells that share it.

Layout
------
``cells`` is an int16 table with one sorted row per stored point, so a cell may repeat. The cell
``c`` spans ``c`` to ``c + 1`` on each axis, and balls are in the same units.

Overflow
--------
Coordinates are only compared, or added to floats. Those of cells and centres are below ``2**15`` in
size, so a sum of squares is below ``2**32`` per column, in float64.

Source
------
The grid is that of Anagnostopoulos, Emiris and Psarros (section 5.1), who visit all cells of a
ball. The walk is our own.
"""

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.jit import inline, kernel


@inline
def _share_prefix(cells: NDArray[np.int16], first: int, second: int, length: int) -> bool:
    """Whether two cells agree in their first ``length`` coordinates."""
    column = 0
    while column < length and cells[first, column] == cells[second, column]:
        column += 1
    return column == length


@inline
def _end_of_prefix(cells: NDArray[np.int16], at: int, length: int) -> int:
    """The position of the next cell that differs from cell ``at`` in its first coordinates.

    It is usually close by, so the search gallops before it bisects.
    """
    stride = 1
    while at + stride < len(cells) and _share_prefix(cells, at, at + stride, length):
        at += stride
        stride *= 2
    while stride > 1:
        stride //= 2
        if at + stride < len(cells) and _share_prefix(cells, at, at + stride, length):
            at += stride
    return at + 1


@kernel
def cells_in_balls(
    cells: NDArray[np.int16],
    centres: NDArray[np.float64],
    caps: NDArray[np.float64],
    limits: NDArray[np.float64],
    is_squared: bool,
    owners: NDArray[np.int64],
    positions: NDArray[np.int64],
) -> int:
    """Write each pair of a ball and a cell that it intersects, and return the number of pairs.

    The distance to a cell along one axis counts up to the ball's cap. They intersect if those
    distances, or their squares if ``is_squared``, sum to at most the ball's limit. Balls go to
    ``owners`` and cells to ``positions``, which must both have room for all pairs.
    """
    n_columns = cells.shape[1]
    count = 0
    for ball in range(len(centres)):
        cap = caps[ball]
        limit = limits[ball]
        at = 0
        while at < len(cells):
            total = 0.0
            column = 0
            while column < n_columns:
                to_face = abs(cells[at, column] + 0.5 - centres[ball, column]) - 0.5
                distance = min(max(to_face, 0.0), cap)
                total += distance * distance if is_squared else distance
                if total > limit:
                    break
                column += 1
            if column == n_columns:
                owners[count] = ball
                positions[count] = at
                count += 1
                at += 1
            else:
                # Below the centre, the next value in this column may be nearer. Above it, all later
                # values are further still, so the whole parent in the trie is done.
                is_below_centre = cells[at, column] < centres[ball, column]
                prefix_length = column + 1 if is_below_centre else column
                at = _end_of_prefix(cells, at, prefix_length)
    return count
