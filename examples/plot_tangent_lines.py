"""
Digits by their nearest tangent line
====================================

A digit that is shifted a little is the same digit, but far away in pixels. Its shifted copies lie
near a line, whose direction is the image's gradient. With few examples, the nearest such line
classifies better than the nearest image.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import shift
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline

from skprox import LineNeighbors

digits = load_digits()
images, labels = digits.images[:300], digits.target[:300]
X, gradients = images.reshape(-1, 64), np.gradient(images, axis=2).reshape(-1, 64)

by_lines = Pipeline(
    [("lines", LineNeighbors(1)), ("vote", KNeighborsClassifier(1, metric="precomputed"))]
)
models = {
    "Nearest tangent line": by_lines.fit(X, labels, lines__directions=gradients),
    "Nearest image": KNeighborsClassifier(1).fit(X, labels),
}

offsets = np.linspace(-1, 1, 9)
tests = [shift(digits.images[300:], (0, 0, offset), order=1).reshape(-1, 64) for offset in offsets]

figure = plt.figure(figsize=(7, 5), layout="constrained")
top, bottom = figure.subfigures(2, height_ratios=[1, 2.6])
top.suptitle("Points on one tangent line")
for axes, step in zip(top.subplots(1, 5), np.linspace(1, -1, 5), strict=True):
    axes.imshow((X[3] + step * gradients[3]).reshape(8, 8), cmap="gray_r", vmin=0, vmax=16)
    axes.set(xticks=[], yticks=[])
axes = bottom.subplots()
for name, model in models.items():
    axes.plot(offsets, [model.score(test, digits.target[300:]) for test in tests], "o-", label=name)
axes.set(xlabel="Shift of the test images, in pixels", ylabel="Accuracy")
axes.legend()
plt.show()
