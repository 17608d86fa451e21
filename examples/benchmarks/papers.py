"""The papers' own structures with the work that they do, and the papers' experiments.

    python examples/benchmarks/papers.py [names] [--output FOLDER]

Writes one table for each name.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from skprox import CurveNeighbors, HypercubeLSHNeighbors, LineNeighbors, SlackProjectionNeighbors
from skprox.datasets import make_planted_neighbors
from skprox.hypercube._paper.ring_cover import COVER, LEAF, RING

import datasets
import harness
from harness import Table
from papers_cube import hypercube, near
from papers_growth import EPS, Plan, search_table, share_within_eps, work_per_query
from papers_nets import kth, net
from papers_slack import candidates

N_QUERIES = 500
N_SEEDS = 50
STRUCTURES = "projected_tree", "grid", "net_grid", "ring_cover"
PLANTED_EPS = 1.04 * EPS  # so that every other row is just too far


def point_model(algorithm: str, seed: int = 0) -> Any:
    """The unfitted estimator that offers this algorithm for points."""
    if algorithm == "plain tree":
        return point_model("projected_tree", seed).set_params(n_candidates=316)
    kind = HypercubeLSHNeighbors if algorithm == "ring_cover" else SlackProjectionNeighbors
    return kind(1, algorithm=algorithm, eps=EPS, random_state=seed)


def points_table(caption: str, plan: Plan, X: np.ndarray, queries: np.ndarray) -> Table:
    """The structures for points, on the first rows of a table."""
    return search_table(caption, plan, lambda name, size: point_model(name).fit(X[:size]), queries)


def subspace() -> Table:
    """The data that the papers are about: few intrinsic dimensions in many columns."""
    sizes = 10_000, 30_000, 100_000
    caption = "Normal rows of 8 dimensions in 128 columns."
    data = datasets.in_subspace(max(sizes), N_QUERIES)
    return points_table(caption, dict.fromkeys(STRUCTURES, sizes), *data)


def points() -> Table:
    """Real data."""
    X, queries, _ = datasets.load("sift")
    sizes = 10_000, 100_000
    plan = dict.fromkeys(["index", "plain tree", "projected_tree", "grid"], (*sizes, len(X)))
    plan |= dict.fromkeys(["net_grid", "ring_cover"], sizes)
    return points_table("The first rows of sift.", plan, X, queries[:N_QUERIES])


def planted_rows(n_rows: int, n_queries: int, spread: float) -> datasets.Split:
    """The planted model in 40 columns. The planted rows come first, so every prefix has them."""
    X, queries, nearest = make_planted_neighbors(
        n_rows, 40, n_queries=n_queries, eps=PLANTED_EPS, spread=spread, random_state=0
    )
    return np.r_[X[nearest], np.delete(X, nearest, axis=0)], queries


def planted() -> Table:
    """Most rows are far from a query."""
    sizes = 1500, 15_000
    caption = "The planted model in 40 columns, where only the nearest row is within 1 + eps."
    data = planted_rows(max(sizes), n_queries=100, spread=1)
    return points_table(caption, dict.fromkeys(STRUCTURES, sizes), *data)


def lone() -> Table:
    """The worst case: all rows but one are only just too far from the one query."""
    sizes = 3000, 30_000
    X, query = planted_rows(max(sizes), n_queries=1, spread=0)
    rows = []
    for algorithm in STRUCTURES:
        works = [work_per_query(point_model(algorithm).fit(X[:n]).kneighbors, query) for n in sizes]
        exponent = np.log(works[1].total / works[0].total) / np.log(sizes[1] / sizes[0])
        counts = [count for work in works for count in (work.rows, work.total)]
        rows.append([algorithm, *counts, f"{exponent:.2f}"])
    columns = [f"{what} of {size:,}" for size in sizes for what in ("Rows", "Work")]
    caption = f"The planted model in 40 columns, with one query and no spread. eps = {EPS}."
    return Table(caption, ["Algorithm", *columns, "Exponent"], rows)


def scales() -> Table:
    """Clusters within clusters, in which there are rings to find and nets to thin the rows."""
    rng = np.random.default_rng(0)
    n_rows, n_levels, width, shrinking = 20_000, 6, 32, 0.02
    leaves = np.arange(n_rows + N_QUERIES) % 2**n_levels
    data = shrinking**n_levels * rng.normal(size=(len(leaves), width))
    for level in range(n_levels):
        offsets = rng.normal(size=(2 ** (level + 1), width))
        data += shrinking**level * offsets[leaves % len(offsets)]
    X = data[:n_rows]
    distances = np.geomspace(shrinking**n_levels, 1, N_QUERIES)
    queries = data[n_rows:] + distances[:, None] * rng.normal(size=(N_QUERIES, width))

    tree = point_model("ring_cover").fit(X)._model.backend
    kinds = collections.Counter(tree.node(number).kind for number in range(len(tree.nodes)))
    caption = (
        f"Clusters that split in two at each of {n_levels} scales, in {width} columns, with "
        f"queries at all scales. The larger ring-cover tree has {kinds[RING]} rings, "
        f"{kinds[COVER]} covers and {kinds[LEAF]} leaves."
    )
    return points_table(caption, dict.fromkeys(STRUCTURES, (2000, n_rows)), X, queries)


def line_model(algorithm: str, size: int, seed: int = 0) -> LineNeighbors:
    """A model of the first of some normal lines in 40 dimensions."""
    anchors, directions = gaussian_lines()[:, :size]
    model = LineNeighbors(1, algorithm=algorithm, eps=EPS, random_state=seed)
    return model.fit(anchors, directions=directions)


@functools.cache
def gaussian_lines() -> np.ndarray:
    """Their anchors and their directions."""
    return np.random.default_rng(0).normal(size=(2, 5000, 40))


def lines() -> Table:
    """The two-phase structure, with queries near the lines that every size has."""
    sizes = 500, 1600, 5000
    rng = np.random.default_rng(1)
    queries = gaussian_lines()[0, rng.integers(min(sizes), size=N_QUERIES)]
    queries += 0.3 * rng.normal(size=queries.shape)
    caption = "Gaussian lines in 40 dimensions, with queries near them."
    return search_table(caption, dict.fromkeys(["index", "two_phase"], sizes), line_model, queries)


@functools.cache
def plane_walks() -> np.ndarray:
    """Random walks of 20 vertices."""
    rng = np.random.default_rng(0)
    return 10 * rng.normal(size=(1000, 1, 2)) + 0.3 * rng.normal(size=(1000, 20, 2)).cumsum(axis=1)


def curve_model(algorithm: str, size: int, seed: int = 0) -> CurveNeighbors:
    """A model of the first walks, for queries of three vertices."""
    options = {"metric": "frechet", "eps": EPS, "max_query_length": 3, "random_state": seed}
    return CurveNeighbors(1, algorithm=algorithm, **options).fit(plane_walks()[:size])


def curves() -> Table:
    """The grid for curves. A query is near the start, the middle and the end of a fitted walk."""
    sizes = 10, 100, 1000
    rng = np.random.default_rng(1)
    queries = plane_walks()[rng.integers(min(sizes), size=N_QUERIES)][:, [0, 10, -1]]
    queries += 0.1 * rng.normal(size=queries.shape)
    plan = dict.fromkeys(["index", "grid"], sizes)
    return search_table("Plane walks of 20 vertices, and queries of 3.", plan, curve_model, queries)


def worst_and_mean(fit: Callable[[str, int], Any], algorithm: str, queries: Any) -> list[str]:
    """The share of queries within ``1 + eps``, over the models ``fit(algorithm, seed)``."""
    true_distances, _ = fit("brute", 0).kneighbors(queries)
    shares = [
        share_within_eps(fit(algorithm, seed).kneighbors(queries)[0], true_distances)
        for seed in range(N_SEEDS)
    ]
    return [f"{min(shares):.1%}", f"{np.mean(shares):.1%}"]


def seeds() -> Table:
    """The guarantee for each model, also where all answers are offset in one direction."""
    rng = np.random.default_rng(0)
    n_rows, n_queries = 5000, 100

    def one_offset(length: float, width: int) -> np.ndarray:
        direction = rng.normal(size=width)
        return length * direction / np.linalg.norm(direction)

    X, queries = planted_rows(n_rows, n_queries, spread=0)
    aligned = np.r_[queries + (X[0] - queries[0]), X[n_queries:]]
    sift, sift_queries, _ = datasets.load("sift")
    sift = sift[:n_rows]
    point_sets = {
        "planted": (X, queries),
        "planted, one direction": (aligned, queries),
        "planted, one query": planted_rows(n_rows, n_queries=1, spread=0),
        "sift": (sift, sift_queries[:n_queries]),
        "sift, one direction": (sift, sift[:n_queries] + one_offset(200, 128)),
    }
    cases: list[tuple[str, str, Callable[[str, int], Any], Any]] = [
        (algorithm, name, lambda a, seed, X=X: point_model(a, seed).fit(X), queries)
        for algorithm in STRUCTURES
        for name, (X, queries) in point_sets.items()
    ]
    near_lines = gaussian_lines()[0, :n_queries] + one_offset(5, 40)
    near_walks = plane_walks()[:10, [0, 10, -1]] + one_offset(0.3, 2)
    cases += [
        (
            "two_phase",
            "300 lines, one direction",
            lambda a, seed: line_model(a, 300, seed),
            near_lines,
        ),
        ("grid", "10 walks, one direction", lambda a, seed: curve_model(a, 10, seed), near_walks),
    ]
    rows = []
    for algorithm, name, fit, queries in cases:
        rows.append([algorithm, name, *worst_and_mean(fit, algorithm, queries)])
        print(*rows[-1], flush=True)
    return Table(
        f"Queries within 1 + eps for {N_SEEDS} seeds, at eps = {EPS}, among {n_rows:,} rows.",
        ["Algorithm", "Data", "Worst seed", "Mean"],
        rows,
    )


if __name__ == "__main__":
    SEARCHES = subspace, points, planted, lone, scales, seeds, lines, curves
    RUNS = *SEARCHES, net, kth, candidates, hypercube, near
    harness.write_tables("papers", __doc__, {run.__name__: (run, []) for run in RUNS})
