"""A tree over a projection with slack (Anagnostopoulos, Emiris and Psarros, section 4).

In ``log n / log log n`` dimensions the nearest row need not stay the nearest, only among the first
few. A tree finds those, approximately, and their true distances rank them.
"""

import functools
import itertools
import math

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..._engine.core.backend import Request
from ..._engine.core.results import Neighbors, nearest_of_batches
from ..._engine.core.space import Space
from ..._engine.exact.brute import Brute
from ..._engine.papers.construction import (
    PAIRS_AT_ONCE,
    Candidates,
    Construction,
    Lengths,
    measured,
    radius_grid,
)
from ..._engine.runtime.threads import chunks
from ..._engine.storage.records import SavedAs
from ..._engine.storage.rows import Rows
from .random_projection import RandomProjection

_TREE_SHARE = 0.2  # of eps, which the tree's own search may use up


def slack_dimension(n_rows: int) -> int:
    log = math.log(max(n_rows, 16))
    return math.ceil(log / math.log(log))


class ProjectedTree(Construction):
    shadow: RandomProjection
    points: NDArray[np.float64]  # the rows' shadows
    leaf_size: int

    algorithm = "projected_tree"

    saved_as = SavedAs("projected_tree", shadow="shadow", points="points", leaf_size="leaf_size")

    @property
    def n_components(self) -> int:
        return len(self.shadow.axes)

    @classmethod
    def build(
        cls,
        space: Space,
        eps: float,
        n_components: int | None,
        leaf_size: int,
        rng: np.random.Generator,
    ) -> "ProjectedTree":
        shadow = RandomProjection.draw(space, n_components or slack_dimension(len(space)), rng)
        ladder = radius_grid(space, Brute(), 2.0, rng)
        return cls(Brute(), eps, ladder, shadow, shadow.cast(space.rows), leaf_size)

    @functools.cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points, self.leaf_size, balanced_tree=False)

    def seek(
        self, space: Space, queries: Rows, k: int, request: Request
    ) -> tuple[Neighbors, Lengths]:
        """Measure the rows of the nearest shadows: ``sqrt(n)``, or as many as the user says."""
        count = min(max(request.n_candidates or math.isqrt(len(space)), k), len(space))
        shadows, slack = self.shadow.cast(queries), self.eps * _TREE_SHARE
        furthest = np.empty(len(queries))

        def candidates() -> Candidates:
            for part in chunks(len(queries), PAIRS_AT_ONCE // count):
                lengths, ids = self.tree.query(shadows[part], count, slack)
                furthest[part] = lengths.reshape(-1, count)[:, -1]
                yield np.arange(part.start, part.stop).repeat(count), ids.ravel().astype(np.int64)

        batches = measured(space, queries, candidates(), request.allowed(space))
        found = nearest_of_batches(batches, len(queries), k)
        # No shadow that was passed over is much nearer than the furthest that was taken.
        unseen, needed = furthest / (1 + slack), found.distances[:, -1] / (1 + self.eps)
        is_settled = unseen > self.shadow.lengths(needed) * self.shadow.stretch
        if request.n_candidates is not None:
            is_settled = found.ids[:, -1] >= 0
        return found, np.where(is_settled, np.inf, -np.inf)

    def near(self, space: Space, queries: Rows, radii: Lengths) -> Candidates:
        shadows = self.shadow.cast(queries)
        lengths = self.shadow.lengths(radii) * self.shadow.stretch
        lengths += 1e-14 * np.abs(shadows).sum(axis=1)
        for part in chunks(len(queries), PAIRS_AT_ONCE // len(space)):
            balls = self.tree.query_ball_point(shadows[part], lengths[part], return_sorted=False)
            owners = np.arange(part.start, part.stop).repeat([len(ball) for ball in balls])
            yield owners, np.fromiter(itertools.chain.from_iterable(balls), np.int64, len(owners))

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.expect("points", np.float64, len(space), None)
        self.shadow.check_against(space, self.points.shape[1])
