"""Deduplication, streams and clustering, each beside a peer or a baseline in one run.

    python examples/benchmarks/curation.py [names] [--output FOLDER]

Writes one table for each name.
"""

import gc
import math
from typing import Any

import numpy as np
from graphs import rows_of
from nets import warm_time
from scipy import sparse
from sklearn.cluster import HDBSCAN
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.metrics import adjusted_rand_score

import skprox
from skprox import ApproxRNet, deduplicate

import datasets
import harness
from harness import Table, best_time, timed, traced

COSINE_RADIUS = 0.1
SIFT_RADIUS = 100
JACCARD_RADIUS = 0.5
N_SMALL = 100_000
N_BATCHES = 30
N_SINGLE_QUERIES = 1000
N_CLUSTERED = 30_000
N_SPANNED = 120_000
#: The data, the metric and the radius of each stream. The last three keep about 50,000 centres.
STREAMS = [
    ("minilm", "cosine", 0.1),
    ("fashion", "euclidean", 1100),
    ("minilm", "euclidean", 0.76),
    ("fashion", "euclidean", 650),
    ("sift", "euclidean", 247),
]
DEDUPLICATION_HEADER = ["Method", "Dropped", "Duplicates left", "Time, s", "Speed-up"]


def duplicates_left(X: Any, keep: np.ndarray, radius: float, metric: str) -> int:
    """Return how many of the kept rows an exact search would still drop."""
    kept = X[np.flatnonzero(keep)]
    return int(np.sum(~deduplicate(kept, radius, metric=metric, recall=1.0).keep))


def beside_peer(
    X: Any, radius: float, metric: str, peer: str, keep: np.ndarray, theirs: float
) -> list[list[Any]]:
    """Return the lines of a table: the peer's, which kept these rows, and skprox's."""
    runs = [(peer, keep, theirs)]
    for recall in 0.99, 1.0:
        options = {"metric": metric, "recall": recall, "random_state": 0}
        result, seconds = warm_time(deduplicate, X, radius, **options)
        runs.append((f"skprox, recall {recall:g}", result.keep, seconds))
    return [
        [name, int(np.sum(~kept)), duplicates_left(X, kept, radius, metric), time, theirs / time]
        for name, kept, time in runs
    ]


def embeddings() -> Table:
    from semhash import SemHash

    X = datasets.load("minilm").train
    names = [str(row) for row in range(len(X))]

    def run_semhash() -> list[str]:
        # It needs its model only to embed further texts.
        index = SemHash.from_embeddings(X, names, model=None)
        return index.self_deduplicate(threshold=1 - COSINE_RADIUS).selected

    selected, theirs = timed(run_semhash)
    keep = np.isin(np.arange(len(X)), np.array(selected, int))
    return Table(
        f"Deduplicating the {len(X):,} rows of minilm at a cosine radius of {COSINE_RADIUS}. Both "
        "are given the embeddings.",
        DEDUPLICATION_HEADER,
        beside_peer(X, COSINE_RADIUS, "cosine", "SemHash", keep, theirs),
    )


def kept_by_datasketch(X: sparse.csr_array) -> np.ndarray:
    """Keep each set for which MinHashLSH has no candidate among those kept. None is verified."""
    from datasketch import MinHash, MinHashLSH

    # Column numbers are distinct and datasketch mixes them itself, which saves its SHA-1.
    sets = (ids.tolist() for ids in np.split(X.indices, X.indptr[1:-1]))
    index = MinHashLSH(threshold=1 - JACCARD_RADIUS)
    keep = np.zeros(X.shape[0], bool)
    gc.disable()  # The collector would walk its millions of buckets again and again.
    try:
        for row, sketch in enumerate(MinHash.generator(sets, hashfunc=int)):
            if not index.query(sketch):
                index.insert(row, sketch, check_duplication=False)
                keep[row] = True
    finally:
        gc.enable()
    return keep


def shingles() -> Table:
    vectoriser = CountVectorizer(analyzer="char", ngram_range=(3, 3), binary=True)
    X = sparse.csr_array(vectoriser.fit_transform(datasets.glosses()), dtype=np.float32)
    keep, theirs = timed(kept_by_datasketch, X)
    return Table(
        f"Deduplicating the character 3-grams of {X.shape[0]:,} glosses at a Jaccard radius of "
        f"{JACCARD_RADIUS}. datasketch verifies nothing, so some rows that it drops are no "
        "duplicates.",
        DEDUPLICATION_HEADER,
        beside_peer(X, JACCARD_RADIUS, "jaccard", "datasketch", keep, theirs),
    )


def growth() -> Table:
    X = datasets.load("sift").train
    rows = []
    for part in X[:N_SMALL], X:
        result, seconds = warm_time(deduplicate, part, SIFT_RADIUS, random_state=0)
        peak = traced(deduplicate, part, SIFT_RADIUS, random_state=0)[2]
        rows.append([len(part), int(np.sum(~result.keep)), seconds, peak])
    return Table(
        f"Deduplicating sift at radius {SIFT_RADIUS}. Time and memory come from separate calls.",
        ["Part", "Rows", "Dropped", "Time, s", "Peak, MB"],
        [["First rows", *rows[0]], ["All", *rows[1]], ["Ratio", *np.divide(rows[1], rows[0])]],
    )


def streamed(X: np.ndarray, **options: Any) -> ApproxRNet:
    net = ApproxRNet(**options)
    for batch in np.array_split(X, N_BATCHES):
        net.partial_fit(batch)
    return net


def streams() -> Table:
    rows = []
    for name, metric, radius in STREAMS:
        data = datasets.load(name)
        X = data.train[:N_SMALL] if name == "sift" else data.train
        for recall in 1.0, 0.99:
            options = {"radius": radius, "metric": metric, "recall": recall, "random_state": 0}
            at_once = warm_time(ApproxRNet(**options).fit, X)[1]
            net, in_batches = warm_time(streamed, X, **options)
            times = [timed(net.predict, row[None])[1] for row in data.test[:N_SINGLE_QUERIES]]
            setting = name, f"{radius:g}", f"{recall:g}", len(net.center_indices_)
            rows.append([*setting, at_once, in_batches / at_once, 1e3 * np.median(times)])
    return Table(
        f"A net in one fit and in {N_BATCHES} batches, and the median time to predict one row. The "
        f"radius of 0.1 is a cosine distance. Of sift, the first {N_SMALL:,} rows are taken.",
        ["Data", "Radius", "Recall", "Centres", "Fit, s", "Batches / fit", "Predict, ms"],
        rows,
    )


def clustering() -> Table:
    X = rows_of("pca50")[:N_CLUSTERED]

    def on_graph(k: int, **options: Any) -> np.ndarray:
        graph = skprox.kneighbors_graph(
            X, k, mode="distance", include_self=True, connected=True, random_state=0
        )
        return HDBSCAN(metric="precomputed", copy=False, **options).fit_predict(graph)

    rows = []
    for size, min_samples, k in (5, 5, 15), (100, 10, 20), (50, 50, 50):
        options = {"min_cluster_size": size, "min_samples": min_samples}
        expected, theirs = timed(HDBSCAN(copy=False, n_jobs=-1, **options).fit_predict, X)
        labels, ours = warm_time(on_graph, k, **options)
        agreement = adjusted_rand_score(expected, labels)
        rows.append([size, min_samples, k, theirs, ours, theirs / ours, agreement])
    return Table(
        f"HDBSCAN on the first {N_CLUSTERED:,} rows of pca50, and on their connected graph, whose "
        "time is included. The adjusted Rand index compares the two.",
        ["min_cluster_size", "min_samples", "k", "Rows, s", "Graph, s", "Speed-up", "Rand index"],
        rows,
    )


def trees() -> Table:
    rng = np.random.default_rng(0)
    rows = []
    for width in 3, 8, 32:
        uniform = rng.random((N_SPANNED, width), np.float32)
        baseline = warm_time(skprox.minimum_spanning_tree, uniform, random_state=0)[1]
        ratios = []
        for size in 20, 150, 6000:
            centres = rng.random((N_SPANNED // size, width)).repeat(size, axis=0)
            X = rng.permutation(rng.normal(centres, 1e-3 * math.sqrt(width))).astype(np.float32)
            skprox.minimum_spanning_tree(X[: N_SPANNED // 4])  # which compiles
            ratios.append(best_time(skprox.minimum_spanning_tree, X, random_state=0)[1] / baseline)
        rows.append([width, baseline, *ratios])
    return Table(
        f"The spanning tree of {N_SPANNED:,} rows in far-apart clusters of three sizes, as a "
        "multiple of the time for uniform rows.",
        ["Columns", "Uniform, s", "Clusters of 20", "Of 150", "Of 6,000"],
        rows,
    )


BENCHMARKS = {
    run.__name__: (run, packages)
    for run, *packages in (
        (embeddings, "semhash"),
        (shingles, "datasketch"),
        (growth,),
        (streams,),
        (clustering, "scikit-learn"),
        (trees,),
    )
}

if __name__ == "__main__":
    harness.write_tables("curation", __doc__, BENCHMARKS)
