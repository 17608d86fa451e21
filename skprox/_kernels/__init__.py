"""Compiled inner loops: arrays in, arrays out.

Kernels check no bounds and allocate nothing. Their callers in ``_engine`` pass C-contiguous
arrays of the stated shapes, and read-only views of every input, so that a memory-mapped model
needs no second compilation. No kernel reorders or fuses floating-point operations: all CPUs
compute the same bits.
"""
