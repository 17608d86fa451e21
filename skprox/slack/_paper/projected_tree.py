"""Trees over projections with slack (Anagnostopoulos, Emiris and Psarros, section 4).

After a projection to few dimensions the nearest row need not stay the nearest, only among the first
few. Trees find those *candidates*, and their true distances rank them.

A query's nearest leaves give it a first answer. Only a row that is ``1 + eps`` times as near could
spoil that, and its projection lies in a known ball. A leaf that the ball barely touches hardly ever
holds that row, and most leaves are of this kind. So the candidates are the rows of the leaves
within a share of the ball's radius, the *reach*, which is sized on a sample.
"""

import numpy as np
from numpy.typing import NDArray

from ..._engine.core.backend import Request
from ..._engine.core.results import Neighbors, nearest_of_batches
from ..._engine.core.space import Space
from ..._engine.exact.brute import Brute
from ..._engine.papers.candidates import Candidates, Lengths, measured
from ..._engine.papers.construction import Construction, SearchState
from ..._engine.papers.forest import Forest, slack_dimension
from ..._engine.runtime.threads import Workers
from ..._engine.storage.records import SavedAs
from ..._engine.storage.rows import Rows
from .tree_sizing import TreeSample

_TREE_SHARE = 0.2  # of eps, which the search for the plain method's candidates may use up


class ProjectedTree(Construction):
    """``algorithm="projected_tree"``: a forest, and how far a query has to search it.

    The first step of the radius grid is the largest radius that the reach was sized for. Larger
    balls, and those of radius queries, are searched whole.
    """

    forest: Forest
    reach: float = 1.0

    algorithm = "projected_tree"

    saved_as = SavedAs("projected_tree", forest="forest", reach="reach")

    @classmethod
    def build(
        cls,
        space: Space,
        eps: float,
        n_components: int | None,
        is_plain: bool,
        rng: np.random.Generator,
        workers: Workers,
    ) -> "ProjectedTree":
        """Build and size the forest. For the plain method, its dimension is the paper's."""
        sample = TreeSample(space, eps, rng)
        if n_components is None:
            n_components = slack_dimension(len(space)) if is_plain else sample.n_components()
        forest = Forest.build(space, n_components, rng, workers)
        return cls(
            exact=Brute(),
            eps=eps,
            radius_grid=(sample.radius,),
            forest=forest,
            reach=sample.reach(forest),
        )

    @property
    def n_components(self) -> int:
        return self.forest.n_components

    def initial_search(self, space: Space, queries: Rows, k: int, request: Request) -> SearchState:
        """Read the nearest leaves, or with the user's ``n_candidates`` run the paper's method.

        That measures the rows that are nearest in one projection, and is done once it has k.
        """
        is_plain = request.n_candidates is not None
        if request.n_candidates is None:
            listed = self.forest.glance(queries, k)
        else:
            count = max(request.n_candidates, k)
            listed = self.forest.trees[0].nearest(queries, count, self.eps * _TREE_SHARE)
        batches = measured(space, queries, listed, request.allowed(space))
        found = nearest_of_batches(batches, len(queries), k)
        is_done = is_plain & (found.ids[:, -1] >= 0)
        return SearchState(found, np.where(is_done, np.inf, -np.inf))

    def can_improve(self, radii: Lengths) -> NDArray[np.bool_]:
        """Only balls that are no larger than those on which the reach was sized."""
        return super().can_improve(radii) & (radii <= self.radius_grid[0])

    def improved(
        self, space: Space, queries: Rows, radii: Lengths, so_far: Neighbors, request: Request
    ) -> Neighbors:
        """Search each tree up to the reach. A better row from one shrinks the ball for the next."""
        allowed = request.allowed(space)
        for rows in self.forest.trees:
            radii = np.minimum(radii, so_far.distances[:, -1] / (1 + self.eps))
            listed = self.forest.in_balls_of(rows, queries, radii, self.reach)
            batches = measured(space, queries, listed, allowed)
            so_far = nearest_of_batches(batches, len(radii), so_far.ids.shape[1], so_far)
        return so_far

    def ball_candidates(self, space: Space, queries: Rows, radii: Lengths) -> Candidates:
        return self.forest.in_balls(queries, radii)

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.forest.check_against(space)
        self.require(len(self.radius_grid) > 0, "there is no radius")
        self.require(0 <= self.reach <= 1, "the reach is no share")
