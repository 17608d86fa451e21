"""Choosing the key length, the number and the bucket width of the coresets' hash tables.

There must be enough tables that each of the k most diverse rows probably shares a bucket with the
query, and long enough keys that its buckets hold few *outliers*: rows beyond the outer radius,
``(1 + eps) * radius``. Mahabadi (chapter 2) sizes them for the worst case, in which every other row
lies just beyond that radius. We use the distances of a sample of pairs instead.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.space import Space
from ..._engine.lsh.families import collision_rate

_MAX_TABLES = 256
_MAX_KEY_LENGTH = 64
# The chance of each of two failures: a row of the best set is missed; an outlier spoils a plain
# coreset that the query reads.
_FAILURE_RATE = 0.03
_BUCKET_WIDTHS = 2, 3, 5, 8, 16, 32  # that are tried, in radii
_STAND_IN_RADIUS_SHARE = 1 / 8  # of the nearest outlier's distance; scales widths at a radius of 0
_N_SAMPLED_QUERIES = 64
_N_ROWS_PER_QUERY = 128


class TableShape(NamedTuple):
    """The parameters of a set of hash tables, and how many outliers they let through."""

    key_length: int  # hash functions per table; 0 for a single bucket that holds all rows
    n_tables: int
    bucket_width: float  # ignored by hash families that have none
    outliers_per_bucket: float  # expected in a bucket that a query reads


def choose_table_shape(
    space: Space,
    radius: float,
    outer_radius: float,
    k: int,
    is_robust: bool,
    rng: np.random.Generator,
) -> TableShape:
    """The shape with the fewest tables among those with few enough outliers.

    If none has few enough, it is the shape with the fewest outliers.
    """

    def rank(shape: TableShape) -> tuple[float, int, float]:
        per_bucket = shape.outliers_per_bucket
        per_query = per_bucket * shape.n_tables
        # The robust form reads on past an outlier, so it can take one per bucket.
        has_too_many = per_bucket > 1 if is_robust else per_query > _FAILURE_RATE
        return (per_bucket if has_too_many else 0), shape.n_tables, per_bucket

    sample = _sample_distances(space, rng)
    return min(_possible_shapes(space, sample, radius, outer_radius, k), key=rank)


def _sample_distances(space: Space, rng: np.random.Generator) -> NDArray[np.float64]:
    """The distances of random pairs of fitted rows."""
    queries = space.rows[rng.integers(len(space), size=_N_SAMPLED_QUERIES)]
    owners = np.arange(_N_SAMPLED_QUERIES).repeat(_N_ROWS_PER_QUERY)
    return space.measure(queries, owners, rng.integers(len(space), size=len(owners)))


def _possible_shapes(
    space: Space, sample: NDArray[np.float64], radius: float, outer_radius: float, k: int
) -> Iterator[TableShape]:
    """For each width and key length, the shape with just enough tables to find k given rows."""
    outliers = sample[sample > outer_radius]
    n_outliers = len(outliers) * len(space) / len(sample)
    yield TableShape(key_length=0, n_tables=1, bucket_width=1.0, outliers_per_bucket=n_outliers)
    if not len(outliers):
        return
    # The sample is too small to show the nearest outliers, so it gets one at the very edge.
    distances = np.r_[radius, outer_radius, outliers]
    for width in _bucket_widths(space, radius, outliers):
        rates = collision_rate(space.metric, distances, width).clip(0, 1)
        near_rate = rates[0]
        outlier_rates = rates[1:]
        for key_length in range(1, _MAX_KEY_LENGTH + 1):
            rate_per_table = near_rate**key_length
            needs_too_many_tables = rate_per_table * _MAX_TABLES < math.log(k / _FAILURE_RATE)
            if needs_too_many_tables:
                break
            if near_rate == 1:
                n_tables = 1
            else:
                n_tables = math.ceil(math.log(_FAILURE_RATE / k) / math.log1p(-rate_per_table))
            colliding_in_sample = np.power(outlier_rates, key_length).sum()
            yield TableShape(
                key_length=key_length,
                n_tables=n_tables,
                bucket_width=width,
                outliers_per_bucket=colliding_in_sample * len(space) / len(sample),
            )


def _bucket_widths(space: Space, radius: float, outliers: NDArray[np.float64]) -> list[float]:
    """The widths to try, or a placeholder if the metric's hash family has no width."""
    metric = space.metric
    if not metric.hash_family.has_width:
        return [1.0]
    radius = radius or outliers.min(initial=1) * _STAND_IN_RADIUS_SHARE
    length = float(metric.as_length(np.array(radius)))
    return [length * width for width in _BUCKET_WIDTHS]
