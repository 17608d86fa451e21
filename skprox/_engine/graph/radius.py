"""The graph of all pairs of rows within a radius.

Rows probe lists as they do for their nearest neighbours, up to a threshold that a sample's true
pairs have set. The scan's scores are lower bounds, so a pair is found if either row probes the
other's list. If both do, only the lower row measures it.

Behind an embedding, scores bound nothing. The pairs are then taken from a graph of nearest
neighbours that is wide enough for nearly all balls.
"""

import numpy as np
from numpy.typing import NDArray

from ..core.duplicates import ranks_in_groups
from ..core.results import PairBudget, Pairs, distinct_pairs
from ..ivf.radius import RadiusQueries, ball_chunks
from .index import GraphIndex
from .nearest import MOST_JOINED_NEIGHBORS, nearest_graph
from .routes import OWN_LIST
from .sample import least_step, planned_recall, sample_size

_SAMPLE_GROWTH = 2  # over that of nearest neighbours, as a few large balls hold most pairs
_PLANNED_MISSES = 0.8  # of those allowed, as a sample understates how much such balls vary
_MOST_FOLLOWED_PAIRS = 32  # of one ball, which stand for all its pairs
# With fewer balls that hold any row, the sample's closest pairs set the threshold too. They are
# further apart than the radius, so they err on the safe side.
_FEWEST_BALLS = 200

# The graph of nearest neighbours.
_COVERED_BALLS = 0.95  # a quantile of their sizes
_FEWEST_NEIGHBORS = 8
_SHARE_OF_MISSES = 0.5  # that the recall allows, as it is measured on all rows and not by pairs


def radius_graph(index: GraphIndex, radius: float, recall: float) -> Pairs:
    """Every row's others within the radius, by owner and id. A pair is there for both its rows."""
    if recall == 1:
        return index.balls(np.arange(len(index.space)), radius)
    ids = index.shuffled[: _SAMPLE_GROWTH * sample_size(recall)]
    sample = index.balls(ids, radius)
    PairBudget().spend(len(sample.ids) * len(index.space) / len(ids))
    if not index.backend.index.encoder.is_euclidean:
        return _mirrored(_from_nearest(index, ids, sample, radius, recall))

    threshold = _least_threshold(index, sample, recall)
    if len(np.unique(sample.owners)) < _FEWEST_BALLS:
        nearest = Pairs.of(index.search(ids, k=1)).owned_by(ids)
        closest = nearest.take(np.argsort(nearest.distances, kind="stable")[:_FEWEST_BALLS])
        threshold = max(threshold, _least_threshold(index, closest, recall))
    if not index.is_worth_joining(threshold):
        return radius_graph(index, radius, recall=1.0)
    return _mirrored(_joined(index, radius, threshold))


def _mirrored(pairs: Pairs) -> Pairs:
    return Pairs.join([pairs, pairs.mirrored()]).by_id()


def _from_nearest(
    index: GraphIndex, ids: NDArray[np.int64], sample: Pairs, radius: float, recall: float
) -> Pairs:
    """The pairs in a graph of nearest neighbours, given the true ``sample`` of the rows ``ids``."""
    n_rows = len(index.space)
    sizes = np.bincount(sample.owners, minlength=n_rows)[ids]
    k = min(int(np.quantile(sizes, _COVERED_BALLS)) + _FEWEST_NEIGHBORS, n_rows - 1)
    if k > MOST_JOINED_NEIGHBORS:
        return index.balls(np.arange(n_rows), radius, recall)
    graph = nearest_graph(index, k, 1 - _SHARE_OF_MISSES * (1 - recall))
    is_inside = graph.distances <= radius
    overflowing = np.flatnonzero(is_inside[:, -1])
    found = Pairs(np.nonzero(is_inside)[0], graph.ids[is_inside], graph.distances[is_inside])
    return Pairs.join([found, index.balls(overflowing, radius)])


def _least_threshold(index: GraphIndex, pairs: Pairs, recall: float) -> float:
    """The least threshold at which a join finds enough of these pairs, which are a sample."""
    if not len(pairs.ids):
        return OWN_LIST
    _, balls, sizes = np.unique(pairs.owners, return_inverse=True, return_counts=True)
    strides = sizes // _MOST_FOLLOWED_PAIRS + 1
    is_followed = ranks_in_groups(balls) % strides[balls] == 0
    followed = pairs.take(is_followed)
    balls = balls[is_followed]
    needs = index.routes.needs(index.space.rows, followed.owners, followed.ids, index.workers)

    def is_enough(threshold: float) -> bool:
        recalls = np.bincount(balls, needs <= threshold) / np.bincount(balls)
        return planned_recall(recalls, weights=sizes) >= 1 - _PLANNED_MISSES * (1 - recall)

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
        probes = routes.probes(ids, vectors, first=np.zeros_like(n_probes), stop=n_probes)
        found = []
        for owners, others in balls.hits_of(probes):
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
