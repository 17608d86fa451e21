"""Nets, and the functions built beside them."""
