"""Validation queries that lie off the data, each made out of several fitted rows.

Rows of numbers are blended. Bits, sets, categories and sparse rows cannot be, and are spliced.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..metrics.definition import RowsAre
from ..metrics.metric import Metric
from ..storage.rows import Rows, holds_exactly, take

_MOST_PARENTS = 6  # rows that go into one query
_LENGTH_RANGE = 0.3, 3.0  # of a blend, as a multiple of a row's distance from the centre
_NOISY_SHARE = 1 / 3  # of the queries
_MIRRORED_SHARE = 1 / 3  # of the blends, which lie on the far side of the centre


def pushed_off(rows: Rows, count: int, metric: Metric, rng: np.random.Generator) -> Rows:
    """So many queries, made of these rows and in their form."""
    parents = rng.integers(rows.shape[0], size=(_MOST_PARENTS, count))
    are_numbers = metric.definition.rows_are in (RowsAre.NUMBERS, RowsAre.DIRECTIONS)
    if are_numbers and not sparse.issparse(rows):
        return _blended(rows, parents, rng)
    return _spliced(rows, parents, rng)


def _blended(rows: NDArray[Any], parents: NDArray[Any], rng: np.random.Generator) -> NDArray[Any]:
    """Weighted sums of the rows' offsets from their centre, some with noise added.

    They range from one row that has moved a little, to a point that only has the data's covariance.
    """
    count = parents.shape[1]
    decays = rng.random(count)
    weights = decays ** np.arange(_MOST_PARENTS)[:, None]
    weights *= rng.permutation(np.geomspace(*_LENGTH_RANGE, count)) / np.linalg.norm(
        weights, axis=0
    )
    weights *= np.where(rng.random(count) < _MIRRORED_SHARE, -1, 1)
    noise_weights: Any = rng.random(count) * (rng.random(count) < _NOISY_SHARE)

    # By the values and not by the dtype, which rows that are added later may widen.
    dtype = np.float32 if holds_exactly(np.dtype(np.float32), rows) else np.float64
    with np.errstate(over="ignore", invalid="ignore"):
        centre = np.median(rows[parents[0]].astype(np.float64), axis=0)
        # An offset whose columns are shuffled has the scale of the data, and none of its structure.
        noise = rng.permuted(rows[parents[-1]] - centre, axis=1)
        blends = centre + noise_weights[:, None] * noise
        for parent, weight in zip(parents, weights, strict=True):
            blends += weight[:, None] * (rows[parent] - centre)
        return np.nan_to_num(blends.astype(dtype))


def _spliced(rows: Rows, parents: NDArray[Any], rng: np.random.Generator) -> Rows:
    """Rows whose columns come from two or more parents, which take turns; and some noise."""
    count = parents.shape[1]
    n_parents: Any = rng.integers(2, _MOST_PARENTS + 1, count)
    if not sparse.issparse(rows):
        columns = np.arange(rows.shape[1])
        turns = columns % n_parents[:, None]
        spliced = rows[parents[turns, np.arange(count)[:, None]], columns]
        is_noise = rng.random(count) < _NOISY_SHARE
        spliced[is_noise] = rng.permuted(spliced[is_noise], axis=1)
        return spliced

    pieces = []
    for turn, parent in enumerate(parents):
        piece = take(rows, parent)
        n_taking_turns = n_parents.repeat(np.diff(piece.indptr))
        piece.data[piece.indices % n_taking_turns != turn] = 0
        pieces.append(piece)
    joined: Any = sum(pieces[1:], pieces[0])
    joined.sort_indices()
    return joined
