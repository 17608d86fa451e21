"""The k-NN contenders. Each builds an index on all cores and returns its sweeps of settings.

Peers are imported when built, so that one which is not installed can be skipped.
"""

import mmap
import multiprocessing
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.neighbors import NearestNeighbors

from skprox import HypercubeLSHNeighbors, SlackProjectionNeighbors

import datasets
from harness import LEVELS, N_THREADS, SHORT_BATCH, Point, Setting, Sweeps, shortlist, sweep, timed

K = 10
TARGETS = (0.7, 0.8, 0.88, 0.92, 0.95, 0.97, 0.98, 0.99, 0.997, 0.999)
BEAMS = (10, 12, 16, 20, 28, 40, 60, 90, 140, 220, 400, 700, 1200)
PROBES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)

#: Exact search costs the same for every query, so a smaller batch times it as well.
N_EXACT_QUERIES = 1024
#: Recall is checked in Python, one query at a time; this many give it to about 0.002.
N_SCORED_QUERIES = 3000
#: Room for a batch in memory that processes share. Only the pages in use cost anything.
SHARED_BATCH_BYTES = 2**30


class Contender(NamedTuple):
    """An index, and how to measure it fairly."""

    label: str
    package: str
    build: Callable[[np.ndarray], Sweeps]
    #: Compiles on first use, which must count as neither build time nor query time.
    compiles: bool = False
    #: Limits the batch of a contender that scans every row.
    n_queries: int | None = None


def slack_model(**parameters: Any) -> SlackProjectionNeighbors:
    """Return the slack index: its defaults, with k and a seed."""
    return SlackProjectionNeighbors(n_neighbors=K, random_state=0, **parameters)


def hypercube_model(**parameters: Any) -> HypercubeLSHNeighbors:
    """Return the hashing index: its defaults, with k and a seed."""
    return HypercubeLSHNeighbors(n_neighbors=K, random_state=0, **parameters)


def recall_sweeps(model: Any) -> Sweeps:
    """Sweep a fitted skprox estimator by its one knob."""

    def search(Q: np.ndarray, recall: float, n_threads: int | None = None) -> np.ndarray:
        model.n_jobs = n_threads
        return model.kneighbors(Q, recall=recall)[1]

    return [[partial(search, recall=target) for target in TARGETS]]


def slack(X: np.ndarray) -> Sweeps:
    return recall_sweeps(slack_model().fit(X))


def hypercube(X: np.ndarray) -> Sweeps:
    return recall_sweeps(hypercube_model().fit(X))


def sklearn_brute(X: np.ndarray) -> Sweeps:
    model = NearestNeighbors(n_neighbors=K, algorithm="brute", n_jobs=-1).fit(X)
    return [[lambda Q: model.kneighbors(Q)[1]]]


def symphonyqg(X: np.ndarray) -> Sweeps:
    import rabitqlib

    index = rabitqlib.SymqgIndex(X.shape[1], seed=0)
    index.add(X, num_threads=N_THREADS)

    def search(Q: np.ndarray, beam: int, n_threads: int = N_THREADS) -> np.ndarray:
        return index.search(Q, K, beam, num_threads=n_threads)[0]

    return [[partial(search, beam=beam) for beam in BEAMS]]


def faiss_hnsw(X: np.ndarray) -> Sweeps:
    import faiss

    index = faiss.IndexHNSWFlat(X.shape[1], 16)
    index.hnsw.efConstruction = 100
    index.add(X)
    settings = [faiss.SearchParametersHNSW(efSearch=beam) for beam in BEAMS]
    return [[lambda Q, s=s: index.search(Q, K, params=s)[1] for s in settings]]


def faiss_fastscan(X: np.ndarray) -> Sweeps:
    import faiss

    n, d = X.shape
    index = faiss.index_factory(d, f"IVF{int(2 * n**0.5)},PQ{d // 2}x4fs,RFlat")
    index.train(X[:100_000])
    index.add(X)

    def search(Q: np.ndarray, probes: int, factor: int) -> np.ndarray:
        faiss.extract_index_ivf(index).nprobe, index.k_factor = probes, factor
        return index.search(Q, K)[1]

    return [[lambda Q, p=p, f=f: search(Q, p, f) for p in PROBES] for f in (2, 4, 10)]


def faiss_lsh(X: np.ndarray) -> Sweeps:
    import faiss

    index = faiss.IndexRefineFlat(faiss.IndexLSH(X.shape[1], 512, True, True))
    index.train(X[:50_000])
    index.add(X)

    def search(Q: np.ndarray, factor: int) -> np.ndarray:
        index.k_factor = factor
        return index.search(Q, K)[1]

    return [[lambda Q, f=f: search(Q, f) for f in (2, 4, 8, 16, 40, 100, 250)]]


def scann(X: np.ndarray) -> Sweeps:
    from scann import scann_ops_pybind

    builder = scann_ops_pybind.builder(X, K, "squared_l2").set_n_training_threads(N_THREADS)
    index = builder.tree(int(2 * len(X) ** 0.5), 10).score_ah(2).reorder(40).build()
    index.set_num_threads(N_THREADS)

    def search(Q: np.ndarray, probes: int, rerank: int) -> np.ndarray:
        return index.search_batched_parallel(Q, K, rerank, probes)[0].astype(np.int64)

    return [[lambda Q, p=p, r=r: search(Q, p, r) for p in PROBES] for r in (20, 50, 120)]


def lorann(X: np.ndarray) -> Sweeps:
    import lorann

    n, d = X.shape
    width = None if d < 200 else 128 if d > 500 else 256
    index = lorann.LorannIndex(X, int(2 * n**0.5), width, distance=lorann.L2)
    index.build()
    return [[lambda Q, p=p, r=r: index.search(Q, K, p, r) for p in PROBES] for r in (25, 60, 200)]


def pynndescent(X: np.ndarray) -> Sweeps:
    from pynndescent import NNDescent

    index = NNDescent(X, n_neighbors=30, n_jobs=N_THREADS, parallel_batch_queries=True)
    index.prepare()
    slacks = (0.0, 0.02, 0.05, 0.08, 0.12, 0.16, 0.2, 0.25, 0.3, 0.4)
    return [[lambda Q, e=e: index.query(Q, k=K, epsilon=e)[0] for e in slacks]]


def in_processes(search: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """Spread the batches of a search that is serial, and holds the GIL, over all cores.

    The other processes are forked once, so they share the index, and read queries without a pipe.
    """
    forking = multiprocessing.get_context("fork")
    memory = mmap.mmap(-1, SHARED_BATCH_BYTES)

    def shared_like(shape: tuple[int, ...]) -> np.ndarray:
        return np.ndarray(shape, np.float32, memory)

    def serve(pipe: Any, part: int) -> None:
        while True:
            shape, settings = pipe.recv()
            pipe.send(search(np.array_split(shared_like(shape), N_THREADS)[part], *settings))

    pipes = []

    def search_in_parts(Q: np.ndarray, *settings: Any) -> np.ndarray:
        own, *others = np.array_split(Q, N_THREADS)
        _, *places = np.array_split(shared_like(Q.shape), N_THREADS)
        for pipe, place, queries in zip(pipes, places, others, strict=True):
            place[:] = queries
            pipe.send((Q.shape, settings))
        return np.vstack([search(own, *settings), *(pipe.recv() for pipe in pipes)])

    for part in range(1, N_THREADS):
        pipe, far_end = forking.Pipe()
        process = forking.Process(target=serve, args=(far_end, part), daemon=True)
        process.start()
        far_end.close()  # so that waiting for a process that has failed raises
        pipes.append(pipe)
        weakref.finalize(search_in_parts, process.terminate)
    return search_in_parts


def pynndescent_quantized(X: np.ndarray) -> Sweeps:
    from pynndescent import NNDescent

    # Projecting the codes pays on the text embeddings, but not on the wider images.
    kept_variance = 0.95 if 200 <= X.shape[1] <= 500 else None
    index = NNDescent(
        X,
        n_neighbors=30,
        n_jobs=N_THREADS,
        quantization="sq8",
        quantization_dims=kept_variance,
        rerank_precision="float16",
    )
    index.prepare()

    @in_processes  # as this search ignores ``parallel_batch_queries``
    def search(Q: np.ndarray, beam: int, slack: float, rerank: int) -> np.ndarray:
        widths = {"candidate_width": beam, "rerank_width": min(rerank, beam)}
        return index.query(Q, K, slack, **widths, return_distances=False)

    series = [(slack, rerank) for slack in (0.0, 0.05, 0.1) for rerank in (K, 20, 60)]
    return [[lambda Q, b=b, s=s: search(Q, b, *s) for b in BEAMS] for s in series]


CONTENDERS = {
    contender.build.__name__: contender
    for contender in (
        Contender("skprox slack", "skprox", slack, compiles=True),
        Contender("skprox hypercube", "skprox", hypercube, compiles=True),
        Contender("SymphonyQG", "rabitqlib", symphonyqg),
        Contender("LoRANN", "lorann", lorann),
        Contender("ScaNN", "scann", scann),
        Contender("faiss IVF fast scan", "faiss-cpu", faiss_fastscan),
        Contender("faiss HNSW", "faiss-cpu", faiss_hnsw),
        Contender("faiss LSH", "faiss-cpu", faiss_lsh, n_queries=N_EXACT_QUERIES),
        Contender("pynndescent", "pynndescent", pynndescent, compiles=True),
        Contender("pynndescent quantized", "pynndescent", pynndescent_quantized, compiles=True),
        Contender("NearestNeighbors", "scikit-learn", sklearn_brute, n_queries=N_EXACT_QUERIES),
    )
}


def recall_on(data: datasets.Dataset) -> Callable[[np.ndarray], float]:
    """Return a function that scores ids against the exact neighbours."""
    return lambda found: float(datasets.recalls(data, found[:N_SCORED_QUERIES]).mean())


def sweep_knn(sweeps: Sweeps, data: datasets.Dataset, goal: float = LEVELS[-1]) -> list[Point]:
    """Sweep searches that return ids, and return what each setting achieved."""
    return [setting.point for setting in sweep(sweeps, data.test, recall_on(data), goal)]


def build(contender: Contender, data: datasets.Dataset) -> tuple[Sweeps, float]:
    """Return a contender's sweeps, ready to be timed, and its build seconds."""
    if contender.compiles:
        # Enough rows that no contender takes a shortcut for small data and compiles nothing.
        contender.build(data.train[:30_000])[0][0](data.test[:SHORT_BATCH])
    sweeps, seconds = timed(contender.build, data.train)
    sweeps[0][0](data.test[:16])
    return sweeps, seconds


def scout(sweeps: Sweeps, data: datasets.Dataset) -> list[Setting]:
    """Run each setting once on a short batch, and return those worth timing."""
    return shortlist(sweep(sweeps, data.test[:SHORT_BATCH], recall_on(data), timer=timed))


def measure(contender: Contender, data: datasets.Dataset) -> tuple[float, list[Point]]:
    """Return one contender's build seconds, and what each of its settings achieved."""
    data = data.head(contender.n_queries)
    sweeps, seconds = build(contender, data)
    return seconds, sweep_knn(sweeps, data)
