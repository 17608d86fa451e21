"""Nearest lines, each measure beside its baseline in one run.

    python examples/benchmarks/lines.py [names] [--output FOLDER]

Writes one table for each name.
"""

from collections.abc import Callable

import numpy as np

from skprox import LineNeighbors

import datasets
import harness
from harness import Table, best_time, timed, traced

K = 10
#: Queries on which the exact scan is timed, and recall is scored.
N_SCORED = 1000


def exact_scan(anchors: np.ndarray, directions: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a search by two float32 matrix products, with all else prepared beforehand."""
    mean, lengths = anchors.mean(axis=0), np.linalg.norm(directions, axis=1, keepdims=True)
    units, feet = directions / np.where(lengths > 0, lengths, 1), anchors - mean
    feet -= units * np.einsum("ij,ij->i", feet, units)[:, None]
    squares = np.einsum("ij,ij->i", feet, feet)

    def search(queries: np.ndarray) -> np.ndarray:
        found = []
        for batch in np.array_split(queries - mean, len(queries) // 250):
            scores, along = -2 * batch @ feet.T, batch @ units.T
            scores -= np.square(along, out=along)
            scores += squares
            found.append(np.argpartition(scores, K, axis=1)[:, :K])
        return np.vstack(found)

    return search


def fitted(anchors: np.ndarray, directions: np.ndarray, extent: str = "line") -> LineNeighbors:
    return LineNeighbors(K, extent=extent, random_state=0).fit(anchors, directions=directions)


def speed() -> Table:
    rows: list[list[str | float]] = []
    for load in datasets.tangents, datasets.pairs:
        anchors, directions, queries = load()
        model = fitted(anchors, directions)
        seconds = best_time(model.kneighbors, queries)[1]
        theirs = N_SCORED / best_time(exact_scan(anchors, directions), queries[:N_SCORED])[1]
        ours, recall = len(queries) / seconds, model.score(queries[:N_SCORED])
        rows.append([load.__name__, len(anchors), recall, ours, theirs, ours / theirs])
    return Table(
        f"The ten nearest lines at recall 0.95, for 10,000 queries. The scan is timed, and recall "
        f"scored, on {N_SCORED:,} of them.",
        ["Data", "Lines", "Recall", "skprox, queries/s", "Scan, queries/s", "Speed-up"],
        rows,
    )


def segments() -> Table:
    import shapely

    rng = np.random.default_rng(0)
    starts, queries = rng.random((10**6, 2)), rng.random((10**5, 2))
    steps = rng.normal(scale=1e-3, size=starts.shape)
    fitted(starts[:20_000], steps[:20_000], "segment").kneighbors(queries[:9])  # compiles
    model, our_fit = timed(fitted, starts, steps, "segment")
    tree, their_fit = timed(
        lambda: shapely.STRtree(shapely.linestrings(np.stack([starts, starts + steps], axis=1)))
    )
    (_, expected), theirs = best_time(
        tree.query_nearest, shapely.points(queries), return_distance=True, all_matches=False
    )
    rows: list[list[str | float]] = [["Shapely STRtree", 1, their_fit, len(queries) / theirs, 1.0]]
    for n_jobs in sorted({1, harness.N_THREADS}):
        (distances, _), ours = best_time(model.set_params(n_jobs=n_jobs).kneighbors, queries, 1)
        np.testing.assert_allclose(distances[:, 0], expected, atol=1e-12)
        rows.append(["skprox", n_jobs, our_fit, len(queries) / ours, theirs / ours])
    return Table(
        "The nearest of a million short segments in the plane, for 100,000 queries. Both give the "
        "same distances.",
        ["Method", "Threads", "Build, s", "Queries/s", "Speed-up"],
        rows,
    )


def growth() -> Table:
    rng = np.random.default_rng(0)
    plane = rng.random((10**6, 2), np.float32), np.float32(rng.normal(0, 1e-3, (10**6, 2)))
    sift = datasets.load("sift").train
    cases = {
        "pairs of sift rows": (sift, rng.permutation(sift) - sift, "line"),
        "segments in the plane": (*plane, "segment"),
    }
    rows: list[list[str | float]] = []
    for name, (anchors, directions, extent) in cases.items():
        fitted(anchors[:12_000], directions[:12_000], extent)  # compiles
        times = []
        for count in len(anchors) // 10, len(anchors):
            some = anchors[:count], directions[:count]
            held, seconds = traced(fitted, *some, extent)[1], best_time(fitted, *some, extent)[1]
            times.append(seconds)
            rows.append([name, count, seconds, seconds / times[0], held * 1e6 / (8 * some[0].size)])
    return Table(
        "Fitting ten times the lines. Memory is what the model adds, as a share of its anchors and "
        "directions in float32. Time and memory come from separate fits.",
        ["Data", "Lines", "Fit, s", "Growth", "Memory"],
        rows,
    )


if __name__ == "__main__":
    BENCHMARKS = {run.__name__: (run, ["numpy"]) for run in (speed, growth)}
    harness.write_tables("lines", __doc__, BENCHMARKS | {"segments": (segments, ["shapely"])})
