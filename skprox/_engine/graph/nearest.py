"""The graph of each row's k nearest others.

The steps are::

    index ─► sample ─► own lists ─► further lists ─► measure ─► outliers ─► graph
                                     ▲    │
                                     │    ├─ follow neighbours' neighbours, if that is cheaper
                                     └────┘  until the sample has reached the recall
"""

import numpy as np
from numpy.typing import NDArray

from ..core.duplicates import first_occurrences, is_crowded, ranks_in_groups
from ..core.results import Neighbors
from ..core.space import Space
from ..ivf.index import IVFIndex
from .following import Follower, following_cost
from .index import GraphIndex
from .joining import Join
from .measuring import nearest_candidates
from .outliers import mend_outliers
from .planning import MOST_CANDIDATES, Planner
from .routes import OWN_LIST
from .sample import Sample, has_reached, sample_size

MOST_JOINED_NEIGHBORS = MOST_CANDIDATES // 2
_MOST_ROUNDS = 4  # of further lists
# Following finds somewhat over half of what is missing, so it is tried at this many times the
# misses that the recall allows.
_MISSES_BEFORE_FOLLOWING = 1.9


def nearest_graph(index: GraphIndex, k: int, recall: float) -> Neighbors:
    """Each row's ``k`` nearest other rows, of which there must be so many."""
    space = index.space
    if not is_crowded(space.rows):
        return _graph_of(index, index.backend.index, index.shuffled, k, recall)

    # All rows of a crowd tie, so any beyond its first k + 1 would only make the join quadratic.
    firsts = first_occurrences(space.rows.table)
    takes_part = ranks_in_groups(firsts) <= k
    shown = index.backend.index.restricted(takes_part)
    graph = _graph_of(index, shown, index.shuffled[takes_part[index.shuffled]], k, recall)
    surplus = np.flatnonzero(~takes_part)
    crowds, crowd_of = np.unique(firsts[surplus], return_inverse=True)
    graph.put(surplus, _first_copies(space, firsts, crowds, k).take(crowd_of))
    return graph


def _first_copies(
    space: Space, firsts: NDArray[np.int64], crowds: NDArray[np.int64], k: int
) -> Neighbors:
    """The first ``k`` rows of each crowd, which is named by its very first, as ``firsts`` does."""
    by_crowd = np.argsort(firsts, kind="stable")
    starts = np.searchsorted(firsts[by_crowd], crowds)
    copies = by_crowd[starts[:, None] + np.arange(k)]
    return Neighbors(space.measure_among(crowds, copies), copies)


def _graph_of(
    index: GraphIndex, shown: IVFIndex, ids: NDArray[np.int64], k: int, recall: float
) -> Neighbors:
    """A graph in which these rows, which the lists show and which come shuffled, are filled in."""
    if recall < 1 and k <= MOST_JOINED_NEIGHBORS:
        sample = Sample.of(index, ids[: sample_size(recall)], k)
        graph = _joined(index, shown, sample, recall)
        if graph is not None:
            graph = graph._replace(ids=graph.ids.astype(np.int64))
            short = ids[graph.ids[ids, -1] < 0]
            index.fill(graph, short)
            mend_outliers(index, graph, sample, ids, recall)
            return graph
    graph = Neighbors.empty(len(index.space), k)
    index.fill(graph, np.sort(ids), recall)
    return graph


def _joined(index: GraphIndex, shown: IVFIndex, sample: Sample, recall: float) -> Neighbors | None:
    """The graph that a join gives, or None if a join would cost nearly as much as exact search."""
    cost = index.routes.cost
    planner = Planner(index, shown, sample, recall)
    if not index.is_worth_joining(OWN_LIST, planner.n_kept):
        return None
    join = Join(shown.lists, index.routes, planner.n_kept, index.workers)
    outlook = planner.outlook(join)
    threshold = outlook.threshold_for(recall)
    if not index.is_worth_joining(threshold, planner.n_kept):
        return None

    early = outlook.threshold_for(1 - _MISSES_BEFORE_FOLLOWING * (1 - recall))
    if cost(threshold) - cost(early) > following_cost(shown.lists.width):
        join.probe(early)
        _follow_if_it_pays(join, planner, recall)
        outlook = planner.outlook(join)

    for _ in range(_MOST_ROUNDS):
        threshold = outlook.threshold_for(recall)
        if has_reached(outlook.recalls, recall) or threshold == join.threshold:
            break
        join.probe(threshold)
        outlook = planner.outlook(join)
    return nearest_candidates(join, index.space, sample.k)


def _follow_if_it_pays(join: Join, planner: Planner, recall: float) -> None:
    """Follow neighbours' neighbours, if the probes that this saves would cost more."""
    cost = join.routes.cost
    follower = Follower(join)
    without = planner.outlook(join)
    after = planner.after_following(without, follower)
    saved = cost(without.threshold_for(recall)) - cost(after.threshold_for(recall))
    if saved > following_cost(join.lists.width):
        follower.follow()
