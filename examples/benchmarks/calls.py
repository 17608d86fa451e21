"""Throughput by the size of a call and the number of threads, for ``neighbors.py``."""

import functools
from collections.abc import Mapping

import numpy as np

import datasets
import harness
from harness import N_THREADS, SHORT_BATCH, Search, Sweeps, Table
from peers import K, scout

LEVEL = 0.95
#: The queries in one call, and the threads.
SHAPES = (datasets.N_QUERIES, N_THREADS), (datasets.N_QUERIES, 1), (100, N_THREADS), (1, 1)


def in_calls(search: Search, size: int, n_threads: int, queries: np.ndarray) -> list[np.ndarray]:
    """Answer queries with one call for every ``size`` of them."""
    starts = range(0, len(queries), size)
    return [search(queries[start : start + size], n_threads=n_threads) for start in starts]


def compare(contenders: Mapping[str, Sweeps], data: datasets.Dataset) -> Table:
    """Race two contenders, whose searches take ``n_threads``, in calls of every shape."""
    entrants = {}
    for label, sweeps in contenders.items():
        settings = sorted(scout(sweeps, data), key=lambda setting: setting.point.recall)
        # Answers do not depend on the shape of a call, so the two around the level will do.
        first_above = int(np.searchsorted([each.point.recall for each in settings], LEVEL))
        around = settings[max(first_above - 1, 0) : first_above + 1]
        for size, n_threads in SHAPES:
            shaped = [
                each._replace(search=functools.partial(in_calls, each.search, size, n_threads))
                for each in around
            ]
            queries = data.test if size > 1 else data.test[:SHORT_BATCH]
            entrants[f"{label} {size} {n_threads}"] = shaped, queries
    points = harness.race(entrants, n_rounds=6)

    def rates(size: int, n_threads: int) -> list[float]:
        measured = (points[f"{label} {size} {n_threads}"] for label in contenders)
        return [harness.throughput_at(each, LEVEL) for each in measured]

    rows: list[list[str | float]] = []
    for shape in SHAPES:
        ours, theirs = rates(*shape)
        rows.append([*shape, ours, theirs, ours / theirs, ours / rates(*SHAPES[0])[0]])
    caption = f"queries per second at recall {LEVEL} and k = {K}."
    header = ["Queries per call", "Threads", *contenders, "Ratio", "Share of the first row"]
    return Table(caption, header, rows)
