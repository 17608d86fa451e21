"""What skprox promises besides batch throughput, measured: one table for each promise.

python examples/benchmarks/promises.py [names] [--datasets ...] [--output FOLDER]
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite.binding import get_host_cpu_features
from sklearn.datasets import load_digits
from sklearn.neighbors import NearestNeighbors

import datasets
import harness
import peers
from harness import Point, best_time, throughput_at, timed, traced
from peers import N_EXACT_QUERIES, K, slack_model

Rows = Iterator[list[str | float]]

# Numba reads a CPU's name and its features separately, and defaults to the host's features.
GENERIC = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+popcnt"}
AVX_VNNI = AVX2 | {"NUMBA_CPU_FEATURES": AVX2["NUMBA_CPU_FEATURES"] + ",+avxvnni"}

# Prints the seconds of skprox's import, of a first and a second fit and query, and of the first
# single query after those.
STARTUP_SCRIPT = """
import json, time
import numba, numpy, sklearn.neighbors

rng = numpy.random.default_rng(0)
X = (rng.normal(size=(30_000, 12)) @ rng.normal(size=(12, 128))).astype("float32")
clock = [time.perf_counter()]
import skprox
clock.append(time.perf_counter())
for _ in range(2):
    model = skprox.SlackProjectionNeighbors(random_state=0).fit(X)
    model.kneighbors(X[:1000])
    clock.append(time.perf_counter())
model.kneighbors(X[:1])
clock.append(time.perf_counter())
print(json.dumps(numpy.diff(clock).tolist()))
"""


class Promise(NamedTuple):
    """A table, and the function that yields its rows from the names of data sets."""

    rows: Callable[[list[str]], Rows]
    caption: str
    header: list[str]


def warm_up(data: datasets.Dataset, new_model: Callable[..., Any] = slack_model) -> None:
    """Compile the kernels, so that compilation counts as neither time nor memory."""
    new_model(algorithm="index").fit(data.train[:30_000]).kneighbors(data.test)


def sweep_slack(name: str) -> list[Point]:
    """Sweep skprox on one data set, with whatever kernel this process selects."""
    data = datasets.load(name)
    return peers.sweep_knn(peers.slack(data.train), data)


def kernels(names: list[str]) -> Rows:
    """Throughput when Numba targets a lesser CPU, beside exact search on the real one."""
    features = get_host_cpu_features()
    targets = {"native": {}}
    if features.get("avxvnni"):
        targets["AVX-VNNI"] = AVX_VNNI
    if features.get("avx2"):
        targets["AVX2"] = AVX2
    targets["generic"] = GENERIC

    for name in names:
        _, (exact,) = peers.measure(peers.CONTENDERS["sklearn_brute"], datasets.load(name))
        for label, environment in targets.items():
            points = harness.in_subprocess(environment, sweep_slack, name)
            rates = [throughput_at(points, level) for level in (0.95, 0.99)]
            yield [name, label, *rates, rates[0] / exact.throughput]


def exact(names: list[str]) -> Rows:
    """``recall=1.0`` beside ``NearestNeighbors``, on the same queries."""
    for name in names:
        train, test, _ = datasets.load(name).head(2 * N_EXACT_QUERIES)
        model = slack_model(recall=1.0).fit(train)
        model.kneighbors(test[:256])
        (distances, _), ours = best_time(model.kneighbors, test)
        reference = NearestNeighbors(n_neighbors=K).fit(train)
        (expected, _), theirs = best_time(reference.kneighbors, test)
        # Distances, unlike ids, do not depend on how ties are broken.
        gap = np.abs(distances - expected).max() / expected.mean()
        yield [name, len(test) / ours, len(test) / theirs, theirs / ours, f"{gap:.0e}"]


def fit_and_query(model: Any, X: np.ndarray, queries: np.ndarray) -> Any:
    """Fit a model, query it and return it."""
    model.fit(X).kneighbors(queries)
    return model


def fallback(_: list[str]) -> Rows:
    """Fit plus query on data where an index cannot win, beside ``NearestNeighbors``."""
    rng = np.random.default_rng(0)
    cases = {
        "tiny": rng.normal(size=(110, 10)),
        "digits": load_digits().data,
        "plane": rng.random((110_000, 2)),
        "few dimensions": rng.normal(size=(55_000, 6)),
        "noise": rng.standard_normal((22_000, 128), np.float32),
        "wide noise": rng.standard_normal((55_000, 256), np.float32),
    }
    for name, rows in cases.items():
        queries, X = np.split(rows, [len(rows) // 11])
        fit_and_query(slack_model(), X, queries)
        model, ours = best_time(fit_and_query, slack_model(), X, queries)
        theirs = best_time(fit_and_query, NearestNeighbors(n_neighbors=K), X, queries)[1]
        shape = f"{len(X):,} x {X.shape[1]}"
        yield [name, shape, model.algorithm_, 1e3 * ours, 1e3 * theirs, ours / theirs]


def memory(names: list[str]) -> Rows:
    """Memory beyond the caller's rows. skprox allocates through NumPy, which tracemalloc sees."""
    for name in names:
        data = datasets.load(name)
        size = data.train.nbytes / 1e6
        for label, new_model in ("slack", slack_model), ("hypercube", peers.hypercube_model):
            warm_up(data, new_model)
            _, fitted, peak = traced(new_model().fit, data.train)
            yield [name, label, size, fitted / size, peak / size]


def growth(_: list[str]) -> Rows:
    """Fit and query time on a tenth of sift and on all of it."""
    full = datasets.load("sift")
    warm_up(full)
    train = full.train[:100_000]
    truth = datasets.exact_neighbors(train, full.test[:N_EXACT_QUERIES], K)
    times = []
    for data in (datasets.Dataset(train, full.test, truth), full):
        model, fit = timed(slack_model().fit, data.train)
        (_, found), query = best_time(model.kneighbors, data.test)
        times.append(np.array([fit, query]))
        delivered = datasets.recalls(data, found[:N_EXACT_QUERIES]).mean()
        yield [len(data.train), fit, query, delivered, *(times[-1] / times[0])]


def startup(_: list[str]) -> Rows:
    """Start-up cost with an empty compile cache, then with the cache that run leaves."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        for label in ("first process", "later process"):
            command = [sys.executable, "-c", STARTUP_SCRIPT]
            yield [label, *json.loads(subprocess.check_output(command, env=environment))]


PROMISES = {
    promise.rows.__name__: promise
    for promise in (
        Promise(
            kernels,
            f"Each scan kernel, k = {K}. The speed-up is over NearestNeighbors, at recall 0.95.",
            ["Data", "Kernel", "Queries/s at 0.95", "Queries/s at 0.99", "Speed-up"],
        ),
        Promise(
            exact,
            f"Exact search, k = {K}. The gap is the largest between distances, over their mean.",
            ["Data", "skprox, queries/s", "NearestNeighbors, queries/s", "Speed-up", "Gap"],
        ),
        Promise(
            fallback,
            f"Fit plus one query for every ten rows, k = {K}.",
            ["Data", "Shape", "Chosen", "skprox, ms", "NearestNeighbors, ms", "Time ratio"],
        ),
        Promise(
            memory,
            "Memory beyond the caller's float32 rows, as a share of their size.",
            ["Data", "Index", "Rows, MB", "Fitted", "Peak of fit"],
        ),
        Promise(
            growth,
            f"Growth on sift, at the default recall and k = {K}.",
            ["Rows", "Fit, s", "Queries, s", "Recall", "Fit growth", "Query growth"],
        ),
        Promise(
            startup,
            "Seconds after importing scikit-learn and Numba, for 30,000 rows and 1,000 queries.",
            ["Process", "Import", "First fit and query", "The same again", "First single query"],
        ),
    )
}


def main() -> None:
    parser = harness.make_parser(__doc__)
    harness.add_selection(parser, "names", PROMISES)
    harness.add_selection(parser, "--datasets", datasets.BUILDERS)
    arguments = parser.parse_args()
    for name in arguments.names:
        rows, caption, header = PROMISES[name]
        print(f"Measuring {name}", flush=True)
        try:
            table = list(rows(arguments.datasets))
        except ModuleNotFoundError as error:
            print(f"{name}: skipped ({error})", flush=True)
        else:
            harness.write_table(arguments.output / f"promise_{name}.rst", caption, header, table)


if __name__ == "__main__":
    try:
        main()
    except datasets.MissingDataError as error:
        sys.exit(str(error))
