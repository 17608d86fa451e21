"""Counting how many true neighbours each search effort would have found."""

import numpy as np
from numpy.typing import NDArray

from ...._kernels.simd.jit import kernel


@kernel
def count_hits(
    true_ranks: NDArray[np.int32],
    homes: NDArray[np.int32],
    probes: NDArray[np.int32],
    ks: NDArray[np.int64],
    rungs: NDArray[np.int32],
    probed: NDArray[np.int64],
    found: NDArray[np.int32],
    hits: NDArray[np.int32],
    moments: NDArray[np.int32],
) -> None:
    """Add up the hits of each query, and their squares, for each k and number of candidates.

    Parameters
    ----------
    true_ranks : (queries, candidates)
        For candidates in the order of their score, the rank among the true neighbours, or -1.
    homes : (queries, candidates, copies)
        The cells that hold each candidate.
    probes : (queries, probes)
        The cells visited, or -1.
    ks : (n_ks,)
        Ascending.
    rungs : (candidates,)
        For each place in a shortlist, the first tabulated length that includes it.
    probed : (cells,)
        Scratch, filled with -1.
    found : (ks[-1] + 1,)
        Scratch: the rung at which each true neighbour is found. The last place takes other rows.
    hits : (n_lengths,)
        Scratch.
    moments : (2, n_ks, n_lengths)
        They hold the squares of ``2**31 / ks[-1]**2`` queries.
    """
    n_lengths, k_max = moments.shape[2], ks[-1]
    for query in range(len(probes)):
        for rank in range(probes.shape[1]):
            if probes[query, rank] >= 0:
                probed[probes[query, rank]] = query
        for rank in range(k_max):
            found[rank] = n_lengths
        place = 0
        for candidate in range(true_ranks.shape[1]):
            met = False
            for copy in range(homes.shape[2]):
                met |= probed[homes[query, candidate, copy]] == query
            rank = true_ranks[query, candidate]
            found[rank if met & (rank >= 0) & (rank < k_max) else k_max] = rungs[place]
            place += met
        for length in range(n_lengths):
            hits[length] = 0
        for row in range(len(ks)):
            for rank in range(ks[row - 1] if row else 0, ks[row]):
                rung = found[rank]
                for length in range(n_lengths):
                    hits[length] += np.int32(length) >= rung
            for length in range(n_lengths):
                moments[0, row, length] += hits[length]
                moments[1, row, length] += hits[length] * hits[length]
