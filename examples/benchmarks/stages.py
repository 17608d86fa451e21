"""Where the time of a k-NN query goes, and how near its scan comes to the core's limit.

python examples/benchmarks/stages.py
python examples/benchmarks/stages.py stages --output results

This reads the insides of ``SlackProjectionNeighbors``, and so must follow them when they change.
"""

import collections
import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

from skprox._engine.ivf import nearest
from skprox._engine.ivf.kernels import steps
from skprox._engine.ivf.search import Search
from skprox._engine.runtime.memory import aligned_zeros
from skprox._engine.runtime.threads import Workers
from skprox._kernels import answers, distances, projection, selection
from skprox._kernels.probes import LIST_MASK, LIST_SHIFT
from skprox._kernels.simd.isa import LANES
from skprox._kernels.simd.jit import kernel
from skprox._kernels.simd.products import BYTES_PER_GROUP, QUERIES_AT_ONCE, multiply_bytes

import datasets
from harness import Table, best_time, timed, write_tables
from peers import K, slack_model

N_RUNS = 9
#: The kernels that make up each stage.
STAGES = {
    "Project": [(projection, "project")],
    "Route": [(steps, "route"), (selection, "order_best")],
    "Look": [(steps, "take_look")],
    "Scan": [(steps, "scan_rows")],
    "Select": [(steps, "list_candidates")],
    "Rerank": [(distances, "measure"), (answers, "keep_nearest")],
}
#: Beside its code, the scan reads a row's half sums, step, square and id.
BYTES_BESIDE_CODE = 16
#: Tiles that fit in the L1 cache, on which the core's peak is measured.
PEAK_TILES, PEAK_WIDTH, PEAK_REPEATS = 2, 512, 200_000
#: Python's work is counted for so many threads, which cut the batch into more chunks.
MANY_THREADS = 16


@kernel
def multiply_often(tiles: np.ndarray, queries: np.ndarray, out: np.ndarray) -> None:
    for _ in range(PEAK_REPEATS):
        multiply_bytes(tiles, 0, len(tiles), queries, len(queries), out)


def peak_rate() -> float:
    """The byte products per second of the scan's innermost loop alone."""
    tiles = aligned_zeros((PEAK_TILES, PEAK_WIDTH // BYTES_PER_GROUP + 1, LANES), np.int32)
    queries = np.zeros((QUERIES_AT_ONCE, PEAK_WIDTH), np.uint8)
    out = np.zeros((QUERIES_AT_ONCE, PEAK_TILES * LANES), np.int32)
    multiply_often(tiles, queries, out)
    return PEAK_REPEATS * out.size * PEAK_WIDTH / best_time(multiply_often, tiles, queries, out)[1]


@contextlib.contextmanager
def watching(owner: Any, name: str, record: Callable[..., Any]) -> Iterator[None]:
    """A context in which each call of a function is recorded, with its seconds and arguments."""
    function = getattr(owner, name)

    def watched(*args: Any) -> Any:
        start = time.thread_time()
        result = function(*args)
        record(time.thread_time() - start, *args)
        return result

    with mock.patch.object(owner, name, watched):
        yield


@contextlib.contextmanager
def timing_stages(seconds: dict[str, float]) -> Iterator[None]:
    """A context that adds up the CPU time of each stage's kernels, on all threads."""
    lock = threading.Lock()

    def adder(stage: str) -> Callable[..., None]:
        def add(elapsed: float, *_: Any) -> None:
            with lock:
                seconds[stage] += elapsed

        return add

    with contextlib.ExitStack() as stack:
        for stage, kernels in STAGES.items():
            for module, name in kernels:
                stack.enter_context(watching(module, name, adder(stage)))
        yield


def in_steps() -> Any:
    """A context in which Python calls each step of the fused kernel, so that it can be watched."""
    return mock.patch.object(nearest, "fused_search", return_value=None)


def stage_seconds(model: Any, queries: np.ndarray) -> dict[str, float]:
    """The least time that each stage takes in several runs."""
    runs = []
    for _ in range(N_RUNS):
        runs.append(collections.defaultdict(float))
        with in_steps(), timing_stages(runs[-1]):
            model.kneighbors(queries)
    return {stage: min(run[stage] for run in runs) for stage in STAGES}


def counted_work(model: Any, queries: np.ndarray) -> collections.Counter[str]:
    """The rows that the first looks and the main scans score, and those that are reranked."""
    sizes = model._model.backend.index.lists.sizes
    counts: collections.Counter[str] = collections.Counter()

    def count_look(_: float, search: Search, look: Any, survey: Any) -> None:
        counts["looked at"] += sizes[survey.ids[:, : look.n_probes]].sum()

    def count_scan(_: float, *args: Any) -> None:
        probes = args[-1].probes
        lists = (probes[probes >= 0] >> LIST_SHIFT) & LIST_MASK
        counts["scanned"] += sizes[lists].sum()

    def count_rerank(_: float, *args: Any) -> None:
        counts["reranked"] += len(args[-1])

    scan_rows = steps.scan_rows

    def scan_with_marked_probes(*args: Any) -> None:
        args[-1].probes.fill(-1)  # so that the unused room is not counted
        scan_rows(*args)

    with (
        in_steps(),
        watching(Search, "look", count_look),
        mock.patch.object(steps, "scan_rows", scan_with_marked_probes),
        watching(steps, "scan_rows", count_scan),
        watching(distances, "measure", count_rerank),
    ):
        model.kneighbors(queries)
    return counts


def fitted_models() -> Iterator[tuple[str, Any, np.ndarray]]:
    """Yield each data set's name, a model of it on one thread, and its queries."""
    for name in datasets.BUILDERS:
        train, test, _ = datasets.load(name)
        model = slack_model().fit(train).set_params(n_jobs=1)
        model.kneighbors(test)
        yield name, model, test


def stages() -> Table:
    columns: dict[str, dict[str, float]] = {}
    for name, model, queries in fitted_models():
        n_queries = len(queries)
        seconds = stage_seconds(model, queries)
        counts = counted_work(model, queries)
        whole = min(timed(model.kneighbors, queries)[1] for _ in range(N_RUNS))
        width = model._model.backend.index.lists.width
        rows = model._model.space.rows
        n_scored = (counts["looked at"] + counts["scanned"]) / n_queries
        n_reranked = counts["reranked"] / n_queries
        peak = peak_rate()
        columns[name] = {
            **{f"{stage}, µs": 1e6 * each / n_queries for stage, each in seconds.items()},
            "Whole query, µs": 1e6 * whole / n_queries,
            "Components": width,
            "Rows scanned": n_scored,
            "Rows reranked": n_reranked,
            "Codes read, kB": n_scored * (width + BYTES_BESIDE_CODE) / 1e3,
            "Rows read, kB": n_reranked * rows.row_size * rows.dtype.itemsize / 1e3,
            "Peak, products/ns": peak / 1e9,
            "Scan, share of peak": counts["scanned"] * width / seconds["Scan"] / peak,
        }
    labels = next(iter(columns.values()))
    table = [[label, *(column[label] for column in columns.values())] for label in labels]
    caption = f"One query of a batch of 10,000 on one thread, at the default recall and k = {K}."
    return Table(caption, ["", *columns], table)


def share_outside_kernels(model: Any, queries: np.ndarray, n_jobs: int) -> float:
    """The share of a batch's CPU time that is spent outside the kernels."""
    model.set_params(n_jobs=n_jobs)
    searches = model._model.backend.index.cache.searches
    searches.clear()
    model.kneighbors(queries[:2])
    (search,) = searches.values()
    shares = []
    for _ in range(N_RUNS):
        seconds: dict[str, float] = collections.defaultdict(float)
        in_fused: list[float] = []
        with (
            timing_stages(seconds),
            watching(search, "kernel", lambda elapsed, *_, out=in_fused: out.append(elapsed)),
        ):
            start = time.process_time()
            model.kneighbors(queries)
            total = time.process_time() - start
        shares.append(1 - (sum(seconds.values()) + sum(in_fused)) / total)
    return float(np.median(shares))


def serial_share(model: Any, queries: np.ndarray) -> float:
    """The share of a batch's time that lies outside the loops that threads share."""
    model.set_params(n_jobs=1)
    shares = []
    for _ in range(N_RUNS):
        in_loops: list[float] = []
        with watching(Workers, "map", lambda elapsed, *_, out=in_loops: out.append(elapsed)):
            start = time.thread_time()
            model.kneighbors(queries)
            shares.append(1 - sum(in_loops) / (time.thread_time() - start))
    return float(np.median(shares))


def serial() -> Table:
    rows: list[list[str | float]] = []
    for name, model, queries in fitted_models():
        shares = [serial_share(model, queries)]
        shares += [share_outside_kernels(model, queries, n_jobs) for n_jobs in (2, MANY_THREADS)]
        rows.append([name, *(f"{share:.1%}" for share in shares)])
    header = ["Data", "Serial", "Outside kernels, 2 threads", f"The same, {MANY_THREADS} threads"]
    return Table("Shares of the CPU time of a batch of 10,000 queries.", header, rows)


if __name__ == "__main__":
    write_tables("queries", __doc__, {run.__name__: (run, []) for run in (stages, serial)})
