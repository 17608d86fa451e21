"""The inner loops of the papers' own structures."""

import math

import numpy as np
from numpy.typing import NDArray

from .jit import inline, kernel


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


@inline
def _find_endings(near: NDArray[np.bool_], can_end: NDArray[np.bool_]) -> None:
    """Whether a walk that has matched ``step`` with ``vertex`` can go on to match both ends."""
    n_steps, n_vertices = can_end.shape
    can_end[n_steps - 1, n_vertices - 1] = True
    for step in range(n_steps - 1, 0, -1):
        for cell in range(len(near)):
            onward = False
            for vertex in range(n_vertices - 1, -1, -1):
                here = near[cell, vertex] and (can_end[step, vertex] or onward)
                can_end[step - 1, vertex] |= here or onward
                onward = here


@kernel
def grid_curves(
    near: NDArray[np.bool_],
    words: NDArray[np.uint64],
    reached: NDArray[np.bool_],
    can_end: NDArray[np.bool_],
    picks: NDArray[np.int64],
    out: NDArray[np.uint64],
) -> int:
    """Name each sequence of cells that some traversal keeps near a curve, until ``out`` is full.

    ``near[cell, vertex]`` is the free space. A sequence's name is the sum of its
    ``words[step, cell]``. Sequences grow depth first, each step adding a row of the Fréchet table
    to ``reached``. That and ``can_end`` are zeros of shape (steps, vertices).
    """
    (n_steps, n_vertices), count, step = reached.shape, 0, 0
    _find_endings(near, can_end)
    picks[0] = -1
    while step >= 0 and count < len(out):
        cell = picks[step] = picks[step] + 1
        if cell == len(near):
            step -= 1
            continue
        if step == n_steps - 1 and not near[cell, n_vertices - 1]:
            continue
        onward, is_alive = step == 0, False
        for vertex in range(n_vertices):
            above = step > 0 and reached[step - 1, vertex]
            here = reached[step, vertex] = near[cell, vertex] and (above or onward)
            is_alive |= here and can_end[step, vertex]
            onward = here or above
        if is_alive and step < n_steps - 1:
            step += 1
            picks[step] = -1
        elif is_alive:
            name = np.uint64(0)
            for earlier in range(n_steps):
                name += words[earlier, picks[earlier]]
            out[count] = name
            count += 1
    return count


@kernel
def march(
    closest: NDArray[np.float64],
    gaps: NDArray[np.float64],
    slopes: NDArray[np.float64],
    share: float,
    extent: float,
    out: NDArray[np.float64],
) -> int:
    """Step from ``-extent`` past ``extent`` by a share of the least separation, while there's room.

    Pair ``i`` is ``gaps[i]`` apart at ``closest[i]``, and parts at ``slopes[i]`` from there.
    """
    count, at = 0, -extent
    while count < len(out):
        out[count] = at
        count += 1
        if at >= extent:
            break
        least = np.inf
        for pair in range(len(gaps)):
            drift = (at - closest[pair]) * slopes[pair]
            least = min(least, drift * drift + gaps[pair] * gaps[pair])
        at += max(share * math.sqrt(least), abs(at) * 2.0**-48)
    return count
