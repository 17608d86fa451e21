"""Tests of skprox, laid out like the package."""
