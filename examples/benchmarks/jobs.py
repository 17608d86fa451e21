"""Whole jobs as a scikit-learn user times them: fit and predict together.

    python examples/benchmarks/jobs.py [names] [--output FOLDER]

Writes one table for each name.
"""

import contextlib
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from sklearn.cluster import DBSCAN
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsClassifier, RadiusNeighborsClassifier
from sklearn.pipeline import make_pipeline

from skprox import ProximityClassifier, SlackProjectionNeighbors

import datasets
import harness
from harness import Table, timed

RADIUS = 1000.0  # within which about half of fashion's rows have another
N_ROUNDS = 4
#: A job that has taken this many seconds in all sits out the later rounds.
ENOUGH_SECONDS = 20


def take_turns(jobs: Mapping[str, Callable[[], Any]]) -> dict[str, tuple[Any, float]]:
    """Return each job's result and best time. Its first run may have included compilation."""
    results, times = {}, {name: [] for name in jobs}
    for _ in range(N_ROUNDS):
        for name, job in jobs.items():
            if sum(times[name]) < ENOUGH_SECONDS:
                results[name], seconds = timed(job)
                times[name].append(seconds)
    return {name: (results[name], min(times[name])) for name in jobs}


def fit_and_predict(model: Any, X: np.ndarray, y: np.ndarray, queries: np.ndarray) -> np.ndarray:
    return model.fit(X, y).predict(queries)


def classifiers(models: Mapping[str, Any], caption: str) -> Table:
    """Time classifiers on fashion. The first is the baseline."""
    (X, queries, _), (y, truth) = datasets.load("fashion"), datasets.fashion_labels()
    results = take_turns(
        {name: partial(fit_and_predict, model, X, y, queries) for name, model in models.items()}
    )
    _, baseline = next(iter(results.values()))
    return Table(
        caption,
        ["Method", "Accuracy", "Seconds", "Speed-up"],
        [
            [name, f"{np.mean(predicted == truth):.2%}", seconds, baseline / seconds]
            for name, (predicted, seconds) in results.items()
        ],
    )


def classifier() -> Table:
    models = {"KNeighborsClassifier": KNeighborsClassifier()}
    with contextlib.suppress(ImportError):
        from sklearnex import neighbors

        models["scikit-learn-intelex"] = neighbors.KNeighborsClassifier()
    models["ProximityClassifier"] = ProximityClassifier(random_state=0)
    caption = "Fitting on fashion and classifying its 10,000 queries by 5 neighbours."
    return classifiers(models, caption)


def radius() -> Table:
    settings = {"radius": RADIUS, "outlier_label": "most_frequent"}
    models = {
        "RadiusNeighborsClassifier": RadiusNeighborsClassifier(**settings),
        "ProximityClassifier": ProximityClassifier(**settings, random_state=0),
    }
    caption = (
        f"Fitting on fashion and classifying its 10,000 queries within a radius of {RADIUS:g}."
    )
    return classifiers(models, caption)


def dbscan() -> Table:
    X = datasets.load("fashion").train
    graph = SlackProjectionNeighbors(radius=RADIUS, mode="radius", random_state=0)
    pipeline = make_pipeline(graph, DBSCAN(RADIUS, metric="precomputed"))
    results = take_turns(
        {
            "DBSCAN": partial(DBSCAN(RADIUS, n_jobs=-1).fit_predict, X),
            "The pipeline": partial(pipeline.fit_predict, X),
        }
    )
    exact, baseline = results["DBSCAN"]
    return Table(
        f"Clustering fashion with eps = {RADIUS:g}. The adjusted Rand index is to DBSCAN's labels.",
        ["Method", "Adjusted Rand index", "Seconds", "Speed-up"],
        [
            [name, adjusted_rand_score(exact, labels), seconds, baseline / seconds]
            for name, (labels, seconds) in results.items()
        ],
    )


def sizes() -> Table:
    fashion, minilm, sift = map(datasets.load, ["fashion", "minilm", "sift"])
    counts = 300, 3000, 10_000, 20_000, 30_000, 60_000, 100_000, 989_000
    rows = []
    for name, (train, test, _) in {"fashion": fashion, "minilm": minilm, "sift": sift}.items():
        speed_ups = []
        for n_rows in counts:
            if n_rows > len(train):
                speed_ups.append(math.nan)
                continue
            job = partial(
                fit_and_predict, X=train[:n_rows], y=np.arange(n_rows) % 10, queries=test[:1000]
            )
            models = {"theirs": KNeighborsClassifier(), "ours": ProximityClassifier(random_state=0)}
            results = take_turns({who: partial(job, model) for who, model in models.items()})
            speed_ups.append(results["theirs"][1] / results["ours"][1])
        rows.append([name, *speed_ups])
    return Table(
        "ProximityClassifier's speed-up over KNeighborsClassifier, by the number of rows, for fit "
        "and 1,000 queries. Below 1 it is slower.",
        ["Data", *(f"{n_rows:,}" for n_rows in counts)],
        rows,
    )


if __name__ == "__main__":
    benchmarks = {run.__name__: (run, ["scikit-learn"]) for run in (radius, dbscan, sizes)}
    with_peer = {"classifier": (classifier, ["scikit-learn", "scikit-learn-intelex"])}
    harness.write_tables("jobs", __doc__, with_peer | benchmarks)
