"""Farthest-first order, without measuring every row against every pick.

Each row keeps an upper bound on its distance to the nearest pick. A new pick can only lower that
distance, so a bound that is out of date is still a bound. The order grows in rounds:

1. Tighten the highest bounds by quick guesses, until the very highest are up to date. Their rows
   are the *leaders* of the round.
2. Make the leaders' bounds exact.
3. Pick among the leaders alone, for as long as the farthest of them beats the bounds of all other
   rows, up to a factor ``1 + eps``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.exceptions import ConvergenceWarning

from .._base.parameters import COUNT, NONE
from .._base.seeds import rng_of
from .._base.subsets import subsets_of
from .._base.warning import warn
from .._engine.core.results import Neighbors
from .._engine.exact.bounds import true_distances
from .._engine.runtime.threads import Workers
from .._engine.subsets.exact import Ids, Subsets
from ._inputs import checked_space

_N_LEADERS = 384  # rows among which one round picks; each pick is measured against them all
_N_REFRESHED = 4096  # rows whose bounds are tightened in one search
_PICKED = -np.inf  # the bound of a row that is picked, so that it never leads again


def check_init(init: Any, n_rows: int, n_picks: int | None) -> Ids:
    """The ids of the rows to start from: those of ``init``, or row 0 if it names none."""
    ids = np.atleast_1d([] if init is None else init)
    if not ids.size:
        return np.zeros(1, np.int64)
    is_list_of_integers = ids.ndim == 1 and ids.dtype.kind in "iu"
    if not is_list_of_integers or ids.min() < 0 or ids.max() >= n_rows:
        raise ValueError(f"init must list row numbers from 0 to {n_rows - 1}. Got {ids!r}.")
    if len(np.unique(ids)) < len(ids):
        raise ValueError(f"init names a row twice: {ids!r}.")
    if n_picks is not None and n_picks < len(ids):
        raise ValueError(
            f"init names {len(ids)} rows, but only {n_picks} are asked for. They count towards "
            "that number, so ask for len(init) plus the new rows."
        )
    return ids.astype(np.int64)


class FarthestFirst:
    """A farthest-first order of the rows of ``subsets.space``, which starts with those of ``init``.

    Attributes
    ----------
    picks, radii : list
        The rows picked so far, and the distance of each to the nearest pick before it.
    bounds : ndarray of shape (n_rows,)
        An upper bound on each row's distance to the nearest pick. At 0, the row is a duplicate of
        a pick, and is never picked itself.
    n_picks_seen : ndarray of shape (n_rows,)
        How many picks there were when each row was last searched for. If there are more now, its
        bound is stale.
    """

    def __init__(self, subsets: Subsets, init: Ids, eps: float) -> None:
        n_rows = len(subsets.space)
        self.subsets = subsets
        self.eps = eps
        self.picks = init.tolist()
        self.radii = [np.inf] * len(init)
        self.bounds = np.full(n_rows, np.inf)
        self.bounds[init] = _PICKED
        self.n_picks_seen = np.zeros(n_rows, np.int64)

    def run(self, n_picks: int | None, workers: Workers) -> tuple[Ids, NDArray[np.float64]]:
        """The first ``n_picks`` rows of the order, and how far each was from those before it.

        None asks for all rows. If too few are distinct, it warns and returns one of each.
        """
        n_wanted = len(self.bounds) if n_picks is None else n_picks
        with workers.progress(n_wanted - len(self.picks), "picking", "row") as advance:
            while len(self.picks) < n_wanted and self.bounds.max() > 0:
                n_before = len(self.picks)
                leaders = self._find_leaders()
                self._pick_among(leaders, n_wanted)
                advance(len(self.picks) - n_before)
        if len(self.picks) < n_wanted:
            warn(
                f"{n_wanted} rows were asked for, but only {len(self.picks)} are distinct. "
                "Returning one of each.",
                ConvergenceWarning,
            )
        return np.array(self.picks), np.array(self.radii)

    def _find_leaders(self) -> Ids:
        """The rows whose bounds are the highest once up to date. Those bounds are made exact."""
        picked = self.subsets.of(np.array(self.picks), _N_REFRESHED)
        leaders = self._highest(_N_LEADERS)
        while self._is_stale(leaders).any():
            n_unbounded = int(np.isposinf(self.bounds).sum())  # at the start, every row
            candidates = np.union1d(self._highest(max(_N_REFRESHED, n_unbounded)), leaders)
            stale = candidates[self._is_stale(candidates)]
            self._tighten(stale, picked.guess(stale))
            leaders = self._highest(_N_LEADERS)
        if not picked.guesses_exactly:
            self._tighten(leaders, picked.nearest(leaders, self.bounds[leaders]))
        return leaders

    def _highest(self, count: int) -> Ids:
        """Up to ``count`` rows with the highest bounds above 0, ascending. Ties go to the first."""
        cutoff = np.partition(self.bounds, -count)[-count] if count < len(self.bounds) else 0
        if cutoff <= 0:
            return np.flatnonzero(self.bounds > 0)
        above = np.flatnonzero(self.bounds > cutoff)
        tied = np.flatnonzero(self.bounds == cutoff)
        return np.sort(np.r_[above, tied[: count - len(above)]])

    def _is_stale(self, ids: Ids) -> NDArray[np.bool_]:
        return self.n_picks_seen[ids] < len(self.picks)

    def _tighten(self, ids: Ids, found: Neighbors) -> None:
        """Lower these rows' bounds to the distances that a search among all picks has found."""
        self.bounds[ids] = np.minimum(self.bounds[ids], found.distances[:, 0])
        self.n_picks_seen[ids] = len(self.picks)

    def _pick_among(self, leaders: Ids, n_wanted: int) -> None:
        """Pick the farthest leader again and again, while no other row can be much farther."""
        if not len(leaders):
            return
        space = self.subsets.space.subset(leaders)
        distances = self.bounds[leaders]
        self.bounds[leaders] = _PICKED  # until the end, to leave only the other rows' bounds
        highest_other_bound = max(self.bounds.max(), 0)
        far_enough = highest_other_bound / (1 + self.eps)

        while len(self.picks) < n_wanted:
            farthest = int(distances.argmax())
            if distances[farthest] <= 0 or distances[farthest] < far_enough:
                break
            self.picks.append(int(leaders[farthest]))
            self.radii.append(distances[farthest])
            distances[farthest] = _PICKED

            # The other leaders cannot be picked in this round, so their bounds may go stale.
            contenders = np.flatnonzero(distances >= far_enough)
            if len(contenders):
                new_pick = space.rows[slice(farthest, farthest + 1)]
                to_new_pick = true_distances(space, new_pick, contenders)[0]
                distances[contenders] = np.minimum(distances[contenders], to_new_pick)
        self.bounds[leaders] = distances


def greedy_permutation(
    X: ArrayLike,
    n_points: int | None = None,
    *,
    eps: float = 0.0,
    init: ArrayLike | None = None,
    metric: str | Callable[..., float] = "euclidean",
    p: float | None = 2,
    metric_params: dict[str, Any] | None = None,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | None = None,
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Order rows so that each is the farthest from all before it.

    Every prefix is a net, and a choice of centres whose radius is within ``2 * (1 + eps)`` of the
    best, if the metric obeys the triangle inequality.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The rows.
    n_points : int, default=None
        How many rows to return, those of ``init`` included. If None, all. With fewer distinct
        rows it warns, and returns one of each.
    eps : float, default=0.0
        Each pick is within a factor ``1 + eps`` of the farthest. More is quicker.
    init : array-like of int, default=None
        Rows that are already chosen, and come first. If None, row 0.
    metric : str or callable, default="euclidean"
        Any metric of the two neighbour indexes, for dense or sparse rows.
    p : float, default=2
        The power of ``metric="minkowski"``.
    metric_params : dict, default=None
        Further arguments of the metric.
    n_jobs : int, default=None
        Threads. None uses the cores that affinity, ``OMP_NUM_THREADS`` and joblib allow.
    random_state : int or RandomState, default=None
        Seeds the search.

    Returns
    -------
    indices : ndarray of shape (n_points,)
        The rows, in order.
    radii : ndarray of shape (n_points,)
        The true distance of each to the nearest before it; infinity for those to start from.

    Examples
    --------
    >>> from skprox import greedy_permutation
    >>> greedy_permutation([[0.0], [1.0], [10.0], [4.0]])
    (array([0, 2, 3, 1]), array([inf, 10.,  4.,  1.]))
    """
    space, workers = checked_space("greedy_permutation", X, locals())
    (COUNT | NONE).check(n_points, "n_points", "greedy_permutation")
    first_picks = check_init(init, len(space), n_points)
    subsets = subsets_of(space, "auto", rng_of(random_state), workers)
    return FarthestFirst(subsets, first_picks, eps).run(n_points, workers)
