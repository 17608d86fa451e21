"""What every search is written in: a space, a backend, a request and its results."""
