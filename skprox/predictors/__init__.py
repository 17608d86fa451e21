"""Classification and regression by the neighbours that any of the estimators finds."""

from ._classifier import ProximityClassifier
from ._regressor import ProximityRegressor

__all__ = ["ProximityClassifier", "ProximityRegressor"]
