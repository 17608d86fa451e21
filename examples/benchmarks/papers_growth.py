"""Tables of how the work and the time of the papers' structures grow, for ``papers.py``."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from skprox._engine.papers.work import Work, counting_work

from harness import Table, best_time, timed, traced

EPS = 0.5
ROUNDING_FACTOR = 1 + 1e-9  # so that an answer exactly on the bound counts
N_FIRST_QUERIES = 32  # which count as part of a fit, as they build the trees of a grid's cells

#: The sizes at which each algorithm runs.
Plan = Mapping[str, Sequence[int]]
#: The results of one run, by the title of their column.
Figures = dict[str, Any]


def growth_table(
    caption: str, plan: Plan, measure: Callable[[str, int], Figures], growing: str
) -> Table:
    """Measure each algorithm at each size, with the exponent of one column since the first size."""
    rows = []
    for algorithm, sizes in plan.items():
        measure(algorithm, sizes[0])  # compiles
        for size in sizes:
            figures = measure(algorithm, size)
            if size == sizes[0]:
                first = figures[growing]
            has_grown = size > sizes[0] and not math.isnan(first)
            exponent = (
                f"{math.log(figures[growing] / first, size / sizes[0]):.2f}" if has_grown else ""
            )
            rows.append([algorithm, size, *figures.values(), exponent])
            print(*rows[-1], flush=True)
    return Table(caption, ["Algorithm", "Size", *figures, "Exponent"], rows)


def work_per_query(search: Callable[[Any], Any], queries: Any) -> Work:
    """What a query touches, on average."""
    with counting_work() as work:
        search(queries)
    return Work(*(round(count / len(queries)) for count in dataclasses.astuple(work)))


def share_within_eps(distances: np.ndarray, true_distances: np.ndarray) -> float:
    """Of the queries, those whose neighbour is within ``1 + EPS`` of the nearest."""
    return float(np.mean(distances <= (1 + EPS) * true_distances * ROUNDING_FACTOR))


def search_table(caption: str, plan: Plan, fit: Callable[[str, int], Any], queries: Any) -> Table:
    """The costs of ``fit(algorithm, size)`` and its queries, and how often those meet eps."""
    brute_force = functools.cache(lambda size: fit("brute", size))

    def ready_model(algorithm: str, size: int) -> Any:
        model = fit(algorithm, size)
        model.kneighbors(queries[:N_FIRST_QUERIES])
        return model

    def measure(algorithm: str, size: int) -> Figures:
        held_mb = traced(ready_model, algorithm, size)[1]  # apart, as tracing slows a fit down
        model, fit_seconds = timed(ready_model, algorithm, size)
        (distances, _), seconds = best_time(model.kneighbors, queries)
        (true_distances, _), brute_seconds = best_time(brute_force(size).kneighbors, queries)
        work = work_per_query(model.kneighbors, queries)
        counts = {name.capitalize(): count for name, count in dataclasses.asdict(work).items()}
        counts["Work"] = work.total
        return {
            "Fit, s": fit_seconds,
            "Held, MB": held_mb,
            "Query, \N{MICRO SIGN}s": 1e6 * seconds / len(queries),
            "Speed-up": brute_seconds / seconds,
            "Within 1 + eps": f"{share_within_eps(distances, true_distances):.1%}",
        } | (dict.fromkeys(counts, math.nan) if algorithm == "index" else counts)

    caption = f"{caption} k = 1, eps = {EPS}, {len(queries)} queries."
    return growth_table(caption, plan, measure, growing="Work")
