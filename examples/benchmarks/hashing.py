"""HypercubeLSHNeighbors beyond Euclidean distance, with its defaults, beside a peer in one run.

    pip install -e ".[bench]"
    python examples/benchmarks/hashing.py [names] [--output FOLDER]

Writes one table for each name.
"""

import gc
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer
from sklearn.neighbors import NearestNeighbors

import datasets
import harness
from harness import N_THREADS, Search, Table, best_time, timed, traced
from peers import K, hypercube_model

#: A dense or a sparse array.
Matrix = Any
#: The distance from each left row to the right row beside it.
Paired = Callable[[Matrix, Matrix], np.ndarray]

N_SCORED_QUERIES = 1000
RADIUS = 0.5


class ExactPeer(NamedTuple):
    """An exact search that returns ids, and how many queries it has time for."""

    label: str
    search: Search
    n_queries: int


def vectorised_glosses(vectoriser: CountVectorizer) -> tuple[Matrix, Matrix]:
    """Return sparse rows to fit and to query, split as minilm is."""
    rows = sparse.csr_array(vectoriser.fit_transform(datasets.glosses()), dtype=np.float32)
    rows.sort_indices()
    return rows[datasets.N_QUERIES :], rows[: datasets.N_QUERIES]


def describe(work: str, X: Matrix, queries: Matrix) -> str:
    return f"{work}, {X.shape[0]:,} x {X.shape[1]:,}, {queries.shape[0]:,} queries"


def compare_knn(
    work: str, metric: str, X: Matrix, queries: Matrix, peer: ExactPeer, paired: Paired
) -> Table:
    """Time skprox and an exact peer in turns, and score the one's ids against the other's."""
    model = hypercube_model(metric=metric)
    fit = min(timed(model.fit, X)[1] for _ in range(2))  # The first fit may compile.
    model.kneighbors(queries)
    few, ours, theirs = queries[: peer.n_queries], math.inf, math.inf
    for _ in range(2):
        (_, found), seconds = best_time(model.kneighbors, queries)
        ours = min(ours, seconds)
        truth, seconds = timed(peer.search, few)
        theirs = min(theirs, seconds)

    n_scored = min(len(truth), N_SCORED_QUERIES)
    owners = queries[np.arange(n_scored).repeat(K)]
    reached, best = (paired(owners, X[i[:n_scored].ravel()]).reshape(-1, K) for i in (found, truth))
    recall = float(np.mean(reached <= best.max(axis=1, keepdims=True) + 1e-6))
    speed, peer_speed = len(found) / ours, len(truth) / theirs
    return Table(
        f"{describe(work, X, queries)}, k = {K}. The peer is timed on {len(truth):,} queries, "
        f"and recall is scored on {n_scored:,}.",
        ["Chosen", "Fit, s", "Recall", "skprox, queries/s", f"{peer.label}, queries/s", "Speed-up"],
        [[model.algorithm_, fit, recall, speed, peer_speed, speed / peer_speed]],
    )


def sklearn_peer(X: Matrix, metric: str, n_queries: int) -> ExactPeer:
    model = NearestNeighbors(n_neighbors=K, metric=metric, n_jobs=-1).fit(X)
    return ExactPeer("NearestNeighbors", lambda Q: model.kneighbors(Q)[1], n_queries)


def jaccard_distances(shared: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """From the number of members that two sets share, and the sum of their sizes."""
    union = sizes - shared
    return (union - shared) / np.maximum(union, 1)


def jaccard_scan(X: Matrix, select: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Search:
    """Exact search by a sparse product, on all cores.

    ``select`` picks from the ids and distances of the rows that share a member with a query.
    """
    columns, sizes = X.T.tocsr(), X.sum(axis=1)

    def scan(Q: Matrix) -> list[np.ndarray]:
        product = Q @ columns
        ids, shared = (np.split(a, product.indptr[1:-1]) for a in (product.indices, product.data))
        return [
            select(met, jaccard_distances(counts, sizes.take(met) + size))
            for met, counts, size in zip(ids, shared, Q.sum(axis=1), strict=True)
        ]

    def search(Q: Matrix) -> list[np.ndarray]:
        with ThreadPoolExecutor(N_THREADS) as pool:
            parts = pool.map(scan, (Q[start : start + 16] for start in range(0, Q.shape[0], 16)))
            return [ids for part in parts for ids in part]

    return search


def manhattan() -> Table:
    X, queries, _ = datasets.load("fashion")

    def paired(left: Matrix, right: Matrix) -> np.ndarray:
        return np.abs(left - right).sum(axis=1)

    peer = sklearn_peer(X, "manhattan", 256)
    return compare_knn("Manhattan distance on fashion", "manhattan", X, queries, peer, paired)


def hamming() -> Table:
    import faiss

    X, queries = (rows > 0 for rows in datasets.load("minilm")[:2])
    index = faiss.IndexBinaryFlat(X.shape[1])
    index.add(np.packbits(X, axis=1))

    def paired(left: Matrix, right: Matrix) -> np.ndarray:
        return np.mean(left != right, axis=1)

    peer = ExactPeer("IndexBinaryFlat", lambda Q: index.search(np.packbits(Q, axis=1), K)[1], 4096)
    return compare_knn("Hamming distance on signs of minilm", "hamming", X, queries, peer, paired)


def cosine() -> Table:
    X, queries = vectorised_glosses(TfidfVectorizer())

    def paired(left: Matrix, right: Matrix) -> np.ndarray:
        return 1 - (left * right).sum(axis=1)  # Rows have unit length.

    peer = sklearn_peer(X, "cosine", 512)
    return compare_knn("Cosine distance on TF-IDF of glosses", "cosine", X, queries, peer, paired)


def jaccard() -> Table:
    X, queries = vectorised_glosses(CountVectorizer(binary=True))

    def nearest(ids: np.ndarray, distances: np.ndarray) -> np.ndarray:
        if len(ids) < K:  # All other rows tie.
            return np.r_[ids, np.setdiff1d(np.arange(K), ids)][:K]
        return ids[np.argpartition(distances, K - 1)[:K]]

    def paired(left: Matrix, right: Matrix) -> np.ndarray:
        return jaccard_distances((left * right).sum(axis=1), (left + right).sum(axis=1))

    scan = jaccard_scan(X, nearest)
    peer = ExactPeer("Sparse product", lambda Q: np.array(scan(Q)), 1000)
    return compare_knn("Jaccard distance on words of glosses", "jaccard", X, queries, peer, paired)


def run_minhash_lsh(X: Matrix, queries: Matrix) -> tuple[list[list[int]], float, float]:
    """Return datasketch's unverified candidates, and its seconds to fit and to query."""
    from datasketch import MinHash, MinHashLSH

    def sketches(rows: Matrix) -> Any:
        # Column numbers are distinct and datasketch mixes them itself, which saves its SHA-1.
        sets = (ids.tolist() for ids in np.split(rows.indices, rows.indptr[1:-1]))
        return MinHash.generator(sets, hashfunc=int)

    def fit() -> None:
        with index.insertion_session() as session:
            for key, sketch in enumerate(sketches(X)):
                session.insert(key, sketch, check_duplication=False)

    index = MinHashLSH(threshold=1 - RADIUS)
    gc.disable()  # The collector would walk its millions of buckets again and again.
    try:
        fit_seconds = timed(fit)[1]
        found, seconds = timed(lambda: [index.query(sketch) for sketch in sketches(queries)])
    finally:
        gc.enable()
    return found, fit_seconds, seconds


def duplicates() -> Table:
    X, queries = vectorised_glosses(CountVectorizer(analyzer="char", ngram_range=(3, 3)))
    X, queries = X.sign(), queries.sign()
    model = hypercube_model(metric="jaccard", radius=RADIUS)

    def run_skprox() -> tuple[np.ndarray, float, float]:
        fit = timed(model.fit, X)[1]
        (_, found), seconds = timed(model.radius_neighbors, queries)
        return found, fit, seconds

    # skprox runs on both sides of the peer, as its first run may compile.
    first, theirs, second = run_skprox(), run_minhash_lsh(X, queries), run_skprox()
    ours = min(first, second, key=lambda run: sum(run[1:]))
    scan = jaccard_scan(X, lambda ids, distances: ids[distances <= RADIUS])
    truth = scan(queries[:N_SCORED_QUERIES])
    n_pairs = sum(map(len, truth))

    def figures(found: Any, fit: float, query: float) -> list[float]:
        hits = sum(np.isin(true, ids).sum() for true, ids in zip(truth, found, strict=False))
        return [hits / n_pairs, fit, query, fit + query, sum(theirs[1:]) / (fit + query)]

    return Table(
        f"{describe('Jaccard distance on character 3-grams of glosses', X, queries)}, radius "
        f"{RADIUS}. Recall is scored on the {n_pairs:,} true pairs of {len(truth):,} queries.",
        ["Contender", "Recall", "Fit, s", "Queries, s", "Total, s", "Speed-up"],
        [[f"skprox ({model.algorithm_})", *figures(*ours)], ["MinHashLSH", *figures(*theirs)]],
    )


def memory() -> Table:
    """skprox allocates through NumPy, which tracemalloc sees."""
    rows = []
    for name in ("fashion", "minilm", "sift"):
        data = datasets.load(name)
        hypercube_model().fit(data.train[:30_000]).kneighbors(data.test)
        for n_tables in (1, 2, 4):
            model, *megabytes = traced(hypercube_model(n_tables=n_tables).fit, data.train)
            shares = np.divide(megabytes, data.train.nbytes / 1e6)
            (_, found), seconds = best_time(model.kneighbors, data.test)
            recall = datasets.recalls(data, found[:N_SCORED_QUERIES]).mean()
            rows.append([name, n_tables, model.algorithm_, *shares, recall, len(found) / seconds])
    return Table(
        f"Memory beyond the caller's float32 rows, as a share of their size; k = {K}.",
        ["Data", "Tables", "Chosen", "Fitted", "Peak of fit", "Recall", "Queries/s"],
        rows,
    )


#: Each benchmark, and the package of its peer.
BENCHMARKS = {
    run.__name__: (run, packages)
    for run, *packages in (
        (manhattan, "scikit-learn"),
        (hamming, "faiss-cpu"),
        (cosine, "scikit-learn"),
        (jaccard, "scipy"),
        (duplicates, "datasketch"),
        (memory,),
    )
}


if __name__ == "__main__":
    harness.write_tables("hashing", __doc__, BENCHMARKS)
