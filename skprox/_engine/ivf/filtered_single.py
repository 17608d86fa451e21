"""One query under one mask, with the answer of ``filtered`` but without the steps of a batch."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.sieve import Sieve
from ..._kernels.simd.jit import with_fixed_types
from ..core.ids import RowIds
from ..core.results import Neighbors
from ..core.row_filter import RowFilter
from ..metrics.distances import as_floats, dense_arguments
from ..runtime.memory import aligned_zeros, frozen
from .filter_plan import CANDIDATE_GROWTH, ROWS_PER_CANDIDATE
from .filter_room import ONLY_QUERY, new_room, sieve_of
from .filtered import FilteredSearch
from .index import N_DUPLICATES
from .kernels import masked as kernels
from .kernels.masked import Measuring, Projecting


class SingleMaskedSearch:
    """A ``SingleMaskedQuerySearch`` of dense rows. Only the thread that made it may use it."""

    def __init__(self, search: FilteredSearch, dtype: np.dtype[Any]) -> None:
        plan = self.plan = search.plan
        space = search.space
        self.k = search.k
        self.query = np.empty((1, space.row_size), as_floats(np.empty(0, dtype)).dtype)
        self.exact_answer = Neighbors.empty(1, search.k)
        self.answer = Neighbors.empty(1, plan.n_checked)
        all_rows = sieve_of(RowFilter(1, RowIds(len(space)), space.alive))
        self.sieve_without_masks = all_rows._replace(mask_rows=ONLY_QUERY)[:-1]

        # A few queries in a hundred need a second search, and hardly any a third.
        counts = plan.n_candidates, CANDIDATE_GROWTH * plan.n_candidates
        most_measured = max(plan.most_exact, counts[-1] + N_DUPLICATES)
        self.measuring = _measuring(search, frozen(self.query), most_measured)
        shared = search.scanned, search.grader, _projecting(search)
        self.arguments_by_count = {
            count: (
                *shared,
                *new_room(search.scanned, search.look, plan.rule(0, count), ONLY_QUERY),
                self.measuring,
                plan.n_early(count),
                *self.answer,
            )
            for count in counts
        }
        self.measure_all_allowed = with_fixed_types(kernels.measure_all_allowed)
        self.answer_in_rounds = with_fixed_types(kernels.answer_in_rounds)

    def __call__(self, query: NDArray[Any], mask: NDArray[np.bool_], size: int) -> Neighbors | None:
        plan = self.plan
        self.query[...] = query
        if not math.isfinite(np.vdot(self.query, self.query)):  # or only huge, which does no harm
            return None
        sieve = Sieve(*self.sieve_without_masks, frozen(mask.view(np.uint8)[None]))

        if size <= plan.most_exact:
            is_answered = self.measure_all_allowed(sieve, self.measuring, *self.exact_answer)
            return self._copied(self.exact_answer) if is_answered else None

        for count, arguments in self.arguments_by_count.items():
            if count > plan.n_candidates and size < ROWS_PER_CANDIDATE * count:
                break
            n_late = self.answer_in_rounds(*arguments, sieve, plan.rule(plan.octave(size), count))
            if n_late <= plan.most_late:
                return self._copied(self.answer)
            if n_late == kernels.UNANSWERED:
                break
        return None

    def _copied(self, answer: Neighbors) -> Neighbors:
        return Neighbors(answer.distances[:, : self.k].copy(), answer.ids[:, : self.k].copy())


def _measuring(search: FilteredSearch, query: NDArray[Any], capacity: int) -> Measuring:
    segments = search.space.rows.segments
    first_rows, work, query_bytes = dense_arguments(segments[0])
    second_rows = dense_arguments(segments[1])[0] if segments[1:] else first_rows[:0]
    positions, local = np.empty((2, capacity), np.int32)
    distances, in_second = np.empty((2, capacity))
    return Measuring(
        query_view=query,
        first_rows=first_rows,
        second_rows=second_rows,
        metric=search.space.metric.kernel_code,
        positions=positions,
        local=local,
        local_view=frozen(local),
        owners_view=frozen(np.zeros(capacity, np.int64)),
        distances=distances,
        in_second=in_second,
        work=aligned_zeros(work.shape, work.dtype),
        query_bytes=aligned_zeros(query_bytes.shape, query_bytes.dtype),
    )


def _projecting(search: FilteredSearch) -> Projecting:
    projection = search.index.encoder.projection
    metric, origin, unit, axes, n_passes, scratch = projection.kernel_arguments(projection.n_passes)
    out = projection.empty_output(1)
    return Projecting(
        metric, origin, float(unit), axes, n_passes, scratch, out, frozen(out.vectors)
    )
