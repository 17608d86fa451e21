"""Proximity search in high dimensions, as scikit-learn estimators.

Every public name is exported here, except those of ``skprox.datasets`` and ``skprox.distributed``,
which are imported on first use.
"""

import importlib as _importlib

from ._base.saving import save
from ._warming import warm_up
from .curves import CurveNeighbors
from .diverse import DiverseRadiusNeighbors
from .graphs import kneighbors_graph, radius_neighbors_graph
from .hypercube import HypercubeLSHNeighbors
from .lines import LineNeighbors
from .nets import (
    ApproxRNet,
    KCenter,
    RNetSampler,
    closest_pair,
    deduplicate,
    far_points,
    greedy_permutation,
    kth_neighbor_distance,
    minimum_spanning_tree,
)
from .predictors import ProximityClassifier, ProximityRegressor
from .slack import SlackProjectionNeighbors

__version__ = "0.1.0"
__all__ = [
    "ApproxRNet",
    "CurveNeighbors",
    "DiverseRadiusNeighbors",
    "HypercubeLSHNeighbors",
    "KCenter",
    "LineNeighbors",
    "ProximityClassifier",
    "ProximityRegressor",
    "RNetSampler",
    "SlackProjectionNeighbors",
    "closest_pair",
    "deduplicate",
    "far_points",
    "greedy_permutation",
    "kneighbors_graph",
    "kth_neighbor_distance",
    "minimum_spanning_tree",
    "radius_neighbors_graph",
    "save",
    "warm_up",
]

# A pickle names a class by its module. Make that this one, so that private modules may move.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__


def __getattr__(name: str) -> object:
    """Import ``datasets`` or ``distributed`` on first use, as the second needs Dask."""
    if name in ("datasets", "distributed"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
