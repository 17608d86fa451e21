"""The papers' own structures beside the fast paths, and the papers' experiments.

    python examples/benchmarks/papers.py [names] [--output FOLDER]

Writes one table for each name.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from skprox import (
    ApproxRNet,
    CurveNeighbors,
    HypercubeLSHNeighbors,
    LineNeighbors,
    SlackProjectionNeighbors,
    kth_neighbor_distance,
)
from skprox.datasets import make_planted_neighbors

import datasets
import harness
from harness import Table, best_time, timed, traced

EPS = 0.5
N_QUERIES = 500
ROUNDING_FACTOR = 1 + 1e-9  # so that an answer exactly on the bound counts
QUERY_TIME = "Query, \N{MICRO SIGN}s"
#: The columns that also show their growth since the size before.
GROWING_COLUMNS = "Fit, s", "Held, MB", QUERY_TIME

# Section 6.1 of Anagnostopoulos, Emiris and Psarros.
REPORTED_RHO = {0.1: 0.41, 0.2: 0.39, 0.5: 0.35}  # by eps
SLACK_DIMENSIONS = 4, 5  # log n / log log n lies between
PLANTED_WIDTHS = 200, 500
N_PROJECTIONS = 3  # over which a rank is averaged

# Avarikioti's experiment with the hypercube.
N_CUBE_QUERIES = 1000
N_LOOPED_QUERIES = 100  # the loop is slow, so its time is scaled up from so many

#: The sizes at which each algorithm runs.
Plan = Mapping[str, Sequence[int]]
#: The results of one run, by the title of their column.
Figures = dict[str, Any]


class FitCosts(NamedTuple):
    """The time of a fit, the memory that its result holds, and the most that it took."""

    seconds: float
    held_mb: float
    peak_mb: float


def growth_table(
    caption: str, plan: Plan, measure: Callable[[str, int], Figures], growing: Sequence[str]
) -> Table:
    """Measure each algorithm at each size. ``growing`` columns show their growth in brackets."""
    rows = []
    for algorithm, sizes in plan.items():
        measure(algorithm, sizes[0])  # compiles
        before = None
        for size in sizes:
            figures = measure(algorithm, size)
            cells = {title: harness.cell(figure) for title, figure in figures.items()}
            if before is not None:
                for title in growing:
                    cells[title] += f" ({figures[title] / before[title]:.1f}x)"
            row = [algorithm, size, *cells.values()]
            print(*row, flush=True)
            rows.append(row)
            before = figures
    return Table(caption, ["Algorithm", "Size", *figures], rows)


def fit_with_costs(fit: Callable[[], Any]) -> tuple[Any, FitCosts]:
    """The result of a fit and its costs. It runs twice, as tracing memory slows it down."""
    held_mb, peak_mb = traced(fit)[1:]  # the traced result is freed before the next fit
    result, seconds = timed(fit)
    return result, FitCosts(seconds, held_mb, peak_mb)


def search_table(caption: str, plan: Plan, fit: Callable[[str, int], Any], queries: Any) -> Table:
    """The costs of ``fit(algorithm, size)`` and its queries, and how often those meet eps."""

    @functools.cache
    def true_distances(size: int) -> np.ndarray:
        return fit("brute", size).kneighbors(queries, 1)[0]

    def measure(algorithm: str, size: int) -> Figures:
        model, costs = fit_with_costs(lambda: fit(algorithm, size))
        (distances, _), seconds = best_time(model.kneighbors, queries, 1)
        is_within_bound = distances <= (1 + EPS) * true_distances(size) * ROUNDING_FACTOR
        return {
            "Fit, s": costs.seconds,
            "Held, MB": costs.held_mb,
            "Peak, MB": costs.peak_mb,
            QUERY_TIME: 1e6 * seconds / len(queries),
            "Within 1 + eps": f"{np.mean(is_within_bound):.1%}",
        }

    caption = f"{caption} k = 1, eps = {EPS}, {len(queries)} queries."
    return growth_table(caption, plan, measure, GROWING_COLUMNS)


def point_model(algorithm: str) -> Any:
    """The unfitted estimator that offers this algorithm for points."""
    kind = HypercubeLSHNeighbors if algorithm == "ring_cover" else SlackProjectionNeighbors
    return kind(1, algorithm=algorithm, eps=EPS, random_state=0)


def points() -> Table:
    """The structures for points on real data."""
    X, queries, _ = datasets.load("sift")
    sizes = 10_000, 100_000
    plan = dict.fromkeys(["brute", "index", "projected_tree", "grid"], (*sizes, len(X)))
    plan |= dict.fromkeys(["net_grid", "ring_cover"], sizes)
    return search_table(
        "The first rows of sift.",
        plan,
        lambda algorithm, size: point_model(algorithm).fit(X[:size]),
        queries[:N_QUERIES],
    )


def planted() -> Table:
    """The structures for points where most rows are far from a query."""
    X, queries, nearest = make_planted_neighbors(15_000, 40, eps=1.1 * EPS, random_state=0)
    X = np.r_[X[nearest], np.delete(X, nearest, axis=0)]  # so that every size has the planted rows
    algorithms = ["brute", "index", "projected_tree", "grid", "net_grid", "ring_cover"]
    return search_table(
        "The planted model in 40 columns, where only the nearest row is within 1 + eps.",
        dict.fromkeys(algorithms, (1500, 15_000)),
        lambda algorithm, size: point_model(algorithm).fit(X[:size]),
        queries,
    )


def lines() -> Table:
    """The two-phase structure, with queries near the lines that every size has."""
    rng = np.random.default_rng(0)
    sizes = 50, 500, 5000
    anchors, directions = rng.normal(size=(2, max(sizes), 40))
    queries = anchors[rng.integers(min(sizes), size=N_QUERIES)]
    queries += 0.3 * rng.normal(size=queries.shape)

    def fit(algorithm: str, size: int) -> LineNeighbors:
        model = LineNeighbors(1, algorithm=algorithm, eps=EPS, random_state=0)
        return model.fit(anchors[:size], directions=directions[:size])

    plan = dict.fromkeys(["brute", "index", "two_phase"], sizes)
    caption = "Gaussian lines in 40 dimensions, with queries near them."
    return search_table(caption, plan, fit, queries)


def curves() -> Table:
    """The grid for curves. A query is near the start, the middle and the end of a fitted walk."""
    rng = np.random.default_rng(0)
    sizes = 10, 100, 1000
    starts = 10 * rng.normal(size=(max(sizes), 1, 2))
    walks = starts + 0.3 * rng.normal(size=(max(sizes), 20, 2)).cumsum(axis=1)
    queries = walks[rng.integers(min(sizes), size=N_QUERIES)][:, [0, 10, -1]]
    queries += 0.1 * rng.normal(size=queries.shape)

    def fit(algorithm: str, size: int) -> CurveNeighbors:
        model = CurveNeighbors(
            1, algorithm=algorithm, metric="frechet", eps=EPS, max_query_length=3, random_state=0
        )
        return model.fit(walks[:size])

    plan = dict.fromkeys(["brute", "index", "grid"], sizes)
    return search_table("Plane walks of 20 vertices, and queries of 3.", plan, fit, queries)


def net() -> Table:
    """Nets by aggregation."""
    X = datasets.load("sift").train
    radius = 250.0

    def measure(algorithm: str, size: int) -> Figures:
        model = ApproxRNet(radius, eps=0.1, algorithm=algorithm, random_state=0)
        _, costs = fit_with_costs(lambda: model.fit(X[:size]))
        n_centres = len(model.center_indices_)
        return {"Fit, s": costs.seconds, "Peak, MB": costs.peak_mb, "Centres": n_centres}

    return growth_table(
        f"Nets of the first rows of sift, at radius {radius:.0f} and eps = 0.1.",
        dict.fromkeys(["brute", "index", "aggregation"], (1000, 10_000)),
        measure,
        growing=["Fit, s", "Peak, MB"],
    )


def kth() -> Table:
    """Net and Prune."""
    X = datasets.load("sift").train

    def measure(algorithm: str, size: int) -> Figures:
        def median_distance() -> Any:
            rows = X[:size]
            return kth_neighbor_distance(
                rows, size // 2, eps=0.1, algorithm=algorithm, random_state=0
            )

        found, costs = fit_with_costs(median_distance)
        return {"Seconds": costs.seconds, "Peak, MB": costs.peak_mb, "Distance": found[0]}

    return growth_table(
        "The median distance to a nearest neighbour in the first rows of sift, at eps = 0.1.",
        dict.fromkeys(["brute", "index", "net_prune"], (10_000, 100_000)),
        measure,
        growing=["Seconds", "Peak, MB"],
    )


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


def looped_brute_force(X: np.ndarray, queries: np.ndarray) -> list[Any]:
    """The nearest row of each query, by one matrix-vector product per query."""
    squared_norms = np.einsum("ij,ij->i", X, X)
    return [np.argmin(squared_norms - 2 * (X @ query)) for query in queries]


def cube_figures(X: np.ndarray, queries: np.ndarray) -> Figures:
    """The recall and the speed of one random cube, and its speed-ups over brute force."""
    brute = SlackProjectionNeighbors(1, algorithm="brute").fit(X)
    cube = HypercubeLSHNeighbors(
        1, algorithm="index", hashing="random", recall=0.9, n_tables=1, random_state=0
    )
    cube.fit(X).kneighbors(queries)  # compiles
    (_, true_ids), batch_seconds = best_time(brute.kneighbors, queries)
    (_, ids), seconds = best_time(cube.kneighbors, queries)
    _, sample_seconds = best_time(looped_brute_force, X, queries[:N_LOOPED_QUERIES])
    loop_seconds = sample_seconds * len(queries) / N_LOOPED_QUERIES
    return {
        "Recall": np.mean(ids == true_ids),
        "Queries/s": len(ids) / seconds,
        "Over a loop": loop_seconds / seconds,
        "Over a batch": batch_seconds / seconds,
    }


def hypercube() -> Table:
    """The random hypercube, on normal data in a random subspace, beside the thesis's figures."""
    rng = np.random.default_rng(0)
    rows = []
    for size, width in (100_000, 128), (1_000_000, 128), (100_000, 1000):
        for n_latent in 8, 24:
            mixing = rng.normal(size=(n_latent, width)).astype(np.float32)
            data = rng.standard_normal((size + N_CUBE_QUERIES, n_latent), np.float32) @ mixing
            figures = cube_figures(data[:size], queries=data[size:])
            rows.append([size, width, n_latent, *figures.values(), "8.5 to 80"])
    return Table(
        "One random cube at recall 0.9 and k = 1, as a speed-up over two kinds of brute force.",
        ["Rows", "Columns", "Subspace", *figures, "Reported"],
        rows,
    )


if __name__ == "__main__":
    RUNS = points, planted, net, kth, lines, curves, candidates, hypercube
    harness.write_tables("papers", __doc__, {run.__name__: (run, []) for run in RUNS})
