"""The hyperplanes of a learned cube, in which each bit depends on the bits before it."""

import numpy as np
from numpy.typing import NDArray

from .._engine.ivf.lists import InvertedLists, Vectors
from .._engine.runtime.memory import frozen
from .._engine.storage.records import Record, SavedAs
from ._kernels.faces import BEAM_WIDTH, MAX_PATHS, Paths, subcubes_across_faces


class Hyperplanes(Record):
    """A complete binary tree of hyperplanes in the projected space, stored as a heap.

    A vector's next bit tells on which side it lies of the hyperplane that its bits so far lead to.
    """

    normals: NDArray[np.float32]  # (subcubes - 1, components), of unit length or zero
    thresholds: NDArray[np.float32]

    saved_as = SavedAs("cube_hyperplanes", normals="normals", thresholds="thresholds")

    @property
    def n_subcubes(self) -> int:
        return len(self.thresholds) + 1

    def near_subcubes(self, vectors: Vectors) -> NDArray[np.int32]:
        """Each vector's own subcube, and then those across its nearest faces."""
        out = np.empty((len(vectors), min(BEAM_WIDTH, self.n_subcubes)), np.int32)
        places = np.arange(MAX_PATHS, dtype=np.int32)
        keys = np.empty_like(places)
        subcubes_across_faces(
            frozen(vectors), self.normals, self.thresholds, _paths(), _paths(), places, keys, out
        )
        return out

    def check_against(self, subcubes: InvertedLists) -> None:
        self.expect("normals", np.float32, len(subcubes) - 1, subcubes.width)
        self.expect("thresholds", np.float32, len(subcubes) - 1)
        self.require(self.n_subcubes.bit_count() == 1, "the tree is not complete")


def _paths() -> Paths:
    return Paths(np.zeros(MAX_PATHS, np.int32), np.zeros(MAX_PATHS, np.float32))
