"""Tests of the steps that all methods share."""
