"""Filtered queries: by label in batches, and by mask one at a time.

    python examples/benchmarks/filters.py [names] [--output FOLDER]

Writes one table for each name.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.cluster import MiniBatchKMeans

import datasets
import harness
from harness import Table, best_time, timed
from peers import K, slack_model

RECALL = 0.95
LABELLED_SETS = "fashion", "minilm", "hubs", "sift"
LABEL_COUNTS = 2, 20, 1000
#: Queries on which exact scans are timed, and recall is measured.
N_SCORED = 500
N_CLUSTERED_ROWS = 40_000
QUERIES_PER_SCAN = 100
PREFIX_ROWS = 50_000

MASKED_SETS = "fashion", "minilm", "sift"
SHARES = 0.001, 0.003, 0.01, 0.03, 0.07, 0.1, 0.3, 0.7, 1.0
N_SINGLE_QUERIES = 200
#: A search is timed on fewer queries once it has taken so long.
SINGLE_SECONDS = 0.25
BEAMS = [round(10 * 1.3**step) for step in range(24)]
PROBES = sorted({round(1.3**step) for step in range(28)})

Search = Callable[[np.ndarray], np.ndarray]


def recall_of(X: np.ndarray, Q: np.ndarray, found: np.ndarray, truth: np.ndarray) -> float:
    """Return the share of found rows that are as near as the last true one. -1 is no row."""

    def distances(ids: np.ndarray) -> np.ndarray:
        squares = np.square(X[ids].astype(float) - Q[:, None]).sum(axis=2)
        return np.where(ids < 0, np.nan, squares)

    limits = np.nanmax(distances(truth), axis=1, keepdims=True, initial=0) * (1 + 1e-6)
    return float(np.sum(distances(found) <= limits) / np.sum(truth >= 0))


# By label.


def filtered_scan(
    X: np.ndarray, Q: np.ndarray, labels: np.ndarray, asked: np.ndarray, excludes: bool
) -> np.ndarray:
    """Search exactly: a matrix product, the filter, and a selection among the few that are near."""
    half_norms = 0.5 * np.einsum("ij,ij->i", X, X)
    ids = np.full((len(Q), K), -1)
    for start in range(0, len(Q), QUERIES_PER_SCAN):
        products = Q[start : start + QUERIES_PER_SCAN] @ X.T
        for query, scores in enumerate(np.subtract(half_norms, products, out=products), start):
            # The k-th allowed score of a prefix bounds the true one, and is far cheaper to find.
            in_prefix = (labels[:PREFIX_ROWS] == asked[query]) != excludes
            prefix = scores[:PREFIX_ROWS][in_prefix]
            near = np.flatnonzero(
                scores <= (np.partition(prefix, K)[K] if len(prefix) > K else 9e30)
            )
            near = near[(labels[near] == asked[query]) != excludes]
            nearest = near[np.argsort(scores[near])[:K]]
            ids[query, : len(nearest)] = nearest
    return ids


class Measured(NamedTuple):
    """A filtered batch, beside the same batch unfiltered and an exact scan."""

    of_unfiltered: float
    of_exact: float
    recall: float


def measure_labels(
    model: Any, data: datasets.Dataset, labels: np.ndarray, asked: np.ndarray, kind: str
) -> Measured:
    X, Q, _ = data
    search = functools.partial(model.kneighbors, Q, return_distance=False, allow_fewer=True)
    found = search(**{kind: asked})  # compiles, and gathers the codes of narrow labels
    plain_seconds = seconds = math.inf
    for _ in range(2):  # in turns, as the machine's speed drifts
        plain_seconds = min(plain_seconds, best_time(search)[1])
        seconds = min(seconds, best_time(search, **{kind: asked})[1])

    scored = Q[:N_SCORED]
    truth, scan_seconds = timed(filtered_scan, X, scored, labels, asked, kind == "exclude")
    of_exact = scan_seconds / N_SCORED / (seconds / len(Q))
    return Measured(
        plain_seconds / seconds, of_exact, recall_of(X, scored, found[:N_SCORED], truth)
    )


@functools.cache
def label_results(name: str) -> dict[tuple[str, int, str], Measured]:
    """Measure a data set, by the kind of filter, the number of labels, and what those are."""
    data = datasets.load(name)
    X, Q, _ = data
    rng = np.random.default_rng(0)
    results = {}
    for count in LABEL_COUNTS:
        print(f"  {name}, {count} labels", flush=True)
        labels = rng.integers(count, size=len(X))
        model = slack_model().fit(X, labels=labels)
        any_label = rng.integers(count, size=len(Q))
        results["only", count, "random"] = measure_labels(model, data, labels, any_label, "only")

        kmeans = MiniBatchKMeans(count, init="random", max_iter=5, batch_size=4096, random_state=0)
        kmeans.fit(X[rng.choice(len(X), N_CLUSTERED_ROWS, replace=False)])
        labels, own = kmeans.predict(X), kmeans.predict(Q)
        model = slack_model().fit(X, labels=labels)
        for kind, whose, asked in [
            ("only", "own cluster", own),
            ("only", "any cluster", any_label),
            ("exclude", "own cluster", own),
        ]:
            results[kind, count, whose] = measure_labels(model, data, labels, asked, kind)
    return results


def label_rows(kind: str, figure: Callable[[Measured], float]) -> list[list[str | float]]:
    by_set = [label_results(name) for name in LABELLED_SETS]
    return [
        [
            *key[1:],
            *(f"{harness.cell(figure(each[key]))} ({each[key].recall:.3f})" for each in by_set),
        ]
        for key in by_set[0]
        if key[0] == kind
    ]


def only() -> Table:
    caption = (
        "10,000 queries, each with its own ``only``: throughput as a share of that with no filter, "
        "and in brackets the recall, at a target of 0.95 and k = 10. Clusters are those of k-means."
    )
    rows = label_rows("only", lambda measured: measured.of_unfiltered)
    return Table(caption, ["Labels", "Asked for", *LABELLED_SETS], rows)


def exclude() -> Table:
    caption = (
        "10,000 queries, each with its own ``exclude``: throughput as a multiple of a filtered "
        "exact scan in NumPy, and in brackets the recall, at a target of 0.95 and k = 10."
    )
    rows = label_rows("exclude", lambda measured: measured.of_exact)
    return Table(caption, ["Labels", "Left out", *LABELLED_SETS], rows)


# By mask.


def one_by_one(search: Search, Q: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the ids of the first queries, as many as take little time, and the seconds of each."""
    found, times = [], []
    for query in Q:
        ids, seconds = timed(search, query[None])
        found.append(ids.ravel())
        times.append(seconds)
        if sum(times) > SINGLE_SECONDS:
            break
    return np.array(found), float(np.mean(times))


def numpy_search(X: np.ndarray, half_norms: np.ndarray, mask: np.ndarray, Q: np.ndarray) -> Any:
    """Search the allowed rows exactly. Where those are many, it is quicker not to gather them."""
    allowed = np.flatnonzero(mask)
    if 4 * len(allowed) < len(X):
        scores = half_norms[allowed] - X[allowed] @ Q[0]
    else:
        scores = (half_norms - X @ Q[0])[allowed]
    nearest = np.argpartition(scores, K)[:K]
    return allowed[nearest[np.argsort(scores[nearest])]]


def faiss_sweeps(X: np.ndarray) -> dict[str, Callable[[Any], Iterator[Search]]]:
    """Build two indexes. For each, return what yields ever dearer searches, given a selector."""
    import faiss

    graph = faiss.IndexHNSWFlat(X.shape[1], 16)
    graph.hnsw.efConstruction = 100
    graph.add(X)
    lists = faiss.index_factory(X.shape[1], f"IVF{2 * math.isqrt(len(X))},Flat")
    lists.cp.max_points_per_centroid = 64
    lists.train(X)
    lists.add(X)

    def sweep(index: Any, kind: Any, knob: str, values: list[int], selector: Any) -> Any:
        for value in values:
            settings = kind(sel=selector, **{knob: value})
            yield lambda Q, settings=settings: index.search(Q, K, params=settings)[1]

    return {
        "HNSW": functools.partial(sweep, graph, faiss.SearchParametersHNSW, "efSearch", BEAMS),
        "IVF": functools.partial(sweep, lists, faiss.SearchParametersIVF, "nprobe", PROBES),
    }


def mask_rows(name: str) -> Iterator[list[str | float]]:
    import faiss

    X, Q, _ = datasets.load(name)
    Q = Q[:N_SINGLE_QUERIES]
    model = slack_model().fit(X)
    half_norms = 0.5 * np.einsum("ij,ij->i", X, X)
    sweeps = faiss_sweeps(X)
    for share in SHARES:
        mask = np.random.default_rng(0).random(len(X)) < share
        truth = filtered_scan(X, Q, mask, np.ones(len(Q), bool), excludes=False)
        bits = np.packbits(mask, bitorder="little")  # made once, and so not timed
        selector = faiss.IDSelectorBitmap(len(X), faiss.swig_ptr(bits))

        ours = functools.partial(model.kneighbors, mask=mask, return_distance=False)
        searches = [ours, functools.partial(numpy_search, X, half_norms, mask)]
        for sweep in sweeps.values():
            are_enough = (s for s in sweep(selector) if recall_of(X, Q, s(Q), truth) >= RECALL)
            searches.append(next(are_enough, None))

        times = np.full((3, len(searches)), np.nan)
        with faiss_on_one_thread():
            for turn, place in np.ndindex(times.shape):
                if searches[place] is not None:
                    times[turn, place] = one_by_one(searches[place], Q)[1]
        recall = recall_of(X, Q, ours(Q), truth)
        yield [name, f"{100 * share:g}%", recall, *(1e6 * times.min(axis=0))]


def faiss_on_one_thread() -> Any:
    """Threads only slow a single query of faiss down."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, user_api="openmp")


def masks() -> Table:
    caption = (
        "One query under a random mask, at k = 10: microseconds. faiss has a bitmap selector and "
        "its cheapest setting that reaches a recall of 0.95; a dash says that none does."
    )
    header = ["Data", "Allowed", "Recall", "skprox", "NumPy", "faiss HNSW", "faiss IVF"]
    return Table(caption, header, [row for name in MASKED_SETS for row in mask_rows(name)])


BENCHMARKS = {
    "only": (only, []),
    "exclude": (exclude, ["numpy"]),
    "masks": (masks, ["numpy", "faiss-cpu"]),
}

if __name__ == "__main__":
    harness.write_tables("filters", __doc__, BENCHMARKS)
