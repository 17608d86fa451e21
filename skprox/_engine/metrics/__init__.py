"""The metrics, and true distances under them."""
