"""Locality-sensitive hashing: the families of functions, and tables of their values."""
