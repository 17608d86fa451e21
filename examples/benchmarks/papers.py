"""The papers' own structures beside the fast paths, and the papers' experiments.

    python examples/benchmarks/papers.py [names] [--output FOLDER]

Writes one table for each name.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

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
REPORTED_RHO = {0.1: 0.41, 0.2: 0.39, 0.5: 0.35}
SLACK_DIMENSIONS = 4, 5  # log n / log log n lies between
FIT_COLUMNS = ["Fit, s", "Held, MB", "Peak, MB"]

#: The sizes at which each algorithm runs.
Plan = Mapping[str, Sequence[int]]


def with_growth(plan: Plan, measure: Callable[[str, int], list[Any]], *grown: int) -> list[list]:
    """Measure each algorithm at each size. Some columns gain their growth since the size before."""
    rows = []
    for algorithm, sizes in plan.items():
        measure(algorithm, sizes[0])  # compiles
        before = None
        for size in sizes:
            figures = measure(algorithm, size)
            cells = list(map(harness.cell, figures))
            for column in grown if before else ():
                cells[column] += f" ({figures[column] / before[column]:.1f}x)"
            rows.append([algorithm, size, *cells])
            print(*rows[-1], flush=True)
            before = figures
    return rows


def fit_costs(fit: Callable[[], Any]) -> tuple[Any, list[float]]:
    """Tracing slows a fit down, so the timed one is another."""
    held, peak = traced(fit)[1:]
    model, seconds = timed(fit)
    return model, [seconds, held, peak]


def searches(caption: str, plan: Plan, fit: Callable[[str, int], Any], queries: Any) -> Table:
    nearest = functools.cache(lambda size: fit("brute", size).kneighbors(queries, 1)[0])

    def measure(algorithm: str, size: int) -> list[Any]:
        model, costs = fit_costs(lambda: fit(algorithm, size))
        (found, _), seconds = best_time(model.kneighbors, queries, 1)
        share = np.mean(found <= (1 + EPS) * nearest(size) * (1 + 1e-9))
        return [*costs, 1e6 * seconds / len(queries), f"{share:.1%}"]

    return Table(
        f"{caption} k = 1, eps = {EPS}, {len(queries)} queries.",
        ["Algorithm", "Size", *FIT_COLUMNS, "Query, \N{MICRO SIGN}s", "Within 1 + eps"],
        with_growth(plan, measure, 0, 1, 3),
    )


def point_model(algorithm: str) -> Any:
    kind = HypercubeLSHNeighbors if algorithm == "ring_cover" else SlackProjectionNeighbors
    return kind(1, algorithm=algorithm, eps=EPS, random_state=0)


def points() -> Table:
    X, queries, _ = datasets.load("sift")
    sizes = 10_000, 100_000, len(X)
    plan = dict.fromkeys(["brute", "index", "projected_tree", "grid"], sizes)
    plan |= dict.fromkeys(["net_grid", "ring_cover"], sizes[:2])
    return searches(
        "The first rows of sift.",
        plan,
        lambda algorithm, size: point_model(algorithm).fit(X[:size]),
        queries[:N_QUERIES],
    )


def planted() -> Table:
    X, queries, nearest = make_planted_neighbors(15_000, 40, eps=1.1 * EPS, random_state=0)
    X = np.r_[X[nearest], np.delete(X, nearest, axis=0)]
    names = ["brute", "index", "projected_tree", "grid", "net_grid", "ring_cover"]
    return searches(
        "The planted model in 40 columns, where only the nearest row is within 1 + eps.",
        dict.fromkeys(names, (1500, 15_000)),
        lambda algorithm, size: point_model(algorithm).fit(X[:size]),
        queries,
    )


def lines() -> Table:
    rng = np.random.default_rng(0)
    anchors, directions = rng.normal(size=(2, 5000, 40))
    queries = anchors[rng.integers(50, size=N_QUERIES)] + 0.3 * rng.normal(size=(N_QUERIES, 40))

    def fit(algorithm: str, size: int) -> LineNeighbors:
        model = LineNeighbors(1, algorithm=algorithm, eps=EPS, random_state=0)
        return model.fit(anchors[:size], directions=directions[:size])

    plan = dict.fromkeys(["brute", "index", "two_phase"], (50, 500, 5000))
    return searches("Gaussian lines in 40 dimensions, with queries near them.", plan, fit, queries)


def curves() -> Table:
    rng = np.random.default_rng(0)
    walks = 10 * rng.normal(size=(1000, 1, 2)) + 0.3 * rng.normal(size=(1000, 20, 2)).cumsum(axis=1)
    queries = walks[rng.integers(10, size=N_QUERIES)][:, [0, 10, -1]]
    queries += 0.1 * rng.normal(size=queries.shape)

    def fit(algorithm: str, size: int) -> CurveNeighbors:
        options: Any = {"metric": "frechet", "eps": EPS, "max_query_length": 3, "random_state": 0}
        return CurveNeighbors(1, algorithm=algorithm, **options).fit(walks[:size])

    plan = dict.fromkeys(["brute", "index", "grid"], (10, 100, 1000))
    return searches("Plane walks of 20 vertices, and queries of 3.", plan, fit, queries)


def net() -> Table:
    X, radius = datasets.load("sift").train, 250.0

    def measure(algorithm: str, size: int) -> list[Any]:
        model = ApproxRNet(radius, eps=0.1, algorithm=algorithm, random_state=0)
        model, costs = fit_costs(lambda: model.fit(X[:size]))
        return [costs[0], costs[2], len(model.center_indices_)]

    plan = dict.fromkeys(["brute", "index", "aggregation"], (1000, 10_000))
    return Table(
        f"Nets of the first rows of sift, at radius {radius:.0f} and eps = 0.1.",
        ["Algorithm", "Size", "Fit, s", "Peak, MB", "Centres"],
        with_growth(plan, measure, 0, 1),
    )


def kth() -> Table:
    X = datasets.load("sift").train

    def measure(algorithm: str, size: int) -> list[Any]:
        options: Any = {"eps": 0.1, "algorithm": algorithm, "random_state": 0}
        found, costs = fit_costs(lambda: kth_neighbor_distance(X[:size], size // 2, **options))
        return [costs[0], costs[2], found[0]]

    plan = dict.fromkeys(["brute", "index", "net_prune"], (10_000, 100_000))
    return Table(
        "The median distance to a nearest neighbour in the first rows of sift, at eps = 0.1.",
        ["Algorithm", "Size", "Seconds", "Peak, MB", "Distance"],
        with_growth(plan, measure, 0, 1),
    )


def mean_ranks(size: int, width: int, eps: float, spread: float) -> Iterator[float]:
    """For each d', how many shadows lie no further from a query's than the planted row's."""
    X, queries, nearest = make_planted_neighbors(
        size, width, eps=eps, spread=spread, random_state=size
    )
    rng = np.random.default_rng([size, width])
    for n_components in SLACK_DIMENSIONS:
        tables = (cdist(queries @ G, X @ G) for G in rng.normal(size=(3, width, n_components)))
        ranks = [np.sum(D[np.arange(len(D)), nearest, None] >= D, axis=1) for D in tables]
        yield float(np.mean(ranks))


def candidates() -> Table:
    sizes, powers = np.arange(50_000, 100_001, 10_000), np.linspace(0, 1, 1001)
    rows: list[list] = []
    for (eps, theirs), spread in itertools.product(REPORTED_RHO.items(), (0, 1)):
        ranks = [[list(mean_ranks(n, d, eps, spread)) for d in (200, 500)] for n in sizes.tolist()]
        errors = sizes[:, None] ** powers[:, None, None] - np.mean(ranks, axis=1)
        ours = powers[np.sum(errors**2, axis=1).argmin(axis=0)]
        rows.append([f"{eps}", spread, *(f"{rho:.2f}" for rho in (theirs, *ours))])
    return Table(
        "The exponent of the least-squares fit of n^rho to the mean rank of the planted row, for n "
        "from 50,000 to 100,000, in 200 and 500 columns.",
        ["eps", "Spread", "Reported", *(f"Ours, d' = {d}" for d in SLACK_DIMENSIONS)],
        rows,
    )


def hypercube() -> Table:
    def loop(X: np.ndarray, queries: np.ndarray) -> list[Any]:
        norms = np.einsum("ij,ij->i", X, X)
        return [np.argmin(norms - 2 * (X @ query)) for query in queries]

    rng, rows = np.random.default_rng(0), []
    for size, width in (100_000, 128), (1_000_000, 128), (100_000, 1000):
        for n_latent in 8, 24:
            mixing = rng.normal(size=(n_latent, width)).astype(np.float32)
            X = rng.standard_normal((size + 1000, n_latent), np.float32) @ mixing
            X, queries = X[:size], X[size:]
            brute = SlackProjectionNeighbors(1, algorithm="brute").fit(X)
            cube = HypercubeLSHNeighbors(1, algorithm="index", hashing="random", random_state=0)
            cube.set_params(recall=0.9, n_tables=1).fit(X).kneighbors(queries)
            (_, true), batched = best_time(brute.kneighbors, queries)
            (_, ids), seconds = best_time(cube.kneighbors, queries)
            looped = best_time(loop, X, queries[:100])[1] * len(queries) / 100
            figures = [
                np.mean(ids == true),
                len(ids) / seconds,
                looped / seconds,
                batched / seconds,
            ]
            rows.append([size, width, n_latent, *figures, "8.5 to 80"])
    return Table(
        "One random cube at recall 0.9 and k = 1, as a speed-up over two kinds of brute force.",
        [
            *["Rows", "Columns", "Subspace", "Recall", "Queries/s"],
            *["Over a loop", "Over a batch", "Reported"],
        ],
        rows,
    )


if __name__ == "__main__":
    RUNS = points, planted, net, kth, lines, curves, candidates, hypercube
    harness.write_tables("papers", __doc__, {run.__name__: (run, []) for run in RUNS})
