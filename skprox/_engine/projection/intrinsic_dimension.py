"""A quick estimate of intrinsic dimension, to tell whether an index has any structure to use."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ..core.space import Space
from ..metrics.row_math import squared_lengths
from ..runtime.blas import serial_blas

# The sample is small, as it is taken before anything has been built.
_SAMPLE_SIZE = 2048
_N_QUERIES = 48  # rows of the sample, which are compared with all its others
_N_ROWS_FOR_MEDIAN = 256  # a median distance needs fewer rows than a nearest one
_N_ROWS_FOR_CENTRE = 15  # the centre need only lie amid the rows

# The least of ``n`` normal values is expected near the quantile of this number over ``n``.
_RANK_OF_MINIMUM = 0.6

# Floors under two divisors.
_MIN_MEDIAN_SQUARE = 1e-30
_MIN_SHORTFALL = 1e-6


def apparent_dimension(space: Space) -> float:
    """The dimension in which Gaussian noise would show the same contrast as these dense rows.

    Contrast is the ratio of a row's nearest distance to its median one. It tends to 1 as the
    dimension ``d`` grows. For noise, a row's squared distances are nearly chi-squared with
    ``4 d / 3`` degrees of freedom. Their cube root is then nearly normal (Wilson and Hilferty),
    with a relative variance of ``1 / (6 d)``, and that gives ``d`` back.

    The result does not depend on ``random_state``, and nothing is compiled for it.
    """
    sample = _normalised_sample(space)
    with serial_blas:
        norms = squared_lengths(sample)
        products = sample[:_N_QUERIES] @ sample[_N_QUERIES:].T
    squares = norms[:_N_QUERIES, None] + norms[_N_QUERIES:] - 2 * products
    nearest = np.maximum(squares.min(axis=1), 0)
    median = np.median(squares[:, :_N_ROWS_FOR_MEDIAN], axis=1)
    contrast = np.mean(np.cbrt(nearest / np.maximum(median, _MIN_MEDIAN_SQUARE)))

    # The nearest row falls short of the median by so many standard deviations of 1 / sqrt(6 d).
    n_deviations = -ndtri(_RANK_OF_MINIMUM / len(sample))
    shortfall = max(1 - contrast, _MIN_SHORTFALL)
    return float((n_deviations / shortfall) ** 2 / 6)


def _normalised_sample(space: Space) -> NDArray[Any]:
    """Random rows, scaled so that no square overflows and centred so that products lose little."""
    n_rows = min(len(space), _SAMPLE_SIZE)
    ids = np.random.default_rng(0).choice(len(space), n_rows, replace=False)
    sample = space.rows[ids]
    if space.metric.is_angular:
        sample = space.metric.map_rows(sample)
    peak = max(abs(float(sample.max())), abs(float(sample.min())))
    sample = sample / (peak or 1.0)
    sample -= np.sort(sample[:_N_ROWS_FOR_CENTRE], axis=0)[_N_ROWS_FOR_CENTRE // 2]
    return sample
