"""Where on the lines queries are likely to come. Such points draw the cells, and calibrate them.

Lines do not say, so there are three guesses, and recall must hold for each: at the anchors, between
anchor and ``anchor + direction``, and where lines pass the centre of them all. The last also stands
in for an anchor or a direction that leads far out.
"""

import numpy as np
from numpy.typing import NDArray

from .._engine.lsh.families import scrambled
from .._engine.metrics.metric import EUCLIDEAN
from ._space import LineSpace

ANCHOR, SPAN, MIDDLE = KINDS = range(3)
_FAR_OUT = 2.0  # along a line, in typical distances of the lines from their centre


def sample_points(space: LineSpace, ids: NDArray[np.int64]) -> NDArray[np.floating]:
    """A point on each line. Its kind is the id modulo 3, so that it depends on nothing else."""
    kinds, draws = ids[:, None] % len(KINDS), scrambled(ids[:, None].astype(np.uint64)) / 2.0**64
    few = slice(None, None, len(space) // 64 + 1)
    radius = np.median(EUCLIDEAN.measure(space.closest(few, space.centre), space.centre))
    feet, units, lows, highs = space.anchored_near(ids, space.centre)
    with np.errstate(over="ignore", invalid="ignore"):
        middles = feet + units * np.clip((draws - 0.5) * radius, lows[:, None], highs[:, None])
        given = space.rows[ids] + space.directions.rows[ids] * draws * (kinds == SPAN)
        is_far = (space.extent != "segment") & ~(
            EUCLIDEAN.measure(given, feet) <= _FAR_OUT * radius
        )
        points = np.where((kinds == MIDDLE) | is_far[:, None], middles, given)
        return np.nan_to_num(points.astype(space.rows.dtype))
