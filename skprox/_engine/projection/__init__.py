"""Mapping rows to a few Euclidean coordinates, and choosing how many."""
