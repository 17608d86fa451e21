"""The recall sweep: counting what every setting of the search parameters would have found.

One deep scan gives each validation query its candidates in the order of their scores. A search
with fewer probes sees a subset of them, in the same order, and a search with a shorter shortlist
keeps only the first of that subset. So its recall can be counted without running it. The method is
our own. For one query and one number of probes::

    candidates, best first     a    b    c    d    e
    in a probed list?          yes  no   yes  yes  yes
    place in the shortlist     0    -    1    2    3
    rank as a true neighbour   1    0    -    2    -

    k = 3: a shortlist of length 1 or 2 has one hit, and any longer one has two.

Layout
------
Counts are kept on two grids, of values of ``k`` and of shortlist lengths. A query costs one pass
over its candidates, and one over the grid of lengths for each true neighbour.

Overflow
--------
A query adds at most ``k**2`` to an int32 sum, so fewer than ``2**31 / ks[-1]**2`` queries may be
added to the same ``moments``.
"""

import numpy as np
from numpy.typing import NDArray

from ...._kernels.simd.jit import kernel


@kernel
def count_hits(
    true_ranks: NDArray[np.int32],
    assignments: NDArray[np.int32],
    probes: NDArray[np.int32],
    ks: NDArray[np.int64],
    step_of_place: NDArray[np.int32],
    probed_by: NDArray[np.int64],
    step_of_rank: NDArray[np.int32],
    hits: NDArray[np.int32],
    moments: NDArray[np.int32],
) -> None:
    """Add each query's hits, and their squares, to ``moments``, for each k and shortlist length.

    A hit is one of the k true neighbours that is in the shortlist. A *step* is a position in the
    grid of shortlist lengths.

    Parameters
    ----------
    true_ranks : (queries, candidates)
        For candidates in the order of their scores, the rank among the true neighbours, or a
        negative number.
    assignments : (queries, candidates, assignments of a row)
        The lists that hold each candidate.
    probes : (queries, probes)
        The lists that each query probes, or -1.
    ks : (n_ks,)
        The grid of k, ascending.
    step_of_place : (candidates,)
        For each place in a shortlist, the first step whose length includes it.
    probed_by : (lists,)
        Scratch space, filled with -1: the last query that probed each list. It needs an entry for
        every value in ``assignments``.
    step_of_rank : (ks[-1] + 1,)
        Scratch space: the first step at which each true neighbour is found.
    hits : (n_steps,)
        Scratch space.
    moments : (2, n_ks, n_steps)
        The sums of the hits, and of their squares.
    """
    n_steps = moments.shape[2]
    k_max = ks[-1]
    for query in range(len(probes)):
        for probe in range(probes.shape[1]):
            list_id = probes[query, probe]
            if list_id >= 0:
                probed_by[list_id] = query

        # Replay the scan, to learn from which step on each true neighbour is found.
        for rank in range(k_max):
            step_of_rank[rank] = n_steps  # never
        place = 0
        for candidate in range(true_ranks.shape[1]):
            is_scanned = False
            for assignment in range(assignments.shape[2]):
                is_scanned |= probed_by[assignments[query, candidate, assignment]] == query
            rank = true_ranks[query, candidate]
            is_hit = is_scanned & (rank >= 0) & (rank < k_max)
            # No branch: all other candidates write to the spare last entry.
            step_of_rank[rank if is_hit else k_max] = step_of_place[place]
            place += is_scanned

        # The hits for each k are those for the previous k, plus those of the ranks between them.
        for step in range(n_steps):
            hits[step] = 0
        for k_index in range(len(ks)):
            previous_k = ks[k_index - 1] if k_index else 0
            for rank in range(previous_k, ks[k_index]):
                first_step = step_of_rank[rank]
                for step in range(n_steps):
                    is_found = np.int32(step) >= first_step
                    hits[step] += is_found
            for step in range(n_steps):
                moments[0, k_index, step] += hits[step]
                moments[1, k_index, step] += hits[step] * hits[step]
