"""The compiled loops that only ``skprox.lines`` uses."""
