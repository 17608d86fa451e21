"""Sample points on lines, which stand in for queries when an index is trained and calibrated.

Lines do not say where along them queries will come. So there are three kinds of guess, and recall
must hold for each:

* ``ANCHOR``: at the anchor;
* ``SPAN``: anywhere between the anchor and ``anchor + direction``;
* ``MIDDLE``: near where the line passes the centre of all lines.

The anchor and the length of the direction may be arbitrary, except for a segment. So a point of the
first two kinds that lies far out along a line or ray is replaced by one of the third.
"""

import numpy as np
from numpy.typing import NDArray

from .._engine.lsh.sketches import scrambled
from .._engine.metrics.metric import EUCLIDEAN
from ._space import LineSpace

KINDS = range(3)
ANCHOR, SPAN, MIDDLE = KINDS

_FAR_OUT = 2.0  # along a line, in typical distances of the lines from their centre
_N_HASH_VALUES = 2.0**64


def sample_points(space: LineSpace, ids: NDArray[np.int64]) -> NDArray[np.floating]:
    """One point on each of these lines, in the dtype of the anchors.

    A point's kind is its id modulo 3, and its random position comes from a hash of the id. So a
    line gets the same point whichever others are asked for.
    """
    kinds = ids[:, None] % len(KINDS)
    uniform = scrambled(ids[:, None].astype(np.uint64)) / _N_HASH_VALUES
    typical_distance = space.typical_distance
    lines = space.anchored_near(ids, space.centre)

    with np.errstate(over="ignore", invalid="ignore"):
        t = np.clip((uniform - 0.5) * typical_distance, lines.lows[:, None], lines.highs[:, None])
        near_centre = lines.points + lines.units * t

        leaves_anchor = kinds == SPAN
        near_anchor = space.rows[ids] + space.directions.rows[ids] * uniform * leaves_anchor

        takes_middle = kinds == MIDDLE
        if space.extent != "segment":
            # A distance that has overflowed to NaN is not close either.
            is_close = EUCLIDEAN.measure(near_anchor, lines.points) <= _FAR_OUT * typical_distance
            takes_middle |= ~is_close[:, None]
        points = np.where(takes_middle, near_centre, near_anchor)
        return np.nan_to_num(points.astype(space.rows.dtype))
