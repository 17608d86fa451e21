"""The structures of the paper behind this method: slower than the default, with a guarantee."""
