"""
Farthest-first sampling
=======================

:func:`~skprox.greedy_permutation` orders rows so that each is the farthest from all before it. This
example chooses digits to label from a pool in which most classes are rare.
"""

# %%
# A lopsided pool
# ---------------
# It has all the zeros and sixes, and about one in twenty of the other digits.

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics import pairwise_distances

from skprox import greedy_permutation

rng = np.random.default_rng(0)
X, y = load_digits(return_X_y=True)
in_pool = np.isin(y, [0, 6]) | (rng.random(len(y)) < 0.05)
X, y = X[in_pool], y[in_pool]

picks, _ = greedy_permutation(X, 60, random_state=0)
orders = {"farthest first": picks, "random": rng.permutation(len(X))[: len(picks)]}

# %%
# The first picks
# ---------------

figure = plt.figure(figsize=(9, 2.4), layout="constrained")
for panel, (name, order) in zip(figure.subfigures(2), orders.items(), strict=True):
    panel.suptitle(f"{name}: {len(set(y[order[:14]]))} classes")
    for axes, row in zip(panel.subplots(1, 14), order, strict=False):
        axes.imshow(X[row].reshape(8, 8), cmap="Greys")
        axes.set_axis_off()

# %%
# How well each prefix covers the pool
# ------------------------------------

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, order in orders.items():
    to_nearest = np.minimum.accumulate(pairwise_distances(X[order], X))
    axes.plot(np.arange(1, len(order) + 1), to_nearest.max(axis=1), label=name)
axes.set(xlabel="Rows picked", ylabel="Largest distance to a pick")
axes.legend()
plt.show()

# %%
# Go on from rows that have labels
# --------------------------------
# The rows of ``init`` come first, and count towards the number asked for.

labelled = orders["random"][:20]
more, _ = greedy_permutation(X, len(labelled) + 5, init=labelled, random_state=0)
print("Classes labelled so far:", np.unique(y[labelled]))
print("Classes of the next five:", y[more[len(labelled) :]])
