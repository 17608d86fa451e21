"""
Removing near-duplicates
========================

:func:`~skprox.deduplicate` keeps one row of each group of near-duplicates, and tells which row each
of the others duplicates. This example hides noisy copies among scikit-learn's digits, and finds
them again. :doc:`/guide/curation` goes on to split and cluster the rows.
"""

# %%
# Digits with copies
# ------------------
# Their principal components stand in for embeddings.

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from skprox import deduplicate, kneighbors_graph

rng = np.random.default_rng(0)
digits = load_digits().data
copies = digits[rng.choice(150, size=500)] + rng.normal(scale=0.5, size=(500, 64))
images = np.vstack([digits, copies])
X = PCA(32, random_state=0).fit_transform(images)

# %%
# Choose the radius
# -----------------
# Distances to the nearest other row form two humps: copies, and digits that merely look alike.
# Between them, the share of rows that is dropped hardly changes. The radius goes there.

radius = 0.012
nearest = kneighbors_graph(X, 1, mode="distance", metric="cosine").data
radii = np.geomspace(1e-3, 0.3, 30)
dropped = [100 * np.mean(~deduplicate(X, each, metric="cosine").keep) for each in radii]

figure, (upper, lower) = plt.subplots(2, sharex=True, figsize=(6, 4.5), layout="constrained")
upper.hist(nearest, bins=np.geomspace(radii[0], radii[-1], 60))
upper.set(title="Distance to the nearest other row", ylabel="Rows")
lower.plot(radii, dropped)
lower.set(title="Dropped at each radius", xlabel="Cosine distance", xscale="log", ylabel="Percent")
for axes in upper, lower:
    axes.axvline(radius, color="black", linestyle="--", label=f"radius {radius}")
upper.legend()

# %%
# Keep one of each
# ----------------
# Earlier rows are preferred, so copies go, and with them the few originals that are
# near-duplicates of an earlier one.

result = deduplicate(X, radius, metric="cosine")
print(f"Kept {result.keep[: len(digits)].sum()} of {len(digits)} originals")
print(f"Kept {result.keep[len(digits) :].sum()} of {len(copies)} copies")

# %%
# The largest groups
# ------------------
# ``duplicate_of`` names each row's kept row, which comes first in its group.

sizes = np.bincount(result.duplicate_of)
groups = np.argsort(-sizes, kind="stable")[:6]
figure, grid = plt.subplots(len(groups), sizes.max(), figsize=(7, 5), layout="constrained")
for axes in grid.flat:
    axes.set_axis_off()
for line, group in zip(grid, groups, strict=True):
    for place, row in enumerate(np.flatnonzero(result.duplicate_of == group)):
        colours = "Greys" if place else "Blues"
        line[place].imshow(images[row].reshape(8, 8), cmap=colours, vmin=-2, vmax=16)
grid[0, 0].set_title("kept")
grid[0, 1].set_title("dropped", loc="left")
plt.show()
