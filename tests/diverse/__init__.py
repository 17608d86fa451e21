"""Tests of diverse neighbours."""
