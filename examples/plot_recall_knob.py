"""
What does a recall target buy?
==============================

:class:`~skprox.SlackProjectionNeighbors` has one knob: the share of the true neighbours that you
need. This example fits one model, turns the knob, and measures recall and speed on queries that
the model has never seen.
"""

# %%
# Data
# ----
# An index is worth its cost only on many rows, so we enlarge scikit-learn's digits by small shifts.

from timeit import repeat

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neighbors import NearestNeighbors

from skprox import SlackProjectionNeighbors

images = ndimage.zoom(load_digits().images, (1, 2, 2), order=1).astype(np.float32)
shifts = np.random.default_rng(0).uniform(-2, 2, size=(20, 2))
rows = np.vstack([ndimage.shift(images, (0, *shift), order=1) for shift in shifts])
X, queries = train_test_split(rows.reshape(len(rows), -1), test_size=2000, random_state=0)

# %%
# The exact baseline
# ------------------


def throughput(model: NearestNeighbors | SlackProjectionNeighbors, **options: float) -> float:
    """Return queries per second, from the fastest of three runs."""
    seconds = repeat(lambda: model.kneighbors(queries, **options), number=1, repeat=3)
    return len(queries) / min(seconds)


exact = NearestNeighbors(n_neighbors=10).fit(X)
kth_distance = exact.kneighbors(queries)[0][:, -1:]
exact_speed = throughput(exact)

# %%
# One fit, many targets
# ---------------------
# The model measures on validation queries how many lists of its IVF index to probe, and how many
# candidates to rerank. It does so for each target at its first use, so a call can name its own. A
# neighbour counts as found if it is as near as the true tenth, up to rounding.

model = SlackProjectionNeighbors(n_neighbors=10, algorithm="index", random_state=0).fit(X)

targets = [0.7, 0.8, 0.9, 0.95, 0.99, 1.0]
recalls, speeds = [], []
for target in targets:
    distances, _ = model.kneighbors(queries, recall=target)
    recalls.append(np.mean(distances <= kth_distance * (1 + 1e-5)))
    speeds.append(throughput(model, recall=target))
    print(f"target {target:.2f}: recall {recalls[-1]:.3f}, {speeds[-1]:,.0f} queries/s")

# %%
# Recall and its price
# --------------------
# The target is a floor: the search parameters are chosen by a lower confidence bound and come in
# steps, so measured recall tends to lie above the diagonal.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.plot(targets, recalls, "o-", label="measured")
left.plot(targets, targets, "--", color="gray", label="target")
left.set(xlabel="Recall asked for", ylabel="Recall on unseen queries")
left.legend()
right.plot(targets, speeds, "o-", label="SlackProjectionNeighbors")
right.axhline(exact_speed, linestyle="--", color="gray", label="NearestNeighbors")
right.set(xlabel="Recall asked for", ylabel="Queries per second", yscale="log")
right.legend()
plt.show()
