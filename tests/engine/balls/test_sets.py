"""The two shortcuts for sparse sets, against the plain distance."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from skprox._engine.balls.signatures import Signatures
from skprox._engine.core.space import Space
from skprox._engine.metrics import distances
from skprox._engine.metrics.metric import Metric
from tests import naive

N_SETS = 60
LEFT, RIGHT = np.divmod(np.arange(N_SETS**2), N_SETS)


def sets_and_distances(n_columns):
    """Sets from empty to half full, with negative values and stored zeros."""
    rng = np.random.default_rng(0)
    is_stored = rng.random((N_SETS, n_columns)) < np.linspace(0, 0.5, N_SETS)[:, None]
    rows = sparse.csr_array(is_stored.astype(np.float32))
    rows.data[:] = rng.integers(-2, 3, rows.nnz)
    D = naive.distances(rows.toarray(), rows.toarray(), "jaccard")
    return Space.of(rows, Metric("jaccard"), compiled=True), D.ravel()


@pytest.mark.parametrize("n_columns", [1, 17, 700])
def test_looking_members_up_equals_merging(n_columns, monkeypatch):
    space, D = sets_and_distances(n_columns)
    ids = np.r_[RIGHT[:-1], -1]
    looked_up = space.measure(space.rows.table, LEFT, ids)
    np.testing.assert_allclose(looked_up, np.r_[D[:-1], np.inf], atol=1e-15)
    monkeypatch.setattr(distances, "_MOST_FLAGGED_COLUMNS", 0)
    assert_array_equal(space.measure(space.rows.table, LEFT, ids), looked_up)


@pytest.mark.parametrize("n_columns", [1, 17, 700])
def test_signatures_rule_out_only_far_pairs(n_columns):
    space, D = sets_and_distances(n_columns)
    signatures = Signatures(space)
    for radius in np.quantile(D, [0, 0.05, 0.5, 1], method="lower"):
        assert signatures.may_be_within(LEFT, RIGHT, radius)[radius >= D].all()
    assert signatures.may_be_within(LEFT, RIGHT, 0.3)[D > 0.6].mean() < 0.05
