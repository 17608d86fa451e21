"""
Removing near-duplicates
========================

:class:`~skprox.ApproxRNet` keeps one row of each group of near-duplicates, and tells which rows it
stands for. This example hides noisy copies among scikit-learn's digits, and finds them again.
"""

# %%
# Digits with copies
# ------------------

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

from skprox import ApproxRNet, SlackProjectionNeighbors

rng = np.random.default_rng(0)
digits = load_digits().data
copied = rng.choice(150, size=500)
X = np.vstack([digits, digits[copied] + rng.normal(scale=0.6, size=(len(copied), 64))])

# %%
# Choose the radius
# -----------------
# Distances to the nearest other row form two humps: copies, and digits that merely look alike.
# The radius goes in the valley.

radius = 8.0
distances, _ = SlackProjectionNeighbors(n_neighbors=1).fit(X).kneighbors()

figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.hist(distances[:, 0], bins=60)
axes.axvline(radius, color="black", linestyle="--", label="radius")
axes.set(xlabel="Distance to the nearest other row", ylabel="Rows")
axes.legend()

# %%
# Keep the centres
# ----------------
# Earlier rows are preferred, so copies go, and with them the few originals that are
# near-duplicates of an earlier one.

net = ApproxRNet(radius, random_state=0).fit(X)
is_original = net.center_indices_ < len(digits)
print(f"Kept {is_original.sum()} of {len(digits)} originals")
print(f"Kept {(~is_original).sum()} of {len(copied)} copies")

# %%
# The largest groups
# ------------------
# ``weights_`` has the size of each group, and ``labels_`` each row's group. Its centre comes first.

groups = np.argsort(-net.weights_, kind="stable")[:6]
figure, grid = plt.subplots(len(groups), net.weights_.max(), figsize=(7, 5), layout="constrained")
for axes in grid.flat:
    axes.set_axis_off()
for line, group in zip(grid, groups, strict=True):
    for place, row in enumerate(np.flatnonzero(net.labels_ == group)):
        colours = "Greys" if place else "Blues"
        line[place].imshow(X[row].reshape(8, 8), cmap=colours, vmin=-2, vmax=16)
grid[0, 0].set_title("kept")
grid[0, 1].set_title("dropped", loc="left")
plt.show()
