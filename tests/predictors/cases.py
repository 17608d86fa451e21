"""Small rows, targets and settings that the tests of the predictors share."""

import numpy as np

from skprox import ProximityClassifier, ProximityRegressor
from tests.helpers import normal

X = normal(120, 4)
NUMBERS = normal(120, 3, 1)
QUERIES = np.vstack([normal(40, 4, 2), X[:10]])  # some at distance zero
LABELS = np.array(["ant", "bee", "cat"])[NUMBERS.argsort()]
WEIGHTS = ["uniform", "distance", lambda distances: np.exp(-distances)]
BOTH = [ProximityClassifier, ProximityRegressor]
