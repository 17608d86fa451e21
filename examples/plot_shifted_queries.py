"""
Does the recall hold when queries drift?
========================================

An index is usually tuned on its own rows, and real queries are harder than those. This example
moves the queries ever further off the data. It compares the recall that skprox delivers with that
of a faiss HNSW graph, which is tuned to the same target on fitted rows.
"""

# %%
# Data
# ----
# The rows are scikit-learn's digits, each in 16 copies that are shifted by a fraction of a pixel,
# as augmented data is. The queries are other digits, shifted by up to five pixels.

import faiss
import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from sklearn.datasets import load_digits
from sklearn.neighbors import NearestNeighbors

from skprox import SlackProjectionNeighbors

K = 10
TARGET = 0.95


def moved(images: np.ndarray, shift: tuple[float, float]) -> np.ndarray:
    """Return the images, shifted by so many pixels, as rows."""
    return ndimage.shift(images, (0, *shift), order=1).reshape(len(images), -1)


rng = np.random.default_rng(0)
images = rng.permutation(ndimage.zoom(load_digits().images, (1, 2, 2), order=1)).astype(np.float32)
unseen, seen = images[:500], images[500:]
X = np.vstack([moved(seen, shift) for shift in rng.uniform(-0.5, 0.5, size=(16, 2))])
exact = NearestNeighbors(n_neighbors=K).fit(X)


def recall(queries: np.ndarray, ids: np.ndarray) -> float:
    """Return the share of the ids that are as near as the true k-th neighbour."""
    kth_distances = exact.kneighbors(queries)[0][:, -1:]
    distances = np.linalg.norm(X[ids] - queries[:, None], axis=2)
    return float(np.mean((ids >= 0) & (distances <= kth_distances * (1 + 1e-4))))


# %%
# Two indexes, one target
# -----------------------
# The graph gets the least ``efSearch`` that reaches the target on a sample of its rows. skprox is
# only told the target.

graph = faiss.IndexHNSWFlat(X.shape[1], 16)
graph.add(X)
sample = rng.permutation(X)[:500]
graph.hnsw.efSearch = K
while recall(sample, graph.search(sample, K)[1]) < TARGET:
    graph.hnsw.efSearch += 2

model = SlackProjectionNeighbors(K, recall=TARGET, algorithm="index", random_state=0).fit(X)

# %%
# Recall against shift
# --------------------
# The graph gives every query the same effort. skprox first looks at how hard a query is, and lets
# the hard ones search longer.

shifts = range(6)
searches = {
    "SlackProjectionNeighbors": lambda queries: model.kneighbors(queries)[1],
    "faiss HNSW, tuned on fitted rows": lambda queries: graph.search(queries, K)[1],
}
batches = [moved(unseen, (0, shift)) for shift in shifts]

figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
for label, search in searches.items():
    recalls = [recall(queries, search(queries)) for queries in batches]
    print(f"{label:34}", *(f"{value:.2f}" for value in recalls))
    axes.plot(shifts, recalls, "o-", label=label)
axes.axhline(TARGET, linestyle="--", color="gray", label="target")
axes.set(xlabel="Shift of the queries, in pixels", ylabel="Recall delivered")
axes.legend()
plt.show()
