"""The kernels of the graph builder."""
