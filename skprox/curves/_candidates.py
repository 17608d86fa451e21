"""Calling the search kernel: its candidates, its scratch memory and its output."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.core.results import Neighbors, Pairs
from .._engine.runtime.interrupts import StopFlag, run_stoppable
from .._engine.runtime.memory import aligned_zeros, frozen, require_memory
from .._kernels.simd.isa import LANES
from ._curves import Curves
from ._kernels.envelopes import N_CORNERS, N_ENDS, Envelopes, Summaries
from ._kernels.search import N_BUCKETS, Candidates, Found, Scratch, search_curves
from ._kernels.warping import Batch, CurveArrays, Warping

# Empty arrays stand for what is absent. They have the types of real ones, so that one compiled
# kernel serves every kind of call.
_NO_SUMMARIES = Summaries(
    points=frozen(np.zeros((0, N_ENDS + N_CORNERS, 1, LANES))),
    length_ranges=frozen(np.zeros((0, 2), np.int64)),
    ids=frozen(np.zeros(0, np.int32)),
)
_ALL_ALLOWED = frozen(np.zeros(0, bool))
_NO_PAIRS = Pairs.empty()

_MAX_CELLS_UNINTERRUPTED = 2e8  # of cost matrices: about 0.1 s, for which Ctrl-C may wait


class CandidateSearch(NamedTuple):
    """Some queries, each with the curves to compare it with.

    ``search_among`` and ``search_among_all`` make one. The search is exact among those candidates.
    """

    curves: Curves
    warping: Warping
    queries: Curves
    candidates: Candidates
    summaries: Summaries  # if there are any, coarse bounds order the candidates
    prunes: bool  # whether to use LB_Keogh and early abandoning

    def nearest(self, k: int) -> Neighbors:
        """Each query's ``k`` nearest candidates. Where it has fewer, the rest are inf and -1."""
        nearest = Neighbors.for_insertion(len(self.queries), k)
        found = Found(
            distances=nearest.distances,
            ids=nearest.ids,
            pair_owners=_NO_PAIRS.owners,
            pair_ids=_NO_PAIRS.ids,
            pair_distances=_NO_PAIRS.distances,
        )
        self._run(found)
        is_unfilled = nearest.ids >= len(self.curves)
        nearest.ids[is_unfilled] = -1
        return nearest

    def within(self, radii: NDArray[np.float64]) -> Pairs:
        """The candidates within each query's radius, by query and then in the order visited.

        It takes memory for all candidates, however few lie within.
        """
        capacity = self._n_pairs() + 1  # never 0, which would ask the kernel for the k nearest
        found = Found(
            distances=radii[:, None].copy(),
            ids=np.empty((len(radii), 1), np.int64),
            pair_owners=np.empty(capacity, np.int64),
            pair_ids=np.empty(capacity, np.int64),
            pair_distances=np.empty(capacity),
        )
        n_found = self._run(found)
        pairs = Pairs(found.pair_owners, found.pair_ids, found.pair_distances)
        return pairs.take(np.arange(n_found))  # a copy, so that the large arrays are freed

    def _run(self, found: Found) -> int:
        """Run the kernel so that Ctrl-C can stop it, and return the number of pairs it listed."""
        query_vertices = frozen(self.queries.vertices.astype(np.float64, copy=False))
        queries = CurveArrays(query_vertices, self.queries.starts)

        def search(stop: StopFlag) -> int:
            return search_curves(
                self.curves.arrays,
                queries,
                self.warping,
                self.summaries,
                self.candidates,
                self.prunes,
                self.new_scratch(stop),
                found,
            )

        return run_stoppable(search, may_be_long=self._max_cells() > _MAX_CELLS_UNINTERRUPTED)

    def _n_pairs(self) -> int:
        """The number of candidates of all queries together."""
        return int((self.candidates.stops - self.candidates.starts).sum())

    def _max_cells(self) -> float:
        """The cells of all cost matrices if nothing is pruned, counted once per coordinate."""
        longest = max(self.queries.longest, self.curves.longest)
        return float(self._n_pairs()) * longest * longest * self.curves.shape[1]

    def new_scratch(self, stop: StopFlag) -> Scratch:
        """Working memory for one call of the kernel. Raises if it would not fit."""
        n = self.queries.longest
        m = self.curves.longest
        dim = self.curves.shape[1]
        n_levels = n.bit_length()
        n_boxes = self.summaries.points.shape[1] - N_CORNERS

        n_batch_values = LANES * (m * dim + 2 * (n + m))
        n_envelope_values = 2 * dim * (m + n * n_levels)
        n_bytes = 8 * (n_batch_values + n_envelope_values)
        require_memory(n_bytes, f"Warping {n:,} vertices against {m:,}", "Resample the curves.")

        batch = Batch(
            ids=np.zeros(LANES, np.int64),
            distances=aligned_zeros((LANES,), np.float64),
            lengths=np.zeros(LANES, np.int64),
            vertices=aligned_zeros((m, dim, LANES), np.float64),
            column=aligned_zeros((n + 1, LANES), np.float64),
            band_penalties=aligned_zeros((n + m, LANES), np.float64),
            remaining_bounds=aligned_zeros((m, LANES), np.float64),
            stop=stop,
        )
        envelopes = Envelopes(
            range_table=np.empty((2, n_levels, n, dim)),
            full=np.empty((2, m * dim + LANES)),
            coarse=np.empty((2, n_boxes, dim)),
            weights=np.empty(n_boxes),
        )
        return Scratch(
            batch=batch,
            envelopes=envelopes,
            bounds=np.empty(len(self.summaries.ids)),
            sorted_bounds=np.empty(len(self.summaries.ids)),
            bucket_offsets=np.empty(N_BUCKETS + 1, np.int64),
        )


def search_among(
    curves: Curves,
    warping: Warping,
    queries: Curves,
    bounds: NDArray[np.int64],
    ids: NDArray[np.integer],
    prunes: bool = True,
) -> CandidateSearch:
    """A search in which query ``i`` visits ``ids[bounds[i] : bounds[i + 1]]``, in that order.

    The id -1 is skipped. Unless ``prunes`` is set, every distance is computed in full.
    """
    candidates = Candidates(
        starts=bounds[:-1].copy(),
        stops=bounds[1:].copy(),
        ids=ids.astype(np.int32),
        allowed=_ALL_ALLOWED,
    )
    return CandidateSearch(
        curves=curves,
        warping=warping,
        queries=queries,
        candidates=candidates,
        summaries=_NO_SUMMARIES,
        prunes=prunes,
    )


def search_among_all(
    curves: Curves,
    warping: Warping,
    queries: Curves,
    summaries: Summaries | None,
    allowed: NDArray[np.bool_] | None,
) -> CandidateSearch:
    """A search in which every query visits all curves, or all that ``allowed`` marks.

    With summaries it uses every lower bound. Without, every distance is computed in full.
    """
    n_ids = len(curves) if summaries is None else len(summaries.ids)
    candidates = Candidates(
        starts=np.zeros(len(queries), np.int64),
        stops=np.full(len(queries), n_ids),
        ids=np.arange(n_ids, dtype=np.int32),
        allowed=_ALL_ALLOWED if allowed is None else frozen(allowed),
    )
    return CandidateSearch(
        curves=curves,
        warping=warping,
        queries=queries,
        candidates=candidates,
        summaries=_NO_SUMMARIES if summaries is None else summaries,
        prunes=summaries is not None,
    )
