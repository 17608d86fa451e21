"""Nets, farthest-first order, spanning trees and close pairs, each beside a baseline in one run.

    python examples/benchmarks/nets.py [names] [--output FOLDER]

Writes one table for each name.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from sklearn.neighbors import NearestNeighbors

import skprox
from skprox import ApproxRNet, KCenter

import datasets
import harness
from harness import Table, best_time, traced

T = TypeVar("T")

RADII = {"fashion": 1100.0, "minilm": 0.85}
BLOCK = 1000
#: Rows on which a quadratic baseline is timed, or a quadratic check is made.
N_SAMPLED = 2000
N_SMALL = 100_000
#: Relative allowance for rounding in float32.
ROUNDING = 1e-5


def squared_norms(X: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", X, X)


def lifted(X: np.ndarray) -> np.ndarray:
    """Append each row's squared norm, so that a matrix product adds it at no cost."""
    return np.column_stack([X, squared_norms(X)])


def scores(block: np.ndarray, rows: np.ndarray, scratch: np.ndarray) -> np.ndarray:
    """Return squared distances to lifted rows, less the block's own squared norms."""
    table = scratch[: len(block) * len(rows)].reshape(len(block), len(rows))
    return np.matmul(np.insert(-2 * block, block.shape[1], 1, axis=1), rows.T, out=table)


def numpy_net(X: np.ndarray, radius: float) -> np.ndarray:
    """Return the centres of the greedy net, testing each block against the centres so far."""
    rows, kept = lifted(X), []
    centres, scratch = np.empty_like(rows), np.empty(BLOCK * len(X), X.dtype)
    limits = radius**2 - rows[:, -1]
    for start in range(0, len(X), BLOCK):
        block = slice(start, start + BLOCK)
        nearest = scores(X[block], centres[: len(kept)], scratch).min(axis=1, initial=np.inf)
        left = start + np.flatnonzero(nearest > limits[block])
        is_apart = scores(X[left], rows[left], scratch) > limits[left, None]
        is_free = np.ones(len(left), bool)
        for place, row in enumerate(left):
            if is_free[place]:
                centres[len(kept)] = rows[row]
                kept.append(row)
                is_free &= is_apart[place]
    return np.array(kept)


def numpy_farthest_first(X: np.ndarray, count: int) -> float:
    """Pick rows from row 0 on, with one matrix-vector product each, and return their radius."""
    norms, nearest, pick = squared_norms(X), np.full(len(X), np.inf, X.dtype), 0
    for _ in range(count):
        np.minimum(nearest, norms - 2 * (X @ X[pick]) + norms[pick], out=nearest)
        pick = nearest.argmax()
    return math.sqrt(nearest[pick])


def outside_search(X: np.ndarray) -> Callable[[np.ndarray, int], np.ndarray]:
    """Return a search that gives each of the first rows its nearest in another component."""
    rows, scratch = lifted(X), np.empty(BLOCK * len(X), X.dtype)

    def search(component: np.ndarray, n_rows: int) -> np.ndarray:
        members, bounds = np.argsort(component), np.r_[0, np.bincount(component).cumsum()]
        exits = np.empty(n_rows, np.int64)
        for start in range(0, n_rows, BLOCK):
            block = slice(start, min(start + BLOCK, n_rows))
            table = scores(X[block], rows, scratch)
            for line, own in zip(table, component[block], strict=True):
                line[members[bounds[own] : bounds[own + 1]]] = np.inf
            exits[block] = table.argmin(axis=1)
        return exits

    return search


def merge(component: np.ndarray, edges: np.ndarray, lengths: np.ndarray) -> tuple[Any, float]:
    """Let each component take the shortest edge that leaves it; return the new ones and the cost.

    Edges are directed. Components that tie may close a cycle, which is paid for without one edge.
    """
    leaving = np.flatnonzero(component[edges[:, 0]] != component[edges[:, 1]])
    leaving = leaving[np.argsort(lengths[leaving], kind="stable")]
    taken = leaving[np.unique(component[edges[leaving, 0]], return_index=True)[1]]
    # SciPy takes a length of zero for no edge, so each is one longer.
    ends = tuple(component[edges[taken].T].astype(np.int32))
    links = sparse.csr_array((lengths[taken] + 1.0, ends), (len(taken), len(taken)))
    forest = csgraph.minimum_spanning_tree(links)
    merged = csgraph.connected_components(forest, directed=False)[1]
    return merged[component], float(forest.sum() - forest.nnz)


def numpy_boruvka(X: np.ndarray) -> float:
    """Return the weight of the minimum spanning tree."""
    rows = component = np.arange(len(X))
    search, weight = outside_search(X), 0.0
    while component.any():
        exits = search(component, len(X))
        lengths = np.linalg.norm(X - X[exits], axis=1).astype(np.float64)
        component, cost = merge(component, np.column_stack([rows, exits]), lengths)
        weight += cost
    return weight


def boruvka_rounds(edges: np.ndarray, lengths: np.ndarray) -> int:
    """Count Boruvka's rounds by replaying them on the exact tree, whose edges alone it takes."""
    component, count = np.arange(len(edges) + 1), 0
    while component.any():
        component = merge(component, np.vstack([edges, edges[:, ::-1]]), np.tile(lengths, 2))[0]
        count += 1
    return count


def warm_time(call: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    """Time a call after a first one, which may compile or touch new memory."""
    call(*args, **kwargs)
    return best_time(call, *args, **kwargs)


def compile_nets(X: np.ndarray, radius: float) -> None:
    """Fit a net with enough centres to reach every kernel."""
    ApproxRNet(0.8 * radius, recall=0.99, random_state=0).fit(X[:30_000])


def covering_ratio(X: np.ndarray, net: ApproxRNet) -> float:
    """Return the largest distance of a row to its centre, in radii, and check the promise."""
    centre_of = net.center_indices_[net.labels_]
    parts = (slice(start, start + BLOCK) for start in range(0, len(X), BLOCK))
    ratio = math.sqrt(max(squared_norms(X[p] - X[centre_of[p]]).max() for p in parts)) / net.radius
    if ratio > (1 + net.eps) * (1 + ROUNDING):
        raise AssertionError(f"{net} leaves a row {ratio} radii from its centre.")
    return ratio


def crowded_percent(centres: np.ndarray, radius: float) -> float:
    """Return how many in a hundred sampled centres have any other centre within the radius."""
    centres = np.random.default_rng(0).permutation(centres - centres.mean(axis=0))
    others = outside_search(centres)(np.arange(len(centres)), min(N_SAMPLED, len(centres)))
    gaps = np.linalg.norm(centres[: len(others)] - centres[others], axis=1)
    return 100 * float(np.mean(gaps < radius * (1 - ROUNDING)))


def radius_keeping(X: np.ndarray, share: float) -> float:
    """Bisect for a radius, extrapolating the number of centres from nets of the first rows."""
    sizes = np.array([N_SMALL // 16, N_SMALL // 4, N_SMALL])
    low, high = 0.0, float(np.median(np.linalg.norm(X[:BLOCK] - X[BLOCK : 2 * BLOCK], axis=1)))
    for _ in range(7):
        radius = (low + high) / 2
        net = ApproxRNet(radius, recall=0.99, random_state=0).fit(X[:N_SMALL])
        trend = np.polyfit(np.log(sizes), np.log(np.searchsorted(net.center_indices_, sizes)), 2)
        keeps_more = np.polyval(trend, math.log(len(X))) > math.log(share * len(X))
        low, high = (radius, high) if keeps_more else (low, radius)
    return float(f"{(low + high) / 2:.3g}")


def net() -> Table:
    rows = []
    for name, radius in RADII.items():
        X = datasets.load(name).train
        compile_nets(X, radius)
        kept, theirs = best_time(numpy_net, X, radius)
        crowded = crowded_percent(X[kept], radius)
        rows.append([name, "NumPy", "0", "1", len(kept), math.nan, crowded, theirs, 1.0])
        for eps, recall in product((ApproxRNet().eps, 0.0), (1.0, 0.99)):
            model = ApproxRNet(radius, eps=eps, recall=recall, random_state=0)
            ours = best_time(model.fit, X)[1]
            kept = model.center_indices_
            quality = len(kept), covering_ratio(X, model), crowded_percent(X[kept], radius)
            rows.append([name, "skprox", f"{eps:g}", f"{recall:g}", *quality, ours, theirs / ours])
    header = ["Data", "Net", "eps", "Recall", "Centres", "Farthest row, radii", "Too near, %"]
    return Table(
        f"Nets of {' and of '.join(f'{name} at radius {r:g}' for name, r in RADII.items())}. "
        f"Covering is checked on all rows, and packing on {N_SAMPLED:,} centres against all.",
        [*header, "Time, s", "Speed-up"],
        rows,
    )


def kcenter() -> Table:
    X, count = datasets.load("fashion").train, 1000
    model, ours = warm_time(KCenter(count, random_state=0).fit, X)
    radius, theirs = best_time(numpy_farthest_first, X, count)
    return Table(
        f"{count:,} farthest-first picks from fashion, starting at row 0.",
        ["Method", "Radius", "Time, s", "Speed-up"],
        [
            ["NumPy loop", f"{radius:,.2f}", theirs, 1.0],
            ["KCenter", f"{model.radius_:,.2f}", ours, theirs / ours],
        ],
    )


def growth() -> Table:
    X = datasets.load("sift").train
    radius, rows = radius_keeping(X, 0.1), []
    compile_nets(X, radius)
    for part in (X[:N_SMALL], X):
        model, seconds = best_time(ApproxRNet(radius, recall=0.99, random_state=0).fit, part)
        peak = traced(ApproxRNet(radius, recall=0.99, random_state=0).fit, part)[2]
        rows.append([len(part), len(model.center_indices_), seconds, peak])
    return Table(
        f"Nets of sift at radius {radius:g} and recall 0.99, which keeps "
        f"{rows[1][1] / len(X):.1%} of all rows. Time and memory come from separate fits.",
        ["Part", "Rows", "Centres", "Time, s", "Peak of fit, MB"],
        [["First rows", *rows[0]], ["All", *rows[1]], ["Ratio", *np.divide(rows[1], rows[0])]],
    )


def tree() -> Table:
    X, span = datasets.load("minilm").train, skprox.minimum_spanning_tree
    few = X[: 3 * N_SAMPLED]
    np.testing.assert_allclose(span(few, recall=1.0)[1].sum(), numpy_boruvka(few), rtol=ROUNDING)
    edges, lengths = span(X, recall=1.0, random_state=0)
    exact, n_rounds = lengths.sum(), boruvka_rounds(edges, lengths)
    (_, found), ours = warm_time(span, X, random_state=0)
    one_round = warm_time(outside_search(X), np.arange(len(X)), N_SAMPLED)[1]
    one_round *= len(X) / N_SAMPLED
    theirs, weight = n_rounds * one_round, found.sum()
    return Table(
        f"Spanning tree of minilm. Boruvka's time is extrapolated: {n_rounds} rounds of "
        f"{one_round:.3g} s, scaled from one round's search for {N_SAMPLED:,} rows. The exact "
        f"weight is skprox's at recall 1.0, which agrees with Boruvka on {len(few):,} rows.",
        ["Method", "Weight", "Above exact, %", "Time, s", "Speed-up"],
        [
            ["Blocked Boruvka", f"{exact:,.1f}", 0, theirs, 1.0],
            ["skprox", f"{weight:,.1f}", 100 * (weight / exact - 1), ours, theirs / ours],
        ],
    )


def pairs() -> Table:
    X, radius = datasets.load("fashion").train, RADII["fashion"]
    # Each row finds itself first, as it does inside kneighbors().
    _, seconds = best_time(NearestNeighbors(n_neighbors=2).fit(X).kneighbors, X[:N_SAMPLED])
    theirs, k = seconds * len(X) / N_SAMPLED, len(X) // 2
    calls = {
        "closest_pair(X)": lambda: skprox.closest_pair(X, random_state=0)[0],
        f"far_points(X, {radius:g}).sum()": lambda: int(
            skprox.far_points(X, radius, random_state=0).sum()
        ),
        f"kth_neighbor_distance(X, {k})": lambda: skprox.kth_neighbor_distance(
            X, k, random_state=0
        )[0],
    }
    rows = [["``NearestNeighbors.kneighbors()``", math.nan, theirs, 1.0]]
    for label, call in calls.items():
        answer, ours = warm_time(call)
        rows.append([f"``{label}``", answer, ours, theirs / ours])
    return Table(
        "Questions about nearest neighbours in fashion, with default settings. The time of "
        f"NearestNeighbors is extrapolated from {N_SAMPLED:,} rows.",
        ["Call", "Answer", "Time, s", "Speed-up"],
        rows,
    )


BENCHMARKS = {
    run.__name__: (run, ["numpy", "scikit-learn"]) for run in (net, kcenter, growth, tree, pairs)
}

if __name__ == "__main__":
    harness.write_tables("nets", __doc__, BENCHMARKS)
