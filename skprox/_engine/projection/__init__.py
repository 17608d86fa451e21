"""Dimensionality reduction: mapping rows to a few Euclidean coordinates, and choosing how many.

- ``embedding`` turns rows that are not dense Euclidean vectors into such vectors.
- ``projection`` centres and scales vectors, and projects them on principal or random axes.
- ``tuning`` fits a projection, and chooses its width from how well it ranks true neighbours.
- ``intrinsic_dimension`` tells cheaply whether data has any structure that an index could use.
"""
