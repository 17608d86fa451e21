"""Learning the axes of a cube."""

import numpy as np
from numpy.typing import NDArray

from .._engine.metrics.metric import squared_lengths
from ._cubes import Axes

_SAMPLE_SIZE, _N_ROUNDS = 12_000, 25
_DEFLATION = 0.5


def learn_axes(
    points: NDArray[np.float32],
    n_bits: int,
    n_cubes: int,
    rng: np.random.Generator,
) -> Axes:
    """Orthogonal hyperplanes that halve the points, and pass as far from them as they can.

    This is iterative quantisation (Gong and Lazebnik, 2011): fix the bits and solve for the
    axes, then fix the axes and read the bits. A later cube sees less of what earlier ones used,
    so that a neighbour missed in one is likely to be met in another.
    """
    sample = points[:_SAMPLE_SIZE]
    centred = sample - np.median(sample[:1000], axis=0)
    lengths = np.sqrt(squared_lengths(centred))
    centred /= np.maximum(lengths, max(2 * float(np.median(lengths)), 1e-30))[:, None]  # outliers
    centred -= centred.mean(axis=0)

    found = []
    for axes in rng.standard_normal((n_cubes, points.shape[1], n_bits), np.float32):
        for _ in range(_N_ROUNDS):
            left, _, right = np.linalg.svd(centred.T @ np.sign(centred @ axes), full_matrices=False)
            axes = left @ right
        found.append(axes.T)
        centred -= _DEFLATION * (centred @ axes) @ axes.T
    normals = np.vstack(found)
    return Axes(normals, np.median(sample[:4000] @ normals.T, axis=0), n_cubes)
