"""Two whole jobs on 62,000 handwritten digits, each with skprox and with scikit-learn.

Needs no download. The first run also compiles skprox's kernels; later runs load them from disk.
"""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from scipy import ndimage
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

from skprox import ProximityClassifier, kneighbors_graph

K = 15
N_CHECKED_ROWS = 3000
ROW = "  {:<40}{:>7.2f} s{:>10.3f}"


def enlarged_digits(n_copies: int = 40) -> tuple[np.ndarray, np.ndarray]:
    """Return scikit-learn's digits at 16 x 16 pixels, each turned and shifted in several ways."""
    rng = np.random.default_rng(0)
    digits, labels = load_digits(return_X_y=True)
    # Warping is linear, so warp the 64 one-pixel images and mix them instead of every digit.
    pixels = ndimage.zoom(np.eye(64).reshape(64, 8, 8), (1, 2, 2), order=1)
    copies = []
    for _ in range(n_copies):
        warp = ndimage.rotate(pixels, rng.uniform(-15, 15), axes=(1, 2), reshape=False, order=1)
        warp = ndimage.shift(warp, (0, *rng.uniform(-2, 2, size=2)), order=1)
        copies.append(digits @ warp.reshape(64, -1))
    return np.vstack(copies, dtype=np.float32), np.tile(labels, n_copies)


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = perf_counter()
    return job(), perf_counter() - start


def main() -> None:
    X, queries, y, truth = train_test_split(*enlarged_digits(), test_size=9880, random_state=0)
    print(f"{len(X):,} rows of {X.shape[1]} pixels")

    def classify(model: Any) -> float:
        return model.fit(X, y).score(queries, truth)

    def link() -> Any:
        return kneighbors_graph(X, K, mode="distance", random_state=0)

    _, first_pass = timed(lambda: (classify(ProximityClassifier(random_state=0)), link()))
    print(f"A first pass, which compiles or loads the kernels, took {first_pass:.1f} s.")

    print(f"\n{f'Fit, and classify {len(queries):,} new rows':<51}{'accuracy':>10}")
    for model in KNeighborsClassifier(), ProximityClassifier(random_state=0):
        accuracy, seconds = timed(lambda model=model: classify(model))
        print(ROW.format(type(model).__name__, seconds, accuracy))

    print(f"\n{f'Link every row to its {K} nearest':<51}{'recall':>10}")
    exact = NearestNeighbors(n_neighbors=K + 1).fit(X)  # a row finds itself first
    (true_distances, _), seconds = timed(lambda: exact.kneighbors(X[:N_CHECKED_ROWS]))
    label = f"scikit-learn, scaled from {N_CHECKED_ROWS:,} rows"
    print(ROW.format(label, seconds * len(X) / N_CHECKED_ROWS, 1))
    graph, seconds = timed(link)
    distances = graph.data.reshape(-1, K)[:N_CHECKED_ROWS]
    # A neighbour counts if it is as near as the true k-th, up to rounding.
    recall = np.mean(distances <= true_distances[:, -1:] * (1 + 1e-5))
    print(ROW.format("skprox.kneighbors_graph", seconds, recall))


if __name__ == "__main__":
    main()
