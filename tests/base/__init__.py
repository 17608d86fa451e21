"""The contract that every point index keeps, tested through the public API."""
