"""A tree over a projection with slack (Anagnostopoulos, Emiris and Psarros, section 4).

In ``log n / log log n`` dimensions the nearest row need not stay the nearest, only among the first
few. A tree finds those, approximately, and their true distances rank them. Where they prove too
few, the query goes on with ball queries in the same tree.
"""

import functools
import itertools
import math

import numpy as np
from scipy.spatial import KDTree

from ..._engine.core.backend import Request
from ..._engine.core.results import nearest_of_batches
from ..._engine.core.space import Space
from ..._engine.exact.brute import Brute
from ..._engine.papers.candidates import PAIRS_AT_ONCE, Candidates, Lengths, measured
from ..._engine.papers.construction import SearchState
from ..._engine.papers.radius_grid import choose_radius_grid
from ..._engine.runtime.threads import chunks
from ..._engine.storage.records import SavedAs
from ..._engine.storage.rows import Rows
from .random_projection import ProjectedConstruction, RandomProjection, Vectors

_TREE_SHARE = 0.2  # of eps, which the tree's own approximate search may use up
_RADIUS_RATIO = 2.0  # one tree serves all radii, so the steps only pace a query's growing ball
_MIN_ROWS_IN_FORMULA = 16  # below e**e, log n / log log n grows again as n falls
_RELATIVE_ROUNDING = 1e-14  # of a projected query's coordinates; it widens the ball


def _slack_dimension(n_rows: int) -> int:
    """The default number of dimensions to project to: ``log n / log log n``, rounded up."""
    log_n = math.log(max(n_rows, _MIN_ROWS_IN_FORMULA))
    return math.ceil(log_n / math.log(log_n))


class ProjectedTree(ProjectedConstruction):
    """``algorithm="projected_tree"``: SciPy's k-d tree, in place of the paper's BBD tree."""

    projected_rows: Vectors
    leaf_size: int

    algorithm = "projected_tree"

    saved_as = SavedAs("projected_tree", projected_rows="points", leaf_size="leaf_size")

    @classmethod
    def build(
        cls,
        space: Space,
        eps: float,
        n_components: int | None,
        leaf_size: int,
        rng: np.random.Generator,
    ) -> "ProjectedTree":
        """Project the rows. The tree over them is built by the first query, and is never saved."""
        projection = RandomProjection.draw(space, n_components or _slack_dimension(len(space)), rng)
        return cls(
            exact=Brute(),
            eps=eps,
            radius_grid=choose_radius_grid(space, Brute(), _RADIUS_RATIO, rng),
            projection=projection,
            projected_rows=projection.project(space.rows),
            leaf_size=leaf_size,
        )

    @functools.cached_property
    def tree(self) -> KDTree:
        return KDTree(self.projected_rows, self.leaf_size, balanced_tree=False)

    def initial_search(self, space: Space, queries: Rows, k: int, request: Request) -> SearchState:
        """Measure the rows that are nearest in the projection: ``n_candidates``, or ``sqrt(n)``.

        A query is done if no other row is likely to be much better. With an explicit
        ``n_candidates``, which is the paper's plain method, it is done as soon as it has k rows.
        """
        n_wanted = request.n_candidates or math.isqrt(len(space))
        n_candidates = min(max(n_wanted, k), len(space))
        tree_eps = self.eps * _TREE_SHARE
        projected = self.projection.project(queries)
        furthest_taken = np.empty(len(queries))  # the projected length to each last candidate

        def candidates() -> Candidates:
            for part in chunks(len(queries), PAIRS_AT_ONCE // n_candidates):
                lengths, ids = self.tree.query(projected[part], n_candidates, tree_eps)
                furthest_taken[part] = lengths.reshape(-1, n_candidates)[:, -1]
                owners = np.arange(part.start, part.stop).repeat(n_candidates)
                yield owners, ids.ravel().astype(np.int64)

        batches = measured(space, queries, candidates(), request.allowed(space))
        found = nearest_of_batches(batches, len(queries), k)
        if request.n_candidates is None:
            # The tree passed over no row that is much nearer than the furthest that it took.
            nearest_unseen = furthest_taken / (1 + tree_eps)
            needed_radii = found.distances[:, -1] / (1 + self.eps)
            is_done = nearest_unseen > self._projected_radii(needed_radii)
        else:
            is_done = found.ids[:, -1] >= 0
        return SearchState(found, np.where(is_done, np.inf, -np.inf))

    def ball_candidates(self, space: Space, queries: Rows, radii: Lengths) -> Candidates:
        projected = self.projection.project(queries)
        rounding = _RELATIVE_ROUNDING * np.abs(projected).sum(axis=1)
        lengths = self._projected_radii(radii) + rounding
        for part in chunks(len(queries), PAIRS_AT_ONCE // len(space)):
            balls = self.tree.query_ball_point(projected[part], lengths[part], return_sorted=False)
            owners = np.arange(part.start, part.stop).repeat([len(ball) for ball in balls])
            yield owners, np.fromiter(itertools.chain.from_iterable(balls), np.int64, len(owners))

    def _projected_radii(self, radii: Lengths) -> Lengths:
        """The projected lengths within which rows at these distances probably stay."""
        return self.projection.projected_radii(radii) * self.projection.stretch

    def check_against(self, space: Space) -> None:
        super().check_against(space)
        self.expect("projected_rows", np.float64, len(space), None)
        self.projection.check_against(space, self.projected_rows.shape[1])
