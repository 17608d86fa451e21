"""A net by matrix products (Avarikioti, sections 3.2 and 3.3).

Rows become unit vectors, and then signs whose correlation falls with distance. A Chebyshev
polynomial, applied by an embedding, flattens the correlations of far pairs. What is left is so
small that a random sum of several rows still shows whether one of them is near, so one product
tests a row against a whole group.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.subsets import subsets_of
from ..._engine.core.space import Space
from ..._engine.papers.size_limit import SizeLimit
from ..._engine.projection.projection import Frame
from ..._engine.runtime.blas import serial_blas
from ..._engine.runtime.threads import Workers, chunks
from ..._engine.subsets.exact import Ids
from ..._engine.subsets.greedy_net import GreedyNet

Signs = NDArray[np.int8]

# The thesis's constants are asymptotic. With these, a pair at the radius stands 7 deviations above
# the noise of the embedding, and its group is flagged with a probability above 0.98.
_NEAR_CORRELATION = 0.6
_FAR_RADII = 2.0  # pairs between one radius and so many may be flagged, which costs only time
_N_SIGNS, _MAX_FACTORS = 4096, 64
_DEGREE, _N_EMBEDDED = 2, 2**15
_GROUP_SIZE, _N_REPEATS, _THRESHOLD = 4, 8, 0.7
_MAX_PRODUCTS = 1e13  # multiplications: some minutes

_NO_CENTRE = -1


def aggregation_net(
    space: Space, radius: float, eps: float, rng: np.random.Generator, workers: Workers
) -> Ids:
    """Each row's centre. Covering and packing are certain."""
    if space.is_sparse or not space.metric.is_euclidean:
        raise ValueError(
            "algorithm='aggregation' serves the euclidean, sqeuclidean, cosine and correlation "
            f"metrics on dense rows. Got metric {space.metric.name!r}"
            f"{' and sparse rows' * space.is_sparse}. Use algorithm='auto'."
        )
    what, way_out = f"algorithm='aggregation' on {len(space):,} rows", "Take a sample"
    per_row = len(space) * _N_EMBEDDED * _N_REPEATS / _GROUP_SIZE
    per_row += _MAX_FACTORS * _N_SIGNS * space.row_size
    SizeLimit(what, _MAX_PRODUCTS, "multiplications", way_out).require(len(space) * per_row)
    SizeLimit.of_memory(what, way_out).require(len(space) * (_N_EMBEDDED + len(space)))
    centre_of = crude_net(space, radius, eps, rng, workers)
    return _repaired(space, centre_of, radius, eps, rng, workers)


def crude_net(
    space: Space, radius: float, eps: float, rng: np.random.Generator, workers: Workers
) -> Ids:
    """Each row's centre. Covering is certain, but two centres may be too close."""
    centre_of = np.full(len(space), _NO_CENTRE)

    def cover(centre: int, ids: Ids) -> None:
        ids = ids[centre_of[ids] == _NO_CENTRE]
        distances = space.measure(space.rows.table, np.full(len(ids), centre), ids)
        centre_of[ids[distances <= (1 + eps) * radius]] = centre_of[centre] = centre

    # Sparsification: a random row is likely to lie in any crowded ball, so few close pairs remain.
    for _ in range(math.isqrt(len(space))):
        if len(left := np.flatnonzero(centre_of == _NO_CENTRE)):
            cover(int(rng.choice(left)), left)
    if len(left := np.flatnonzero(centre_of == _NO_CENTRE)):
        group_of, is_flagged = flag_groups(space.subset(left), radius, rng, workers)
        for place, row in enumerate(left):
            if centre_of[row] == _NO_CENTRE:
                cover(int(row), left[is_flagged[place][group_of]])
    return centre_of


def flag_groups(
    space: Space, radius: float, rng: np.random.Generator, workers: Workers
) -> tuple[Ids, NDArray[np.bool_]]:
    """Each row's group, and for each row the groups that may hold a row within the radius."""
    vectors, angle = on_sphere(space, radius)
    signs, correlation = amplified_signs(vectors, angle, rng)
    near, far = correlation(angle), correlation(_FAR_RADII * angle)
    roots = far * (1 + np.cos(np.pi * (np.arange(_DEGREE) + 0.5) / _DEGREE)) / 2
    embedded, flips = chebyshev_embedding(signs, roots, rng)
    group_of = rng.permutation(len(space)) // _GROUP_SIZE
    threshold = _THRESHOLD * np.prod((near - roots) / 2)
    return group_of, aggregate(embedded, flips, group_of, rng, workers) >= threshold


def on_sphere(space: Space, radius: float) -> tuple[NDArray[np.float64], float]:
    """Unit vectors, and an angle that two of them stay within if their rows are within the radius.

    The rows are laid on a tangent plane, far enough out that angles are nearly proportional to
    distances. The angle is at least the smallest that amplification can resolve.
    """
    frame = Frame.around(space.rows[slice(1024)], space.metric)
    points = frame.precisely(space.rows.table)
    length = min(float(space.metric.as_length(np.array(radius))) * frame.unit, 1e100)
    height = max(2 * np.linalg.norm(points, axis=1).max(), 4 * length) or 1.0
    vectors = np.c_[points, np.full(len(points), height)]
    least = (1 - _NEAR_CORRELATION ** (1 / _MAX_FACTORS)) * np.pi / 2
    return vectors / np.linalg.norm(vectors, axis=1)[:, None], max(length / height, least)


def amplified_signs(
    vectors: NDArray[np.float64], angle: float, rng: np.random.Generator
) -> tuple[Signs, Callable[[float], float]]:
    """Products of the sides of several hyperplanes, and their correlation at any angle."""
    n_factors = round(math.log(_NEAR_CORRELATION) / math.log1p(-2 * angle / np.pi))
    is_odd = np.zeros((len(vectors), _N_SIGNS), bool)
    for _ in range(n_factors):
        is_odd ^= vectors @ rng.standard_normal((vectors.shape[1], _N_SIGNS)) < 0
    return 1 - 2 * is_odd.view(np.int8), lambda between: (1 - 2 * between / np.pi) ** n_factors


def chebyshev_embedding(signs: Signs, roots: Any, rng: np.random.Generator) -> tuple[Signs, Signs]:
    """``Y`` and ``flips``: the mean of ``Y[i] * flips * Y[j]`` is ``prod((x - roots) / 2)``.

    There x is the correlation of rows i and j. Each factor is a random column half of the time, and
    else a constant whose mean is minus its root.
    """
    embedded, flips = np.ones((len(signs), _N_EMBEDDED), np.int8), np.ones(_N_EMBEDDED, np.int8)
    padded = np.c_[signs, np.ones(len(signs), np.int8)]
    for root in roots:
        draws, columns = rng.random(_N_EMBEDDED), rng.integers(signs.shape[1], size=_N_EMBEDDED)
        embedded *= padded.take(np.where(draws < 0.5, columns, signs.shape[1]), axis=1)
        flips[draws >= 0.5 + (1 - root) / 4] *= -1
    return embedded, flips


def aggregate(
    embedded: Signs, flips: Signs, group_of: Ids, rng: np.random.Generator, workers: Workers
) -> NDArray[np.float32]:
    """For each row and group, the upper quartile of its products with random sums of the group.

    A near member shows in at least half of the sums, whatever the others add. The products are of
    small integers, so they are exact in float32.
    """
    (n_rows, width), order = embedded.shape, np.argsort(group_of, kind="stable")
    n_groups = -(-n_rows // _GROUP_SIZE)
    weights = rng.choice(np.array([-1, 1], np.int8), (n_groups, _N_REPEATS, _GROUP_SIZE))
    quartiles, parts = np.empty((n_rows, n_groups), np.float32), chunks(n_groups, 128)
    with workers.progress(n_groups, "aggregating", "group") as advance:
        for part in parts:
            members = np.zeros((len(weights[part]), _GROUP_SIZE, width), np.float32)
            ids = order[part.start * _GROUP_SIZE : part.stop * _GROUP_SIZE]
            members.reshape(-1, width)[: len(ids)] = embedded[ids] * flips
            sums = (weights[part].astype(np.float32) @ members).reshape(-1, width)

            def multiply(rows: slice, part: slice = part, sums: Any = sums) -> None:
                products = np.abs(embedded[rows].astype(np.float32) @ sums.T) / width
                products = np.sort(products.reshape(len(products), -1, _N_REPEATS), axis=2)
                quartiles[rows, part] = products[:, :, 3 * _N_REPEATS // 4]

            with serial_blas:
                Workers(workers.n_jobs).map(multiply, workers.split(n_rows, 512))
            advance(len(members))
    return quartiles


def _repaired(
    space: Space,
    centre_of: Ids,
    radius: float,
    eps: float,
    rng: np.random.Generator,
    workers: Workers,
) -> Ids:
    """The last exact pass: drop centres that are too close, and cover their rows anew."""
    net = GreedyNet(subsets_of(space, "auto", rng, workers), radius, eps, 1.0, rng)
    kept = net.extend(centre_of[:0], np.unique(centre_of))
    is_orphan = ~np.isin(centre_of, kept)
    net.extend(kept, np.flatnonzero(is_orphan))
    return np.where(is_orphan, net.centre_of, centre_of)
