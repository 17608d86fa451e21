"""The NumPy functions that entries of the table name: distances, maps of rows, and lengths.

A distance takes two tables with equally many rows, and gives the float64 distance from each left
row to the right row beside it. It stays precise at any scale of the values.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._kernels.distances import PARALLEL, SHRINKING, SMALL_ANGLE
from ..storage.rows import Rows
from .row_math import rescaled, row_peaks, row_sums, scale_rows, squared_lengths

Distances = NDArray[np.float64]

CHORD_ROUNDING = 1e-14  # of a distance between two points on the unit sphere
_COSINE_ROUNDING = 1e-14  # ``1 - cos`` is only so precise
_SQUARE_UNDERFLOW = 1e-300  # that a squared distance may have lost
# A sum of powers in this range has neither overflowed nor lost digits to underflow.
_SAFE_SUM_LOW = 1e-280
_SAFE_SUM_HIGH = 1e280


# Distances.


def minkowski(left: Rows, right: Rows, p: float) -> Distances:
    """The p-norm of the difference, for any ``p`` above 0 and for infinity."""
    with np.errstate(over="ignore", invalid="ignore"):
        differences = left.astype(np.float64) - right
        if p == np.inf:
            return row_peaks(differences)
        sums = row_sums(differences * differences if p == 2 else abs(differences) ** p)
        if p == 1:
            return sums
        norms = sums ** (1 / p)
        is_safe = (sums > _SAFE_SUM_LOW) & (sums < _SAFE_SUM_HIGH)
        unsafe = np.flatnonzero(~is_safe)
        if len(unsafe):
            differences, units = rescaled(differences[unsafe])
            norms[unsafe] = row_sums(abs(differences) ** p) ** (1 / p) * units
        return norms


def squared_euclidean(left: Rows, right: Rows) -> Distances:
    with np.errstate(over="ignore", invalid="ignore"):
        differences = left.astype(np.float64) - right
        return row_sums(differences * differences)


def cosine(left: Rows, right: Rows, centre: bool = False) -> Distances:
    """``1 - cos``, which is 1 for a row of zeros. With ``centre``, the correlation distance."""
    left = rescaled(left, centre)[0]
    right = rescaled(right, centre)[0]
    left_squares = row_sums(left * left)
    right_squares = row_sums(right * right)
    squares = left_squares * right_squares
    cosines = row_sums(left * right) / np.sqrt(np.where(squares > 0, squares, 1))
    distances = np.clip(1 - cosines, 0, 2)

    # It is also half the squared distance between the unit vectors, in which nothing cancels.
    small = np.flatnonzero(distances < SMALL_ANGLE)
    if len(small):
        left_units = scale_rows(left[small], 1 / np.sqrt(left_squares[small]))
        right_units = scale_rows(right[small], 1 / np.sqrt(right_squares[small]))
        differences = left_units - right_units
        halves = row_sums(differences * differences) / 2
        distances[small] = np.where(halves > PARALLEL, halves, 0)
    return distances


def negated_product(left: Rows, right: Rows) -> Distances:
    """``-left . right``. It is never -0.0 or NaN, and infinite only if the product is too large."""
    left = left.astype(np.float64)
    right = right.astype(np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        products = row_sums(left * right)
        unsafe = np.flatnonzero(~np.isfinite(products))
        if len(unsafe):
            shrunk = row_sums((left[unsafe] * SHRINKING) * (right[unsafe] * SHRINKING))
            products[unsafe] = shrunk / SHRINKING / SHRINKING
    return 0.0 - products


def haversine(left: NDArray[Any], right: NDArray[Any]) -> Distances:
    """The arc on the unit sphere between latitudes and longitudes in radians."""
    left = left.astype(np.float64)
    right = right.astype(np.float64)
    north, east = np.square(np.sin((left - right) / 2)).T
    haversines = north + np.cos(left[:, 0]) * np.cos(right[:, 0]) * east
    return 2 * np.arcsin(np.sqrt(np.clip(haversines, 0, 1)))


def is_missing(rows: NDArray[Any], params: dict[str, Any]) -> NDArray[np.bool_]:
    """Which values are NaN, or equal to the parameter ``missing_values``."""
    return np.isnan(rows) | (rows == params.get("missing_values", np.nan))


def nan_euclidean(left: NDArray[Any], right: NDArray[Any], params: dict[str, Any]) -> Distances:
    """The Euclidean distance over the columns that both rows have, scaled up to all columns.

    It is infinite if they share none.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        is_left_out = is_missing(left, params) | is_missing(right, params)
        n_columns = left.shape[1]
        n_shared = n_columns - np.count_nonzero(is_left_out, axis=1)
        weights = n_columns / np.maximum(n_shared, 1)
        differences, units = rescaled(np.where(is_left_out, 0, left.astype(np.float64) - right))
        squares = row_sums(differences * differences) * weights
        norms = squares * units * units if params.get("squared") else np.sqrt(squares) * units
        return np.where(n_shared > 0, norms, np.inf)


# Maps of rows to the vectors that a metric compares.


def unchanged(values: Any) -> Any:
    return values


def directions(rows: Rows, centre: bool = False) -> Rows:
    """Float64 unit vectors, of the centred rows with ``centre``. A row of zeros stays zero."""
    rows = rescaled(rows, centre)[0]
    lengths = np.sqrt(squared_lengths(rows))
    return scale_rows(rows, 1 / np.where(lengths > 0, lengths, 1))


def indicators(rows: Rows) -> Rows:
    """Rows as sets: sparse, with a one for each value that is not zero."""
    return sparse.csr_array(rows != 0).astype(np.float32)


def on_unit_sphere(rows: NDArray[Any]) -> NDArray[np.float64]:
    """Latitudes and longitudes as points whose Euclidean distance grows with the haversine one."""
    latitudes, longitudes = rows.astype(np.float64).T
    radii = np.cos(latitudes)
    return np.column_stack(
        [radii * np.cos(longitudes), radii * np.sin(longitudes), np.sin(latitudes)]
    )


# From a distance to the Minkowski distance between the mapped rows, rounded up.


def root_of_square(distances: Distances) -> Distances:
    return np.sqrt(distances + _SQUARE_UNDERFLOW)


def chord_of_cosine(distances: Distances) -> Distances:
    return np.sqrt(2 * distances + _COSINE_ROUNDING)


def chord_of_arc(distances: Distances) -> Distances:
    return 2 * np.sin(np.minimum(distances, np.pi) / 2) + CHORD_ROUNDING
