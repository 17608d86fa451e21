"""The nearest lines, rays and segments to a point."""

from ._estimator import LineNeighbors

__all__ = ["LineNeighbors"]
