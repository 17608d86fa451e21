"""Compiling the kernels ahead of time."""

from .processes import warm_up

__all__ = ["warm_up"]
