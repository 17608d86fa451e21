"""Search by inner product: speed beside faiss and ScaNN, and recall on queries of other kinds.

    python examples/benchmarks/inner_product.py [names] [--output FOLDER]

Writes one table for each name. No model is given sample queries through ``calibrate``.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import datasets
import harness
from harness import N_THREADS, Setting, Sweeps, Table, best_time, timed
from peers import BEAMS, K, hypercube_model, slack_model

METRIC = "inner_product"
RECALL = 0.95
N_QUERIES = 2000
#: Queries that are sent one at a time, or that tell the recall of one kind.
N_FEW = 500
#: ScaNN's leaves to search, and rows to rerank. With fewer of either it stays below the recall.
LEAVES, RERANKED = (32, 48, 64, 96, 128, 192, 256), (100, 300)


def recall_on(X: np.ndarray, queries: np.ndarray) -> Callable[[np.ndarray], float]:
    """Return a function that scores ids against the exact products. Ties count."""
    batches = np.array_split(queries, len(queries) // 100)
    kth = np.concatenate([np.partition(batch @ X.T, -K, axis=1)[:, -K] for batch in batches])
    limits = (kth - 1e-5 * np.abs(kth))[:, None]

    def recall_of(ids: np.ndarray) -> float:
        products = np.einsum("qd,qkd->qk", queries, X[ids])
        return float(np.mean((products >= limits) & (ids >= 0)))

    return recall_of


def faiss_hnsw(X: np.ndarray) -> Sweeps:
    import faiss

    index = faiss.IndexHNSWFlat(X.shape[1], 16, faiss.METRIC_INNER_PRODUCT)
    index.hnsw.efConstruction = 100
    index.add(X)
    settings = [faiss.SearchParametersHNSW(efSearch=beam) for beam in BEAMS]
    return [[lambda Q, s=s: index.search(Q, K, params=s)[1] for s in settings]]


def scann(X: np.ndarray, **partitioning: float) -> Sweeps:
    """With the spilling and the anisotropic codes that its authors advise for inner products."""
    from scann import scann_ops_pybind

    builder = scann_ops_pybind.builder(X, K, "dot_product").set_n_training_threads(N_THREADS)
    builder = builder.tree(
        int(2 * len(X) ** 0.5), 10, training_sample_size=50_000, soar_lambda=1.5, **partitioning
    )
    builder = builder.score_ah(
        2, anisotropic_quantization_threshold=0.2, training_sample_size=30_000
    )
    index = builder.reorder(max(RERANKED)).build()
    index.set_num_threads(N_THREADS)

    def search(Q: np.ndarray, leaves: int, rerank: int) -> np.ndarray:
        return index.search_batched_parallel(Q, K, rerank, leaves)[0].astype(np.int64)

    return [[partial(search, leaves=n, rerank=rerank) for n in LEAVES] for rerank in RERANKED]


def around_recall(settings: list[Setting]) -> list[Setting]:
    """Return the quickest settings on either side of the recall, which decide the rate at it."""
    front = harness.pareto_front([setting.point for setting in settings])
    below = [point for point in front if point.recall < RECALL]
    chosen = below[-1:] + front[len(below) :][:1]
    return [setting for setting in settings if setting.point in chosen]


def race(name: str, X: np.ndarray, queries: np.ndarray, **partitioning: float) -> Iterator[list]:
    """Yield each contender's row of the table for one data set."""
    recall_of = recall_on(X, queries)
    entrants, builds, singles = {}, {}, {}
    for label, make in ("skprox slack", slack_model), ("skprox hypercube", hypercube_model):
        make(metric=METRIC).fit(X[:30_000]).kneighbors(queries[:100])  # compiles
        model, builds[label] = timed(make(metric=METRIC, recall=RECALL).fit, X)
        search = partial(model.kneighbors, return_distance=False)
        entrants[label] = harness.sweep([[search]], queries, recall_of), queries
        seconds = best_time(lambda s=search: [s(query[None]) for query in queries[:N_FEW]])[1]
        singles[label] = 1e6 * seconds / N_FEW
    for label, build in ("faiss HNSW", faiss_hnsw), ("ScaNN", partial(scann, **partitioning)):
        sweeps, builds[label] = timed(build, X)
        settings = harness.sweep(sweeps, queries, recall_of, RECALL, timer=timed)
        entrants[label] = around_recall(settings), queries

    points = harness.race(entrants, n_rounds=3)
    rates = {label: harness.throughput_at(own, RECALL) for label, own in points.items()}
    for label, rate in rates.items():
        recall = points[label][0].recall if label in singles else RECALL
        ratios = rate / rates["faiss HNSW"], rate / rates["ScaNN"]
        yield [name, label, builds[label], recall, rate, *ratios, singles.get(label, np.nan)]


def speed() -> Table:
    hubs = datasets.load("hubs").head(N_QUERIES)
    # ScaNN gets the partitioning that is quicker on each.
    rows = [
        *race("hubs", hubs.train, hubs.test, avq=2.5),
        *race("uneven", *datasets.uneven(), spherical=True),
    ]
    return Table(
        f"The {K} largest inner products, for {N_QUERIES:,} queries. uneven is minilm with rows of "
        f"log-normal lengths, queried by headwords. skprox is asked for a recall of {RECALL}; the "
        "peers are tuned on these very queries, and their rate is interpolated at that recall.",
        [
            *("Data", "Contender", "Build, s", "Recall", "Queries/s"),
            *("Times HNSW", "Times ScaNN", "One query, µs"),
        ],
        rows,
    )


def recall() -> Table:
    rng = np.random.default_rng(0)
    rows: list[list[str | float]] = []
    for name in datasets.BUILDERS:
        X, test, _ = datasets.load(name).head(N_FEW)
        X = X[:200_000]
        model = slack_model(metric=METRIC, recall=RECALL).fit(X)
        noise = rng.standard_normal(test.shape, np.float32)
        kinds = test, test - X.mean(axis=0), -test, noise
        rows.append([name, *(recall_on(X, Q)(model.kneighbors(Q)[1]) for Q in kinds)])
    return Table(
        f"Recall of the {K} largest inner products when {RECALL} is asked for, among up to 200,000 "
        f"rows. Each figure is the mean of {N_FEW} queries.",
        ["Data", "New rows", "Centred", "Negated", "Noise"],
        rows,
    )


if __name__ == "__main__":
    BENCHMARKS = {"speed": (speed, ["faiss-cpu", "scann"]), "recall": (recall, ["numpy"])}
    harness.write_tables("inner_product", __doc__, BENCHMARKS)
