"""Section 6.1 of Anagnostopoulos, Emiris and Psarros, for ``papers.py``."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from skprox.datasets import make_planted_neighbors

from harness import Table

REPORTED_RHO = {0.1: 0.41, 0.2: 0.39, 0.5: 0.35}  # by eps
SLACK_DIMENSIONS = 4, 5  # log n / log log n lies between
PLANTED_WIDTHS = 200, 500
N_PROJECTIONS = 3  # over which a rank is averaged


def mean_ranks(size: int, width: int, eps: float, spread: float) -> Iterator[float]:
    """For each of ``SLACK_DIMENSIONS``, the planted row's mean rank after a Gaussian projection."""
    X, queries, nearest = make_planted_neighbors(
        size, width, eps=eps, spread=spread, random_state=size
    )
    rng = np.random.default_rng([size, width])
    for n_components in SLACK_DIMENSIONS:
        ranks = []
        for matrix in rng.normal(size=(N_PROJECTIONS, width, n_components)):
            distances = cdist(queries @ matrix, X @ matrix)
            to_planted = distances[np.arange(len(queries)), nearest]
            ranks.append(np.sum(distances <= to_planted[:, None], axis=1))
        yield float(np.mean(ranks))


def fitted_exponents(sizes: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """For each column of ranks, the rho for which ``sizes**rho`` fits it best in least squares."""
    exponents = np.linspace(0, 1, 1001)
    errors = sizes[:, None] ** exponents[:, None, None] - ranks  # (exponents, sizes, columns)
    return exponents[np.sum(errors**2, axis=1).argmin(axis=0)]


def candidates() -> Table:
    """The candidates that a projection with slack needs, beside the paper's figures."""
    sizes = np.arange(50_000, 100_001, 10_000)
    rows: list[list] = []
    for (eps, reported), spread in itertools.product(REPORTED_RHO.items(), (0, 1)):
        ranks = [
            [list(mean_ranks(size, width, eps, spread)) for width in PLANTED_WIDTHS]
            for size in sizes.tolist()
        ]
        ours = fitted_exponents(sizes, np.mean(ranks, axis=1))
        rows.append([f"{eps}", spread, *(f"{rho:.2f}" for rho in (reported, *ours))])
    return Table(
        "The exponent of the least-squares fit of n^rho to the mean rank of the planted row, for n "
        "from 50,000 to 100,000, in 200 and 500 columns.",
        ["eps", "Spread", "Reported", *(f"Ours, d' = {d}" for d in SLACK_DIMENSIONS)],
        rows,
    )
