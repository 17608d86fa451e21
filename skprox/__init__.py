"""Proximity search in high dimensions, as scikit-learn estimators."""

from .curves import CurveNeighbors
from .diverse import DiverseRadiusNeighbors
from .hypercube import HypercubeLSHNeighbors
from .lines import LineNeighbors
from .nets import (
    ApproxRNet,
    KCenter,
    RNetSampler,
    closest_pair,
    far_points,
    greedy_permutation,
    kth_neighbor_distance,
    minimum_spanning_tree,
)
from .slack import SlackProjectionNeighbors

__version__ = "0.1.0"
__all__ = [
    "ApproxRNet",
    "CurveNeighbors",
    "DiverseRadiusNeighbors",
    "HypercubeLSHNeighbors",
    "KCenter",
    "LineNeighbors",
    "RNetSampler",
    "SlackProjectionNeighbors",
    "closest_pair",
    "far_points",
    "greedy_permutation",
    "kth_neighbor_distance",
    "minimum_spanning_tree",
]

# Saved models name a class by its module, so only this one is promised to stay.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
