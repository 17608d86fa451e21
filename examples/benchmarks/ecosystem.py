"""Opening a saved model, and shards.

    python examples/benchmarks/ecosystem.py [names] [--output FOLDER]

Writes one table for each name.
"""

import tempfile
from pathlib import Path

import joblib
import numpy as np

from skprox import SlackProjectionNeighbors

import datasets
import harness
from harness import Table, best_time, timed, traced

K = 10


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
    PEERS = {opening: [], shards: ["dask"]}
    harness.write_tables("ecosystem", __doc__, {run.__name__: (run, p) for run, p in PEERS.items()})
