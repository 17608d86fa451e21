"""The speed of this checkout beside that of another, to check that a change has slowed nothing.

    git worktree add ../before COMMIT
    python examples/benchmarks/regression.py ../before

Each checkout runs in a process of its own. The two take turns at each job, so that a machine whose
speed drifts favours neither, and the speed-up is the median over those pairs of turns.
"""

import argparse
import contextlib
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import skprox

import datasets
from harness import machine, timed

Job = Callable[[], object]

HERE = Path(__file__).resolve()
K = 10
N_SINGLE = 200  # queries in a job of one query per call
N_SLOW = 1000  # queries in the slower kinds of batch
EQUAL_RECALL = 0.96  # checkouts may deliver more or less for the same target
N_BISECTIONS = 7
FEWEST_TURNS = 9
SECONDS_PER_JOB = 4
N_COMPILATIONS = 7

FIRST_USE = """
import time, numpy as np, skprox
X = np.random.default_rng(0).normal(size=(3000, 32)).astype("float32")
start = time.perf_counter()
model = skprox.SlackProjectionNeighbors(algorithm="index", random_state=0).fit(X)
model.kneighbors(X[:100])
model.kneighbors(X[:1])
print(time.perf_counter() - start)
"""


def jobs_of(label: str, model: Any, fit: Job, queries: Any) -> Iterator[tuple[str, Job]]:
    """Fit the model, and yield the jobs that every estimator has."""
    fit()
    singles = [queries[at : at + 1] for at in range(N_SINGLE)]
    yield f"{label}: fit", fit
    yield f"{label}: batch", functools.partial(model.kneighbors, queries)
    yield f"{label}: one query per call", lambda: [model.kneighbors(one) for one in singles]


def target_that_delivers(model: Any, queries: np.ndarray) -> float:
    """The target at which a model delivers ``EQUAL_RECALL``, by bisection."""
    kth_distances = model.kneighbors(queries, recall=1.0)[0][:, -1:]
    low, high = 0.9, 0.99
    for _ in range(N_BISECTIONS):
        target = (low + high) / 2
        if np.mean(model.kneighbors(queries, recall=target)[0] <= kth_distances) < EQUAL_RECALL:
            low = target
        else:
            high = target
    return high


def jobs() -> Iterator[tuple[str, Job]]:
    for name in "fashion", "hubs":
        X, queries, _ = datasets.load(name)
        few = queries[:N_SLOW]
        slack = skprox.SlackProjectionNeighbors(K, random_state=0)
        yield from jobs_of(f"slack, {name}", slack, functools.partial(slack.fit, X), queries)
        target = target_that_delivers(slack, queries[: 3 * N_SLOW])
        at_target = functools.partial(slack.kneighbors, queries, recall=target)
        yield f"slack, {name}: batch, equal recall", at_target
        radius = float(np.median(slack.kneighbors(few)[0][:, -1]))
        mask = np.arange(len(X)) % 3 == 0
        yield f"slack, {name}: radius", functools.partial(slack.radius_neighbors, few, radius)
        yield f"slack, {name}: mask", functools.partial(slack.kneighbors, few, mask=mask)
        yield f"slack, {name}: exact", functools.partial(slack.kneighbors, few, recall=1.0)
        cube = skprox.HypercubeLSHNeighbors(K, random_state=0)
        yield from jobs_of(f"cube, {name}", cube, functools.partial(cube.fit, X), queries)

    X, queries, _ = datasets.load("fashion")
    X, few = X[:20_000], queries[:N_SLOW]
    diverse = skprox.DiverseRadiusNeighbors(K, radius=1500.0, random_state=0)
    yield from jobs_of("diverse", diverse, functools.partial(diverse.fit, X), few)
    lines = skprox.LineNeighbors(K, random_state=0)
    directions = datasets.tangents()[1][: len(X)]
    yield from jobs_of("lines", lines, functools.partial(lines.fit, X, directions=directions), few)
    walks = np.random.default_rng(0).normal(size=(6000, 64)).cumsum(axis=1)
    curves = skprox.CurveNeighbors(K, window=6, recall=0.95, algorithm="index", random_state=0)
    yield from jobs_of(
        "curves", curves, functools.partial(curves.fit, walks[N_SLOW:]), walks[:N_SLOW]
    )
    yield "net: fit", functools.partial(skprox.ApproxRNet(1000.0, random_state=0).fit, X)


def serve() -> None:
    """Say which jobs there are. Then run each one that is asked for, and print its seconds."""
    by_name = dict(jobs())
    print("\t".join(by_name), flush=True)
    for line in sys.stdin:
        print(timed(by_name[line.strip()])[1], flush=True)


def environment(checkout: Path) -> dict[str, str]:
    return os.environ | {"PYTHONPATH": str(checkout.resolve())}


@contextlib.contextmanager
def server(checkout: Path) -> Iterator[tuple[list[str], Callable[[str], float]]]:
    """The names of a checkout's jobs, and a function that times one."""
    command = [sys.executable, str(HERE), "--serve", str(checkout)]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment(checkout), **pipes) as process:

        def time_job(name: str) -> float:
            print(name, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield process.stdout.readline().strip().split("\t"), time_job


def first_use(checkout: Path) -> float:
    """The seconds of a first fit, batch and single query, with an empty compile cache."""
    with tempfile.TemporaryDirectory() as cache:
        variables = environment(checkout) | {"NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-c", FIRST_USE]
        return float(subprocess.check_output(command, env=variables, cwd=cache))


def race(name: str, before: Callable[[], float], after: Callable[[], float], n_turns: int) -> None:
    turns = []
    deadline = time.monotonic() + SECONDS_PER_JOB
    while len(turns) < n_turns or time.monotonic() < deadline:
        order = (before, after) if len(turns) % 2 else (after, before)
        seconds = {side: side() for side in order}
        turns.append((seconds[before], seconds[after]))
    medians = [1000 * statistics.median(side) for side in zip(*turns, strict=True)]
    speed_up = statistics.median(theirs / ours for theirs, ours in turns)
    print(f"{name:40}{medians[0]:12.1f}{medians[1]:12.1f}{speed_up:10.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("checkout", type=Path, help="the folder that holds the other skprox/")
    parser.add_argument("--only", default="", help="run the jobs whose name contains this")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve()
    if not (arguments.checkout / "skprox").is_dir():
        parser.error(f"{arguments.checkout} holds no folder skprox")
    for name in "fashion", "hubs":
        datasets.load(name)  # a server must not report on building them

    checkouts = arguments.checkout, HERE.parents[2]
    print(f"{machine():40}{'Other, ms':>12}{'This, ms':>12}{'Speed-up':>10}")
    with server(checkouts[0]) as (names, before), server(checkouts[1]) as (_, after):
        for name in names:
            if arguments.only in name:
                sides = functools.partial(before, name), functools.partial(after, name)
                for warm_up in sides:
                    warm_up()
                race(name, *sides, FEWEST_TURNS)
    if arguments.only in "first compilation":
        sides = [functools.partial(first_use, checkout) for checkout in checkouts]
        race("first compilation", *sides, N_COMPILATIONS)


if __name__ == "__main__":
    main()
