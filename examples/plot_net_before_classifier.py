"""
A net before a classifier
=========================

:class:`~skprox.RNetSampler` shrinks a training set to one net per class. This example plots a
classifier's accuracy against the rows kept, beside random samples of the same size.
"""

# %%
# Thin, fit and score
# -------------------
# A larger radius keeps fewer rows. Only the training set is thinned.

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier

from skprox import RNetSampler

X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)


def accuracy(rows: np.ndarray, classes: np.ndarray) -> float:
    """Return the test accuracy of the nearest-neighbour rule on these rows."""
    return KNeighborsClassifier(n_neighbors=1).fit(rows, classes).score(X_test, y_test)


rng = np.random.default_rng(0)
sizes, by_net, by_chance = [], [], []
for radius in (16, 20, 24, 28, 32, 36, 40):
    X_kept, y_kept = RNetSampler(radius, random_state=0).fit_resample(X, y)
    samples = [rng.choice(len(X), len(X_kept), replace=False) for _ in range(10)]
    sizes.append(len(X_kept))
    by_net.append(accuracy(X_kept, y_kept))
    by_chance.append(np.mean([accuracy(X[sample], y[sample]) for sample in samples]))
    print(f"radius {radius}: {sizes[-1]:4} rows, net {by_net[-1]:.3f}, random {by_chance[-1]:.3f}")

# %%
# Accuracy against rows kept
# --------------------------
# A random sample repeats common shapes and misses rare ones. A net leaves no training row far from
# a kept row of its class.

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.plot(sizes, by_net, "o-", label="RNetSampler")
axes.plot(sizes, by_chance, "o-", label="random, mean of 10")
axes.axhline(accuracy(X, y), color="gray", linestyle="--", label=f"all {len(X):,} rows")
axes.set(xlabel="Training rows kept", ylabel="Test accuracy", xscale="log")
axes.legend()
plt.show()
