"""Validation queries for inner products, under which only a query's direction matters.

A row need not be its own nearest, so what is hidden from it is told by angle. And as queries mostly
come from another source than the rows, recall must also hold in directions that no row has.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..core.duplicates import count_near_copies
from ..core.results import Neighbors
from ..core.space import Space
from ..metrics.metric import COSINE
from ..storage.rows import Rows, take
from .validation import Role, ValidationSet, role_by_count

_MOST_HIDDEN = 8
_PARALLEL = 1e-10  # a cosine distance
_MIXED_PER_HARD = 2  # queries; those must reach the recall, and so need a smaller error
_SHARE_OF_EACH_KIND = 2 / 3  # of that count, where there are several kinds
_NOISE_RANGE = 0.5, 20.0  # as a multiple of the row that it is added to
_N_AXES_ROWS = 256  # that show along which axes the rows vary most
_KEPT_RANGE = 0.05, 0.5  # the share of a sparse row's entries that a short query keeps


def at_rows(
    space: Space, search: Callable[[Rows, int], Neighbors], role: Role, queries: Rows, depth: int
) -> ValidationSet:
    """Fitted rows as queries. Hidden are the rows that are parallel to each, or nearly so."""
    exact = search(queries, min(depth + _MOST_HIDDEN, space.n_alive))
    angles = space.replace(metric=COSINE).measure_table(queries, exact.ids)
    by_angle = np.argsort(angles, axis=1, kind="stable")
    smallest = np.take_along_axis(angles, by_angle[:, : _MOST_HIDDEN + 1], axis=1)
    n_parallel = np.count_nonzero(smallest[:, :-1] < _PARALLEL, axis=1)
    n_hidden = np.maximum(count_near_copies(smallest, COSINE), n_parallel)
    n_hidden = np.minimum(n_hidden, exact.ids.shape[1] - depth)

    is_shown = np.argsort(by_angle, axis=1) >= n_hidden[:, None]
    hidden_first = exact.in_order(np.argsort(is_shown, axis=1, kind="stable"))
    return ValidationSet.hiding(role, queries, hidden_first, n_hidden, depth)


def off_rows(rows: Rows, count: int, rng: np.random.Generator) -> list[tuple[Role, Rows]]:
    """Queries in directions that these rows do not have, with the role of each kind.

    The neighbours of two rows *mixed* lie scattered, as those of a question among answers do. The
    other kinds show what each difficulty may need: rows that are centred or negated, and queries
    that have little or nothing in common with them.
    """
    units = COSINE.map_rows(rows).astype(np.float32)

    def some(n_queries: int) -> Rows:
        return take(units, rng.integers(units.shape[0], size=n_queries))

    n_mixed = _MIXED_PER_HARD * count
    if sparse.issparse(rows):
        mixed = some(n_mixed) + some(n_mixed)
        hard = [_shortened(some(count), rng)]
    else:
        # Scaled so that a mixture lies as far from the mean direction as a row does.
        mean = units.mean(axis=0)
        mixed = mean + (some(n_mixed) + some(n_mixed) - 2 * mean) / np.float32(np.sqrt(2))
        n_each = math.ceil(_SHARE_OF_EACH_KIND * count)
        hard = [
            some(n_each) - mean,
            -some(n_each),
            _noisy(some(n_each), rng),
            _across(units[:_N_AXES_ROWS] - mean, n_each, rng),
            _single_columns(n_each, units.shape[1], rng),
        ]
    return [(role_by_count(Role.GIVEN, n_mixed), mixed), *((Role.HARD, each) for each in hard)]


def _noisy(units: NDArray[Any], rng: np.random.Generator) -> NDArray[np.float32]:
    """Unit vectors, with noise added that ranges from a little to nearly all there is."""
    lengths = np.geomspace(*_NOISE_RANGE, len(units))[:, None]
    noise = rng.standard_normal(units.shape) * lengths / np.sqrt(units.shape[1])
    return (units + noise).astype(np.float32)


def _across(offsets: NDArray[Any], count: int, rng: np.random.Generator) -> NDArray[np.float32]:
    """Noise that avoids, ever more, the axes along which rows vary and which a projection keeps."""
    _, spreads, axes = np.linalg.svd(offsets, full_matrices=False)
    is_wide = spreads > np.median(spreads)
    axes = axes[is_wide]
    kept_shares = (np.median(spreads) / spreads[is_wide]) ** np.linspace(0, 1, count)[:, None]
    noise = rng.standard_normal((count, offsets.shape[1]))
    return (noise - (noise @ axes.T * (1 - kept_shares)) @ axes).astype(np.float32)


def _single_columns(count: int, width: int, rng: np.random.Generator) -> NDArray[np.float32]:
    """Queries that ask for the rows with the most of one feature."""
    queries = np.zeros((count, width), np.float32)
    queries[np.arange(count), rng.integers(width, size=count)] = 1
    return queries


def _shortened(rows: Rows, rng: np.random.Generator) -> Rows:
    """Sparse rows with only some of their entries, as in a search for a few words."""
    shares = np.geomspace(*_KEPT_RANGE, rows.shape[0]).repeat(np.diff(rows.indptr))
    is_kept = rng.random(rows.nnz) < shares
    shortened = sparse.csr_array((rows.data * is_kept, rows.indices, rows.indptr), rows.shape)
    shortened.eliminate_zeros()
    return shortened
