"""Neighbour search and deduplication over the chunks of a Dask array. Needs the ``dask`` extra."""

try:
    from ._deduplicate import deduplicate
    from ._estimator import ShardedNeighbors
except ImportError as error:
    raise ImportError(
        f'skprox.distributed needs Dask ({error}). Install it with: pip install "skprox[dask]"'
    ) from error

__all__ = ["ShardedNeighbors", "deduplicate"]

ShardedNeighbors.__module__ = __name__  # the name by which saved models know it
