"""The recall that SlackProjectionNeighbors delivers, with its defaults and without ``calibrate``.

python examples/benchmarks/recall.py
python examples/benchmarks/recall.py unlike outliers --output results
"""

import functools
from collections.abc import Iterator

import numpy as np
from sklearn.decomposition import PCA
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors
from sklearn.pipeline import make_pipeline

from skprox import SlackProjectionNeighbors

import datasets
from harness import Table, best_time, write_tables

TARGETS = 0.8, 0.95, 0.99
K = 10
N_QUERIES = 2000
N_SLOW_QUERIES = 500  # for a large k, and for queries that may be searched exactly
TIE = 1 + 1e-6  # a row that is so near to the k-th ties with it
N_ORIGINALS = 5000
COPY_NOISE = 0.05  # as a share of the values' standard deviation
UNSEEN_CLASS = 8  # bags
N_OUTLIERS = 300

Case = tuple[str, np.ndarray, dict[str, np.ndarray], tuple[int, ...]]


def fitted(X: np.ndarray, k: int = K, seed: int = 0) -> SlackProjectionNeighbors:
    return SlackProjectionNeighbors(k, random_state=seed).fit(X)


def true_distances(X: np.ndarray, queries: np.ndarray, k: int) -> np.ndarray:
    return SlackProjectionNeighbors(k, algorithm="brute").fit(X).kneighbors(queries)[0]


def recall_of(found: np.ndarray, truth: np.ndarray) -> str:
    """The share of these distances that are within the true k-th."""
    return f"{np.mean(found <= TIE * truth[:, found.shape[1] - 1, None]):.3f}"


def alike() -> Table:
    ks = 1, 10, 100, 2000
    rows: list[list[str | float]] = []
    for name in datasets.BUILDERS:
        X, queries, _ = datasets.load(name).head(N_QUERIES)
        model = fitted(X)
        truth = true_distances(X, queries, ks[-2])
        deep_truth = true_distances(X, queries[:N_SLOW_QUERIES], ks[-1])
        radius = float(np.median(truth[:, K - 1]))
        n_pairs = sum(map(len, model.radius_neighbors(queries, radius, recall=1.0)[1]))
        for target in TARGETS:
            search = functools.partial(model.kneighbors, recall=target)
            recalls = [recall_of(search(queries, k)[0], truth) for k in ks[:-1]]
            recalls.append(recall_of(search(queries[:N_SLOW_QUERIES], ks[-1])[0], deep_truth))
            n_found = sum(map(len, model.radius_neighbors(queries, radius, recall=target)[1]))
            rows.append([name, f"{target:.2f}", *recalls, f"{n_found / n_pairs:.3f}"])
    header = ["Data", "Target", *(f"k = {k:,}" for k in ks), "Radius"]
    return Table("Recall on unseen queries from the source of the rows.", header, rows)


def unlike_cases() -> Iterator[Case]:
    """Yield a title, the rows, each kind of query, and the values of k."""
    rng = np.random.default_rng(0)
    usual_ks = 1, 10, 100

    def in_copies(X: np.ndarray, n_copies: int, noise: float) -> np.ndarray:
        copies = np.repeat(X[:N_ORIGINALS], n_copies, axis=0)
        return copies + np.float32(noise * X.std() * rng.normal(size=copies.shape))

    for name in "minilm", "fashion", "sift":
        X, queries, _ = datasets.load(name)
        yield (
            f"{name}, 12 noisy copies",
            in_copies(X, 12, COPY_NOISE),
            {"unseen": queries},
            usual_ks,
        )
    yield "sift, 3 noisy copies", in_copies(X, 3, COPY_NOISE), {"unseen": queries}, usual_ks
    yield "sift, 20 exact copies", in_copies(X, 20, 0), {"unseen": queries}, usual_ks

    X, queries, _ = datasets.load("minilm")
    yield "minilm", X, {"headwords": datasets.headwords()}, usual_ks
    X, queries = (rows * np.float32(rng.lognormal(0, 0.5, (len(rows), 1))) for rows in (X, queries))
    yield "minilm, log-normal lengths", X, {"unseen": queries}, (1, 10, 500)

    X, queries, _ = datasets.load("fashion")
    classes, query_classes = datasets.fashion_labels()
    seen = queries[query_classes != UNSEEN_CLASS]
    kinds = {
        "bags": queries[query_classes == UNSEEN_CLASS],
        "moved by 2 pixels": np.roll(seen.reshape(-1, 28, 28), 2, axis=2).reshape(seen.shape),
        "inverted": 255 - seen,
    }
    yield "fashion without bags", X[classes != UNSEEN_CLASS], kinds, usual_ks


def unlike() -> Table:
    rows: list[list[str | float]] = []
    for title, X, kinds, ks in unlike_cases():
        model = fitted(X)
        exact = NearestNeighbors(n_neighbors=K, n_jobs=-1).fit(X)
        for kind, queries in kinds.items():
            queries = queries[:N_QUERIES]
            truth = true_distances(X, queries, ks[-1])
            row: list[str | float] = [title, kind]
            for target in TARGETS:
                found = (model.kneighbors(queries, k, recall=target)[0] for k in ks)
                row.append(", ".join(recall_of(each, truth) for each in found))
            _, exact_seconds = best_time(exact.kneighbors, queries)
            rows.append([*row, exact_seconds / best_time(model.kneighbors, queries)[1]])
    caption = (
        "Recall on queries that are unlike the rows, for k = 1, 10 and 100 (500 for log-normal "
        "lengths). The speed-up over NearestNeighbors is for k = 10 at a target of 0.95."
    )
    header = ["Rows", "Queries", *(f"Target {target:.2f}" for target in TARGETS), "Speed-up"]
    return Table(caption, header, rows)


def senseless() -> Table:
    rows: list[list[str | float]] = []
    for name in "fashion", "minilm":
        X, usual, _ = datasets.load(name).head(N_SLOW_QUERIES)
        model = fitted(X)
        noise = np.random.default_rng(0).normal(X.mean(axis=0), X.std(), usual.shape)
        kinds = {"zeros": 0 * usual, "noise": np.float32(noise), "10,000 times out": 1e4 * usual}
        for kind, queries in kinds.items():
            (truth, _), exact_seconds = best_time(model.kneighbors, queries, recall=1.0)
            (found, _), seconds = best_time(model.kneighbors, queries)
            rows.append([name, kind, recall_of(found, truth), seconds / exact_seconds])
    header = ["Rows", "Queries", "Recall", "Time, as a share of exact search's"]
    return Table(
        "Queries that have nothing to do with the rows, at a target of 0.95.", header, rows
    )


def outliers() -> Table:
    k = 20
    X = np.ascontiguousarray(PCA(50, random_state=0).fit_transform(datasets.load("fashion").train))
    X = X[:30_000]

    def top(detector: LocalOutlierFactor) -> np.ndarray:
        return np.argsort(detector.negative_outlier_factor_)[:N_OUTLIERS]

    exact = top(LocalOutlierFactor(k).fit(X))
    rows: list[list[str | float]] = []
    for seed in range(5):
        neighbors = SlackProjectionNeighbors(k, random_state=seed)
        pipeline = make_pipeline(neighbors, LocalOutlierFactor(k, metric="precomputed")).fit(X)
        rows.append([str(seed), f"{np.isin(top(pipeline[-1]), exact).mean():.3f}"])
    caption = (
        f"LocalOutlierFactor in a pipeline, on 30,000 rows of fashion in 50 principal components: "
        f"the share of its exact top {N_OUTLIERS} outliers that it finds."
    )
    return Table(caption, ["Seed", "Share"], rows)


if __name__ == "__main__":
    benchmarks = alike, unlike, senseless, outliers
    write_tables("recall", __doc__, {run.__name__: (run, ["scikit-learn"]) for run in benchmarks})
