"""Learning cubes from the data: first their hyperplanes, and then the centroids of their vertices.

Each bit halves every group of points that the bits before it have left together, so all vertices
start with equally many. Neighbours stay together most often if few points lie near the hyperplane.
Its normal is therefore found by turns, as in 2-means: fix it and read the points' sides, and then
fix the sides and point it from one to the other.

Rounds of Lloyd's algorithm then mend what the cuts got wrong. In them a point may move only to the
subcubes across its nearest faces, as a row may when it is assigned. The centroids then take the
place of the hyperplanes within a subcube.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engine.ivf.kmeans import means_by_label, without_empty
from .._engine.ivf.lists import Assignments, InvertedLists, Vectors
from .._engine.runtime.blas import serial_blas
from .._engine.runtime.threads import Workers, chunks
from ._hyperplanes import Hyperplanes
from ._learned_cubes import Cube, nearest_centroids

_SUBCUBE_BITS = 4  # the last ones; the centroids of a subcube then fill one tile of codes

_N_NORMAL_ROUNDS = 4  # for each hyperplane
_N_CENTRE_ROUNDS = 2  # of Weiszfeld's algorithm, for a centre that outliers do not move
_N_LLOYD_ROUNDS = 4

# Sample sizes, in points.
_POINTS_PER_VERTEX = 16  # on which the hyperplanes are learned
_POINTS_PER_NORMAL = 1024  # at the most

_POINTS_HALVED_AT_ONCE = 1024  # so that they stay in the cache through all rounds
_POINTS_ASSIGNED_AT_ONCE = 4096
_SMALLEST_LENGTH = 1e-20  # keeps a divisor above zero when points are equal

Groups = NDArray[np.float32]  # (groups, points, components)


class Learned(NamedTuple):
    """Cubes, whose lists are numbered one cube after the other."""

    cubes: tuple[Cube, ...]
    centroids: Vectors  # of all lists
    assignments: Assignments  # each point's list in each cube


def learn_cubes(
    points: Vectors, n_bits: int, n_cubes: int, rng: np.random.Generator, workers: Workers
) -> Learned:
    """Cubes for projected vectors in random order, of as many of ``n_bits`` as those can fill.

    Each learns its hyperplanes from a sample of its own, so they cut the data in different places.
    """
    distinct = _distinct(points)
    n_bits = min(n_bits, len(distinct).bit_length() - 1)
    sample_size = min(len(distinct) >> n_bits, _POINTS_PER_VERTEX) << n_bits
    cubes, centroids, assignments = [], [], []
    n_lists = 0
    for _ in range(n_cubes):
        sample = rng.permutation(distinct)[:sample_size]
        hyperplanes, members = _learn_hyperplanes(points, sample, n_bits, workers)
        settled = _settle(points, hyperplanes, members, workers)
        cubes.append(Cube(hyperplanes, settled.subcubes, first_list=n_lists))
        centroids.append(settled.centroids)
        assignments.append(n_lists + settled.labels)
        n_lists += len(settled.centroids)
    return Learned(tuple(cubes), np.vstack(centroids), np.column_stack(assignments))


def _distinct(points: Vectors) -> NDArray[np.intp]:
    """The positions of points without their duplicates, on which bits would be wasted."""
    checksums = points.view(np.uint64).sum(axis=1)
    return np.unique(checksums, return_index=True)[1]


# The hyperplanes.


def _learn_hyperplanes(
    points: Vectors, ids: NDArray[np.intp], n_bits: int, workers: Workers
) -> tuple[Hyperplanes, NDArray[np.intp]]:
    """Halve the points with these ids once for each bit.

    Returns the hyperplanes between the subcubes, and a row of ids for each vertex.
    """
    members = ids[None]
    normals = [np.zeros((0, points.shape[1]), np.float32)]
    thresholds = [np.zeros(0, np.float32)]
    for bit in range(n_bits):
        n_groups, size = members.shape
        tasks = [members[part] for part in chunks(n_groups, _POINTS_HALVED_AT_ONCE // size)]
        with serial_blas:
            cuts = workers.map(lambda task: _halve(points, task), tasks)
        members = np.vstack([cut.halves for cut in cuts])
        if bit < n_bits - _SUBCUBE_BITS:
            normals += [cut.normals for cut in cuts]
            thresholds += [cut.thresholds for cut in cuts]
    return Hyperplanes(np.vstack(normals), np.concatenate(thresholds)), members


class _Cuts(NamedTuple):
    normals: Vectors
    thresholds: NDArray[np.float32]
    halves: NDArray[np.intp]  # two rows of ids for each group: below its hyperplane, and above


def _halve(points: Vectors, members: NDArray[np.intp]) -> _Cuts:
    """Cut each group, which is a row of ids in random order, at the median along its normal."""
    groups = points.take(members, axis=0)
    normals = _normals(groups[:, :_POINTS_PER_NORMAL])
    heights = _heights(groups, normals)
    half = members.shape[1] // 2
    order = np.argsort(heights, axis=1, kind="stable")
    middle = np.take_along_axis(heights, order[:, half - 1 : half + 1], axis=1)
    places = np.sort(order.reshape(len(members), 2, half), axis=2)  # in random order again
    halves = np.take_along_axis(members[:, None], places, axis=2)
    return _Cuts(normals, middle.mean(axis=1), halves.reshape(-1, half))


def _normals(groups: Groups) -> Vectors:
    """For each group, a unit vector along which its points fall into two sides.

    Only a point's direction from the centre counts, so that outliers decide nothing.
    """
    offsets = groups - groups.mean(axis=1, keepdims=True)
    weights = _inverse_lengths(offsets)
    for _ in range(_N_CENTRE_ROUNDS):
        offsets -= _weighted_sums(offsets, weights / weights.sum(axis=1, keepdims=True))[:, None]
        weights = _inverse_lengths(offsets)

    normals = offsets[:, 0] * weights[:, :1]
    for _ in range(_N_NORMAL_ROUNDS):
        sides = np.sign(_heights(offsets, normals))
        normals = _weighted_sums(offsets, sides * weights)
    return normals * _inverse_lengths(normals)[:, None]


def _heights(groups: Groups, normals: Vectors) -> NDArray[np.float32]:
    return (groups @ normals[:, :, None])[:, :, 0]


def _weighted_sums(groups: Groups, weights: NDArray[np.float32]) -> Vectors:
    return (weights[:, None] @ groups)[:, 0]


def _inverse_lengths(vectors: NDArray[np.float32]) -> NDArray[np.float32]:
    lengths = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
    return 1 / np.maximum(lengths, _SMALLEST_LENGTH)


# The centroids.


class _Settled(NamedTuple):
    centroids: Vectors  # of the vertices that are not empty
    subcubes: InvertedLists  # which hold those
    labels: NDArray[np.int32]  # each point's centroid


def _settle(
    points: Vectors, hyperplanes: Hyperplanes, members: NDArray[np.intp], workers: Workers
) -> _Settled:
    """Run Lloyd's algorithm, from the means of the points that were left on each vertex."""
    n_subcubes = hyperplanes.n_subcubes
    parts = workers.split(len(points), _POINTS_ASSIGNED_AT_ONCE)
    near = np.vstack(workers.map(lambda part: hyperplanes.near_subcubes(points[part]), parts))

    def nearest(part: slice) -> NDArray[np.int32]:
        return nearest_centroids(points[part], subcubes, near[part], 1)[:, 0]

    centroids = points.take(members, axis=0).mean(axis=1)
    homes = np.arange(n_subcubes).repeat(len(centroids) // n_subcubes)  # each centroid's subcube
    # Codes are residuals from these, and would be coarse if an outlier could move them.
    middles = np.median(centroids.reshape(n_subcubes, -1, points.shape[1]), axis=1)
    subcubes = InvertedLists.of(centroids, middles, homes, 0)
    for _ in range(_N_LLOYD_ROUNDS):
        chosen = np.concatenate(workers.map(nearest, parts, "clustering"))
        labels, n_occupied = without_empty(chosen)
        centroids = means_by_label(points, labels, n_occupied)
        homes = homes[np.flatnonzero(np.bincount(chosen))]
        subcubes = InvertedLists.of(centroids, middles, homes, 0)
    return _Settled(centroids, subcubes, labels)
