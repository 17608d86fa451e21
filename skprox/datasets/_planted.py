"""The two data models of Anagnostopoulos, Emiris and Psarros, section 6."""

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_random_state

from .._base.parameters import COMMON_RULES, COUNT, FACTOR, FINITE_LENGTH, integer, options
from .._engine.core.backend import Request
from .._engine.core.space import Space
from .._engine.exact.brute import Brute
from .._engine.metrics.metric import EUCLIDEAN
from .._engine.runtime.memory import require_memory

Table = NDArray[np.float64]

_HALF_SIDE = 20.0  # of the cube that holds the queries
_VARIANCES = 15.0, 25.0
_MAX_ATTEMPTS = 200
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
        The gap behind a planted row.
    spread : float, default=1.0
        The distances of a query's other rows are uniform from ``(1 + eps) * radius`` to
        ``1 + spread`` times that. 0 puts them all on the edge, which is hardest.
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
    require_memory(24 * n_samples * n_features, f"{n_samples:,} rows", "Ask for fewer.")
    rng = np.random.default_rng(check_random_state(random_state).randint(2**31 - 1))
    ranks = rng.permutation(n_samples)  # a query's first row is the planted one
    owners = ranks % n_queries
    if model == "gaussian":
        queries = rng.uniform(-_HALF_SIDE, _HALF_SIDE, (n_queries, n_features))
        deviations = np.sqrt(rng.uniform(*_VARIANCES, n_queries))
        X = rng.normal(queries[owners], deviations[owners, None])
        return X, queries, Brute().nearest(Space.of(X, EUCLIDEAN), queries, 1, Request()).ids[:, 0]

    edge = (1 + eps) * radius * (1 + 1e-12)  # so that rounding puts no row inside
    lengths = np.where(ranks < n_queries, radius, edge * rng.uniform(1, 1 + spread, n_samples))
    queries = _apart(n_queries, n_features, lengths.max() + edge, rng)
    X = rng.standard_normal((n_samples, n_features))
    X *= (lengths / np.linalg.norm(X, axis=1))[:, None]
    return X + queries[owners], queries, np.argsort(ranks)[:n_queries]


def _apart(count: int, n_features: int, gap: float, rng: np.random.Generator) -> Table:
    """Uniform points, each drawn again until no earlier one is within the gap."""
    points = np.empty((count, n_features))
    for at in range(count):
        for _ in range(_MAX_ATTEMPTS):
            points[at] = rng.uniform(-_HALF_SIDE, _HALF_SIDE, n_features)
            if np.all(np.linalg.norm(points[:at] - points[at], axis=1) >= gap):
                break
        else:
            raise ValueError(
                f"{count} queries that lie {gap:.3g} apart do not fit in {n_features} dimensions. "
                "Lower n_queries, radius or spread, or raise n_features."
            )
    return points
