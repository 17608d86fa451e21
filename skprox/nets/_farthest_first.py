"""Farthest-first order, without measuring every row against every pick.

Each row keeps an upper bound on its distance to the picks. Only the rows with the highest bounds
are brought up to date, and among those picks are made for as long as they beat all other bounds.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.exceptions import ConvergenceWarning

from .._base.parameters import COUNT, NONE
from .._base.subsets import subsets_of
from .._engine.exact.bounds import true_distances
from .._engine.runtime.threads import Workers
from .._engine.subsets.exact import Ids, Subsets
from ._inputs import checked_space, rng_of

_N_LEADERS = 384  # rows among which one round picks
_N_REFRESHED = 4096  # rows whose bounds are tightened at a time
_PICKED = -np.inf


def check_init(init: Any, n_rows: int, count: int | None) -> Ids:
    """The rows to start from."""
    ids = np.atleast_1d([] if init is None else init)
    if not ids.size:
        return np.zeros(1, np.int64)
    if ids.ndim != 1 or ids.dtype.kind not in "iu" or ids.min() < 0 or ids.max() >= n_rows:
        raise ValueError(f"init must list row numbers from 0 to {n_rows - 1}. Got {ids!r}.")
    if len(np.unique(ids)) < len(ids):
        raise ValueError(f"init names a row twice: {ids!r}.")
    if count is not None and count < len(ids):
        raise ValueError(
            f"init names {len(ids)} rows, but only {count} are asked for. They count towards that "
            "number, so ask for len(init) plus the new rows."
        )
    return ids.astype(np.int64)


class FarthestFirst:
    def __init__(self, subsets: Subsets, init: Ids, eps: float) -> None:
        self.subsets, self.eps = subsets, eps
        self.picks, self.radii = init.tolist(), [np.inf] * len(init)
        self.bounds = np.full(len(subsets.space), np.inf)
        self.n_seen = np.zeros(len(self.bounds), np.int64)  # picks that each bound allows for
        self.bounds[init] = _PICKED

    def run(self, count: int | None, workers: Workers) -> tuple[Ids, NDArray[np.float64]]:
        """``count`` rows, or all that are distinct, and how far each was from the earlier ones."""
        wanted = len(self.bounds) if count is None else count
        with workers.progress(wanted - len(self.picks), "picking", "row") as advance:
            while len(self.picks) < wanted and self.bounds.max() > 0:
                before = len(self.picks)
                self._pick_among(self._leaders(), wanted)
                advance(len(self.picks) - before)
        if len(self.picks) < wanted:
            warnings.warn(
                f"{wanted} rows were asked for, but only {len(self.picks)} are distinct. "
                "Returning one of each.",
                ConvergenceWarning,
                stacklevel=3,
            )
        return np.array(self.picks), np.array(self.radii)

    def _highest(self, count: int) -> Ids:
        """The rows with the highest bounds, in order of id. Rows at distance zero are done."""
        cut = np.partition(self.bounds, -count)[-count] if count < len(self.bounds) else 0
        above, tied = np.flatnonzero(self.bounds > max(cut, 0)), np.flatnonzero(self.bounds == cut)
        return np.sort(np.r_[above, tied[: count - len(above)]]) if cut > 0 else above

    def _leaders(self) -> Ids:
        """Rows with the highest bounds, which are made exact."""
        n_picks = len(self.picks)
        picked = self.subsets.of(np.array(self.picks), _N_REFRESHED)
        while np.any(self.n_seen[leaders := self._highest(_N_LEADERS)] < n_picks):
            stale = self._highest(max(_N_REFRESHED, int(np.isposinf(self.bounds).sum())))
            stale = np.union1d(stale, leaders)
            stale = stale[self.n_seen[stale] < n_picks]
            guesses = picked.guess(stale).distances[:, 0]
            self.bounds[stale], self.n_seen[stale] = (
                np.minimum(self.bounds[stale], guesses),
                n_picks,
            )
        if not picked.guesses_exactly:
            nearest = picked.nearest(leaders, self.bounds[leaders]).distances[:, 0]
            self.bounds[leaders] = np.minimum(self.bounds[leaders], nearest)
        return leaders

    def _pick_among(self, leaders: Ids, wanted: int) -> None:
        if not len(leaders):
            return
        space, distances = self.subsets.space.subset(leaders), self.bounds[leaders]
        self.bounds[leaders] = _PICKED
        enough = max(self.bounds.max(), 0) / (1 + self.eps)
        while len(self.picks) < wanted:
            best = int(distances.argmax())
            if distances[best] <= 0 or distances[best] < enough:
                break
            self.picks.append(int(leaders[best]))
            self.radii.append(distances[best])
            distances[best] = _PICKED
            running = np.flatnonzero(distances >= enough)  # the others' bounds just go stale
            if len(running):
                fresh = true_distances(space, space.rows[slice(best, best + 1)], running)[0]
                distances[running] = np.minimum(distances[running], fresh)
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
    start = check_init(init, len(space), n_points)
    subsets = subsets_of(space, "auto", rng_of(random_state), workers)
    return FarthestFirst(subsets, start, eps).run(n_points, workers)
