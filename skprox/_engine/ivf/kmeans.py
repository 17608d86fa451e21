"""Training the coarse quantizer by k-means, with the same scan that later searches it.

Clustering goes top down: first into about ``sqrt(n_lists)`` *groups*, and then within each group.
That is quick, and it sees fine structure however far apart the groups lie. A few rounds over all
centroids then mend the borders between groups.

The groups serve queries too. A *flat* quantizer scans all centroids. A *two-level* one scans the
groups first, and then only the centroids of the nearest groups.

Points must come in random order: the first ones serve as seeds and samples, and the last ones as
validation queries. Nothing here draws a random number.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..metrics.row_math import squared_lengths
from ..runtime import costs
from ..runtime.blas import serial_blas
from ..runtime.threads import Workers, chunks
from .lists import InvertedLists
from .quantizer import CentroidQuantizer, assignment_losses, flat_list, trimmed_mean

# Clustering.
_GROUPS_PER_ROOT = 0.8  # times the square root of the number of lists
_POINTS_PER_GROUP = 256  # in the sample that the groups are trained on
_N_GROUP_ROUNDS = 5  # of Lloyd's algorithm, to find the groups
_N_INNER_ROUNDS = 3  # within each group
_INNER_POINTS_PER_LIST = 40  # in the sample of those rounds
# In each round over all centroids, a point may move to those of at least so many near groups.
_N_JOINT_GROUPS = 2.0, 2.0, 3.0
_LARGEST_CHUNK = 4096  # points that a thread assigns in one task
_SMALLEST_CHUNK = 1024  # points; fewer are not shared out

# Ranking a list by its centroid alone favours wide lists, whose centroids are near everything. So
# this share of a list's mean squared residual counts against it. A larger share would shun the wide
# lists of short rows, which among unnormalised embeddings hold most neighbours.
_SPREAD_PENALTY = 0.1

# Choosing between a flat and a two-level quantizer. *Agreement* is the share of the best lists that
# a quantizer finds for the validation queries, against a two-level one that scans every group.
_N_VALIDATION_QUERIES = 256
_VALIDATION_PROBES = 16  # or about a quarter of the lists, if that is fewer
_FEWEST_GROUPS_SCANNED = 2.0
_GROUPS_GROWTH = 1.3  # from one try to the next
_TARGET_AGREEMENT = 0.985  # a two-level quantizer scans enough groups to reach it
_TRAINING_AGREEMENT = 0.75  # or this, in a round of k-means
_LEAST_FLAT_AGREEMENT = 0.9  # below it, the codes of a flat quantizer are too coarse to use
_SECOND_LEVEL_COST = 5  # what having two levels is charged, in lists probed


def train_kmeans(
    points: NDArray[np.float32], penalties: NDArray[np.float32], n_lists: int, workers: Workers
) -> tuple[NDArray[np.float32], CentroidQuantizer]:
    """Cluster points into about ``n_lists`` lists. Returns the centroids and their quantizer.

    ``penalties`` holds what a scan adds to each point's squared distance. Empty lists are dropped,
    and each group's share of the lists is rounded up, so the count may differ either way.
    """
    queries = points[-_N_VALIDATION_QUERIES:]
    sample = points[: _INNER_POINTS_PER_LIST * n_lists]
    group_centroids = _train_groups(points, n_lists, workers)
    centroids = _cluster_each_group(sample, group_centroids, n_lists, workers)
    for n_groups in _N_JOINT_GROUPS:
        exhaustive = _two_level_quantizer(centroids, group_centroids, 0)
        quantizer, _ = _narrowed(exhaustive, queries, 1, n_groups, _TRAINING_AGREEMENT)
        centroids, labels = _lloyd_round(points, quantizer, workers)
    list_penalties = _list_penalties(centroids, points, penalties, labels[:, None])
    return centroids, _cheapest_quantizer(centroids, group_centroids, list_penalties, queries)


def quantizer_for_centroids(
    centroids: NDArray[np.float32],
    points: NDArray[np.float32],
    penalties: NDArray[np.float32],
    assignments: NDArray[np.int32],
    workers: Workers,
) -> CentroidQuantizer:
    """A quantizer for lists that k-means did not make, such as the vertices of hypercubes.

    ``centroids`` are the lists' centroids. Row ``i`` of ``assignments`` names the lists that hold
    ``points[i]``, and ``penalties[i]`` is what a scan adds to that point's squared distance.
    """
    queries = points[-_N_VALIDATION_QUERIES:]
    group_centroids = _train_groups(points, len(centroids), workers)
    list_penalties = _list_penalties(centroids, points, penalties, assignments)
    return _cheapest_quantizer(centroids, group_centroids, list_penalties, queries)


def means_by_label(values: NDArray[Any], labels: NDArray[Any], n_labels: int) -> NDArray[Any]:
    """For each label below ``n_labels``, the mean of the values or rows that have it, or zero."""
    counts = np.bincount(labels, minlength=n_labels)
    weights = (1 / counts[labels]).astype(values.dtype)
    # Column i has a single entry, in row labels[i], so one sparse product gives all the means.
    column_starts = np.arange(len(labels) + 1, dtype=labels.dtype)
    averaging = sparse.csc_array((weights, labels, column_starts), (n_labels, len(labels)))
    return averaging @ values


# Clustering.


def _train_groups(
    points: NDArray[np.float32], n_lists: int, workers: Workers
) -> NDArray[np.float32]:
    """The centroids of the groups for so many lists, from a sample of the points.

    They are found through their codes, which merges groups that a query could not tell apart.
    """
    n_groups = max(round(math.sqrt(n_lists) * _GROUPS_PER_ROOT), 1)
    sample = points[: _POINTS_PER_GROUP * n_groups]
    centroids = sample[:n_groups]
    for _ in range(_N_GROUP_ROUNDS):
        centroids, _ = _lloyd_round(sample, CentroidQuantizer(flat_list(centroids)), workers)
    return centroids


def _cluster_each_group(
    points: NDArray[np.float32],
    group_centroids: NDArray[np.float32],
    n_lists: int,
    workers: Workers,
) -> NDArray[np.float32]:
    """The centroids of all lists, of which each group gets a share in proportion to its points."""
    groups = _assign(points, CentroidQuantizer(flat_list(group_centroids)), workers)

    def cluster(group: int) -> NDArray[np.float32]:
        members = points.take(np.flatnonzero(groups == group), axis=0)
        n_own_lists = math.ceil(n_lists * len(members) / len(points))
        return _cluster_by_products(members, n_own_lists)

    with serial_blas:
        return np.vstack(workers.map(cluster, list(np.unique(groups)), "clustering"))


def _cluster_by_products(points: NDArray[np.float32], n_clusters: int) -> NDArray[np.float32]:
    """Up to ``n_clusters`` centroids by Lloyd's algorithm, seeded with the first points.

    They are few, so a matrix product is quicker than making their codes.
    """
    middle = trimmed_mean(points)
    offsets = points - middle  # as the rounding of a product grows with the norms
    centroids = offsets[:n_clusters]

    def nearest(part: slice) -> NDArray[np.intp]:
        closeness = offsets[part] @ centroids.T
        closeness -= squared_lengths(centroids) / 2
        return closeness.argmax(axis=1)

    for _ in range(_N_INNER_ROUNDS):
        by_chunk = [nearest(part) for part in chunks(len(points), _SMALLEST_CHUNK)]
        labels, n_clusters = without_empty(np.concatenate(by_chunk, dtype=np.int32))
        centroids = means_by_label(offsets, labels, n_clusters)
    return centroids + middle


def _lloyd_round(
    points: NDArray[np.float32], quantizer: CentroidQuantizer, workers: Workers
) -> tuple[NDArray[np.float32], NDArray[np.int32]]:
    """Assign the points, and return the means of the clusters that got any, and the labels."""
    labels, n_clusters = without_empty(_assign(points, quantizer, workers))
    return means_by_label(points, labels, n_clusters), labels


def _assign(
    points: NDArray[np.float32], quantizer: CentroidQuantizer, workers: Workers
) -> NDArray[np.int32]:
    """The nearest centroid that the quantizer finds for each point, with no penalties."""

    def nearest(part: slice) -> NDArray[np.int32]:
        return quantizer(points[part], 1, penalised=False)[:, 0]

    parts = workers.split(len(points), _LARGEST_CHUNK, smallest=_SMALLEST_CHUNK)
    return np.concatenate(workers.map(nearest, parts))


def without_empty(labels: NDArray[np.int32]) -> tuple[NDArray[np.int32], int]:
    """The labels renumbered 0, 1, 2, ... so that every number is used, and how many there are."""
    is_used = np.bincount(labels) > 0
    n_used_so_far = np.cumsum(is_used, dtype=np.int32)
    return n_used_so_far[labels] - 1, int(n_used_so_far[-1])


# The quantizer.


def _list_penalties(
    centroids: NDArray[np.float32],
    points: NDArray[np.float32],
    penalties: NDArray[np.float32],
    assignments: NDArray[np.int32],
) -> NDArray[np.float32]:
    """What counts against each list, beside the squared distance to its centroid.

    It is the mean, over the list's points, of their own penalty and a share of their squared
    residual. Row ``i`` of ``assignments`` names the lists that hold ``points[i]``.
    """
    squared_residuals = assignment_losses(points, centroids, assignments)
    per_assignment = _SPREAD_PENALTY * squared_residuals + penalties[:, None]
    return means_by_label(per_assignment.ravel(), assignments.ravel(), len(centroids))


def _cheapest_quantizer(
    centroids: NDArray[np.float32],
    group_centroids: NDArray[np.float32],
    list_penalties: NDArray[np.float32],
    queries: NDArray[np.float32],
) -> CentroidQuantizer:
    """The cheapest quantizer, flat or of two levels, that finds nearly the queries' best lists."""
    flat = CentroidQuantizer(flat_list(centroids, list_penalties))
    if len(group_centroids) == 1:
        return flat
    exhaustive = _two_level_quantizer(centroids, group_centroids, list_penalties)
    n_lists, width = centroids.shape
    n_groups = len(exhaustive.grouped_centroids)
    n_probes = min(_VALIDATION_PROBES, n_lists // 4 + 1)
    two_level, n_groups_scanned = _narrowed(
        exhaustive, queries, n_probes, _FEWEST_GROUPS_SCANNED, _TARGET_AGREEMENT
    )

    n_centroids_scanned = len(group_centroids) + n_lists * n_groups_scanned / n_groups
    two_level_cost = costs.scan(n_groups_scanned + _SECOND_LEVEL_COST, n_centroids_scanned, width)
    flat_cost = costs.scan(1, n_lists, width)
    if two_level_cost < flat_cost:
        return two_level
    agreement = _agreement(flat(queries, n_probes), exhaustive(queries, n_probes))
    return two_level if agreement < _LEAST_FLAT_AGREEMENT else flat


def _narrowed(
    exhaustive: CentroidQuantizer,
    queries: NDArray[np.float32],
    n_probes: int,
    n_scanned: float,
    agreement: float,
) -> tuple[CentroidQuantizer, float]:
    """Scanning the fewest groups, from ``n_scanned`` on, that give an agreement; and how many."""
    best_lists = exhaustive(queries, n_probes)
    while True:
        narrow = exhaustive.replace(breadth=n_scanned / math.sqrt(n_probes))
        scans_all = n_scanned >= len(exhaustive.grouped_centroids)
        if scans_all or _agreement(narrow(queries, n_probes), best_lists) >= agreement:
            return narrow, n_scanned
        n_scanned *= _GROUPS_GROWTH


def _agreement(probed: NDArray[np.int32], best_lists: NDArray[np.int32]) -> float:
    return float((probed[:, :, None] == best_lists[:, None]).any(axis=1).mean())


def _two_level_quantizer(
    centroids: NDArray[np.float32],
    group_centroids: NDArray[np.float32],
    list_penalties: NDArray[np.float32] | float,
) -> CentroidQuantizer:
    """A quantizer that keeps each centroid in its nearest group, and scans all the groups.

    A group is then represented by the mean of its centroids, and penalised for their spread.
    """
    all_groups = np.tile(np.arange(len(group_centroids)), (len(centroids), 1))
    nearest_group = assignment_losses(centroids, group_centroids, all_groups).argmin(axis=1)
    labels, n_groups = without_empty(nearest_group)
    group_means = means_by_label(centroids, labels, n_groups)
    squared_residuals = assignment_losses(centroids, group_means, labels[:, None])[:, 0]
    spreads = means_by_label(squared_residuals, labels, n_groups)

    groups = flat_list(group_means, _SPREAD_PENALTY * spreads)
    grouped_centroids = InvertedLists.of(centroids, group_means, labels, list_penalties)
    return CentroidQuantizer(grouped_centroids, groups, float(n_groups))
