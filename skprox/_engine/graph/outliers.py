"""Keeping the recall for isolated rows, whose misses a mean over all rows would hide.

No other row probes towards an outlier, and its neighbours are many lists apart and all about as
far. So the rows are ordered by isolation and cut into *strata* of growing size. Each stratum has a
sample of its own, and if that falls short, its rows are searched for as ordinary queries, with the
least effort that is enough for the sample.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..calibration.confidence import lower_bound
from ..calibration.schedule import Schedule, fixed_effort
from ..core.results import Neighbors
from .index import GraphIndex
from .sample import Sample, sample_size

_STRATUM_ENDS = 1 / 400, 1 / 100, 1 / 25, 1 / 6, 1  # as shares of all rows
# A row's *reach* is the distance to its last neighbour. The first strata by reach must have the
# recall, and so must any whose rows all reach this many times as far as is typical.
_N_GUARANTEED_STRATA = 2
_FAR_REACH = 2
# Any other stratum is mended only if it has this many times the misses that the recall allows.
_TOLERATED_MISSES = 3

_FEWEST_SAMPLED = 40
_ROWS_PER_SAMPLED = 64
_STANDARD_ERRORS = 1.0  # by which such a small sample must exceed a recall

# The efforts that are tried.
_FIRST_PROBES = 20
_FIRST_CANDIDATES_PER_NEIGHBOR = 2
_FIRST_SPARE_CANDIDATES = 8
_PROBE_GROWTH = 1.7
_CANDIDATE_GROWTH = 1.3


def mend_outliers(
    index: GraphIndex, graph: Neighbors, sample: Sample, ids: NDArray[np.int64], recall: float
) -> None:
    """Improve the graph at the most isolated of these rows, and until the sample has the recall."""
    far_short = 1 - _TOLERATED_MISSES * (1 - recall)
    reaches = index.space.metric.as_length(graph.distances[:, -1])
    far = _FAR_REACH * np.median(reaches[sample.ids])
    recall_before = 0.0  # of the last stratum, before it was mended
    for number, stratum in enumerate(_strata(ids, reaches[ids])):
        are_outliers = number < _N_GUARANTEED_STRATA or reaches[stratum].min() > far
        is_due = are_outliers or not sample.confirms(graph, recall)
        if not is_due and recall_before >= far_short:
            break
        recall_before = _mend(index, graph, stratum, recall, recall if is_due else far_short)

    # A row can also be isolated among dense surroundings, as the local outlier factor measures.
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        outlier_factors = np.nan_to_num(reaches[ids] / reaches[graph.ids[ids, 0]])
    for stratum in _strata(ids, outlier_factors):
        if _mend(index, graph, stratum, recall, far_short) >= far_short:
            break


def _strata(ids: NDArray[np.int64], isolation: NDArray[np.float64]) -> Iterator[NDArray[np.int64]]:
    """Yield the rows in strata, the most isolated first. Within each they keep their order."""
    left = np.arange(len(ids))
    n_taken = 0
    for end in _STRATUM_ENDS:
        size = max(round(end * len(ids)) - n_taken, 1)
        if not len(left):
            return
        is_member = np.zeros(len(left), bool)
        is_member[np.argpartition(-isolation[left], min(size, len(left)) - 1)[:size]] = True
        yield ids[left[is_member]]
        left = left[~is_member]
        n_taken += size


def _mend(
    index: GraphIndex, graph: Neighbors, stratum: NDArray[np.int64], recall: float, floor: float
) -> float:
    """Bring these shuffled rows to the recall, if below the floor. Returns what they had."""
    n_sampled = np.clip(len(stratum) // _ROWS_PER_SAMPLED, _FEWEST_SAMPLED, sample_size(recall))
    sample = Sample.of(index, stratum[:n_sampled], k=graph.ids.shape[1])
    recall_before = _likely_recall(sample, graph.take(sample.ids))
    if recall_before >= floor:
        return recall_before

    rest = stratum[n_sampled:]
    effort = _least_effort(index, sample, recall) if len(rest) > n_sampled else None
    graph.put(sample.ids, sample.truth)
    if effort is None:
        index.fill(graph, rest)
        return recall_before
    for part in index.query_chunks(len(rest)):
        rows = rest[part]
        anew = index.search_with(effort, rows, sample.k)
        is_nearer = anew.distances.sum(axis=1) < graph.distances[rows].sum(axis=1)
        graph.put(rows[is_nearer], anew.take(is_nearer))
    return recall_before


def _likely_recall(sample: Sample, found: Neighbors) -> float:
    return lower_bound(sample.recalls(found.distances), 1, _STANDARD_ERRORS)


def _least_effort(index: GraphIndex, sample: Sample, recall: float) -> Schedule | None:
    """An effort with which the sample reaches the recall, or None if exact search is cheaper."""
    lists = index.backend.index.lists
    n_probes = _FIRST_PROBES
    n_candidates = _FIRST_CANDIDATES_PER_NEIGHBOR * sample.k + _FIRST_SPARE_CANDIDATES
    candidate_cost = index.backend.candidate_cost(index.space)
    while True:
        scan_cost = lists.scan_cost(n_probes, n_probes * lists.sizes.mean())
        if scan_cost + n_candidates * candidate_cost > index.exact_cost(sample.k):
            return None
        effort = fixed_effort(n_probes, n_candidates)
        if _likely_recall(sample, index.search_with(effort, sample.ids, sample.k)) >= recall:
            return effort
        n_probes = min(round(_PROBE_GROWTH * n_probes), len(lists))
        n_candidates = round(_CANDIDATE_GROWTH * n_candidates)
