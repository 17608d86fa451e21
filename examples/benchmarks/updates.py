"""What changing one row costs, and the memory of models in memory and on disk.

    python examples/benchmarks/updates.py [names] [--output FOLDER]

Writes one table for each name. ``disk`` needs Linux, and 5 GB in the folder for temporary files.
"""

import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import skprox

import datasets
import harness
from harness import Table, timed, traced
from peers import K, slack_model

WIDTH = 128
N_CLUSTERS, N_FACTORS = 2000, 32
ROWS_AT_ONCE = 100_000
N_TERMS, TERMS_PER_ROW = 50_000, 30
#: A model retrains once a quarter of its rows have changed, so this many changes include that.
CHANGED_SHARE = 0.26

N_ON_DISK = 10_000_000
N_UPDATED, UPDATED_PER_CALL = 50_000, 100
N_QUERIES, N_SCORED = 10_000, 200
SAMPLING_SECONDS = 0.002


def clustered(n_rows: int, seed: int) -> np.ndarray:
    """Return float32 rows from overlapping clusters near a subspace, as embeddings lie."""
    layout = np.random.default_rng(0)
    centres = layout.standard_normal((N_CLUSTERS, N_FACTORS), np.float32)
    basis = layout.standard_normal((N_FACTORS, WIDTH), np.float32)
    rng = np.random.default_rng([1, seed])
    factors = centres[rng.integers(N_CLUSTERS, size=n_rows)]
    factors += 0.7 * rng.standard_normal(factors.shape, np.float32)
    return factors @ basis + rng.standard_normal((n_rows, WIDTH), np.float32)


def bags_of_words(n_rows: int, seed: int) -> sparse.csr_array:
    """Return sparse rows whose terms are about as skewed as those of text."""
    rng = np.random.default_rng(seed)
    terms = (N_TERMS ** rng.random(n_rows * TERMS_PER_ROW)).astype(np.int32) - 1
    starts = np.arange(n_rows + 1) * TERMS_PER_ROW
    rows = sparse.csr_array((np.ones(len(terms), np.float32), terms, starts), (n_rows, N_TERMS))
    rows.sum_duplicates()
    return rows


# One row at a time.


def change_row(form: str, draw: Callable[[int, int], Any], n_rows: int) -> list[str | float]:
    X = draw(n_rows, 0)
    n_changes = int(CHANGED_SHARE * n_rows)
    new = draw(n_changes, 1)
    ids = np.random.default_rng(0).permutation(n_rows)
    changes = [
        lambda model, at, row: model.partial_fit(row),
        lambda model, at, row: model.update(ids[at : at + 1], row),
        lambda model, at, row: model.remove(ids[at : at + 1]),
    ]
    row: list[str | float] = [form, n_rows]
    longest = 0.0
    for change in changes:
        model = slack_model(metric="cosine" if sparse.issparse(X) else "euclidean").fit(X)
        times = [timed(change, model, at, new[at : at + 1])[1] for at in range(n_changes)]
        row.append(1e3 * float(np.mean(times)))
        longest = max(longest, *times)
    return [*row, longest]


def changes() -> Table:
    skprox.warm_up()
    caption = (
        "Milliseconds for each call that changes one row, as the mean over 26% of the rows, and so "
        "with one retraining, which is the longest call. Dense rows have 128 columns, and sparse "
        "ones up to 30 entries."
    )
    rows = [change_row("dense", clustered, n_rows) for n_rows in (30_000, 1_000_000)]
    rows += [change_row("sparse", bags_of_words, n_rows) for n_rows in (10_000, 300_000)]
    return Table(caption, ["Rows", "Count", "Add", "Update", "Remove", "Longest, s"], rows)


# On disk.


def private_bytes() -> int:
    """Return the memory of this process that no file backs."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("RssAnon"))


def watched(call: Callable[[], Any]) -> tuple[Any, float, int]:
    """Return the result of a call, its seconds, and the most private memory meanwhile."""
    samples = [private_bytes()]
    is_done = threading.Event()

    def sample() -> None:
        while not is_done.is_set():
            samples.append(private_bytes())
            time.sleep(SAMPLING_SECONDS)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        result, seconds = timed(call)
    finally:
        is_done.set()
        sampler.join()
    return result, seconds, max(samples)


def recall_on_disk(X: np.ndarray, ids: np.ndarray, new: np.ndarray, Q: Any, found: Any) -> float:
    """Return the recall of these distances, with the rows ``ids`` replaced by ``new``."""
    nearest = np.full((len(Q), K), np.inf)
    for start in range(0, len(X), ROWS_AT_ONCE):
        rows = X[start : start + ROWS_AT_ONCE].astype(float)
        is_here = (ids >= start) & (ids < start + len(rows))
        rows[ids[is_here] - start] = new[is_here]
        squares = np.square(Q).sum(axis=1)[:, None] + np.square(rows).sum(axis=1) - 2 * Q @ rows.T
        nearest = np.partition(np.hstack([nearest, squares]), K, axis=1)[:, :K]
    return float(np.mean(np.square(found) <= nearest.max(axis=1, keepdims=True) * (1 + 1e-9)))


def disk_rows(path: Path) -> list[list[str | float]]:
    X = np.load(path, mmap_mode="r")
    ids = np.random.default_rng(0).choice(len(X), N_UPDATED, replace=False)
    new = clustered(N_UPDATED, seed=len(X))
    Q = clustered(N_QUERIES, seed=len(X) + 1)
    model = slack_model()

    def update() -> None:
        for start in range(0, N_UPDATED, UPDATED_PER_CALL):
            part = slice(start, start + UPDATED_PER_CALL)
            model.update(ids[part], new[part])

    steps = {
        "Fit": lambda: model.fit(X),
        f"Update {N_UPDATED:,} rows, {UPDATED_PER_CALL} at a time": update,
        f"Answer {N_QUERIES:,} queries": lambda: model.kneighbors(Q)[0],
    }
    rows: list[list[str | float]] = []
    for step, call in steps.items():
        found, seconds, peak = watched(call)
        rows.append([step, seconds, peak / 1e9, peak / X.nbytes, np.nan])
    scored = Q[:N_SCORED].astype(float)
    rows[-1][-1] = recall_on_disk(X, ids, new, scored, found[:N_SCORED])
    return rows


def disk() -> Table:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.npy")
        X = np.lib.format.open_memmap(path, "w+", np.float32, (N_ON_DISK, WIDTH))
        for start in range(0, N_ON_DISK, ROWS_AT_ONCE):
            X[start : start + ROWS_AT_ONCE] = clustered(ROWS_AT_ONCE, seed=start)
        X.flush()
        del X
        rows = harness.in_subprocess({}, disk_rows, path)
    caption = (
        f"A mapped file of {N_ON_DISK:,} x {WIDTH} float32 rows in clusters, which the system "
        "caches. Private memory is the peak of the whole process."
    )
    return Table(caption, ["Step", "Seconds", "Private, GB", "Share of the file", "Recall"], rows)


# In memory.


def memory() -> Table:
    tables = {name: datasets.load(name).train for name in ("fashion", "minilm", "hubs", "sift")}
    tables["clustered"] = clustered(1_000_000, seed=0)
    rows: list[list[str | float]] = []
    for name, X in tables.items():
        row: list[str | float] = [name, X.shape[1]]
        for dtype in np.float32, np.float16:
            slack_model(algorithm="index").fit(X[:3000].astype(dtype))  # compiles
            _, megabytes, _ = traced(lambda X=X, dtype=dtype: slack_model().fit(X.astype(dtype)))
            row += [round(1e6 * megabytes / len(X)), 1e6 * megabytes / X.nbytes]
        rows.append(row)
    caption = (
        "A model with its rows: bytes for each row, and as a multiple of the rows as float32. "
        "fashion and sift hold small whole numbers, which are kept as bytes."
    )
    return Table(caption, ["Data", "Columns", "float32", "Multiple", "float16", "Multiple"], rows)


BENCHMARKS = {"changes": (changes, []), "disk": (disk, []), "memory": (memory, [])}

if __name__ == "__main__":
    harness.write_tables("updates", __doc__, BENCHMARKS)
