"""Which exact method searches a space. Estimators, indexes and nets all choose here.

There are three steps, of which a caller takes those that it has not settled itself: the algorithm,
whether a scan uses compiled kernels, and the backend.
"""

from ..core.backend import Backend
from ..core.space import Space
from ..metrics.definition import BallTreeUse
from ..metrics.metric import Metric
from .brute import Brute
from .postings import PostingLists
from .precomputed import Precomputed
from .trees import MAX_TREE_COLUMNS, Tree, suits_tree


def quickest_algorithm(space: Space, *, ball_trees: bool = True) -> str:
    """``"kd_tree"``, ``"ball_tree"`` or ``"brute"``. Trees serve only spaces measured in NumPy."""
    if space.compiled or space.is_sparse:
        return "brute"
    if suits_tree(space):
        return "kd_tree"
    metric = space.metric
    prefers_balls = ball_trees and metric.definition.ball_tree is BallTreeUse.PREFERRED
    if prefers_balls and space.row_size <= MAX_TREE_COLUMNS and metric.tree_is_exact:
        return "ball_tree"
    return "brute"


def tree_accepts(metric: Metric, algorithm: str) -> bool:
    """Whether this kind of tree may be asked for. Both kinds take the Minkowski norms."""
    if (metric.power or 0) >= 1:
        return True
    return algorithm == "ball_tree" and metric.definition.ball_tree is not BallTreeUse.REFUSED


def needs_kernel(space: Space) -> bool:
    """Whether only a kernel can measure these rows: SciPy has few metrics for sparse ones."""
    return space.is_sparse and not space.metric.definition.scans_sparse


def for_scanning(space: Space, is_worth_compiling: bool) -> Space:
    """The space in the form that is quickest to scan: compiled and packed, where that helps."""
    metric = space.metric
    uses_blas = metric.uses_blas and not space.is_sparse
    wants_kernel = not uses_blas and (is_worth_compiling or needs_kernel(space))
    if wants_kernel and metric.has_kernel(space.is_sparse):
        return space.packed().replace(compiled=True)
    return space


def exhaustive_backend(space: Space) -> Backend:
    """The backend that considers every row: postings for compiled sparse rows, or else a scan."""
    if space.metric.is_precomputed:
        return Precomputed()
    if space.is_sparse and space.compiled and space.metric.definition.postings is not None:
        return PostingLists.of(space)
    return Brute()


def exact_backend(space: Space, algorithm: str, leaf_size: int) -> Backend:
    """The backend of an algorithm that ``quickest_algorithm`` chose or ``tree_accepts``."""
    return exhaustive_backend(space) if algorithm == "brute" else Tree(algorithm, leaf_size)
