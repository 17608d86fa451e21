"""Search 67,000 handwritten digits with skprox and with scikit-learn, and compare.

Needs no download. The first run also compiles skprox's kernels; later runs load them from disk.
"""

from time import perf_counter

import numpy as np
from scipy import ndimage
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neighbors import NearestNeighbors

from skprox import SlackProjectionNeighbors

K = 10
RECALL = 0.95


def enlarged_digits(n_copies: int = 40) -> np.ndarray:
    """Return scikit-learn's digits at 16 x 16 pixels, each turned and shifted in several ways."""
    rng = np.random.default_rng(0)
    digits = load_digits().data
    # Warping is linear, so warp the 64 one-pixel images and mix them instead of every digit.
    pixels = ndimage.zoom(np.eye(64).reshape(64, 8, 8), (1, 2, 2), order=1)
    copies = []
    for _ in range(n_copies):
        warp = ndimage.rotate(pixels, rng.uniform(-15, 15), axes=(1, 2), reshape=False, order=1)
        warp = ndimage.shift(warp, (0, *rng.uniform(-2, 2, size=2)), order=1)
        copies.append(digits @ warp.reshape(64, -1))
    return np.vstack(copies, dtype=np.float32)


def run(
    model: NearestNeighbors | SlackProjectionNeighbors, X: np.ndarray, queries: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """Return the seconds to fit, the seconds to query, and the distances found."""
    start = perf_counter()
    model.fit(X)
    fitted = perf_counter()
    distances, _ = model.kneighbors(queries)
    return fitted - start, perf_counter() - fitted, distances


def main() -> None:
    X, queries = train_test_split(enlarged_digits(), test_size=4880, random_state=0)
    print(f"{len(X):,} rows of {X.shape[1]} pixels, {len(queries):,} unseen queries, k = {K}")

    model = SlackProjectionNeighbors(n_neighbors=K, recall=RECALL, random_state=0)
    # The first pass pays for compilation; what it takes beyond the second is that cost.
    print("Compiling or loading the kernels... ", end="", flush=True)
    first_fit, first_query, _ = run(model, X, queries)
    fit, query, distances = run(model, X, queries)
    print(f"{max(first_fit + first_query - fit - query, 0):.1f} s\n")

    exact_fit, exact_query, exact = run(NearestNeighbors(n_neighbors=K), X, queries)
    # A neighbour counts if it is as near as the true k-th, up to rounding.
    recall = np.mean(distances <= exact[:, -1:] * (1 + 1e-5))

    row = "{:<26}{:>8.2f}{:>12,.0f}{:>9.3f}"
    print(f"{'':<26}{'fit, s':>8}{'queries/s':>12}{'recall':>9}")
    print(row.format("NearestNeighbors", exact_fit, len(queries) / exact_query, 1))
    print(row.format("SlackProjectionNeighbors", fit, len(queries) / query, recall))
    print(
        f"\nAsked for recall {RECALL}, fit chose algorithm {model.algorithm_!r}: "
        f"queries ran {exact_query / query:.1f} times as fast."
    )


if __name__ == "__main__":
    main()
