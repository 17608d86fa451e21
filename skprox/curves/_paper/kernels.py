"""Enumerating the *grid curves* near a curve: the sequences of cells within a Fréchet distance.

Sequences grow depth first, one cell per *slot*, and each slot adds a row to the table of the
discrete Fréchet decision problem. A table computed backwards says from where a traversal can still
reach the ends of both curves, so no prefix is extended in vain.

Layout
------
``is_near[cell, vertex]`` is the free space: whether the cell intersects the ball around the vertex.
Both tables are boolean, of shape (slots, vertices). Kernels cannot allocate, so the caller passes
them in.

Overflow
--------
A sequence's hash is a sum of uint64 terms, which is meant to wrap around. The count is bounded by
the output buffer.

Source
------
Psarros (section 1.2.2) states the bounds of such a structure. The enumeration is our own.
"""

import numpy as np
from numpy.typing import NDArray

from ..._kernels.simd.jit import inline, kernel


@inline
def _fill_can_finish(is_near: NDArray[np.bool_], can_finish: NDArray[np.bool_]) -> None:
    """Mark each (slot, vertex) from which some choice of later cells reaches both curves' ends."""
    n_slots, n_vertices = can_finish.shape
    can_finish[n_slots - 1, n_vertices - 1] = True
    for slot in range(n_slots - 1, 0, -1):
        for cell in range(len(is_near)):
            # Whether a traversal can finish that matches this cell, in this slot, with a vertex.
            from_next_vertex = False
            for vertex in range(n_vertices - 1, -1, -1):
                from_vertex = is_near[cell, vertex] and (
                    can_finish[slot, vertex] or from_next_vertex
                )
                can_finish[slot - 1, vertex] |= from_vertex or from_next_vertex
                from_next_vertex = from_vertex


@kernel
def hash_grid_curves(
    is_near: NDArray[np.bool_],
    hash_terms: NDArray[np.uint64],
    reached: NDArray[np.bool_],
    can_finish: NDArray[np.bool_],
    chosen_cells: NDArray[np.int64],
    out: NDArray[np.uint64],
) -> int:
    """Write the hash of each grid curve near a curve, until ``out`` is full. Return their number.

    A hash is the sum of ``hash_terms[slot, cell]`` over the sequence. The other arrays are work
    space: ``reached`` and ``can_finish`` are tables of zeros, and ``chosen_cells`` has an entry per
    slot.
    """
    n_slots, n_vertices = reached.shape
    _fill_can_finish(is_near, can_finish)
    count = 0
    slot = 0
    chosen_cells[0] = -1
    while slot >= 0 and count < len(out):
        cell = chosen_cells[slot] + 1
        chosen_cells[slot] = cell
        if cell == len(is_near):  # all cells were tried here, so backtrack
            slot -= 1
            continue
        if slot == n_slots - 1 and not is_near[cell, n_vertices - 1]:
            continue
        # A traversal enters (slot, vertex) from the previous slot, the previous vertex, or both.
        from_previous_vertex = slot == 0
        is_viable = False
        for vertex in range(n_vertices):
            from_previous_slot = slot > 0 and reached[slot - 1, vertex]
            is_reached = is_near[cell, vertex] and (from_previous_slot or from_previous_vertex)
            reached[slot, vertex] = is_reached
            is_viable |= is_reached and can_finish[slot, vertex]
            from_previous_vertex = is_reached or from_previous_slot
        if is_viable and slot < n_slots - 1:
            slot += 1
            chosen_cells[slot] = -1
        elif is_viable:
            total = np.uint64(0)
            for earlier in range(n_slots):
                total += hash_terms[earlier, chosen_cells[earlier]]
            out[count] = total
            count += 1
    return count
