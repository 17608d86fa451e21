"""The compiled loops that only ``skprox.curves`` uses."""
