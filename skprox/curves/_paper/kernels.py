"""Enumerating the grid curves near a curve."""

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.jit import inline, kernel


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
