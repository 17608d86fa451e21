"""Digests of the answers and the saved state of seeded models, to check a refactoring.

Run it on the code before and after, on one machine, and compare::

    PYTHONPATH=../before python examples/benchmarks/fingerprints.py > before.txt
    python examples/benchmarks/fingerprints.py | diff before.txt -

Arguments choose the cases whose names begin with them. Only public names are used, so it runs on
any release.
"""

import functools
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any

import dask.array as da
import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

import skprox
from skprox.distributed import ShardedNeighbors

Steps = Iterator[tuple[str, Any]]  # the name of each step, and what it gave

N_QUERIES = 100
N_ADDED = 60
SEEDED: dict[str, Any] = {"random_state": 0, "n_jobs": 1}
INDEX = SEEDED | {"algorithm": "index", "recall": 0.8}
PAPER = SEEDED | {"eps": 1.0}

Slack = skprox.SlackProjectionNeighbors
Cube = skprox.HypercubeLSHNeighbors
Diverse = skprox.DiverseRadiusNeighbors


def digest(value: Any) -> str:
    return hashlib.sha256(repr(_plain(value)).encode()).hexdigest()[:12]


def _plain(value: Any) -> Any:
    if isinstance(value, BaseEstimator):
        return _plain(value.__getstate__())
    if isinstance(value, dict):
        return sorted((key, _plain(item)) for key, item in value.items())
    if sparse.issparse(value):
        return _plain((value.data, value.indices, value.indptr))
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, tuple | list | np.ndarray):
        return [_plain(item) for item in value]
    return value.__name__ if callable(value) else repr(value)


def clustered(n_rows: int, n_columns: int, seed: int = 0) -> Any:
    """Clusters whose variance decays over the columns, with some duplicates."""
    rng = np.random.default_rng(seed)
    centres = 2 * rng.normal(size=(40, n_columns))
    rows = centres[rng.integers(40, size=n_rows)] + rng.normal(size=(n_rows, n_columns))
    rows[7::50] = rows[3]
    return (rows * (1 + np.arange(n_columns)) ** -0.4).astype(np.float32)


def sparse_rows(n_rows: int) -> Any:
    rows = clustered(n_rows, 120) * (1 + np.arange(120, dtype=np.float32)) ** 0.4
    return sparse.csr_array(np.where(rows > 3, rows, 0))


def series(n_rows: int, length: int) -> Any:
    return np.cumsum(np.random.default_rng(0).normal(size=(n_rows, length)), axis=1)


def search(model: Any, rows: Any, directions: Any = None, updates: bool = True) -> Steps:
    """Fit on the first rows, query with the last, and then add, remove, calibrate and reload."""
    n_held = min(N_QUERIES + N_ADDED, rows.shape[0] // 3)
    n_fitted = rows.shape[0] - n_held
    added = slice(n_fitted, n_fitted + n_held * N_ADDED // (N_QUERIES + N_ADDED))
    queries = rows[added.stop :]

    def given(where: slice) -> dict[str, Any]:
        return {"X": rows[where]} | (
            {} if directions is None else {"directions": directions[where]}
        )

    model.fit(**given(slice(n_fitted)))
    exact = model.kneighbors(queries, 8, recall=1.0)
    distances = exact[0][np.isfinite(exact[0])]
    radius = float(np.quantile(distances, 0.7))
    if isinstance(model, Diverse):
        radius *= 1.5
    model.set_params(radius=radius)
    yield "fit", model
    yield "exact", exact
    yield "knn", model.kneighbors(queries)
    yield "single", [model.kneighbors(queries[at : at + 1]) for at in range(5)]
    yield "large_k", model.kneighbors(queries[:20], min(200, n_fitted // 2))
    yield "mask", model.kneighbors(queries, mask=np.arange(n_fitted) % 3 > 0)
    yield "radius", model.radius_neighbors(queries)
    yield "wide_radius", model.radius_neighbors(queries[:20], 2.5 * radius)
    yield "exact_radius", model.radius_neighbors(queries, recall=1.0)
    yield "near", model.near_neighbor(queries)
    if updates:
        model.partial_fit(**given(added)).remove(np.arange(0, n_fitted, 40))
        yield "update", (model, model.kneighbors(queries), model.radius_neighbors(queries))
        yield "calibrate", (model.calibrate(queries), model.kneighbors(queries))
    yield "reload", pickle.loads(pickle.dumps(model)).kneighbors(queries)


def fit_and_query(model: Any, rows: Any, method: str = "predict") -> Steps:
    yield "fit", model.fit(rows[N_QUERIES:])
    yield method, getattr(model, method)(rows[:N_QUERIES])


def functions(rows: Any, **options: Any) -> Steps:
    options |= SEEDED
    yield "closest_pair", skprox.closest_pair(rows, **options)
    yield "greedy_permutation", skprox.greedy_permutation(rows, 40, **options)
    yield "kth_neighbor_distance", skprox.kth_neighbor_distance(rows, 200, **options)
    yield "far_points", skprox.far_points(rows, 3.0, **options)
    yield "minimum_spanning_tree", skprox.minimum_spanning_tree(rows, **options)


def supervised() -> Steps:
    rows = clustered(3000, 24)
    labels = (rows[:, 0] > 0).astype(int)
    classifier = skprox.ProximityClassifier(neighbors=Slack(**INDEX)).fit(rows, labels)
    yield "classifier", (classifier, classifier.predict_proba(rows + 0.3))
    regressor = skprox.ProximityRegressor(weights="distance", **SEEDED).fit(rows, rows[:, :2])
    yield "regressor", (regressor, regressor.predict(rows + 0.3))
    yield "sampler", skprox.RNetSampler(3.0, **SEEDED).fit_resample(rows, labels)


def shards() -> Steps:
    rows = clustered(3000, 24)
    model = ShardedNeighbors(Slack(**INDEX)).fit(da.from_array(rows, (1000, -1)))
    yield "knn", model.kneighbors(rows[:N_QUERIES] + 0.3)
    yield "radius", model.radius_neighbors(rows[:N_QUERIES] + 0.3, 3.0)


def _absolute_gap(left: Any, right: Any) -> float:
    return float(np.abs(left - right).sum())


def cases() -> dict[str, Callable[[], Steps]]:
    small, medium = clustered(400, 12), clustered(4000, 48)
    large = clustered(40_000, 96)
    sets, counts = medium > 0.3, sparse_rows(6000)
    pixels = np.clip(clustered(4000, 400) * 60 + 100, 0, 255).round()
    found: dict[str, Callable[[], Steps]] = {}

    def add(name: str, steps: Callable[..., Steps], *args: Any, **kwargs: Any) -> None:
        found[name] = functools.partial(steps, *args, **kwargs)

    add("slack/large", search, Slack(**SEEDED), large)
    add("slack/pixels", search, Slack(**INDEX), pixels)
    add("slack/candidates", search, Slack(n_candidates=30, projection="random", **INDEX), medium)
    for metric in "cosine", "correlation", "sqeuclidean":
        add(f"slack/{metric}", search, Slack(metric=metric, **INDEX), medium)
    for algorithm in "projected_tree", "grid", "net_grid":
        model = Slack(algorithm=algorithm, **PAPER)
        add(f"slack/paper/{algorithm}", search, model, small, updates=False)

    add("cube/learned", search, Cube(**INDEX), clustered(12_000, 64))
    add("cube/max_candidates", search, Cube(max_candidates=200, **INDEX), medium)
    for method in "learned", "random", "tables":
        options = INDEX | ({"algorithm": method} if method == "tables" else {"hashing": method})
        for metric in "euclidean", "cosine", "manhattan":
            add(f"cube/{method}/{metric}", search, Cube(metric=metric, **options), medium)
        for metric in "jaccard", "hamming":
            add(f"cube/{method}/{metric}", search, Cube(metric=metric, **options), sets)
        add(f"cube/{method}/sparse", search, Cube(metric="cosine", **options), counts)
    add("cube/minkowski", search, Cube(p=1.5, **INDEX), medium)
    add("cube/categories", search, Cube(metric="hamming", **INDEX), medium.round())
    add("cube/auto_sparse", search, Cube(metric="jaccard", **SEEDED), sparse_rows(12_000))
    add("cube/paper", search, Cube(algorithm="ring_cover", **PAPER), small, updates=False)

    for metric in "euclidean", "cosine", "chebyshev", "canberra", "nan_euclidean", "braycurtis":
        add(f"exact/{metric}", search, Slack(metric=metric, **SEEDED), np.abs(small))
    add("exact/haversine", search, Slack(metric="haversine", **SEEDED), small[:, :2] / 9)
    add("exact/callable", search, Slack(metric=_absolute_gap, **SEEDED), small[:90])
    add("exact/compiled", search, Slack(p=1, **SEEDED), clustered(6000, 24))
    add("exact/bits", search, Slack(metric="jaccard", **SEEDED), clustered(6000, 70) > 0.3)
    for metric in "euclidean", "cosine", "manhattan", "jaccard":
        add(f"exact/sparse/{metric}", search, Slack(metric=metric, **SEEDED), counts)

    add("diverse/index", search, Diverse(**INDEX), clustered(12_000, 48))
    add("diverse/candidates", search, Diverse(n_candidates=40, **INDEX), medium)
    add("diverse/embedded", search, Diverse(metric="manhattan", **INDEX), medium)
    add("diverse/exact", search, Diverse(metric="cosine", **SEEDED), small)
    for algorithm in "coreset", "robust_coreset":
        model = Diverse(algorithm=algorithm, radius=3.0, eps=1.5, **SEEDED)
        add(f"diverse/paper/{algorithm}", fit_and_query, model, small, "kneighbors")

    Lines, Curves = skprox.LineNeighbors, skprox.CurveNeighbors
    for extent in "line", "segment":
        add(f"lines/{extent}", search, Lines(extent=extent, **INDEX), medium, medium[::-1] / 3)
    add("lines/tree", search, Lines(extent="ray", **INDEX), medium[:, :3], medium[:, 3:6])
    add("lines/exact", search, Lines(**SEEDED), small, small[::-1])
    model = Lines(algorithm="two_phase", **PAPER)
    add("lines/paper", search, model, small[:24, :4], small[24:48, :4], updates=False)

    add("curves/index", search, Curves(window=3, **INDEX), series(1500, 24))
    add("curves/frechet", search, Curves(metric="frechet", **INDEX), series(1000, 16))
    add("curves/exact", search, Curves(**SEEDED), series(300, 20))
    model = Curves(metric="frechet", algorithm="grid", **PAPER)
    add("curves/paper", search, model, series(36, 3), updates=False)

    add("nets/rnet", fit_and_query, skprox.ApproxRNet(2.4, recall=0.9, **SEEDED), large)
    add(
        "nets/rnet_exact",
        fit_and_query,
        skprox.ApproxRNet(0.07, metric="cosine", **SEEDED),
        large[:9000],
    )
    add(
        "nets/rnet_sparse",
        fit_and_query,
        skprox.ApproxRNet(0.4, metric="jaccard", **SEEDED),
        counts,
    )
    add("nets/rnet_tree", fit_and_query, skprox.ApproxRNet(0.5, **SEEDED), medium[:, :3])
    add("nets/kcenter", fit_and_query, skprox.KCenter(60, **SEEDED), large[:9000])
    add(
        "nets/paper",
        fit_and_query,
        skprox.ApproxRNet(4.0, algorithm="aggregation", **SEEDED),
        small,
    )
    add("nets/functions", functions, large[:11_000, :32])
    add("nets/functions_manhattan", functions, small, metric="manhattan")
    add("wrappers/supervised", supervised)
    add("wrappers/shards", shards)
    return found


if __name__ == "__main__":
    for name, steps in cases().items():
        if name.startswith(tuple(sys.argv[1:] or [""])):
            for step, result in steps():
                print(name, step, digest(result), flush=True)
