"""A quick look at whether data has any structure for an index to use."""

import numpy as np
from scipy.special import ndtri

from ..core.space import Space
from ..metrics.metric import squared_lengths, unit_vectors
from ..runtime.blas import serial_blas

_N_QUERIES, _N_ROWS = 48, 2048


def apparent_dimension(space: Space) -> float:
    """The dimension in which Gaussian noise would show this data's contrast.

    Contrast is the ratio of a row's nearest distance to its median one. For noise, squared
    distances are nearly chi-squared with ``4 d / 3`` degrees of freedom, whose cube root is nearly
    normal (Wilson and Hilferty), and that gives ``d`` back. This compiles nothing.
    """
    n_rows = min(len(space), _N_ROWS)
    sample = space.rows[np.random.default_rng(0).choice(len(space), n_rows, replace=False)]
    if space.metric.is_angular:
        sample = unit_vectors(sample, space.metric)
    sample = sample / (max(abs(float(sample.max())), abs(float(sample.min()))) or 1.0)
    sample -= np.sort(sample[:15], axis=0)[7]
    with serial_blas:
        lengths = squared_lengths(sample)
        products = sample[:_N_QUERIES] @ sample[_N_QUERIES:].T
    squares = lengths[:_N_QUERIES, None] + lengths[_N_QUERIES:] - 2 * products
    nearest, typical = np.maximum(squares.min(axis=1), 0), np.median(squares[:, :256], axis=1)
    contrast = np.mean(np.cbrt(nearest / np.maximum(typical, 1e-30)))
    deviations = -ndtri(0.6 / n_rows)  # where the least of so many normal values is expected
    return float((deviations / max(1 - contrast, 1e-6)) ** 2 / 6)
