"""
Snapping points to segments
===========================

:class:`~skprox.LineNeighbors` finds each point's nearest segment, and ``closest_points`` gives the
place on it: the first step of matching positions to a road map.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

from skprox import LineNeighbors, minimum_spanning_tree

rng = np.random.default_rng(0)
junctions, points = rng.random((40, 2)), rng.random((120, 2))
roads = junctions[minimum_spanning_tree(junctions)[0]]  # (segments, ends, coordinates)

model = LineNeighbors(1, extent="segment").fit(roads[:, 0], directions=roads[:, 1] - roads[:, 0])
snapped = model.closest_points(points, model.kneighbors(points, return_distance=False)[:, 0])

figure, axes = plt.subplots(figsize=(6, 6), layout="constrained")
axes.add_collection(LineCollection(roads, color="0.2", linewidth=2.5))
axes.add_collection(LineCollection(np.stack([points, snapped], axis=1), color="C1", linewidth=1))
axes.scatter(*points.T, s=14)
axes.set(aspect="equal", xticks=[], yticks=[])
plt.show()
