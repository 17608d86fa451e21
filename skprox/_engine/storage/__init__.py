"""Fitted state: how it is held in memory and written to a file."""
