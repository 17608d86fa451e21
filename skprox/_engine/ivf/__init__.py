"""The inverted-file (IVF) index."""
