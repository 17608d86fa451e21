"""Validation queries: queries whose true neighbours are known, on which recall is measured.

A fitted row is the easiest query there is. So each has some of its nearest rows *hidden*, which
then count as absent for it: always itself and its duplicates, and to make it harder also its near
copies, or its whole neighbourhood.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.duplicates import count_near_copies
from ..core.results import Neighbors
from ..core.space import Space
from ..storage.rows import Rows, take

FEWEST_QUERIES = 8  # with fewer, nothing is calibrated, and every search is exact
FEWEST_TO_TELL = 50  # queries of one kind, whose recall says something
SHALLOWEST_TRUTH = 32  # true neighbours that are found for each query

_TRUTH_GROWTH = 4  # from one depth to the next, so that many values of k share a search
_N_HELD_OUT = 1200
# Fewer queries need a wider margin of recall. That is cheap among few rows, and finding their true
# neighbours is not. So beyond the first, each takes so many rows.
_FIRST_HELD_OUT = 450
_ROWS_PER_FURTHER_HELD_OUT = 80
_N_HELD_OUT_IF_SLOW = 600  # where exact search has neither BLAS nor posting lists
_ROWS_PER_HELD_OUT = 8  # at the least, so that most rows are left for training
# Many neighbours per query need fewer queries.
_MOST_TRUE_NEIGHBORS = 2**16
_FEWEST_FOR_DEEP_TRUTH = 256

_HELD_OUT_PER_NEIGHBORHOOD = 16
_NEIGHBORHOOD_SIZES = 8, 512  # rows that are hidden
_ROWS_PER_HIDDEN = 8  # at the least
_SPARE_HIDDEN = 4  # rows that a search for true neighbours leaves room to hide, beyond the usual
_USUAL_COPIES_QUANTILE = 0.9


class Role(enum.Enum):
    """What calibration owes to a set of validation queries."""

    TYPICAL = enum.auto()  # they set the scale of difficulty, and must surely reach the recall
    GIVEN = enum.auto()  # the user's, or rows just added: they must surely reach it too
    HARD = enum.auto()  # they tell how much more the hard grades need
    ISOLATED = enum.auto()  # as hard ones, and their neighbourhood is hidden


class ValidationSet(NamedTuple):
    """Queries of one kind, and what a search should find for them."""

    role: Role
    queries: Rows
    truth: Neighbors
    hidden: NDArray[np.int64]  # (queries, any): rows that count as absent for a query, or -1

    @classmethod
    def of(cls, role: Role, queries: Rows, exact: Neighbors) -> "ValidationSet":
        """Queries for which no row is hidden."""
        return cls(role, queries, exact, exact.ids[:, :0])

    @classmethod
    def hiding(
        cls, role: Role, queries: Rows, exact: Neighbors, n_hidden: NDArray[np.int64], depth: int
    ) -> "ValidationSet":
        """Queries for which the first ``n_hidden`` of their exact neighbours are hidden.

        With ``n_hidden = 2`` and ``depth = 4``::

            exact   own  dup   a   b   c   d   e
            hidden  own  dup  -1
            truth              a   b   c   d
        """
        width = n_hidden.max(initial=0)
        hidden = np.where(np.arange(width) < n_hidden[:, None], exact.ids[:, :width], -1)
        return cls(role, queries, exact.in_order(n_hidden[:, None] + np.arange(depth)), hidden)

    @property
    def size(self) -> int:
        return len(self.hidden)

    def with_truth_from(
        self, search: Callable[[Rows, int], Neighbors], depth: int
    ) -> "ValidationSet":
        """With up to ``depth`` true neighbours found anew, and as many rows hidden as before."""
        depth = min(depth, self.truth.ids.shape[1])
        n_hidden = np.count_nonzero(self.hidden >= 0, axis=1)
        found = search(self.queries, depth + int(n_hidden.max()))
        return self.hiding(self.role, self.queries, found, n_hidden, depth)

    def take(self, where: NDArray[np.int64]) -> "ValidationSet":
        queries = take(self.queries, where)
        return ValidationSet(self.role, queries, self.truth.take(where), self.hidden[where])


def held_out_count(space: Space, n_rows: int) -> int:
    """How many of so many rows serve as validation queries, and so are kept out of training."""
    is_quick = space.metric.is_euclidean or space.is_sparse
    most = _N_HELD_OUT if is_quick else _N_HELD_OUT_IF_SLOW
    affordable = _FIRST_HELD_OUT + n_rows // _ROWS_PER_FURTHER_HELD_OUT
    count = min(most, affordable, n_rows // _ROWS_PER_HELD_OUT)
    return count if count >= FEWEST_QUERIES else 0


def truth_depth(k: int, n_rows: int) -> int:
    """How many true neighbours to find in order to calibrate for k, or at most half the rows."""
    depth = SHALLOWEST_TRUTH
    while depth < k:
        depth *= _TRUTH_GROWTH
    return min(depth, n_rows // 2)


def most_queries(depth: int) -> int:
    """How many queries of one kind are worth finding so many true neighbours for."""
    return max(_MOST_TRUE_NEIGHBORS // depth, _FEWEST_FOR_DEEP_TRUTH)


def role_by_count(role: Role, n_queries: int) -> Role:
    """The role of so many queries: a few cannot show that the recall is surely reached."""
    return role if n_queries >= FEWEST_TO_TELL else Role.HARD


class RowQueries(NamedTuple):
    """Makes validation sets out of queries that lie at fitted rows."""

    space: Space
    true_neighbors: Callable[[Rows, int], Neighbors]
    depth: int  # of the truth
    duplicate_share: float  # of the furthest neighbour's distance, within which rows are equal

    def sets(self, role: Role, queries: Rows) -> list[ValidationSet]:
        """The queries as new ones would be; some with near copies; and some isolated.

        The first set has the given role, and the others may be empty.
        """
        # A deep search for a few queries also shows how many copies the others may have.
        n_deep = queries.shape[0] // _HELD_OUT_PER_NEIGHBORHOOD + 1
        deep_queries = queries[:n_deep]
        largest = min(_NEIGHBORHOOD_SIZES[1], self.space.n_alive // _ROWS_PER_HIDDEN + 1)
        deep = self.true_neighbors(deep_queries, largest + self.depth)
        n_copies = self._count_copies(deep, largest)
        isolated = self._isolated(deep_queries, deep, n_copies, largest)

        usual = int(np.quantile(n_copies, _USUAL_COPIES_QUANTILE))
        most_hidden = min(usual + _SPARE_HIDDEN, largest)
        exact = self.true_neighbors(queries, most_hidden + self.depth)
        return [*self._without_and_with_copies(role, queries, exact, most_hidden), isolated]

    def _isolated(
        self, queries: Rows, exact: Neighbors, n_copies: NDArray[np.int64], largest: int
    ) -> ValidationSet:
        """With neighbourhoods of all sizes hidden, as if those rows had been removed."""
        smallest = min(_NEIGHBORHOOD_SIZES[0], largest)
        sizes = np.geomspace(smallest, largest, len(n_copies)).astype(np.int64)
        n_hidden = np.maximum(sizes, n_copies)
        return ValidationSet.hiding(Role.ISOLATED, queries, exact, n_hidden, self.depth)

    def _without_and_with_copies(
        self, role: Role, queries: Rows, exact: Neighbors, most_hidden: int
    ) -> tuple[ValidationSet, ValidationSet]:
        """Hide all duplicates, and the near copies of every other query that has any.

        A new query may have no copy among the rows. Or those are a tight cluster, in which it lies.
        """
        n_duplicates = self._count_duplicates(exact)
        n_copies = self._count_copies(exact, most_hidden)
        keeps_copies = n_copies > n_duplicates
        keeps_copies[::2] = False
        n_hidden = np.where(keeps_copies, n_duplicates, n_copies)
        validation = ValidationSet.hiding(role, queries, exact, n_hidden, self.depth)

        # A row with even more duplicates is an easy query, and would cover up the others' losses.
        is_in_crowd = n_duplicates > most_hidden
        is_new = ~keeps_copies & ~is_in_crowd
        if np.count_nonzero(is_new) < min(len(is_new) // 2, FEWEST_TO_TELL):
            is_new = ~keeps_copies
        with_copies = validation.take(np.flatnonzero(keeps_copies))
        with_copies = with_copies._replace(role=role_by_count(role, with_copies.size))
        return validation.take(np.flatnonzero(is_new)), with_copies

    def _count_duplicates(self, exact: Neighbors) -> NDArray[np.int64]:
        """For each query, the rows that equal it. Its own row counts even if it has no angle."""
        furthest = np.nan_to_num(exact.distances[:, -1:])
        are_equal = exact.distances <= self.duplicate_share * furthest
        return np.maximum(np.count_nonzero(are_equal, axis=1), 1)

    def _count_copies(self, exact: Neighbors, most: int) -> NDArray[np.int64]:
        """For each query, its duplicates and its near copies, but no more than ``most``."""
        n_near = count_near_copies(exact.distances[:, : most + 1], self.space.metric)
        return np.minimum(np.maximum(n_near, self._count_duplicates(exact)), most)
