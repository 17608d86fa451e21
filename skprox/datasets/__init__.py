"""Synthetic data with known neighbours."""

from ._planted import make_planted_neighbors

__all__ = ["make_planted_neighbors"]
