"""Neighbour search by locality-sensitive hashing onto the vertices of a cube."""

from ._estimator import HypercubeLSHNeighbors

__all__ = ["HypercubeLSHNeighbors"]
