"""A script that uses all of skprox, and prints as JSON the kernels that this had to compile.

It shares no code with the jobs of ``warm_up``. Its argument is a folder for saved models.
"""

import json
import sys
from pathlib import Path

import joblib
import numpy as np
from numba.core import event
from scipy import sparse

import skprox

INDEX = {"algorithm": "index", "random_state": 0}


def query(model, queries):
    distances, _ = model.kneighbors(queries, recall=1.0)
    radius = float(np.median(distances[np.isfinite(distances)]))
    for some in queries, queries[:1]:
        model.kneighbors(some)
        model.kneighbors(some, 40, mask=np.arange(model.n_samples_fit_) % 3 > 0)
        model.kneighbors(some, mask=np.arange(model.n_samples_fit_) % 50 == 0)
        model.radius_neighbors(some, radius)
        model.radius_neighbors(some, radius, recall=1.0)
        model.near_neighbor(some, radius)


def search(model, rows, **arguments):
    """Fit, query, map from a file, update, and query again."""
    model.fit(rows, **arguments)
    query(model, rows[:30])
    query(model, rows[:30].astype(np.float64))
    path = Path(sys.argv[1], "model.joblib")
    skprox.save(model, path)
    mapped = joblib.load(path, mmap_mode="r")
    query(mapped, rows[:30])
    mapped.partial_fit(rows[:50], **{name: value[:50] for name, value in arguments.items()})
    query(mapped.remove([3]), rows[:30])


def use_all(dtype):
    rng = np.random.default_rng(1)
    values = rng.normal(size=(11_000, 6)) @ rng.normal(size=(6, 40)) * 9
    rows = (values + 100 * (dtype is np.uint8)).astype(dtype)
    few = np.asfortranarray(rows[:1500])
    search(skprox.SlackProjectionNeighbors(), rows)
    search(skprox.SlackProjectionNeighbors(), rows.astype(np.float16))
    labelled = skprox.SlackProjectionNeighbors().fit(rows, labels=np.arange(len(rows)) % 9)
    labelled.update([5], rows[:1]).kneighbors(few, only=np.arange(len(few)) % 9)
    search(skprox.SlackProjectionNeighbors(metric="cosine", **INDEX), few)
    skprox.SlackProjectionNeighbors(**INDEX).fit_transform(few)
    for metric in "euclidean", "manhattan", "jaccard", "hamming":
        search(skprox.HypercubeLSHNeighbors(metric=metric, **INDEX), few)
    thinned = sparse.csr_matrix(rows[:5000] * (values[:5000] > 20))
    search(skprox.HypercubeLSHNeighbors(metric="cosine", **INDEX), thinned[:1500])
    search(skprox.SlackProjectionNeighbors(), thinned)
    search(skprox.DiverseRadiusNeighbors(radius=60.0, **INDEX), few)
    search(skprox.LineNeighbors(**INDEX), few, directions=few[::-1])
    search(skprox.CurveNeighbors(**INDEX), few[:400])
    skprox.ProximityClassifier().fit(rows, values[:, 0] > 0).predict(few)
    skprox.ApproxRNet(100.0).fit(rows).predict(few)
    skprox.KCenter(30).fit(rows).transform(few)
    skprox.kneighbors_graph(rows, 7)
    skprox.radius_neighbors_graph(rows, 60.0)
    skprox.closest_pair(rows)
    skprox.minimum_spanning_tree(rows)


if __name__ == "__main__":
    with event.install_recorder("numba:compile") as recorder:
        for dtype in np.float32, np.int64, np.uint8:
            use_all(dtype)
    started = [each.data for _, each in recorder.buffer if each.is_start]
    print(json.dumps([f"{data['dispatcher'].__name__}{data['args']}" for data in started]))
