"""Tests of the compiled loops, the instruction sets and the compile cache."""
