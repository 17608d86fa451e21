"""Small rows in uneven chunks, which the tests of the shards share."""

import dask.array as da

from tests.helpers import grid

X = grid(300, 5)  # full of ties and duplicates
QUERIES = grid(40, 5, seed=1)
CHUNKS = (150, 2, 0, 100, 48)  # one is smaller than k, and one is empty


def chunked(rows, sizes=CHUNKS):
    """A Dask array with these chunks of rows. Its other axes are cut too, as a user's may be."""
    other_axes = [2] * (rows.ndim - 1)
    return da.from_array(rows, chunks=(sizes, *other_axes))
