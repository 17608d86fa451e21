"""The base of ``ApproxRNet`` and ``KCenter``: it keeps centres, and measures rows against them."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import Tags

from .._base.atomic import reads
from .._base.estimator import Estimator
from .._base.functions import space_of
from .._base.parameters import Rule
from .._base.validation import check_rows, in_format_of
from .._engine.core.space import Space
from .._engine.exact.bounds import true_distances
from .._engine.runtime.memory import require_memory
from .._engine.runtime.threads import Workers
from .._engine.storage.records import damaged
from .._engine.storage.rows import Rows
from ._centre_set import CentreSet
from ._inputs import RULES, metric_of

# The table of distances is filled in tiles of rows and centres.
_VALUES_PER_BLOCK = 2**17  # in a block of centres, which should stay in the cache
_MIN_CENTRES_PER_BLOCK = 16
_DISTANCES_PER_TILE = 2**18
_MIN_ROWS_PER_THREAD = 256


class Centres(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, Estimator):
    """A clusterer whose centres are some of its fitted rows.

    A subclass chooses them in ``fit``, passes them to ``_keep_centres`` and sets
    ``center_indices_``.
    """

    _rules: ClassVar[dict[str, Rule]] = {
        name: RULES[name]
        for name in ("eps", "metric", "p", "metric_params", "n_jobs", "random_state", "verbose")
    }
    _way_out: ClassVar[str]  # the advice in the error for a result that is too large
    _model: CentreSet
    metric: Any
    p: float | None
    metric_params: dict[str, Any] | None

    @property
    def cluster_centers_(self) -> Rows:
        """The centres, as rows."""
        return self._fitted_model().space.rows.table

    @property
    def _n_features_out(self) -> int:
        return len(self._fitted_model())

    @reads
    def predict(self, X: ArrayLike) -> NDArray[np.int64]:
        """Find each row's nearest centre, exactly.

        Among many centres, the first call prepares a search that later calls keep.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            Positions in ``center_indices_``. Ties go to the first.

        Examples
        --------
        >>> from skprox import ApproxRNet
        >>> ApproxRNet(1.0).fit([[0.0], [0.5], [4.0]]).predict([[3.0], [1.0]])
        array([1, 0])
        """
        return self._nearest_centres(self._check_rows(X))

    def _fit_space(self, X: Any, workers: Workers) -> Space:
        """Check the parameters and the rows of ``fit``, and record the rows' width and names."""
        self._check_parameters()
        metric = metric_of(self.metric, self.p, self.metric_params, type(self).__name__)
        return space_of(X, metric, workers, self)

    def _keep_centres(self, space: Space, ids: NDArray[np.int64]) -> None:
        """Make a copy of these rows the fitted model."""
        self._model = CentreSet.of(Space.of(space.rows[ids], space.metric))

    def _check_rows(self, X: Any) -> Rows:
        """Validated rows for a fitted model, dense or sparse as its centres are."""
        centres = self._fitted_model().space
        rows = check_rows(self, X, self._workers(), reset=False, metric=centres.metric)
        return in_format_of(centres.rows, rows)

    def _nearest_centres(self, rows: Rows) -> NDArray[np.int64]:
        """The position of each row's nearest centre, exactly. Ties go to the first."""
        return self._model.nearest(rows, self._workers()).ids[:, 0]

    def _distances_to_centres(self, rows: Rows) -> NDArray[np.float64]:
        """The table of true distances, of shape (n_rows, n_centres). Raises if it is too large."""
        centres = self._model.space
        workers = self._workers()
        n_rows = rows.shape[0]
        n_centres = len(centres)
        n_bytes = n_rows * n_centres * np.dtype(np.float64).itemsize
        what = f"The distances from {n_rows:,} rows to {n_centres:,} centres"
        require_memory(n_bytes, what, self._way_out)

        table = np.empty((n_rows, n_centres))
        block_size = max(_VALUES_PER_BLOCK // centres.row_size, _MIN_CENTRES_PER_BLOCK)

        def fill(part: slice) -> None:
            for start in range(0, n_centres, block_size):
                block = slice(start, min(start + block_size, n_centres))
                table[part, block] = true_distances(centres, rows[part], block)

        rows_per_tile = _DISTANCES_PER_TILE // min(block_size, n_centres)
        parts = workers.split(n_rows, rows_per_tile, smallest=_MIN_ROWS_PER_THREAD)
        workers.map(fill, parts, "measuring")
        return table

    def _check_loaded(self) -> None:
        centres: Any = self._model  # a damaged file may hold anything
        expected_shape = (len(self.center_indices_), self.n_features_in_)
        if not isinstance(centres, CentreSet) or centres.space.rows.shape != expected_shape:
            raise damaged("its centres disagree with center_indices_ or n_features_in_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64"]
        return tags
