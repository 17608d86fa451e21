"""Inputs that tempt a search to take quadratic time, or to ignore Ctrl-C.

python examples/benchmarks/hard_inputs.py [names] [--output FOLDER]
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import skprox

import harness
from harness import Table, best_time, traced

Job = Callable[[], Any]

GROWTH = 10
N_LINES, N_LINE_QUERIES = 200_000, 1000
#: Seconds into a call at which it is interrupted.
INTERRUPT_TIMES = 0.3, 0.9, 2.1


def normal(*shape: int, seed: int = 0) -> np.ndarray:
    """Return seeded standard normal data."""
    return np.random.default_rng(seed).normal(size=shape)


def nine_crowds(n_rows: int) -> Job:
    """Fit rows of two columns with values 0 to 2, and find the neighbours of each."""
    X = np.random.default_rng(0).integers(3, size=(n_rows, 2))
    return lambda: skprox.SlackProjectionNeighbors().fit(X).kneighbors()


def two_crowds(n_rows: int) -> Job:
    """Find the closest pair between two classes, each of which is one row and its copies."""
    y = np.arange(n_rows) % 2
    return partial(skprox.closest_pair, normal(2, 8)[y], y)


def random_lines(n_lines: int, algorithm: str = "auto") -> Job:
    """Fit random lines in four dimensions, and find the nearest to some points."""
    anchors, directions = normal(n_lines, 4), normal(n_lines, 4, seed=1)
    queries = normal(N_LINE_QUERIES, 4, seed=2)
    model = skprox.LineNeighbors(algorithm=algorithm)
    return lambda: model.fit(anchors, directions=directions).kneighbors(queries)


def growth() -> Table:
    """Measure the time and the memory of each job at two sizes."""
    jobs: list[tuple[str, Callable[[int], Job], int]] = [
        ("``kneighbors()`` in nine crowds", nine_crowds, 100_000),
        ("``closest_pair`` of two crowds", two_crowds, 10_000),
        ('Lines in 4-D, ``"auto"``', random_lines, N_LINES),
        ('Lines in 4-D, ``"brute"``', partial(random_lines, algorithm="brute"), N_LINES),
    ]
    rows: list[list[str | float]] = []
    for label, make_job, n_rows in jobs:
        make_job(n_rows)()  # compiles
        sizes = make_job(n_rows), make_job(GROWTH * n_rows)
        small, large = (best_time(job)[1] for job in sizes)
        small_peak, large_peak = (traced(job)[2] for job in sizes)
        rows.append([label, n_rows, small, large / small, small_peak, large_peak / small_peak])
    caption = f"Whole jobs, and how their time and peak memory grow at {GROWTH} times the rows."
    return Table(caption, ["Job", "Rows", "Time, s", "Growth", "Memory, MB", "Growth"], rows)


def delay_of_interrupt(job: Job, after: float) -> float:
    """Return the seconds from Ctrl-C until a job has stopped. It is repeated until then."""
    timer = threading.Timer(after, signal.raise_signal, [signal.SIGINT])
    due = time.perf_counter() + after
    timer.start()
    try:
        while True:
            job()
    except KeyboardInterrupt:
        return time.perf_counter() - due


def long_jobs() -> Iterator[tuple[str, Job]]:
    """Yield calls that each take many seconds, with their kernels compiled."""

    def search(model: Any, queries: np.ndarray) -> Job:
        model.kneighbors(queries[:2])
        return partial(model.kneighbors, queries)

    lines = skprox.LineNeighbors(algorithm="index")
    lines.fit(normal(N_LINES, 4), directions=normal(N_LINES, 4, seed=1))
    yield "The tree of 200,000 lines in 4-D", search(lines, normal(20_000, 4, seed=2))

    series = normal(300, 2000).cumsum(axis=1)
    yield "DTW on series of 2,000", search(skprox.CurveNeighbors().fit(series[:200]), series[200:])

    rows = normal(300_000, 15)
    tree = skprox.SlackProjectionNeighbors(algorithm="kd_tree").fit(rows)
    yield "A k-d tree of 300,000 rows in 15-D", search(tree, rows)

    rows = np.float32(normal(300_000, 128))
    scan = skprox.SlackProjectionNeighbors(algorithm="brute").fit(rows)
    yield "A scan of 300,000 rows in 128-D", search(scan, rows)

    index = skprox.SlackProjectionNeighbors(algorithm="index", random_state=0)
    index.fit(rows[:20_000])
    yield "Fitting their index", partial(index.fit, rows)


def interrupts() -> Table:
    """Measure how soon long calls stop."""
    rows: list[list[str | float]] = [
        [label, max(delay_of_interrupt(job, after) for after in INTERRUPT_TIMES)]
        for label, job in long_jobs()
    ]
    caption = f"From Ctrl-C until a call has stopped: the worst of {len(INTERRUPT_TIMES)} tries."
    return Table(caption, ["Call", "Delay, s"], rows)


if __name__ == "__main__":
    harness.write_tables(
        "hard", __doc__, {"growth": (growth, ["numpy"]), "interrupts": (interrupts, ["numpy"])}
    )
