"""Learning the hyperplanes of hypercubes from the data, by iterative quantization (ITQ).

A point's bit tells on which side of a hyperplane it lies. Neighbours share their bits most often if
few points lie near any hyperplane. ITQ (Gong and Lazebnik, 2011) seeks such hyperplanes by turns:
it fixes the axes and reads the bits, and then fixes the bits and solves for the orthonormal axes
that fit them best.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.metrics.row_math import squared_lengths
from ._cubes import Axes

_N_ROUNDS = 25  # of ITQ, for each cube
_DEFLATION = 0.5  # the share of the points' components along a cube's axes that the next one loses

# Sample sizes, in points. They cap the cost of learning, however many rows there are.
_AXES_SAMPLE = 12_000
_THRESHOLD_SAMPLE = 4000  # for the medians that the hyperplanes pass through
_CENTRE_SAMPLE = 1000  # for the rough centre from which outliers are told

_OUTLIER_LENGTH = 2  # in median lengths; a longer point is shortened to this
_SMALLEST_LENGTH = 1e-30  # keeps the divisor above zero when most points are equal


def learn_axes(
    points: NDArray[np.float32],
    n_bits: int,
    n_cubes: int,
    rng: np.random.Generator,
) -> Axes:
    """For each cube, ``n_bits`` hyperplanes that halve the points and pass far from them.

    ``points`` are projected vectors in random order, of which only the first are read. A later cube
    sees less of the directions that earlier ones used, so that a neighbour missed in one cube is
    likely to be found in another.
    """
    sample = points[:_AXES_SAMPLE]
    centred = _centred_without_outliers(sample)
    random_starts = rng.standard_normal((n_cubes, points.shape[1], n_bits), np.float32)

    normals_by_cube = []
    for start in random_starts:
        axes = _iterative_quantization(centred, start)
        normals_by_cube.append(axes.T)
        components = centred @ axes
        centred -= (_DEFLATION * components) @ axes.T

    normals = np.vstack(normals_by_cube)
    thresholds = np.median(sample[:_THRESHOLD_SAMPLE] @ normals.T, axis=0)
    return Axes(normals, thresholds, n_cubes)


def _centred_without_outliers(points: NDArray[np.float32]) -> NDArray[np.float32]:
    """A scaled copy with mean zero, whose outliers are pulled in so that they decide no axis."""
    centred: NDArray[Any] = points - np.median(points[:_CENTRE_SAMPLE], axis=0)
    lengths = np.sqrt(squared_lengths(centred))
    longest_kept = max(_OUTLIER_LENGTH * float(np.median(lengths)), _SMALLEST_LENGTH)
    centred /= np.maximum(lengths, longest_kept)[:, None]
    centred -= centred.mean(axis=0)
    return centred


def _iterative_quantization(
    centred: NDArray[np.float32], axes: NDArray[np.float32]
) -> NDArray[np.float32]:
    """Improve axes, the columns of a ``(width, n_bits)`` table, for points of mean zero."""
    for _ in range(_N_ROUNDS):
        signs = np.sign(centred @ axes)
        # The orthogonal Procrustes problem: the axes whose components agree best with the signs.
        left, _, right = np.linalg.svd(centred.T @ signs, full_matrices=False)
        axes = left @ right
    return axes
