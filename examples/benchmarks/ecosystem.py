"""Whole jobs: classifying, graphs, opening a saved model, and shards.

    python examples/benchmarks/ecosystem.py [names] [--output FOLDER]

Writes one table for each name.
"""

import tempfile
from pathlib import Path

import joblib
import numpy as np
from sklearn.neighbors import KNeighborsClassifier

from skprox import ProximityClassifier, SlackProjectionNeighbors

import datasets
import harness
from harness import Table, best_time, timed, traced

K = 10


def classifier() -> Table:
    (X, queries, _), (y, truth) = datasets.load("fashion"), datasets.fashion_labels()
    ProximityClassifier().fit(X, y).predict(queries)  # compiles
    rows: list[list] = []
    models = {
        "KNeighborsClassifier": KNeighborsClassifier(),
        "ProximityClassifier": ProximityClassifier(random_state=0),
        "The same at recall 0.995": ProximityClassifier(
            neighbors=SlackProjectionNeighbors(recall=0.995, random_state=0)
        ),
    }
    for name, model in models.items():
        fit = min(timed(model.fit, X, y)[1] for _ in range(3))
        predicted, predict = best_time(model.predict, queries)
        accuracy = f"{np.mean(predicted == truth):.2%}"
        rows.append([name, accuracy, fit, predict, fit + predict])
    return Table(
        "Fitting on fashion and classifying its 10,000 queries by 5 neighbours.",
        ["Method", "Accuracy", "Fit, s", "Predict, s", "Both, s", "Speed-up"],
        [[*row, rows[0][-1] / row[-1]] for row in rows],
    )


def graph() -> Table:
    from pynndescent import PyNNDescentTransformer

    X, k = datasets.load("minilm").train, 15
    exact = SlackProjectionNeighbors(k + 1, algorithm="brute").fit(X).kneighbors(X[:2000])[0]
    rows: list[list] = []
    for model in (
        PyNNDescentTransformer(k, n_jobs=harness.N_THREADS),
        SlackProjectionNeighbors(k, random_state=0),
    ):
        model.fit_transform(X[:30_000])  # compiles
        runs = [timed(model.fit_transform, X) for _ in range(2)]
        found = runs[0][0][: len(exact)].tolil().data
        hits = [
            np.sum(np.array(row) <= limit * (1 + 1e-5))
            for row, limit in zip(found, exact[:, -1], strict=True)
        ]
        rows.append([type(model).__name__, (np.mean(hits) - 1) / k, min(run[1] for run in runs)])
    return Table(
        "The graph of minilm's 15 nearest neighbours by fit_transform, both compiled beforehand. "
        "Recall is scored on 2,000 rows, and leaves out the row itself.",
        ["Method", "Recall", "Seconds", "Speed-up"],
        [[*row, rows[0][-1] / row[-1]] for row in rows],
    )


def open_and_ask(path: Path, query: np.ndarray) -> float:
    return timed(lambda: joblib.load(path, mmap_mode="r").kneighbors(query))[1]


def opening() -> Table:
    X, queries, _ = datasets.load("sift")
    model = SlackProjectionNeighbors(K, random_state=0)
    model.fit(X[:30_000]).kneighbors(queries[:1])  # compiles
    fit = timed(model.fit, X)[1]
    model.kneighbors(queries[:1])
    with tempfile.TemporaryDirectory() as folder:
        arguments = Path(folder, "sift.joblib"), queries[:1]
        joblib.dump(model, arguments[0])
        times = {
            "In this process": open_and_ask(*arguments),
            "In a new process": harness.in_subprocess({}, open_and_ask, *arguments),
        }
        peak, size = traced(open_and_ask, *arguments)[2], arguments[0].stat().st_size / 1e6
    return Table(
        f"Opening a mapped model of sift and answering one query. The fit took {fit:.1f} s. The "
        f"file has {size:.0f} MB and is in the page cache; at most {peak:.1f} MB are allocated. A "
        "new process also starts Numba and loads the kernels.",
        ["Where", "Seconds", "Share of the fit"],
        [[where, seconds, seconds / fit] for where, seconds in times.items()],
    )


def shards() -> Table:
    import dask.array as da
    from distributed import Client

    from skprox.distributed import ShardedNeighbors

    data, rows = datasets.load("sift"), []
    index = SlackProjectionNeighbors(K, n_jobs=2, random_state=0)
    cluster = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", **cluster) as client:
        parts = client.scatter(halves := np.array_split(data.train, 2))
        sized = zip(parts, halves, strict=True)
        chunked = da.concatenate([da.from_delayed(p, h.shape, h.dtype) for p, h in sized])
        for name, model, X in (
            ("One index, two threads", index, data.train),
            ("Two workers, one thread each", ShardedNeighbors(index, client=client), chunked),
        ):
            model.fit(X).kneighbors(data.test)  # compiles
            fit = timed(model.fit, X)[1]
            (_, ids), seconds = best_time(model.kneighbors, data.test)
            rows.append([name, datasets.recalls(data, ids).mean(), fit, len(ids) / seconds])
    return Table(
        "sift at recall 0.95, with 10,000 queries from the client's memory.",
        ["Method", "Recall", "Fit, s", "Queries/s", "Share"],
        [[*row, row[-1] / rows[0][-1]] for row in rows],
    )


if __name__ == "__main__":
    PEERS = {classifier: ["scikit-learn"], graph: ["pynndescent"], opening: [], shards: ["dask"]}
    harness.write_tables("ecosystem", __doc__, {run.__name__: (run, p) for run, p in PEERS.items()})
