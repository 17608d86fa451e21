"""Tests of what only the hashing index does."""
