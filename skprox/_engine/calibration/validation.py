"""Validation queries: queries whose true neighbours are known, on which recall is measured."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.results import Neighbors
from ..core.space import Space
from ..storage.rows import Rows, take

MAX_K = 112  # true neighbours that are found for each query, and so the largest k of a table
MAX_DUPLICATES = 16  # that are hidden from a fitted row which serves as a query
FEWEST_QUERIES = 8  # with fewer, nothing is calibrated, and every search is exact

_N_HELD_OUT = 1500
_N_HELD_OUT_IF_SLOW = 750  # where exact search has neither BLAS nor posting lists
_ROWS_PER_HELD_OUT = 8  # at the least, so that most rows are left for training
_FEWEST_OUTSIDE_CROWDS = 64  # queries; if fewer are left, those in crowds are kept after all


class ValidationSet(NamedTuple):
    """Queries, and what a search should find for them."""

    queries: Rows
    truth: NDArray[np.int64]  # (queries, k): the true neighbours, nearest first
    hidden: NDArray[np.int64]  # (queries, any): rows that count as absent for a query, or -1


def held_out_count(space: Space) -> int:
    """How many rows serve as validation queries, and so must be kept out of training."""
    is_quick = space.metric.is_euclidean or space.is_sparse
    count = min(_N_HELD_OUT if is_quick else _N_HELD_OUT_IF_SLOW, len(space) // _ROWS_PER_HELD_OUT)
    return count if count >= FEWEST_QUERIES else 0


def without_own_rows(
    queries: Rows, ids: NDArray[np.int64], exact: Neighbors, duplicate_share: float
) -> ValidationSet:
    """Validation queries made of the fitted rows ``ids``, given their exact neighbours.

    A new query has no copy among the rows, so each of these has itself and its duplicates hidden.
    A row is a duplicate if it is within ``duplicate_share`` of the furthest neighbour's distance.
    """
    distances, found = exact
    depth = found.shape[1]
    # The first ``n_spare`` columns may be hidden, and the truth starts after those that are:
    #
    #     found   own  dup   a   b   c   d   e   f      with n_spare = 4
    #     hidden  own  dup  -1  -1
    #     truth              a   b   c   d
    n_spare = min(MAX_DUPLICATES, depth // 2)
    is_duplicate = distances <= duplicate_share * np.nan_to_num(distances[:, -1:])
    is_hidden = is_duplicate[:, :n_spare] | (found[:, :n_spare] == ids[:, None])
    # Whatever ranks before a hidden row is hidden too.
    is_hidden = np.logical_or.accumulate(is_hidden[:, ::-1], axis=1)[:, ::-1]
    hidden = np.where(is_hidden, found[:, :n_spare], -1)
    columns = is_hidden.sum(axis=1, keepdims=True) + np.arange(depth - n_spare)
    truth = np.take_along_axis(found, columns, axis=1)

    # A row with even more duplicates is an easy query, and would cover up the others' losses.
    kept = np.flatnonzero(~is_duplicate[:, n_spare])
    if len(kept) < min(len(ids), _FEWEST_OUTSIDE_CROWDS):
        kept = np.arange(len(ids))
    return ValidationSet(take(queries, kept), truth[kept], hidden[kept])
