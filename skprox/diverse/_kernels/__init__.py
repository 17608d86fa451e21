"""The compiled loops that only ``skprox.diverse`` uses."""
