"""Counting how many true neighbours each search effort would have found."""

import numpy as np
from numpy.typing import NDArray

from .jit import kernel


@kernel
def tally_hits(
    true_ranks: NDArray[np.int32],
    homes: NDArray[np.int32],
    probes: NDArray[np.int32],
    ks: NDArray[np.int64],
    rungs: NDArray[np.int64],
    probed: NDArray[np.int64],
    found: NDArray[np.int64],
    moments: NDArray[np.float64],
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
    found : (ks[-1] + n_lengths,)
        Scratch.
    moments : (2, n_ks, n_lengths)
    """
    n_lengths, k_max = moments.shape[2], ks[-1]
    for query in range(len(probes)):
        for rank in range(probes.shape[1]):
            if probes[query, rank] >= 0:
                probed[probes[query, rank]] = query
        for at in range(len(found)):
            found[at] = -1 if at < k_max else 0
        place = 0
        for candidate in range(true_ranks.shape[1]):
            met = False
            for copy in range(homes.shape[2]):
                met |= probed[homes[query, candidate, copy]] == query
            if met and 0 <= true_ranks[query, candidate] < k_max:
                found[true_ranks[query, candidate]] = rungs[place]
            place += met
        for row in range(len(ks)):
            for rank in range(ks[row - 1] if row else 0, ks[row]):
                if found[rank] >= 0:
                    found[k_max + found[rank]] += 1
            hits = 0
            for length in range(n_lengths):
                hits += found[k_max + length]
                moments[0, row, length] += hits
                moments[1, row, length] += hits * hits
