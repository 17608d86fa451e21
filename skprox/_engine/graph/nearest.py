"""The graph of each row's k nearest others.

index ─► sample ─► own lists ─► further lists ─► measure ─► outliers ─► graph
                                 ▲    │
                                 │    ├─ follow neighbours' neighbours, if that is cheaper
                                 └────┘  until the sample has reached the recall
"""

import numpy as np
from numpy.typing import NDArray

from ..core.duplicates import first_occurrences, is_crowded, ranks_in_groups
from ..core.results import Neighbors
from ..ivf.index import IVFIndex
from .following import Follower, following_cost
from .index import GraphIndex
from .joining import Join
from .measuring import nearest_candidates
from .outliers import mend_outliers
from .planning import MOST_CANDIDATES, Outlook, candidates_needed
from .routes import OWN_LIST
from .sample import Sample, has_reached, sample_size

_MOST_JOINED_NEIGHBORS = MOST_CANDIDATES // 2
_MOST_ROUNDS = 4  # of further lists
_WORTH_A_JOIN = 0.7  # the most that probing may cost, as a share of exact search
# Following finds somewhat over half of what is missing, so it is tried at this many times the
# misses that the recall allows.
_MISSES_BEFORE_FOLLOWING = 2.2
# If no threshold reaches the recall, outliers are to blame. The join then aims this share of the
# allowed misses below what probing all lists would reach.
_SHORT_OF_ALL_LISTS = 0.7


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
    graph.put(~takes_part, graph.take(firsts[~takes_part]))
    return graph


def _graph_of(
    index: GraphIndex, shown: IVFIndex, ids: NDArray[np.int64], k: int, recall: float
) -> Neighbors:
    """A graph in which these rows, which the lists show and which come shuffled, are filled in."""
    if recall < 1 and k <= _MOST_JOINED_NEIGHBORS:
        sample = Sample.of(index, ids[: sample_size(recall)], k)
        graph = _joined(index, shown, sample, recall)
        if graph is not None:
            short = ids[graph.ids[ids, -1] < 0]
            index.fill(graph, short)
            mend_outliers(index, graph, ids, recall)
            if has_reached(sample.recalls(graph.distances[sample.ids]), recall):
                return graph
    graph = Neighbors.empty(len(index.space), k)
    index.fill(graph, np.sort(ids), recall)
    return graph


def _joined(index: GraphIndex, shown: IVFIndex, sample: Sample, recall: float) -> Neighbors | None:
    """The graph that a join gives, or None if a join would cost nearly as much as exact search."""
    routes = index.routes
    truth = sample.truth.ids
    owners = sample.ids.repeat(sample.k)
    needs = routes.needs(index.space.rows, owners, truth.ravel(), index.workers).reshape(
        truth.shape
    )
    n_kept, loss = candidates_needed(index, shown, sample, recall)
    join = Join(shown.lists, routes, n_kept, index.workers)
    join.probe(OWN_LIST)

    def outlook() -> Outlook:
        return Outlook(join, index, sample, needs, loss)

    def cost(threshold: float) -> float:
        return routes.cost(sample.ids, threshold)

    now = outlook()
    target = recall
    if now.threshold_for(target) is None:
        target = now.recalls_at(np.finfo(float).max).mean() - _SHORT_OF_ALL_LISTS * (1 - recall)
    final = now.threshold_for(target)
    if final is None or cost(final) > _WORTH_A_JOIN * index.exact_cost(sample.k):
        return None

    early = now.threshold_for(1 - _MISSES_BEFORE_FOLLOWING * (1 - target))
    price = following_cost(shown.lists.width)
    if cost(final) - cost(early) > price:
        join.probe(early)
        follower = Follower(join)
        now = outlook()
        without = now.threshold_for(target) or final
        is_scored = np.zeros(truth.shape, bool)
        is_scored[now.is_missing] = follower.would_find(
            owners[now.is_missing.ravel()], truth[now.is_missing]
        )
        now.count_as_scored(is_scored)
        if cost(now.threshold_for(target) or final) + price < cost(without):
            follower.follow()
        del follower
        now = outlook()

    for _ in range(_MOST_ROUNDS):
        threshold = now.threshold_for(target)
        if now.has_reached(target) or threshold is None:
            break
        join.probe(threshold)
        now = outlook()
    return nearest_candidates(join, index.space, sample.k)
