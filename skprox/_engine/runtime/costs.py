"""A model of what each step of a query costs, in nanoseconds on a nominal core.

Tuning uses it to choose the width of the projection, the inverted lists and the search parameters.
The figures are constants and not timings, so that a fitted model depends on neither the clock nor
the CPU. Only their ratios matter.

Arguments typed as ``Any`` may be arrays, to price many settings at once.
"""

from typing import Any

# The most that one compiled call should cost, as Ctrl-C has to wait for it: a tenth of a second.
LONGEST_CALL = 1e8

_PROJECTION_PRODUCTS_PER_NS = 90

# A probe encodes the query's residual from the list's centroid, and then scores the list's codes.
_NS_PER_PROBE = 30
_RESIDUAL_VALUES_PER_NS = 5
_NS_PER_CODE = 0.12
_CODE_VALUES_PER_NS = 190

_NS_PER_SHORTLIST_ENTRY = 20

# Reranking fetches a row from a random place in memory, and then computes one distance.
_NS_PER_FETCH = 45
_NS_PER_RERANKED_VALUE = 0.06
_FETCHED_BYTES_PER_NS = 20

# Brute force computes a matrix product, and then compares each score with a limit.
_NS_PER_BRUTE_ROW = 0.8
_BRUTE_PRODUCTS_PER_NS = 42
BRUTE_SETUP = 40  # reading and centring all rows costs a batch as much as this many more queries

# What fitting an index of wide rows costs, however few they are: axes, tuning and calibration.
LEAST_FIT = 2.4e8


def project(n_columns: int, width: Any) -> Any:
    """The cost of projecting one query from ``n_columns`` to ``width`` dimensions."""
    return n_columns * width / _PROJECTION_PRODUCTS_PER_NS


def scan(n_lists: Any, n_points: Any, width: Any) -> Any:
    """The cost of probing ``n_lists`` lists, with ``n_points`` codes of this width in all."""
    per_list = _NS_PER_PROBE + width / _RESIDUAL_VALUES_PER_NS
    per_code = _NS_PER_CODE + width / _CODE_VALUES_PER_NS
    return n_lists * per_list + n_points * per_code


def shortlist(n_assignments: int) -> float:
    """The cost of keeping one more candidate, if a row is assigned to ``n_assignments`` lists."""
    return _NS_PER_SHORTLIST_ENTRY * n_assignments


def rerank(n_rows: Any, n_columns: int, itemsize: int) -> Any:
    """The cost of the true distances to ``n_rows`` dense rows, of ``itemsize`` bytes a value."""
    per_value = _NS_PER_RERANKED_VALUE + itemsize / _FETCHED_BYTES_PER_NS
    return n_rows * (_NS_PER_FETCH + n_columns * per_value)


def brute(n_rows: int, n_columns: int) -> float:
    """The cost of comparing one query of a batch with all dense rows, by a matrix product."""
    return n_rows * (_NS_PER_BRUTE_ROW + n_columns / _BRUTE_PRODUCTS_PER_NS)
