"""The nearest series and trajectories under dynamic time warping and discrete Fréchet distance."""

from ._estimator import CurveNeighbors

__all__ = ["CurveNeighbors"]
