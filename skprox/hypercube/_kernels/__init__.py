"""The compiled loops that only ``skprox.hypercube`` uses."""
