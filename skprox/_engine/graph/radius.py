"""The graph of all pairs of rows within a radius.

Rows probe lists as they do for their nearest neighbours, up to a threshold that a sample's true
pairs have set. The scan's scores are lower bounds, so a pair is found if either row probes the
other's list. If both do, only the lower row measures it.
"""

import numpy as np
from numpy.typing import NDArray

from ..core.backend import Request
from ..core.duplicates import ranks_in_groups
from ..core.results import PairBudget, Pairs, distinct_pairs
from ..ivf.radius import RadiusQueries, ball_chunks
from .index import GraphIndex
from .routes import OWN_LIST
from .sample import least_step, planned_recall, sample_size

_SAMPLE_GROWTH = 2  # over that of nearest neighbours, as a few large balls hold most pairs
_MOST_FOLLOWED_PAIRS = 32  # of one ball, which stand for all its pairs
# With fewer balls that hold any row, the sample's closest pairs set the threshold too. They are
# further apart than the radius, so they err on the safe side.
_FEWEST_BALLS = 200
_WORTH_A_JOIN = 0.7  # the most that probing may cost, as a share of exact search


def radius_graph(index: GraphIndex, radius: float, recall: float) -> Pairs | None:
    """Every row's others within the radius, by owner and id; or None if a join would not pay."""
    if recall == 1 or not index.backend.index.encoder.is_euclidean:
        return None
    ids = index.shuffled[: _SAMPLE_GROWTH * sample_size(recall)]
    threshold = _threshold(index, ids, radius, recall)
    if index.routes.cost(threshold) > _WORTH_A_JOIN * index.exact_cost(k=1):
        return None
    one_way = _joined(index, radius, threshold)
    other_way = Pairs(one_way.ids, one_way.owners, one_way.distances)
    return Pairs.join([one_way, other_way]).by_id()


def _threshold(index: GraphIndex, ids: NDArray[np.int64], radius: float, recall: float) -> float:
    """The threshold at which these rows show that the recall is reached."""
    space = index.space
    radii = np.full(len(ids), radius)
    pairs = index.backend.within(space, space.rows[ids], radii, Request(index.quiet_workers))
    PairBudget().spend(len(pairs.ids) * len(space) / len(ids))
    pairs = pairs.take(pairs.ids != ids[pairs.owners])
    threshold = _least_threshold(index, ids, pairs, recall)
    if len(np.unique(pairs.owners)) >= _FEWEST_BALLS:
        return threshold
    nearest = Pairs.of(index.search(ids, k=1))
    closest = nearest.take(np.argsort(nearest.distances, kind="stable")[:_FEWEST_BALLS])
    return max(threshold, _least_threshold(index, ids, closest, recall))


def _least_threshold(
    index: GraphIndex, ids: NDArray[np.int64], pairs: Pairs, recall: float
) -> float:
    """The least threshold at which a join finds enough of these pairs of the rows ``ids``."""
    if not len(pairs.ids):
        return OWN_LIST
    _, balls, sizes = np.unique(pairs.owners, return_inverse=True, return_counts=True)
    strides = sizes // _MOST_FOLLOWED_PAIRS + 1
    is_followed = ranks_in_groups(balls) % strides[balls] == 0
    followed = pairs.take(is_followed)
    balls = balls[is_followed]
    needs = index.routes.needs(index.space.rows, ids[followed.owners], followed.ids, index.workers)

    def is_enough(threshold: float) -> bool:
        recalls = np.bincount(balls, needs <= threshold) / np.bincount(balls)
        return planned_recall(recalls, weights=sizes) >= recall

    return least_step(np.unique(needs).tolist(), is_enough)


def _joined(index: GraphIndex, radius: float, threshold: float) -> Pairs:
    """The pairs that the rows find in the lists that they probe. Few are found from both sides."""
    space = index.space
    routes = index.routes
    ivf = index.backend.index
    list_by_list = np.argsort(routes.lists[:, 0], kind="stable")
    budget = PairBudget()

    def join(part: slice) -> Pairs:
        ids = list_by_list[part]
        balls = RadiusQueries(ivf, space, space.rows[ids], np.full(len(ids), radius))
        n_probes = routes.n_probes(ids, threshold)
        vectors = balls.search.projected.vectors
        found = []
        for owners, others in balls.hits_of(routes.probes(ids, vectors, 0 * n_probes, n_probes)):
            is_ours = others > ids[owners]
            lower = np.flatnonzero(others < ids[owners])
            is_ours[lower] = ~routes.reaches(others[lower], ids[owners[lower]], threshold)
            pairs = balls.inside(*distinct_pairs(owners[is_ours], others[is_ours]))
            budget.spend(2 * len(pairs.ids))
            found.append(pairs.owned_by(ids))
        return Pairs.join(found)

    return Pairs.join(
        index.workers.map(join, ball_chunks(ivf, len(space), index.workers), "joining")
    )
