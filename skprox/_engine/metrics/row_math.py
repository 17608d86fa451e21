"""Arithmetic on tables of rows that works alike for dense and CSR arrays, and needs no metric."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._kernels.distances import MAX_EXPONENT
from ..storage.rows import Rows

_SHORT_AXIS = 8  # columns, below which NumPy is slow to sum along rows
_MOSTLY_UNUSED = 4  # columns for each stored entry, beyond which the unused ones are dropped


def row_sums(rows: Rows) -> NDArray[np.float64]:
    if not sparse.issparse(rows) and rows.shape[1] < _SHORT_AXIS:
        return sum(rows.T[1:], rows[:, 0].copy())
    return np.asarray(rows.sum(axis=1)).ravel()


def row_peaks(rows: Rows) -> NDArray[np.float64]:
    """The largest magnitude in each row."""
    if not sparse.issparse(rows):
        return abs(rows).max(axis=1)
    # For a few rows, SciPy's own ``max`` would spend far longer on building arrays.
    peaks = np.zeros(rows.shape[0])
    filled = np.flatnonzero(np.diff(rows.indptr))
    peaks[filled] = np.maximum.reduceat(np.abs(rows.data), rows.indptr[filled])
    return peaks


def peak(rows: Rows) -> float:
    """The largest magnitude in a table, ignoring NaN."""
    values = rows.data if sparse.issparse(rows) else rows
    largest = float(values.max(initial=0))
    if math.isnan(largest):
        return float(np.nanmax(np.abs(values), initial=0))
    return max(largest, -float(values.min(initial=0)))


def squared_lengths(rows: Rows) -> NDArray[Any]:
    """The squared Euclidean norm of each row, in the rows' dtype."""
    return row_sums(rows * rows) if sparse.issparse(rows) else np.einsum("ij,ij->i", rows, rows)


def scale_rows(rows: Rows, factors: NDArray[np.float64]) -> Rows:
    """Each row times its factor."""
    if not sparse.issparse(rows):
        return rows * factors[:, None]
    data = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return sparse.csr_array((data, rows.indices, rows.indptr), rows.shape)


def safe_scale(magnitude: float) -> np.float64:
    """The power of two that brings this magnitude just below 1. Scaling by it rounds nothing."""
    return np.ldexp(1.0, -max(np.frexp(magnitude)[1], -MAX_EXPONENT))


def rescaled(rows: Rows, centre: bool = False) -> tuple[Rows, NDArray[np.float64]]:
    """Float64 rows, each divided by a power of two so that squares are safe, and those divisors.

    With ``centre``, each dense row then has its mean subtracted.
    """
    if rows.dtype != np.float32:  # which is quicker to read, and which the scaling then widens
        rows = rows.astype(np.float64, copy=False)
    exponents = np.frexp(row_peaks(rows))[1]
    units = np.ldexp(1.0, np.clip(exponents, -MAX_EXPONENT, MAX_EXPONENT))
    rows = scale_rows(rows, 1 / units)
    if centre:
        rows -= rows[:, :1].copy()  # leaves a constant row exactly zero
        rows -= rows.mean(axis=1, keepdims=True)
    return rows, units


class ScaledQueries(NamedTuple):
    """Queries whose inner products with scaled rows can neither overflow nor underflow.

    Scaling a query changes no order among its products. Each is scaled so that its magnitudes add
    up to 1, unless it is zero.
    """

    weights: Rows  # the queries, in float64
    # A true product, times 2 to the exponent and divided by the sum, is a product of the weights.
    exponents: NDArray[Any]
    sums: NDArray[np.float64]

    @classmethod
    def of(cls, queries: Rows, row_unit: float) -> "ScaledQueries":
        """For rows that are multiplied by ``row_unit``, which is a power of two."""
        queries, units = rescaled(queries)
        sums = row_sums(abs(queries))
        sums[sums == 0] = 1
        exponents = np.frexp(row_unit)[1] - np.frexp(units)[1]
        return cls(scale_rows(queries, 1 / sums), exponents, sums)

    def in_units(self, products: Any) -> NDArray[np.float64]:
        """A true product for each query, as a product of its weights."""
        with np.errstate(over="ignore"):
            return np.ldexp(products, self.exponents) / self.sums

    @property
    def underflows(self) -> NDArray[np.float64]:
        """What each query's true products may have lost to underflow, in its units."""
        return self.in_units(self.weights.shape[1] * np.finfo(np.float64).smallest_subnormal)


def least_eigenvalue(matrix: NDArray[np.float64]) -> float:
    """The least eigenvalue of a quadratic form, scaled to a unit diagonal so that units cancel."""
    scales = np.sqrt(np.abs(np.diagonal(matrix)))
    scales = np.where(scales > 0, scales, 1)
    scaled = matrix / scales / scales[:, None]
    return float(np.linalg.eigvalsh((scaled + scaled.T) / 2)[0])


def narrow_indices(rows: Rows) -> Rows:
    """Give a CSR array 32-bit indices where they fit, as much of scikit-learn takes no others."""
    fits = max(*rows.shape, rows.nnz) <= np.iinfo(np.int32).max
    dtype = np.int32 if fits else np.int64
    rows.indices = rows.indices.astype(dtype, copy=False)
    rows.indptr = rows.indptr.astype(dtype, copy=False)
    return rows


def are_mostly_unused(n_columns: int, n_entries: int) -> bool:
    """Whether sparse rows are so wide that nothing should take memory for every column."""
    return n_columns > _MOSTLY_UNUSED * n_entries


def on_used_columns(left: Rows, right: Rows) -> tuple[Rows, Rows]:
    """Two tables of sparse rows without the columns that neither uses, where those are most.

    SciPy's products take memory for every column, and hashed features may have 2**32 of them.
    """
    if not are_mostly_unused(left.shape[1], left.nnz + right.nnz):
        return narrow_indices(left), narrow_indices(right)
    used, places = np.unique(np.r_[left.indices, right.indices], return_inverse=True)

    def narrowed(rows: Rows, columns: NDArray[Any]) -> Rows:
        shape = rows.shape[0], max(len(used), 1)
        return narrow_indices(sparse.csr_array((rows.data, columns, rows.indptr), shape))

    return narrowed(left, places[: left.nnz]), narrowed(right, places[left.nnz :])
