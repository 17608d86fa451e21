"""
Nearest series under warping
============================

Each series has three peaks or dips, at its own pace. Euclidean distance compares
values at equal times, and so prefers series with any events at the right moments. Dynamic time
warping finds those of the same shape. Grey lines show which values it matches.
"""

import matplotlib.pyplot as plt
import numpy as np

from skprox import CurveNeighbors

rng, times = np.random.default_rng(0), np.linspace(0, 1, 80)
centres = np.sort(rng.uniform(0.1, 0.9, (200, 3, 1)), axis=1)
heights = rng.uniform(-1, 1, (200, 3, 1))
series = (heights * np.exp(-(((times - centres) / 0.035) ** 2))).sum(axis=1)
series += rng.normal(scale=0.01, size=series.shape)
query, series = series[0], series[1:]


def alignment(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the pairs of places that the best traversal matches."""
    totals = np.full((len(first) + 1, len(second) + 1), np.inf)
    totals[0, 0] = 0
    for i, j in np.ndindex(len(first), len(second)):
        before = min(totals[i, j], totals[i, j + 1], totals[i + 1, j])
        totals[i + 1, j + 1] = before + (first[i] - second[j]) ** 2
    path = [(len(first), len(second))]
    while path[-1] != (1, 1):
        i, j = path[-1]
        path.append(min((i - 1, j - 1), (i - 1, j), (i, j - 1), key=totals.__getitem__))
    return np.array(path) - 1


figure, rows = plt.subplots(2, 3, figsize=(9, 5), sharey=True, layout="constrained")
for row, name, window in zip(rows, ["Warping", "Euclidean"], [None, 0], strict=True):
    distances, ids = CurveNeighbors(3, window=window).fit(series).kneighbors([query])
    for axes, distance, neighbor in zip(row, distances[0], series[ids[0]], strict=True):
        ours, theirs = alignment(query, neighbor).T if window is None else [np.arange(80)] * 2
        axes.plot([ours, theirs], [query[ours] + 2, neighbor[theirs]], color="0.8", linewidth=0.6)
        axes.plot(query + 2, label="Query")
        axes.plot(neighbor, label="Neighbour")
        axes.set(title=f"{name} distance {distance:.2f}", xticks=[], yticks=[])
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
plt.show()
