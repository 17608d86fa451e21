"""From raw rows to their graph of nearest neighbours: skprox beside its peers, in one run.

    python examples/benchmarks/graphs.py [names] [--output FOLDER]

Writes one table for each name.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.decomposition import PCA

from skprox import SlackProjectionNeighbors, kneighbors_graph

import datasets
import harness
from harness import N_THREADS, Table, timed, traced

K = 15
LEVELS = (0.95, 0.99)
N_SCORED_ROWS = 2000
N_WARM_UP_ROWS = 30_000
WIDTHS = (K + 1, 20, 25, 32, 45, 64)
#: A setting runs up to this many times, and not again once it has taken so many seconds in all.
MOST_RUNS, ENOUGH_SECONDS = 5, 8

#: Gives a table of ids, in which a row may list itself.
Builder = Callable[[np.ndarray], np.ndarray]


def function(level: float) -> list[Builder]:
    def build(X: np.ndarray) -> np.ndarray:
        return kneighbors_graph(X, K, recall=level, random_state=0).indices.reshape(len(X), -1)

    return [build]


def transformer(level: float) -> list[Builder]:
    model = SlackProjectionNeighbors(K, recall=level, random_state=0)
    return [lambda X: model.fit_transform(X).indices.reshape(len(X), -1)]


def pynndescent() -> list[Builder]:
    from pynndescent import NNDescent

    def build(width: int, X: np.ndarray) -> np.ndarray:
        return NNDescent(X, n_neighbors=width, n_jobs=N_THREADS, random_state=0).neighbor_graph[0]

    return [functools.partial(build, width) for width in WIDTHS]


def pipnn() -> list[Builder]:
    from pipnn import PiPNNTransformer

    def build(beam: int, n_runs: int, X: np.ndarray) -> np.ndarray:
        graph = PiPNNTransformer(K, beam_L=beam, runs=n_runs).fit_transform(X)
        return graph.indices.reshape(len(X), -1)

    settings = (K + 1, 1), (32, 1), (64, 1), (128, 2)
    return [functools.partial(build, *setting) for setting in settings]


def ann_search() -> list[Builder]:
    from ann_search import NNDescentIndex

    def build(width: int, X: np.ndarray) -> np.ndarray:
        return NNDescentIndex(width, diversify_prob=0.0).fit(X).extract_knn()[1]

    return [functools.partial(build, width) for width in WIDTHS]


OURS = {"kneighbors_graph": function, "fit_transform": transformer}
PEERS = {"pynndescent": pynndescent, "ann-search": ann_search, "pipnn": pipnn}


def rows_of(name: str) -> np.ndarray:
    if name != "pca50":
        return datasets.load(name).train
    return np.ascontiguousarray(PCA(50, random_state=0).fit_transform(rows_of("fashion")))


def scorer(X: np.ndarray) -> Callable[[np.ndarray], float]:
    """Return a function that gives a graph's recall on a sample of the rows. Ties count."""
    sample = np.random.default_rng(0).choice(len(X), N_SCORED_ROWS, replace=False)
    last_neighbors = datasets.exact_neighbors(X, X[sample], K + 1)[:, K]
    limits = np.linalg.norm(X[last_neighbors] - X[sample], axis=1) * (1 + 1e-5)

    def recall(graph: np.ndarray) -> float:
        n_hits = 0
        for row, limit in zip(sample, limits, strict=True):
            others = np.setdiff1d(graph[row], [row, -1])
            n_hits += min(np.count_nonzero(np.linalg.norm(X[others] - X[row], axis=1) <= limit), K)
        return n_hits / (N_SCORED_ROWS * K)

    return recall


def runs(builders: list[Builder], X: np.ndarray, recall: Any) -> Iterator[tuple[float, float]]:
    """Yield the best time and the recall of each setting, the cheapest first."""
    builders[0](X[:N_WARM_UP_ROWS])  # compiles
    for build in builders:
        times: list[float] = []
        while len(times) < MOST_RUNS and sum(times) < ENOUGH_SECONDS:
            graph, seconds = timed(build, X)
            times.append(seconds)
        yield min(times), recall(graph)


def compare(name: str) -> Table:
    X = rows_of(name)
    recall = scorer(X)
    results: dict[str, dict[float, tuple[float, float]]] = {label: {} for label in OURS | PEERS}
    fastest = dict.fromkeys(LEVELS, math.inf)  # of the peers
    for label, settings in PEERS.items():
        try:
            builders = settings()
        except ImportError as error:
            print(f"{label}: skipped ({error})", flush=True)
            continue
        for seconds, reached in runs(builders, X, recall):
            for level in LEVELS:
                if reached >= level and level not in results[label]:
                    results[label][level] = seconds, reached
                    fastest[level] = min(fastest[level], seconds)
            # Dearer settings can no longer be the fastest at any level.
            if reached >= LEVELS[-1] or seconds > fastest[LEVELS[-1]]:
                break
    for label, setting in OURS.items():
        for level in LEVELS:
            (results[label][level],) = runs(setting(level), X, recall)

    def cells(label: str, level: float) -> list[float]:
        seconds, reached = results[label].get(level, (math.nan, math.nan))
        return [seconds, reached, fastest[level] / seconds]

    return Table(
        f"The graph of {name}, {len(X):,} x {X.shape[1]}, k = {K}. Speed-ups are over the fastest "
        "peer at that recall.",
        ["Method", "Seconds at 0.95", "Recall", "Speed-up", "At 0.99", "Recall", "Speed-up"],
        [[label, *cells(label, LEVELS[0]), *cells(label, LEVELS[1])] for label in results],
    )


def growth() -> Table:
    sift = rows_of("sift")
    rows: list[list] = []
    for X in sift[:100_000], sift:
        ((seconds, reached),) = runs(function(LEVELS[0]), X, scorer(X))
        _, result, peak = traced(kneighbors_graph, X, K, random_state=0)
        growth = seconds / rows[0][1] if rows else 1.0
        rows.append([len(X), seconds, growth, reached, X.nbytes / 1e6, result, peak])
    return Table(
        f"kneighbors_graph on sift, k = {K}. The peak includes the result, but not the rows.",
        ["Rows", "Seconds", "Growth", "Recall", "Rows, MB", "Result, MB", "Peak, MB"],
        rows,
    )


if __name__ == "__main__":
    benchmarks: dict[str, Any] = {
        name: (functools.partial(compare, name), PEERS) for name in ("fashion", "minilm", "pca50")
    }
    harness.write_tables("graphs", __doc__, benchmarks | {"growth": (growth, [])})
