"""What the estimators that choose centres among their rows share."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import Tags

from .._base.atomic import reads
from .._base.estimator import Estimator
from .._base.metrics import needs_kernel
from .._base.parameters import Rule
from .._base.subsets import subsets_of
from .._base.validation import check_rows, in_format_of
from .._engine.core.backend import Request
from .._engine.core.space import Space
from .._engine.exact.bounds import true_distances
from .._engine.exact.sparse import exhaustive_backend
from .._engine.metrics.distances import has_kernel
from .._engine.runtime.memory import require_memory
from .._engine.runtime.threads import Workers, chunks
from .._engine.storage.records import damaged
from .._engine.storage.rows import Rows, stacked
from .._kernels.simd.jit import CAN_COMPILE
from ._inputs import RULES, metric_of, space_of

_MIN_COMPILED_VALUES = 2**16  # in all centres
_WORTH_CODING = 1e11  # multiplications of a scan; both ways give the same labels


class Centres(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, Estimator):
    """``_model`` is the space of the centres."""

    _rules: ClassVar[dict[str, Rule]] = {
        name: RULES[name]
        for name in ("eps", "metric", "p", "metric_params", "n_jobs", "random_state", "verbose")
    }
    _way_out: ClassVar[str]  # of a table of distances that is too large
    _model: Space
    metric: Any
    p: float | None
    metric_params: dict[str, Any] | None

    @property
    def cluster_centers_(self) -> Rows:
        """The centres, as rows."""
        return self._fitted_model().rows.table

    @property
    def _n_features_out(self) -> int:
        return len(self._fitted_model())

    @reads
    def predict(self, X: ArrayLike) -> NDArray[np.int64]:
        """Find each row's nearest centre, exactly.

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
        self._check_parameters()
        return space_of(X, metric_of(self.metric, self.p, self.metric_params), workers, self)

    def _keep(self, space: Space, centres: NDArray[np.int64]) -> None:
        kept = Space.of(space.rows[centres], space.metric)
        is_large = CAN_COMPILE and len(kept) * kept.row_size >= _MIN_COMPILED_VALUES
        compiled = needs_kernel(kept) or (is_large and has_kernel(kept.metric, kept.is_sparse))
        self._model = kept.replace(compiled=compiled)

    def _check_rows(self, X: Any) -> Rows:
        centres = self._fitted_model()
        rows = check_rows(self, X, self._workers(), reset=False, metric=centres.metric)
        return in_format_of(centres.rows, rows)

    def _nearest_centres(self, rows: Rows) -> NDArray[np.int64]:
        centres, workers, n_rows = self._model, self._workers(), rows.shape[0]
        n_products = n_rows * len(centres) * centres.row_size
        if not (centres.compiled and n_products > _WORTH_CODING):
            backend = exhaustive_backend(centres)
            return backend.nearest(centres, rows, 1, Request(workers)).ids[:, 0]
        labels, members = np.empty(n_rows, np.int64), np.arange(len(centres))
        for part in chunks(n_rows, max(2**26 // centres.row_size, len(centres))):
            both = Space.of(stacked(centres.rows.table, rows[part]), centres.metric)
            subsets = subsets_of(both, "index", np.random.default_rng(0), workers)
            queries = np.arange(len(centres), len(both))
            labels[part] = subsets.of(members, len(queries)).nearest(queries).ids[:, 0]
        return labels

    def _distances(self, rows: Rows) -> NDArray[np.float64]:
        centres, workers, n_rows = self._model, self._workers(), rows.shape[0]
        what = f"The distances from {n_rows:,} rows to {len(centres):,} centres"
        require_memory(8 * n_rows * len(centres), what, self._way_out)
        table, width = np.empty((n_rows, len(centres))), max(2**17 // centres.row_size, 16)

        def fill(part: slice) -> None:
            for start in range(0, len(centres), width):  # a block of centres stays in the cache
                block = slice(start, min(start + width, len(centres)))
                table[part, block] = true_distances(centres, rows[part], block)

        parts = workers.split(n_rows, 2**18 // min(width, len(centres)), smallest=256)
        workers.map(fill, parts, "measuring")
        return table

    def _check_loaded(self) -> None:
        centres: Any = self._model
        shape = len(self.center_indices_), self.n_features_in_
        if not isinstance(centres, Space) or centres.rows.shape != shape:
            raise damaged("its centres disagree with center_indices_ or n_features_in_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64"]
        return tags
