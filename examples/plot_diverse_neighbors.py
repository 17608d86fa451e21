"""
Plain and diverse neighbours
============================

The nearest neighbours of an image look alike. :class:`~skprox.DiverseRadiusNeighbors` starts from
the nearest, then picks from the 100 nearest the image farthest from all its picks so far.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import pdist
from sklearn.datasets import load_digits

from skprox import DiverseRadiusNeighbors, SlackProjectionNeighbors

digits = load_digits().data
query, X = digits[3:4], np.delete(digits, 3, axis=0)
models = {
    "Plain": SlackProjectionNeighbors(8),
    "Diverse": DiverseRadiusNeighbors(8, n_candidates=100),
}

figure = plt.figure(figsize=(9, 3.4), layout="constrained")
for row, (name, model) in zip(figure.subfigures(2), models.items(), strict=True):
    distances, ids = model.fit(X).kneighbors(query)
    picks = X[ids[0]]
    row.suptitle(f"{name}: the closest two are {pdist(picks).min():.0f} apart")
    titles = ["query", *(f"at {distance:.0f}" for distance in distances[0])]
    for axes, image, title in zip(row.subplots(1, 9), [*query, *picks], titles, strict=True):
        axes.imshow(image.reshape(8, 8), cmap="gray_r")
        axes.set(title=title, xticks=[], yticks=[])
plt.show()
