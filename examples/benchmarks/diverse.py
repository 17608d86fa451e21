"""Diverse neighbours, each measure beside its baseline in one run.

    python examples/benchmarks/diverse.py [names] [--output FOLDER]

Writes one table for each name.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist
from sklearn.neighbors import NearestNeighbors

from skprox import DiverseRadiusNeighbors, SlackProjectionNeighbors

import datasets
import harness
from harness import Table, best_time, traced

K, N_CANDIDATES = 10, 100
RADII = {"minilm": 1.15, "fashion": 1600.0}
#: Queries on which the baselines are timed, and all diversities are scored.
N_SCORED = 500
#: The weight of relevance in maximal marginal relevance: the usual default.
RELEVANCE = 0.5


def fitted(X: np.ndarray, **parameters: Any) -> DiverseRadiusNeighbors:
    model = DiverseRadiusNeighbors(K, random_state=0, **parameters).fit(X)
    model.radius_neighbors(X[:100])  # compiles
    return model


def diversity(X: np.ndarray, answers: Iterable[np.ndarray]) -> float:
    """Return the mean, over queries, of the least distance between two picks."""
    return float(np.mean([pdist(X[ids]).min() if len(ids) > 1 else 0 for ids in answers]))


def farthest_first(X: np.ndarray, norms: np.ndarray, ball: np.ndarray, first: int) -> np.ndarray:
    """Pick from one ball, with one matrix-vector product per pick."""
    rows, squares, picks = X[ball], norms[ball], [first]
    gaps = np.full(len(ball), np.inf, X.dtype)
    for _ in range(min(K, len(ball)) - 1):
        last = picks[-1]
        np.minimum(gaps, squares + squares[last] - 2 * (rows @ rows[last]), out=gaps)
        picks.append(int(gaps.argmax()))
    return ball[picks]


def baseline(X: np.ndarray, radius: float) -> Callable[[np.ndarray], list[np.ndarray]]:
    model, norms = NearestNeighbors(radius=radius).fit(X), np.einsum("ij,ij->i", X, X)
    return lambda queries: [
        farthest_first(X, norms, ball, distances.argmin()) if len(ball) else ball
        for distances, ball in zip(*model.radius_neighbors(queries), strict=True)
    ]


def ten_times_wider(data: datasets.Dataset, radius: float) -> tuple[int, float]:
    """Return the size of the median ball, and the radius at which that is ten times larger."""
    exact, queries = NearestNeighbors().fit(data.train), data.test[:200]
    size = int(np.median([len(ids) for ids in exact.radius_neighbors(queries, radius, False)]))
    return size, float(np.median(exact.kneighbors(queries, 10 * size)[0][:, -1]))


def balls() -> Table:
    rows: list[list[str | float]] = []
    for name, radius in RADII.items():
        data = datasets.load(name)
        model, (size, wider) = fitted(data.train, radius=radius), ten_times_wider(data, radius)
        for r, median, count in (radius, size, N_SCORED), (wider, 10 * size, N_SCORED // 5):
            ours, seconds = best_time(model.radius_neighbors, data.test, r, False)
            theirs, their_seconds = best_time(baseline(data.train, r), data.test[:count])
            rate, their_rate = len(data.test) / seconds, count / their_seconds
            share = diversity(data.train, ours[:count]) / diversity(data.train, theirs)
            rows.append([name, r, median, rate, their_rate, rate / their_rate, share])
    return Table(
        f"Ten diverse neighbours within a radius, for 10,000 queries. The baseline is timed, and "
        f"diversity scored, on {N_SCORED} of them; at the wider radius on {N_SCORED // 5}.",
        [
            "Data", "Radius", "Median ball", "skprox, queries/s", "Baseline, queries/s",
            "Speed-up", "Share of its diversity",
        ],
        rows,
    )  # fmt: skip


def marginal_relevance(X: np.ndarray, query: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Pick by maximal marginal relevance, from unit rows that come nearest first."""
    rows, picks = X[ids], [0]
    relevance, likeness = RELEVANCE * (rows @ query), np.full(len(ids), -np.inf, X.dtype)
    for _ in range(K - 1):
        np.maximum(likeness, rows @ rows[picks[-1]], out=likeness)
        relevance[picks[-1]] = -np.inf
        picks.append(int((relevance - (1 - RELEVANCE) * likeness).argmax()))
    return ids[picks]


def candidates() -> Table:
    import faiss

    X, queries, truth = datasets.load("minilm")
    graph = faiss.IndexHNSWFlat(X.shape[1], 16)
    graph.hnsw.efConstruction = 100
    graph.add(X)
    for beam in (50, 70, 100, 140, 200, 280, 400):  # the least at which it matches our recall
        graph.hnsw.efSearch = beam
        found = graph.search(queries[:N_SCORED], N_CANDIDATES)[1]
        if np.mean([np.isin(a, b) for a, b in zip(found, truth, strict=False)]) >= 0.95:
            break

    def theirs(queries: np.ndarray) -> list[np.ndarray]:
        found = graph.search(queries, N_CANDIDATES)[1]
        return [marginal_relevance(X, *pair) for pair in zip(queries, found, strict=True)]

    model = fitted(X, n_candidates=N_CANDIDATES)
    contenders = {"HNSW and MMR": theirs, "skprox": lambda Q: model.kneighbors(Q)[1]}
    rows: list[list[Any]] = []
    for label, search in contenders.items():
        answers, seconds = best_time(search, queries)
        picks, rate = np.array(answers[:N_SCORED]), len(queries) / seconds
        distance = float(np.linalg.norm(X[picks] - queries[:N_SCORED, None], axis=2).mean())
        rows.append(
            [label, diversity(X, picks), distance, rate, rate / (rows or [[rate] * 4])[0][3]]
        )
    return Table(
        f"Ten picks from the {N_CANDIDATES} nearest rows of minilm, found at recall 0.95, for "
        f"10,000 queries. MMR weighs relevance by {RELEVANCE}.",
        ["Method", "Diversity", "Mean distance", "Queries/s", "Speed-up"],
        rows,
    )


def memory() -> Table:
    rows: list[list[str | float]] = []
    for name, radius in RADII.items():
        data = datasets.load(name)
        fitted(data.train[:12_000], radius=radius)  # so that no compilation is traced
        _, plain, _ = traced(SlackProjectionNeighbors(K, random_state=0).fit, data.train)
        model, held, _ = traced(DiverseRadiusNeighbors(K, random_state=0).fit, data.train)
        peaks = [traced(model.radius_neighbors, data.test, r)[2] for r in (radius, np.inf)]
        rows.append([name, plain, held, held / plain, *peaks])
    return Table(
        "Memory beyond the caller's rows, and the peak of a batch of 10,000 queries.",
        [
            "Data", "Point index, MB", "Diverse, MB", "Ratio", "Query peak, MB",
            "With all rows in each ball",
        ],
        rows,
    )  # fmt: skip


if __name__ == "__main__":
    BENCHMARKS = {run.__name__: (run, ["scikit-learn"]) for run in (balls, memory)}
    harness.write_tables(
        "diverse", __doc__, BENCHMARKS | {"candidates": (candidates, ["faiss-cpu"])}
    )
