"""Diverse neighbours, each measure beside its baseline in one run.

    python examples/benchmarks/diverse.py [names] [--output FOLDER]

Writes one table for each name.
"""

from collections.abc import Callable, Iterable
from functools import partial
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
#: One less the weight of relevance in maximal marginal relevance, whose usual default is 0.5.
DIVERSITIES = (0.0, 0.3, 0.5, 0.7, 1.0)
RECALL = 0.95
#: Queries on which the candidates' recall is measured, and picks are compared.
N_COMPARED = 2000
#: A machine's speed drifts, so both contenders are timed in so many turns.
N_TURNS = 2
#: The values of ``efSearch`` that are tried, in order.
BEAMS = range(50, 410, 10)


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


def marginal_relevance(rows: np.ndarray, query: np.ndarray, weight: float) -> list[int]:
    """Pick from unit rows of which the first is the nearest, with this weight on novelty."""
    picks = [0]
    relevance = (1 - weight) * (rows @ query)
    likeness = np.full(len(rows), -np.inf, rows.dtype)
    for _ in range(K - 1):
        np.maximum(likeness, rows @ rows[picks[-1]], out=likeness)
        relevance[picks[-1]] = -np.inf
        picks.append(int((relevance - weight * likeness).argmax()))
    return picks


def recall_of(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean([np.isin(a, b) for a, b in zip(found, truth, strict=False)]))


def unit(rows: np.ndarray) -> np.ndarray:
    """Return the rows at unit length in float64, in which rounding decides no pick."""
    rows = rows.astype(np.float64)
    return rows / np.sqrt((rows * rows).sum(axis=-1, keepdims=True))


def candidates() -> Table:
    import faiss

    X, queries, truth = datasets.load("minilm")
    graph = faiss.IndexHNSWFlat(X.shape[1], 16)
    graph.hnsw.efConstruction = 100
    graph.add(X)
    for beam in BEAMS:
        graph.hnsw.efSearch = beam
        their_recall = recall_of(graph.search(queries[:N_COMPARED], N_CANDIDATES)[1], truth)
        if their_recall >= RECALL:
            break

    def theirs(weight: float) -> list[np.ndarray]:
        found = graph.search(queries, N_CANDIDATES)[1]
        return [
            ids[marginal_relevance(X[ids], query, weight)]
            for query, ids in zip(queries, found, strict=True)
        ]

    model = fitted(X, n_candidates=N_CANDIDATES, metric="cosine", recall=RECALL)
    # At a diversity of 0, as many picks as candidates are the candidates in order.
    balls = model.kneighbors(queries[:N_COMPARED], N_CANDIDATES, False, diversity=0.0)
    balls[:, 1:].sort()  # so that the loop too gives a tie to the lowest id
    rows: list[list[str | float]] = []
    for weight in DIVERSITIES:
        ours = partial(model.kneighbors, queries, return_distance=False, diversity=weight)
        turns = [(best_time(ours)[1], best_time(theirs, weight)[1]) for _ in range(N_TURNS)]
        rate, their_rate = len(queries) / np.min(turns, axis=0)
        picks = ours()[:N_COMPARED]
        n_same = sum(
            np.array_equal(picked, ids[marginal_relevance(unit(X[ids]), unit(query), weight)])
            for query, ids, picked in zip(queries, balls, picks, strict=False)
        )
        distance = float(np.linalg.norm(X[picks] - queries[:N_COMPARED, None], axis=2).mean())
        speeds = [rate, their_rate, rate / their_rate]
        rows.append(
            [f"{weight}", diversity(X, picks), distance, *speeds, f"{n_same / N_COMPARED:.2%}"]
        )
    return Table(
        f"Ten picks by cosine distance from the {N_CANDIDATES} nearest rows of minilm, for 10,000 "
        f"queries. skprox finds {recall_of(balls, truth):.3f} of those rows, and faiss HNSW "
        f"{their_recall:.3f}, after which a NumPy loop picks by MMR. Same picks is the share of "
        f"{N_COMPARED:,} queries for which that loop, given the candidates of skprox in float64, "
        f"picks the same rows in the same order. The gap between the closest two picks and the "
        f"distance to the query are Euclidean means.",
        [
            "``diversity``", "Gap", "Distance", "skprox, queries/s", "HNSW and MMR, queries/s",
            "Speed-up", "Same picks",
        ],
        rows,
    )  # fmt: skip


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
