"""Neighbour search by projection with slack."""

from ._estimator import SlackProjectionNeighbors

__all__ = ["SlackProjectionNeighbors"]
