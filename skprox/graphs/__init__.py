"""The graph of a table's rows, from the raw rows in one call."""

from ._functions import kneighbors_graph, radius_neighbors_graph

__all__ = ["kneighbors_graph", "radius_neighbors_graph"]
