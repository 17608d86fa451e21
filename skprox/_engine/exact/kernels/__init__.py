"""The compiled loops that only exact search uses."""
