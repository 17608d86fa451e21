"""The inner loops of the papers' own structures."""

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.jit import inline, kernel


@inline
def _share_prefix(cells: NDArray[np.int16], first: int, second: int, length: int) -> bool:
    column = 0
    while column < length and cells[first, column] == cells[second, column]:
        column += 1
    return column == length


@inline
def _end_of_prefix(cells: NDArray[np.int16], at: int, length: int) -> int:
    """The next cell that differs from this one in its first coordinates. Most are close by."""
    step = 1
    while at + step < len(cells) and _share_prefix(cells, at, at + step, length):
        at, step = at + step, 2 * step
    while step > 1:
        step //= 2
        if at + step < len(cells) and _share_prefix(cells, at, at + step, length):
            at += step
    return at + 1


@kernel
def cells_in_balls(
    cells: NDArray[np.int16],
    centres: NDArray[np.float64],
    caps: NDArray[np.float64],
    limits: NDArray[np.float64],
    is_squared: bool,
    owners: NDArray[np.int64],
    places: NDArray[np.int64],
) -> int:
    """List the unit cells that each ball meets, and count them. There is room for all pairs.

    Cells are in lexicographic order, so they form a trie, and a prefix that is already too far is
    skipped whole. A coordinate's gap counts up to the ball's cap; the gaps, or their squares, may
    sum to its limit.
    """
    count, width = 0, cells.shape[1]
    for ball in range(len(centres)):
        at, cap, limit = 0, caps[ball], limits[ball]
        while at < len(cells):
            total, column = 0.0, 0
            while column < width:
                gap = min(max(abs(cells[at, column] + 0.5 - centres[ball, column]) - 0.5, 0.0), cap)
                total += gap * gap if is_squared else gap
                if total > limit:
                    break
                column += 1
            if column == width:
                owners[count], places[count] = ball, at
                at, count = at + 1, count + 1
            else:  # past the centre, the later siblings are further still
                at = _end_of_prefix(cells, at, column + (cells[at, column] < centres[ball, column]))
    return count
