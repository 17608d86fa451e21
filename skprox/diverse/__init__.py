"""Neighbours that are near the query and far from each other."""

from ._estimator import DiverseRadiusNeighbors

__all__ = ["DiverseRadiusNeighbors"]
