"""RNetSampler: one net per class, in the containers that it was given."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from skprox import ApproxRNet, RNetSampler
from tests.helpers import col
from tests.nets.cases import Case

X = col([0.0, 0.1, 0.2, 5.0, 0.3])
Y = ["cat", "cat", "dog", "cat", "dog"]
KEPT = [0, 2, 3]


@pytest.mark.parametrize(
    ("case", "radius"),
    [
        (Case("euclidean"), 3.0),
        (Case("cosine", is_sparse=True), 0.3),
        (Case("minkowski", p=3), 2.0),
    ],
    ids=str,
)
def test_keeps_the_centres_of_one_net_per_class(case, radius):
    rows = case.rows(300)
    y = np.random.default_rng(0).choice([-3, 7, 40], 300)
    y[17] = 99
    sampler = RNetSampler(radius, **case.options)
    _, kept_y = sampler.fit_resample(case.given(rows), y)
    kept = sampler.sample_indices_
    assert (np.diff(kept) > 0).all()
    assert len(kept) < len(rows)
    assert_array_equal(kept_y, y[kept])
    for label in np.unique(y):
        ids = np.flatnonzero(y == label)
        net = ApproxRNet(radius, **case.options).fit(case.given(rows[ids]))
        assert_array_equal(kept[kept_y == label], ids[net.center_indices_])
        assert_array_equal(sampler.weights_[kept_y == label], net.weights_)


def test_lists():
    assert RNetSampler().fit_resample(X.tolist(), Y) == (X[KEPT].tolist(), ["cat", "dog", "cat"])


@pytest.mark.parametrize("dtype", [str, object])
def test_arrays_with_text_labels(dtype):
    rows, y = RNetSampler().fit_resample(np.float32(X), np.array(Y, dtype))
    assert_array_equal(rows, np.float32(X[KEPT]), strict=True)
    assert_array_equal(y, np.array(Y, dtype)[KEPT], strict=True)


@pytest.mark.parametrize("dtype", ["string", "category", object])
def test_frames(dtype):
    frame = pd.DataFrame({"size": X[:, 0], "legs": 4}, index=[9, 7, 5, 3, 1])
    y = pd.Series(Y, frame.index, dtype, name="kind")
    sampler = RNetSampler()
    kept_frame, kept_y = sampler.fit_resample(frame, y)
    pd.testing.assert_frame_equal(kept_frame, frame.iloc[KEPT])
    pd.testing.assert_series_equal(kept_y, y.iloc[KEPT])
    assert_array_equal(sampler.feature_names_in_, ["size", "legs"])


@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_sparse_rows(container):
    rows, _ = RNetSampler().fit_resample(container(X), Y)
    assert type(rows) is container
    assert_array_equal(rows.toarray(), X[KEPT])


def test_indicator_labels():
    y = np.eye(2)[[0, 0, 1, 0, 1]]
    assert_array_equal(RNetSampler().fit_resample(X, y)[1], y[KEPT])


def test_is_no_transformer():
    """The pipelines of imbalanced-learn refuse a step that both resamples and transforms."""
    assert not hasattr(RNetSampler(), "transform")


@pytest.mark.parametrize("y", [None, Y[:-1], [0, 1, np.nan, 0, 1], ["a", None, "b", "a", "b"]])
def test_bad_labels_leave_the_state_intact(y):
    sampler = RNetSampler().fit(X, Y)
    with pytest.raises(ValueError, match=r"\by\b"):
        sampler.fit_resample(np.hstack([X, X]), y)
    assert sampler.n_features_in_ == 1
    assert_array_equal(sampler.sample_indices_, KEPT)
