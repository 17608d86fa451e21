"""Avarikioti's random cube beside a control that probes every vertex, for ``papers.py``."""

import functools
import math
from typing import Any

import numpy as np

from skprox import HypercubeLSHNeighbors
from skprox._engine.calibration.schedule import fixed_effort
from skprox._engine.runtime.threads import Workers

import datasets
from harness import Table, best_time
from papers_growth import EPS, Figures, work_per_query

N_QUERIES = 1000
RECALL = 0.9


def random_cube(X: np.ndarray, n_bits: int | str = "auto") -> HypercubeLSHNeighbors:
    """One fitted cube, for the nearest row."""
    options = {"algorithm": "index", "hashing": "random", "recall": RECALL, "random_state": 0}
    return HypercubeLSHNeighbors(1, n_bits=n_bits, **options).fit(X)


def probing_every_vertex(cube: Any, queries: np.ndarray) -> Any:
    """The control: the same codes, and the easiest query's candidates, but no choice of lists."""
    model = cube._model
    backend = model.backend
    effort = fixed_effort(backend.index.n_lists, int(backend.calibration.schedule.n_candidates[0]))
    return backend.search(model.space, queries, 1, effort, Workers(None))


def cube_figures(X: np.ndarray, queries: np.ndarray, n_bits: int | str = "auto") -> Figures:
    """The recall, work and speed of one cube, and its speed-ups."""
    brute = HypercubeLSHNeighbors(1, algorithm="brute").fit(X)
    cube = random_cube(X, n_bits)
    (true_distances, _), brute_seconds = best_time(brute.kneighbors, queries)
    cube.kneighbors(queries)  # compiles
    (distances, _), seconds = best_time(cube.kneighbors, queries)
    _, control_seconds = best_time(probing_every_vertex, cube, queries)
    work = work_per_query(cube.kneighbors, queries)
    return {
        "Bits": cube.n_bits_,
        "Recall": np.mean(distances <= true_distances * (1 + 1e-9)),
        "Scanned": f"{work.points / len(X):.1%}",
        "Work": work.total,
        "Query, \N{MICRO SIGN}s": 1e6 * seconds / len(queries),
        "Over control": control_seconds / seconds,
        "Over brute force": brute_seconds / seconds,
    }


def hypercube() -> Table:
    """The cube on normal rows in a subspace, with the thesis's bits too, and on real data."""
    rows = []

    def add(name: str, X: np.ndarray, queries: np.ndarray, n_bits: int | str = "auto") -> Figures:
        figures = cube_figures(X, queries[:N_QUERIES], n_bits)
        rows.append([name, len(X), *figures.values()])
        print(*rows[-1], flush=True)
        return figures

    for n_latent in 8, 24:
        X, queries = datasets.in_subspace(1_000_000, N_QUERIES, n_latent)
        for size in 100_000, len(X):
            add(f"subspace of {n_latent}", X[:size], queries)
        add(f"subspace of {n_latent}", X, queries, n_bits=math.ceil(math.log2(len(X))))
    for name in "fashion", "minilm", "sift":
        figures = add(name, *datasets.load(name)[:2])
    caption = f"One random cube at recall {RECALL} and k = 1, with {N_QUERIES:,} queries."
    return Table(caption, ["Data", "Rows", *figures], rows)


def near() -> Table:
    """The thesis's own query, with each radius a share of the distance to the nearest row."""
    X, queries = datasets.in_subspace(1_000_000, N_QUERIES)
    to_nearest = HypercubeLSHNeighbors(1, algorithm="brute").fit(X).kneighbors(queries)[0][:, 0]
    cube = random_cube(X)
    rows = []
    for share, eps in (1, 0), (1, EPS), (0.5, EPS), (0.01, EPS):
        radii = share * to_nearest * (1 + 1e-9)
        search = functools.partial(cube.near_neighbor, radius=radii, eps=eps)
        (_, ids), seconds = best_time(search, queries)
        scanned = work_per_query(search, queries).points / len(X)
        found = np.mean(ids >= 0)
        rows.append(
            [f"{share}", f"{eps}", f"{found:.1%}", f"{scanned:.2%}", 1e6 * seconds / len(ids)]
        )
    return Table(
        f"near_neighbor at recall {RECALL}, among {len(X):,} rows in a subspace of 8.",
        ["Radius", "eps", "Found", "Scanned", "Query, \N{MICRO SIGN}s"],
        rows,
    )
