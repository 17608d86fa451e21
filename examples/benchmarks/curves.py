"""Nearest curves, each measure beside its peers in one run, on one thread.

    python examples/benchmarks/curves.py [names] [--output FOLDER]

Writes one table for each name. A peer that is not installed is left out.
"""

from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from skprox import CurveNeighbors

import datasets
import harness
from harness import Table, best_time, timed, traced

K, WINDOW = 10, 12
N_QUERIES, N_SLOW_QUERIES = 1000, 10

Search = Callable[[np.ndarray], np.ndarray]  # gives distances


def dtaidistance(series: np.ndarray) -> Search:
    from dtaidistance.subsequence.dtw import subsequence_search

    def nearest(query: np.ndarray) -> list[float]:
        options = {"window": WINDOW + 1, "use_c": True}
        search = subsequence_search(query, series, dists_options=options, use_lb=True)
        return [match.distance for match in search.kbest_matches(K)]

    return lambda queries: np.array([nearest(query) for query in queries])


def aeon(series: np.ndarray) -> Search:
    from aeon.classification.distance_based import KNeighborsTimeSeriesClassifier

    # Its window is a share of the length, and its distance is the square of ours.
    model = KNeighborsTimeSeriesClassifier(
        "dtw", {"window": WINDOW / series.shape[1]}, n_neighbors=K
    ).fit(series[:, None], np.arange(len(series)) % 2)
    return lambda queries: np.sqrt(model.kneighbors(queries[:, None])[0])


def tslearn(series: np.ndarray) -> Search:
    from tslearn.neighbors import KNeighborsTimeSeries

    band = {"global_constraint": "sakoe_chiba", "sakoe_chiba_radius": WINDOW}
    model = KNeighborsTimeSeries(K, metric="dtw", metric_params=band).fit(series)
    return lambda queries: model.kneighbors(queries)[0]


def ours(curves: np.ndarray | list, **params: str | float) -> tuple[CurveNeighbors, float, float]:
    """Return a fitted model, the seconds to fit it, and what it adds to the size of the curves."""
    model = CurveNeighbors(K, n_jobs=1, random_state=0, **params)
    model.fit(curves[:12_000]).kneighbors(curves[:20])  # compiles
    seconds, held = timed(model.fit, curves)[1], traced(model.fit, curves)[1]
    size = sum(curve.nbytes for curve in curves) / 1e6
    return model, seconds, held / size - isinstance(curves, list)  # a list is copied


def dtw() -> Table:
    series, queries = datasets.outlines()
    queries, few = queries[:N_QUERIES], queries[:N_SLOW_QUERIES]
    rows: list[list] = []
    for recall in 0.95, 1.0:
        model, fit, memory = ours(series, window=WINDOW, recall=recall)
        rate = len(queries) / best_time(model.kneighbors, queries)[1]
        rows.append([f"skprox, recall={recall}", model.score(queries), rate, fit, memory])
    exact, expected = rate, model.kneighbors(few)[0]
    for peer in dtaidistance, aeon, tslearn:
        try:
            peer(series[:100])(few[:1])  # compiles
        except ModuleNotFoundError as error:
            print(f"{peer.__name__}: skipped ({error})")
            continue
        distances, seconds = timed(peer(series), few)
        np.testing.assert_allclose(distances, expected, rtol=1e-9)
        rows.append([peer.__name__, 1.0, len(few) / seconds, np.nan, np.nan])
    return Table(
        f"The ten nearest of 60,000 outlines under DTW with window={WINDOW}, on one thread. skprox "
        f"answers {N_QUERIES:,} queries and each peer {N_SLOW_QUERIES}, with the same distances as "
        "our exact search.",
        ["Method", "Recall", "Queries/s", "Fit, s", "Memory", "Time against exact skprox"],
        [[*row, exact / row[2]] for row in rows],
    )


def frechet() -> Table:
    rng = np.random.default_rng(0)
    tracks = []
    for length in rng.integers(20, 81, 100_000 + N_QUERIES):
        headings = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.3, length).cumsum()
        steps = np.column_stack([np.cos(headings), np.sin(headings)])
        tracks.append(rng.uniform(0, 50, 2) + steps.cumsum(axis=0))
    tracks, queries = tracks[N_QUERIES:], tracks[:N_QUERIES]
    rows: list[list] = []
    answers = []
    for algorithm, count in ("brute", 2 * N_SLOW_QUERIES), ("auto", N_QUERIES):
        model, fit, memory = ours(tracks, metric="frechet", algorithm=algorithm)
        (distances, _), seconds = best_time(model.kneighbors, queries[:count])
        answers.append(distances[: 2 * N_SLOW_QUERIES])
        rows.append([algorithm, count / seconds, fit, memory])
    np.testing.assert_array_equal(*answers)
    return Table(
        "The ten nearest of 100,000 plane tracks under Fréchet distance, on one thread. A track "
        "starts in a square of side 50, and takes 20 to 80 unit steps with a drifting heading. "
        '"brute" is our vectorised kernel without pruning.',
        ["algorithm", "Queries/s", "Fit, s", "Memory", "Speed-up"],
        [[*row, row[1] / rows[0][1]] for row in rows],
    )


if __name__ == "__main__":
    BENCHMARKS = {"dtw": (dtw, ["dtaidistance", "aeon", "tslearn"]), "frechet": (frechet, [])}
    with threadpool_limits(1):
        harness.write_tables("curves", __doc__, BENCHMARKS)
