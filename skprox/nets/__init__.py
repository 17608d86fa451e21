"""Nets, and what they make possible: thinning, farthest-first order, close pairs and far points."""

from ._deduplicate import deduplicate
from ._farthest_first import greedy_permutation
from ._kcenter import KCenter
from ._pairs import closest_pair, far_points, kth_neighbor_distance
from ._rnet import ApproxRNet
from ._sampler import RNetSampler
from ._spanning_tree import minimum_spanning_tree

__all__ = [
    "ApproxRNet",
    "KCenter",
    "RNetSampler",
    "closest_pair",
    "deduplicate",
    "far_points",
    "greedy_permutation",
    "kth_neighbor_distance",
    "minimum_spanning_tree",
]
