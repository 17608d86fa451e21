"""Proximity search in high dimensions, as scikit-learn estimators."""

from .hypercube import HypercubeLSHNeighbors
from .slack import SlackProjectionNeighbors

__version__ = "0.1.0"
__all__ = ["HypercubeLSHNeighbors", "SlackProjectionNeighbors"]

# Saved models name a class by its module, so only this one is promised to stay.
for _name in __all__:
    globals()[_name].__module__ = __name__
