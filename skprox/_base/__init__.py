"""The scikit-learn contract, written once: validation, query methods, graphs and saved state."""
