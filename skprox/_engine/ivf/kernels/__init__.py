"""The compiled loops that only the IVF index uses."""
