"""
Slack, the cube and a net
=========================

Three ideas from :doc:`the papers </papers>`, each in a picture. The first two are rebuilt here in a
few lines of NumPy, so that nothing is hidden.
"""

# %%
# Slack: the nearest row need only stay among the first few
# ---------------------------------------------------------
# Two dimensions cannot keep the distances of fifty. But a projection hardly ever pushes a near row
# far away. It only pulls some far rows in, and measuring a few *candidates* sorts those out.

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Circle
from sklearn.datasets import make_moons

from skprox import ApproxRNet
from skprox.datasets import make_planted_neighbors

rng = np.random.default_rng(0)
X, query, (nearest,) = make_planted_neighbors(1000, 50, n_queries=1, random_state=0)


def project(n_components: int) -> np.ndarray:
    """The rows in a random projection, with the query at the origin."""
    return (X - query) @ rng.normal(size=(50, n_components)) / np.sqrt(n_components)


def n_candidates(points: np.ndarray) -> int:
    """How many rows must be measured to reach the one that is truly nearest."""
    lengths = np.linalg.norm(points, axis=1)
    return np.count_nonzero(lengths <= lengths[nearest])


figure, (plane, counts) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
points = project(2)
plane.scatter(*points.T, s=6, color="silver", label="rows, all at least 1.5 times as far")
plane.scatter(*points[nearest], color="crimson", label="the nearest row")
plane.scatter(0, 0, marker="x", color="black", label="the query")
plane.add_patch(Circle((0, 0), np.linalg.norm(points[nearest]), fill=False, color="crimson"))
plane.set(title=f"In the plane: {n_candidates(points)} candidates", aspect="equal")
plane.set(xticks=[], yticks=[])
plane.legend(loc="lower left", fontsize="small")

dimensions = [1, 2, 4, 8, 16, 32]
needed = [np.mean([n_candidates(project(d)) for _ in range(100)]) for d in dimensions]
counts.plot(dimensions, needed, "o-")
counts.set(title="More dimensions, less slack", yscale="log")
counts.set(xlabel="Dimensions kept", ylabel="Candidates needed, of 1,000")
plt.show()

# %%
# The cube: near rows differ in few bits
# --------------------------------------
# Each bit cuts space into strips along a random line, and flips a coin for each strip. A row's bits
# name a vertex of a cube. A query probes its own vertex first, then those that differ in one bit,
# and so on. By chance, some far rows get the same bits too.

X = rng.uniform(-1, 1, (6000, 2))
query = np.array([0.2, 0.1])
N_BITS, STRIP_WIDTH, N_STRIPS = 16, 0.8, 16
lines = rng.normal(size=(2, N_BITS))
shifts = rng.uniform(size=N_BITS)
coins = rng.integers(2, size=(N_BITS, N_STRIPS))


def bits_of(rows: np.ndarray) -> np.ndarray:
    """The vertex of each row."""
    strips = np.floor(rows @ lines / STRIP_WIDTH + shifts).astype(int)
    return coins[np.arange(N_BITS), strips % N_STRIPS]


bits = bits_of(X)
hamming = np.count_nonzero(bits != bits_of(query), axis=1)
first, second = np.argsort(np.abs(bits.mean(axis=0) - 0.5))[:2]  # the two most even bits

figure, panels = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
panels[0].scatter(*X.T, c=bits[:, first], s=4, cmap="Paired")
panels[1].scatter(*X.T, c=2 * bits[:, first] + bits[:, second], s=4, cmap="Paired")
dots = panels[2].scatter(*X.T, c=hamming, s=4, cmap="viridis_r")
figure.colorbar(dots, label="Bits that differ from the query's")
titles = "One bit", "Two bits: four vertices", f"{N_BITS} bits: the order of probing"
for axes, title in zip(panels, titles, strict=True):
    axes.scatter(*query, marker="x", color="black")
    axes.set(title=title, aspect="equal", xticks=[], yticks=[])
plt.show()

# %%
# A net: few centres stand for all rows
# -------------------------------------
# Every row lies within the radius of a centre, and no two centres are that close. How fast the
# centres multiply as the radius halves tells the *doubling dimension* of the data: they double
# along a curve, and quadruple on a surface.

X, _ = make_moons(2000, noise=0.03, random_state=0)

figure, panels = plt.subplots(1, 3, figsize=(10, 2.7), layout="constrained")
for axes, radius in zip(panels, [0.4, 0.2, 0.1], strict=True):
    centres = X[ApproxRNet(radius, eps=0, random_state=0).fit(X).center_indices_]
    axes.scatter(*X.T, s=2, color="silver")
    axes.scatter(*centres.T, s=10, color="crimson")
    for centre in centres:
        axes.add_patch(Circle(centre, radius, fill=False, color="crimson", linewidth=0.5))
    axes.set(title=f"Radius {radius}: {len(centres)} centres", xticks=[], yticks=[])
    axes.set(xlim=(-1.5, 2.5), ylim=(-1, 1.5), aspect="equal")
plt.show()
