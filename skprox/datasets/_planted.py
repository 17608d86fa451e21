"""The planted and the Gaussian data model of Anagnostopoulos, Emiris and Psarros, section 6.1.

Both draw the queries first, and then an equal share of the rows around each query.
"""

import numpy as np
from numpy.typing import NDArray

from .._base.parameters import COMMON_RULES, COUNT, FACTOR, FINITE_LENGTH, integer, options
from .._base.seeds import rng_of
from .._engine.core.backend import Request
from .._engine.core.space import Space
from .._engine.exact.brute import Brute
from .._engine.metrics.metric import EUCLIDEAN
from .._engine.runtime.memory import require_memory

Table = NDArray[np.float64]

# As in the paper.
_HALF_SIDE = 20.0  # of the cube that holds the queries
_MIN_VARIANCE = 15.0  # per column, of the Gaussian around a query
_MAX_VARIANCE = 25.0

_MAX_ATTEMPTS = 200  # to place one query apart from the others, before the cube counts as full
_ROUNDING_MARGIN = 1 + 1e-12  # so that rounding puts no other row inside ``(1 + eps) * radius``
_PEAK_BYTES_PER_VALUE = 24  # three float64 tables: the offsets, their queries, and the sum

_RULES = {
    "n_features": COUNT,
    "n_queries": COUNT,
    "model": options(["planted", "gaussian"]),
    "radius": FACTOR,
    "eps": FINITE_LENGTH,
    "spread": FINITE_LENGTH,
    "random_state": COMMON_RULES["random_state"],
}


def make_planted_neighbors(
    n_samples: int = 10_000,
    n_features: int = 200,
    *,
    n_queries: int = 100,
    model: str = "planted",
    radius: float = 2.0,
    eps: float = 0.5,
    spread: float = 1.0,
    random_state: int | np.random.RandomState | None = None,
) -> tuple[Table, Table, NDArray[np.int64]]:
    """Make rows and queries whose nearest neighbours are known, as in [1]_.

    Queries are uniform in the cube ``[-20, 20] ** n_features``, and each has an equal share of the
    rows around it.

    Parameters
    ----------
    n_samples : int, default=10000
        Rows, at least one per query.
    n_features : int, default=200
        Columns.
    n_queries : int, default=100
        Queries.
    model : {"planted", "gaussian"}, default="planted"
        ``"planted"`` is the hard case: one row lies ``radius`` from each query, and all others at
        least ``(1 + eps) * radius``. In ``"gaussian"``, rows are normal around their query, whose
        variance per column is uniform from 15 to 25; many are then nearly as near as the nearest.
    radius : float, default=2.0
        The distance of a planted row.
    eps : float, default=0.5
        All other rows are at least ``1 + eps`` times as far from a query as its planted row.
    spread : float, default=1.0
        The distances of a query's other rows are uniform from ``(1 + eps) * radius`` to
        ``1 + spread`` times that. 0 puts them all at the least distance, which is hardest.
    random_state : int or RandomState, default=None
        Seeds the draw.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
        The rows, in random order.
    queries : ndarray of shape (n_queries, n_features)
        The queries.
    nearest : ndarray of shape (n_queries,)
        The row that is nearest to each query.

    References
    ----------
    .. [1] E. Anagnostopoulos, I. Z. Emiris and I. Psarros, "Randomized embeddings with slack, and
       high-dimensional approximate nearest neighbor", 2018.

    Examples
    --------
    >>> import numpy as np
    >>> from skprox.datasets import make_planted_neighbors
    >>> X, queries, nearest = make_planted_neighbors(500, 40, n_queries=3, random_state=0)
    >>> np.linalg.norm(X[nearest] - queries, axis=1)
    array([2., 2., 2.])
    """
    arguments = locals()
    for name, rule in _RULES.items():
        rule.check(arguments[name], name, "make_planted_neighbors")
    integer(n_queries).check(n_samples, "n_samples", "make_planted_neighbors")
    n_bytes = _PEAK_BYTES_PER_VALUE * n_samples * n_features
    require_memory(n_bytes, f"{n_samples:,} rows", "Ask for fewer.")
    rng = rng_of(random_state)

    # Rows are dealt out to the queries in a random order, of which these are the ranks.
    ranks = rng.permutation(n_samples)
    owners = ranks % n_queries
    if model == "gaussian":
        return _gaussian_model(owners, n_queries, n_features, rng)

    is_planted = ranks < n_queries  # the first row that each query is dealt
    min_other_distance = (1 + eps) * radius * _ROUNDING_MARGIN
    other_distances = min_other_distance * rng.uniform(1, 1 + spread, n_samples)
    distances = np.where(is_planted, radius, other_distances)

    # By the triangle inequality, this keeps every row far enough from the other queries too.
    separation = distances.max() + min_other_distance
    queries = _separated_queries(n_queries, n_features, separation, rng)
    X = _random_offsets(distances, n_features, rng) + queries[owners]
    planted_rows = np.argsort(ranks)[:n_queries]
    return X, queries, planted_rows


def _gaussian_model(
    owners: NDArray[np.int64], n_queries: int, n_features: int, rng: np.random.Generator
) -> tuple[Table, Table, NDArray[np.int64]]:
    """Rows that are normal around their owners, the queries, and the row nearest to each query."""
    queries = rng.uniform(-_HALF_SIDE, _HALF_SIDE, (n_queries, n_features))
    deviations = np.sqrt(rng.uniform(_MIN_VARIANCE, _MAX_VARIANCE, n_queries))
    X = rng.normal(queries[owners], deviations[owners, None])
    nearest = Brute().nearest(Space.of(X, EUCLIDEAN), queries, 1, Request())
    return X, queries, nearest.ids[:, 0]


def _random_offsets(
    lengths: NDArray[np.float64], n_features: int, rng: np.random.Generator
) -> Table:
    """Vectors of these lengths, in uniformly random directions."""
    offsets = rng.standard_normal((len(lengths), n_features))
    offsets *= (lengths / np.linalg.norm(offsets, axis=1))[:, None]
    return offsets


def _separated_queries(
    n_queries: int, n_features: int, separation: float, rng: np.random.Generator
) -> Table:
    """Uniform points in the cube, each drawn again until it is so far from all earlier ones."""
    queries = np.empty((n_queries, n_features))
    for n_placed in range(n_queries):
        for _ in range(_MAX_ATTEMPTS):
            query = rng.uniform(-_HALF_SIDE, _HALF_SIDE, n_features)
            distances = np.linalg.norm(queries[:n_placed] - query, axis=1)
            if np.all(distances >= separation):
                queries[n_placed] = query
                break
        else:
            raise ValueError(
                f"{n_queries} queries that lie {separation:.3g} apart do not fit in {n_features} "
                "dimensions. Lower n_queries, radius or spread, or raise n_features."
            )
    return queries
