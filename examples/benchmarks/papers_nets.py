"""Avarikioti's nets and Net and Prune, for ``papers.py``."""

import collections
import itertools

import numpy as np

from skprox import ApproxRNet, kth_neighbor_distance
from skprox._engine.core.space import Space
from skprox._engine.metrics.metric import EUCLIDEAN
from skprox._engine.runtime.threads import Workers
from skprox.nets._paper.net_prune import NetAndPrune

import datasets
from harness import Table, timed, traced
from papers_growth import Figures, growth_table

EPS = 0.1
N_ROWS = 100_000


def net() -> Table:
    """Nets by aggregation."""
    X = datasets.load("sift").train
    radius = 250.0

    def measure(algorithm: str, size: int) -> Figures:
        model = ApproxRNet(radius, eps=EPS, algorithm=algorithm, random_state=0)
        peak_mb = traced(model.fit, X[:size])[2]  # apart, as tracing slows a fit down
        seconds = timed(model.fit, X[:size])[1]
        return {"Centres": len(model.center_indices_), "Peak, MB": peak_mb, "Fit, s": seconds}

    return growth_table(
        f"Nets of the first rows of sift, at radius {radius:.0f} and eps = {EPS}.",
        dict.fromkeys(["brute", "index", "aggregation"], (1000, 10_000)),
        measure,
        growing="Fit, s",
    )


def pairs_at_all_scales(n_rows: int) -> np.ndarray:
    """Normal rows in pairs, whose distances spread evenly over ten orders of magnitude."""
    centres, offsets = np.random.default_rng(0).normal(size=(2, n_rows // 2, 32))
    return np.r_[centres, centres + np.geomspace(1e-10, 1, n_rows // 2)[:, None] * offsets]


def kth() -> Table:
    """The rounds of Net and Prune, and its time beside that of the default method."""
    data = {"sift": datasets.load("sift").train[:N_ROWS], "pairs": pairs_at_all_scales(N_ROWS)}
    for X, algorithm in itertools.product(data.values(), ["auto", "net_prune"]):  # compiles
        kth_neighbor_distance(X[::5], 100, algorithm=algorithm, random_state=0)

    def by_rounds(X: np.ndarray, k: int) -> tuple[NetAndPrune, float]:
        search = NetAndPrune(Space.of(X, EUCLIDEAN), k, np.random.default_rng(0), Workers(None))
        return search, search.pair(EPS).distance

    rows = []
    for (name, X), k in itertools.product(data.items(), [N_ROWS // 100, N_ROWS // 2, N_ROWS]):
        (search, distance), seconds = timed(by_rounds, X, k)
        usual, usual_seconds = timed(kth_neighbor_distance, X, k, eps=EPS, random_state=0)
        steps = collections.Counter(one.step for one in search.rounds)
        counts = [len(search.rounds), steps["net"], steps["prune"], search.rounds[-1].n_rows]
        searched = f"{search.rows.n_searched / N_ROWS:.1%}"
        rows.append([name, k, *counts, searched, distance / usual[0], seconds, usual_seconds])
        print(*rows[-1], flush=True)
    header = ["Data", "k", "Rounds", "Nets", "Prunes", "Rows left", "Searched exactly"]
    return Table(
        f"The k-th nearest-neighbour distance among {N_ROWS:,} rows, at eps = {EPS}.",
        [*header, "Over default's distance", "Seconds", "Default's seconds"],
        rows,
    )
