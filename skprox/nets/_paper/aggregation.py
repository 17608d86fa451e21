"""A net by matrix products (Avarikioti, sections 3.2 and 3.3).

1. *Sparsification.* ``sqrt(n)`` random centres cover the crowded balls, so few close pairs remain.
2. *Signs.* The other rows become unit vectors, and then signs whose correlation falls with
   distance.
3. *Chebyshev embedding.* It applies a polynomial to the correlations, which flattens those of far
   pairs to nearly zero.
4. *Aggregation.* What is left of them is so small that a random sum of several rows still shows
   whether one of them is near. So one product tests a row against a whole group, and only the rows
   of the groups that it flags are measured.
5. *Repair.* A group can go unflagged by chance, so a last exact pass makes packing certain.

The products are ordinary ones, so time and memory are quadratic in the number of rows.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.subsets import subsets_of
from ..._engine.balls.index import Ball
from ..._engine.balls.joined_net import NO_CENTRE
from ..._engine.core.space import Space
from ..._engine.papers.size_limit import SizeLimit
from ..._engine.projection.projection import Frame
from ..._engine.runtime.blas import serial_blas
from ..._engine.runtime.threads import Workers, chunks
from ..._engine.subsets.exact import Ids
from ..._engine.subsets.greedy_net import GreedyNet

Signs = NDArray[np.int8]  # each is -1 or 1

# The thesis's constants are asymptotic. With these, a pair at the radius stands 7 deviations above
# the noise of the embedding, and its group is flagged with a probability above 0.98.
_N_SIGNS = 4096  # per row
_MAX_PLANES_PER_SIGN = 64  # a radius so small that it needs more only flags more groups
_NEAR_CORRELATION = 0.6  # of the signs of two rows that are one radius apart
_FAR_RADII = 2.0  # pairs between one radius and so many may be flagged, which costs only time
_DEGREE = 2  # of the Chebyshev polynomial
_N_EMBEDDED = 2**15  # dimensions of the Chebyshev embedding
_GROUP_SIZE = 4  # rows
_N_REPEATS = 8  # random sums of each group
_THRESHOLD = 0.7  # the share of a near pair's expected product that flags a group

_UPPER_QUARTILE = 3 * _N_REPEATS // 4  # its position among the sorted repeats

# The way onto the sphere.
_FRAME_SAMPLE = 1024  # rows that set the origin and the unit
_MAX_RADIUS = 1e100  # stands in for a larger or infinite radius, and can still be squared
_HEIGHT_IN_NORMS = 2  # the plane's least height, in longest rows, which limits the distortion
_HEIGHT_IN_RADII = 4  # and in radii, which keeps the angle of a near pair small

_MAX_PRODUCTS = 1e13  # multiplications: some minutes
# The two sides of one matrix product. In float32 they take 128 MiB and 64 MiB.
_GROUPS_AT_ONCE = 128
_ROWS_AT_ONCE = 512


def aggregation_net(
    space: Space, radius: float, eps: float, rng: np.random.Generator, workers: Workers
) -> Ids:
    """The id of each row's centre. Covering and packing are certain."""
    _require_dense_euclidean(space)
    _require_within_size_limits(space)
    centre_of = crude_net(space, radius, eps, rng, workers)
    subsets = subsets_of(space, "auto", rng, workers)
    return _repaired(centre_of, GreedyNet(subsets, Ball(radius, recall=1.0, eps=eps), rng))


def _require_dense_euclidean(space: Space) -> None:
    if space.is_sparse or not space.metric.is_euclidean:
        and_sparse = " and sparse rows" if space.is_sparse else ""
        raise ValueError(
            "algorithm='aggregation' serves the euclidean, sqeuclidean, cosine and correlation "
            f"metrics on dense rows. Got metric {space.metric.name!r}{and_sparse}. "
            "Use algorithm='auto'."
        )


def _require_within_size_limits(space: Space) -> None:
    """Raise if the net would take too long or too much memory, were all rows to be aggregated."""
    n_rows = len(space)
    what = f"algorithm='aggregation' on {n_rows:,} rows"
    way_out = "Take a sample"

    products_to_aggregate = n_rows * _N_EMBEDDED * _N_REPEATS / _GROUP_SIZE
    products_for_signs = _MAX_PLANES_PER_SIGN * _N_SIGNS * space.row_size
    products_per_row = products_to_aggregate + products_for_signs
    SizeLimit(what, _MAX_PRODUCTS, "multiplications", way_out).require(n_rows * products_per_row)

    bytes_per_row = _N_EMBEDDED + n_rows  # its embedding, and a float32 for each group of four
    SizeLimit.of_memory(what, way_out).require(n_rows * bytes_per_row)


def _repaired(centre_of: Ids, exact_net: GreedyNet) -> Ids:
    """Each row's centre, after dropping centres that are too close and covering their rows anew."""
    kept = exact_net.build(np.unique(centre_of))
    has_lost_centre = ~np.isin(centre_of, kept)
    exact_net.extend(kept, np.flatnonzero(has_lost_centre))
    return np.where(has_lost_centre, exact_net.covering.centre_of, centre_of)


def crude_net(
    space: Space, radius: float, eps: float, rng: np.random.Generator, workers: Workers
) -> Ids:
    """The id of each row's centre. Covering is certain, but two centres may be too close."""
    centre_of = np.full(len(space), NO_CENTRE)

    def add_centre(centre: int, candidates: Ids) -> None:
        """Make a row the centre of itself, and of the uncovered candidates that are near it."""
        candidates = candidates[centre_of[candidates] == NO_CENTRE]
        owners = np.full(len(candidates), centre)
        distances = space.measure(space.rows.table, owners, candidates)
        centre_of[candidates[distances <= (1 + eps) * radius]] = centre
        centre_of[centre] = centre

    # Sparsification: a random row is likely to lie in any crowded ball, so few close pairs remain.
    uncovered = np.arange(len(space))
    for _ in range(math.isqrt(len(space))):
        add_centre(int(rng.choice(uncovered)), uncovered)
        uncovered = np.flatnonzero(centre_of == NO_CENTRE)
        if not len(uncovered):
            return centre_of

    group_of, is_flagged = flag_groups(space.subset(uncovered), radius, rng, workers)
    for position, row in enumerate(uncovered):
        if centre_of[row] == NO_CENTRE:
            is_in_flagged_group = is_flagged[position][group_of]
            add_centre(int(row), uncovered[is_in_flagged_group])
    return centre_of


def flag_groups(
    space: Space, radius: float, rng: np.random.Generator, workers: Workers
) -> tuple[Ids, NDArray[np.bool_]]:
    """Put the rows in random groups, and test each row against each group.

    Returns each row's group, and a table of shape (n_rows, n_groups) that is true where the group
    may hold a row within the radius.
    """
    vectors, near_angle = on_sphere(space, radius)
    signs, correlation_at = amplified_signs(vectors, near_angle, rng)
    roots = _chebyshev_roots(correlation_at(_FAR_RADII * near_angle))
    embedded, flips = chebyshev_embedding(signs, roots, rng)

    group_of = rng.permutation(len(space)) // _GROUP_SIZE
    quartiles = aggregate(embedded, flips, group_of, rng, workers)
    near_product = np.prod((correlation_at(near_angle) - roots) / 2)
    return group_of, quartiles >= _THRESHOLD * near_product


def on_sphere(space: Space, radius: float) -> tuple[NDArray[np.float64], float]:
    """Unit vectors, and an angle that two of them stay within if their rows are within the radius.

    The rows are laid on a plane above the origin, high enough that angles are nearly proportional
    to distances, and then normalised. The angle is at least the smallest that ``amplified_signs``
    can resolve with its limited number of hyperplanes.
    """
    frame = Frame.around(space.rows[slice(_FRAME_SAMPLE)], space.metric)
    points = frame.apply_float64(space.rows.table)
    euclidean_radius = float(space.metric.as_length(np.array(radius)))
    scaled_radius = min(euclidean_radius * frame.unit, _MAX_RADIUS)

    largest_norm = np.linalg.norm(points, axis=1).max()
    height = max(_HEIGHT_IN_NORMS * largest_norm, _HEIGHT_IN_RADII * scaled_radius)
    if height == 0:  # equal rows and a radius of 0, for which any height will do
        height = 1.0
    lifted = np.c_[points, np.full(len(points), height)]
    vectors = lifted / np.linalg.norm(lifted, axis=1)[:, None]

    smallest_angle = (1 - _NEAR_CORRELATION ** (1 / _MAX_PLANES_PER_SIGN)) * np.pi / 2
    return vectors, max(scaled_radius / height, smallest_angle)


def amplified_signs(
    vectors: NDArray[np.float64], near_angle: float, rng: np.random.Generator
) -> tuple[Signs, Callable[[float], float]]:
    """Random signs for each vector, and the function from an angle to the correlation of signs.

    The sides of one random hyperplane have the correlation ``1 - 2 * angle / pi``. A sign is the
    product of the sides of several, which raises that to a power. Their number is chosen to give
    about ``_NEAR_CORRELATION`` at ``near_angle``.
    """
    n_planes = round(math.log(_NEAR_CORRELATION) / math.log1p(-2 * near_angle / np.pi))
    is_negative = np.zeros((len(vectors), _N_SIGNS), bool)
    for _ in range(n_planes):
        normals = rng.standard_normal((vectors.shape[1], _N_SIGNS))
        is_negative ^= vectors @ normals < 0
    signs = 1 - 2 * is_negative.view(np.int8)

    def correlation_at(angle: float) -> float:
        return (1 - 2 * angle / np.pi) ** n_planes

    return signs, correlation_at


def _chebyshev_roots(far_correlation: float) -> NDArray[np.float64]:
    """The roots of the Chebyshev polynomial that is flat from 0 to ``far_correlation``."""
    standard_roots = np.cos(np.pi * (np.arange(_DEGREE) + 0.5) / _DEGREE)  # from -1 to 1
    return far_correlation * (1 + standard_roots) / 2


def chebyshev_embedding(
    signs: Signs, roots: NDArray[np.float64], rng: np.random.Generator
) -> tuple[Signs, Signs]:
    """Embed rows of signs so that their products apply the polynomial with these roots.

    Returns ``embedded``, with a row for each row, and ``flips``, a single row. If rows i and j of
    ``signs`` have the correlation x, the mean of ``embedded[i] * flips * embedded[j]`` is about
    ``prod((x - roots) / 2)``.

    Each dimension is a product with a factor per root. Half of the time the factor is a random
    column of ``signs``. Otherwise it is a constant: 1 with probability ``(1 - root) / 4``, and -1
    with ``(1 + root) / 4``. The -1 goes to ``flips``, as in both rows it would cancel.
    """
    n_rows, n_signs = signs.shape
    embedded = np.ones((n_rows, _N_EMBEDDED), np.int8)
    flips = np.ones(_N_EMBEDDED, np.int8)
    signs_and_ones = np.c_[signs, np.ones(n_rows, np.int8)]
    column_of_ones = n_signs
    for root in roots:
        draws = rng.random(_N_EMBEDDED)
        random_columns = rng.integers(n_signs, size=_N_EMBEDDED)
        columns = np.where(draws < 0.5, random_columns, column_of_ones)
        embedded *= signs_and_ones.take(columns, axis=1)
        is_minus_one = draws >= 0.5 + (1 - root) / 4
        flips[is_minus_one] *= -1
    return embedded, flips


def aggregate(
    embedded: Signs, flips: Signs, group_of: Ids, rng: np.random.Generator, workers: Workers
) -> NDArray[np.float32]:
    """For each row and group, the upper quartile of its products with random sums of the group.

    A sum gives each member a random sign, and a product counts by its magnitude. A near member
    shows in at least half of the sums, whatever the others add. The products are of small integers,
    so they are exact in float32.
    """
    n_rows = len(embedded)
    n_groups = math.ceil(n_rows / _GROUP_SIZE)
    by_group = np.argsort(group_of, kind="stable")
    weights = rng.choice(np.array([-1, 1], np.int8), (n_groups, _N_REPEATS, _GROUP_SIZE))
    quartiles = np.empty((n_rows, n_groups), np.float32)

    def fill(groups: slice, sums: NDArray[np.float32], rows: slice) -> None:
        quartiles[rows, groups] = _upper_quartiles(embedded[rows], sums)

    quiet_workers = Workers(workers.n_jobs)  # the loop over groups has the progress bar
    with workers.progress(n_groups, "aggregating", "group") as advance:
        for groups in chunks(n_groups, _GROUPS_AT_ONCE):
            members = by_group[groups.start * _GROUP_SIZE : groups.stop * _GROUP_SIZE]
            sums = _group_sums(embedded[members] * flips, weights[groups])
            with serial_blas:
                parts = workers.split(n_rows, _ROWS_AT_ONCE)
                quiet_workers.map(functools.partial(fill, groups, sums), parts)
            advance(groups.stop - groups.start)
    return quartiles


def _group_sums(members: NDArray[Any], weights: Signs) -> NDArray[np.float32]:
    """The weighted sums of consecutive groups of rows: ``_N_REPEATS`` rows for each group in turn.

    ``weights`` has the shape (n_groups, _N_REPEATS, _GROUP_SIZE). The last group may lack members.
    """
    n_groups = len(weights)
    n_members, width = members.shape
    padded = np.zeros((n_groups * _GROUP_SIZE, width), np.float32)
    padded[:n_members] = members
    sums = weights.astype(np.float32) @ padded.reshape(n_groups, _GROUP_SIZE, width)
    return sums.reshape(-1, width)


def _upper_quartiles(embedded: Signs, sums: NDArray[np.float32]) -> NDArray[np.float32]:
    """For each row and group, the upper quartile of ``abs(mean(row * sum))`` over the repeats."""
    n_rows, width = embedded.shape
    products = np.abs(embedded.astype(np.float32) @ sums.T) / width
    by_repeat = products.reshape(n_rows, -1, _N_REPEATS)
    return np.sort(by_repeat, axis=2)[:, :, _UPPER_QUARTILE]
