"""Metrics, and true distances between given pairs of rows in NumPy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .records import Record

Rows = Any  # a dense 2-D array, a CSR array with sorted indices and no repeats, or ``Bits``

ANGULAR = frozenset({"cosine", "correlation"})
EUCLIDEAN_FAMILY = ANGULAR | {"euclidean", "sqeuclidean"}
_POWERS = {"manhattan": 1.0, "euclidean": 2.0, "sqeuclidean": 2.0, "chebyshev": np.inf}


@dataclasses.dataclass(frozen=True, eq=False)
class Metric(Record, kind="metric"):
    """A metric under its one canonical name, or a callable."""

    name: str | Callable[..., float]
    params: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def is_euclidean(self) -> bool:
        """Whether it grows with the Euclidean distance between rows, or their unit vectors."""
        return isinstance(self.name, str) and self.name in EUCLIDEAN_FAMILY and not self.params

    @property
    def is_angular(self) -> bool:
        return self.is_euclidean and self.name in ANGULAR

    @property
    def power(self) -> float | None:
        """The ``p`` of an unweighted Minkowski distance, or of its square."""
        if self.name == "minkowski" and self.params.get("w") is None:
            return float(self.params["p"])
        return _POWERS.get(self.name) if isinstance(self.name, str) and not self.params else None

    @property
    def has_formula(self) -> bool:
        """Whether ``measure`` serves it. Other metrics are left to scikit-learn."""
        return self.is_angular or self.power is not None

    @property
    def degree(self) -> int:
        """2 where only the square root of a distance obeys the triangle inequality, else 1."""
        return 2 if self.is_euclidean and self.name != "euclidean" else 1

    def as_length(self, distances: NDArray[np.float64]) -> NDArray[np.float64]:
        """The Minkowski distance, between unit vectors for angles, that a distance stands for."""
        if self.is_angular:
            return np.sqrt(2 * distances + 1e-14)  # ``1 - cos`` is only that precise
        return np.sqrt(distances + 1e-300) if self.name == "sqeuclidean" else distances

    def measure(self, left: Rows, right: Rows) -> NDArray[np.float64]:
        """The distance of each left row to the right row beside it."""
        if self.is_angular:
            centre = self.name == "correlation"
            left, right = tamed(left, centre)[0], tamed(right, centre)[0]
            squares = _row_sums(left * left) * _row_sums(right * right)
            cosines = _row_sums(left * right) / np.sqrt(np.where(squares > 0, squares, 1))
            return np.clip(1 - cosines, 0, 2)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._norms(left.astype(np.float64) - right)

    def _norms(self, gaps: Rows) -> NDArray[np.float64]:
        power = self.power or 2.0
        if power == np.inf:
            return _row_peaks(gaps)
        sums = _row_sums(gaps * gaps if power == 2 else abs(gaps) ** power)
        if power == 1 or self.name == "sqeuclidean":
            return sums
        norms = sums ** (1 / power)
        unsafe = np.flatnonzero(~((sums > 1e-280) & (sums < 1e280)))
        if len(unsafe):
            gaps, units = tamed(gaps[unsafe])
            norms[unsafe] = _row_sums(abs(gaps) ** power) ** (1 / power) * units
        return norms


EUCLIDEAN = Metric("euclidean")


def _row_sums(rows: Rows) -> NDArray[np.float64]:
    if not sparse.issparse(rows) and rows.shape[1] < 8:  # NumPy is slow along a short axis
        return sum(rows.T[1:], rows[:, 0].copy())
    return np.asarray(rows.sum(axis=1)).ravel()


def _row_peaks(rows: Rows) -> NDArray[np.float64]:
    peaks = abs(rows).max(axis=1)
    return peaks.toarray().ravel() if sparse.issparse(peaks) else peaks


def _scaled(rows: Rows, factors: NDArray[np.float64]) -> Rows:
    if not sparse.issparse(rows):
        return rows * factors[:, None]
    data = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return sparse.csr_array((data, rows.indices, rows.indptr), rows.shape)


def tamed(rows: Rows, centre: bool = False) -> tuple[Rows, NDArray[np.float64]]:
    """Float64 rows divided by powers of two so that squares are safe, and those divisors."""
    rows = rows.astype(np.float64, copy=False)
    units = np.ldexp(1.0, np.clip(np.frexp(_row_peaks(rows))[1], -1000, 1000))
    rows = _scaled(rows, 1 / units)
    if centre:
        rows -= rows[:, :1].copy()  # leaves a constant row exactly zero
        rows -= rows.mean(axis=1, keepdims=True)
    return rows, units


def members(rows: Rows) -> Rows:
    """Rows as sets: sparse, with a one for each value that is not zero."""
    return sparse.csr_array(rows != 0).astype(np.float32)


def squared_lengths(rows: Rows) -> NDArray[Any]:
    return _row_sums(rows * rows) if sparse.issparse(rows) else np.einsum("ij,ij->i", rows, rows)


def unit_vectors(rows: Rows, metric: Metric) -> Rows:
    """The float64 directions that an angular metric compares. A row that has none becomes zero."""
    rows = tamed(rows, centre=metric.name == "correlation")[0]
    lengths = np.sqrt(squared_lengths(rows))
    return _scaled(rows, 1 / np.where(lengths > 0, lengths, 1))


def peak(rows: Rows) -> float:
    """The largest magnitude."""
    values = rows.data if sparse.issparse(rows) else rows
    return max(float(values.max(initial=0)), -float(values.min(initial=0)))
