"""Whatever holds the rows, each estimator reads the same values, or says why it cannot."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import skprox
from tests import naive
from tests.helpers import assert_identical, assert_same_neighbors, grid, normal

X = np.float32(grid(40, 4) * normal(40, 4))
Y = np.arange(40) % 2
Slack = skprox.SlackProjectionNeighbors


def fixed_size(X):
    return pa.FixedSizeListArray.from_arrays(pa.array(X.ravel()), X.shape[1])


def sparse_frame(X, fill_value):
    return pd.DataFrame(X).astype(pd.SparseDtype(X.dtype, fill_value))


CONTAINERS = {
    "arrow fixed size": fixed_size,
    "arrow list": lambda X: pa.array(list(X)),
    "arrow chunks": lambda X: pa.chunked_array([fixed_size(X[:7]), fixed_size(X)[7:]]),
    "arrow table": lambda X: pa.table(dict(zip("abcd", X.T, strict=True))),
    "arrow table of vectors": lambda X: pa.table({"embedding": fixed_size(X)}),
    "polars array": pl.Series,
    "polars list": lambda X: pl.Series(X).arr.to_list(),
    "polars frame of vectors": lambda X: pl.DataFrame({"embedding": pl.Series(X).arr.to_list()}),
    "pandas series": lambda X: pd.Series(list(X), index=np.arange(len(X))[::-1]),
    "pandas frame of lists": lambda X: pd.DataFrame({"embedding": X.tolist()}),
    "pandas on arrow": lambda X: pd.Series(pd.arrays.ArrowExtensionArray(fixed_size(X))),
    "array of arrays": lambda X: pd.Series(list(X)).to_numpy(),
    "sparse frame": lambda X: sparse_frame(X, 0),
    "sparse frame of NaN": lambda X: sparse_frame(X, np.nan),
    "nothing masked": np.ma.masked_invalid,
}
JOBS = {
    "points": lambda X: Slack().partial_fit(X).partial_fit(X).kneighbors(X)[1],
    "index": lambda X: Slack(algorithm="index", recall=1.0).fit(X).kneighbors(X)[1],
    "chebyshev": lambda X: Slack(metric="chebyshev").fit(X).kneighbors(X)[1],
    "lines": lambda X: skprox.LineNeighbors().fit(X, directions=X).kneighbors(X)[1],
    "curves": lambda X: skprox.CurveNeighbors().fit(X).kneighbors(X)[1],
    "net": lambda X: skprox.ApproxRNet().fit(X).predict(X),
    "pair": lambda X: skprox.closest_pair(X, Y[: len(X)])[1:],
    "classifier": lambda X: skprox.ProximityClassifier().fit(X, Y[: len(X)]).predict(X),
    "sampler": lambda X: Slack(1).fit(skprox.RNetSampler().fit_resample(X, Y)[0]).kneighbors()[1],
}


@pytest.fixture(scope="module")
def plain_answers():
    return {name: job(X) for name, job in JOBS.items()}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("container", CONTAINERS)
def test_a_container_gives_the_answers_of_the_plain_array(container, plain_answers):
    for name, job in JOBS.items():
        assert_array_equal(job(CONTAINERS[container](X)), plain_answers[name], name)


def test_vectors_may_stand_beside_numbers():
    frame = pd.DataFrame({"first": X[:, 0], "rest": list(X[:, 1:])})
    assert_identical(Slack().fit(frame).kneighbors(frame), Slack().fit(X).kneighbors(X))


def test_a_sparse_frame_stays_sparse_and_keeps_its_names():
    frame = sparse_frame(X, 0).rename(columns=str)
    model = Slack().fit(frame)
    assert model._model.space.is_sparse
    with pytest.raises(ValueError, match="feature names"):
        model.kneighbors(frame.iloc[:, ::-1])


@pytest.mark.parametrize("container", [pa.array, pl.Series, pd.Series])
@pytest.mark.parametrize(
    ("rows", "message"),
    [([[1.0, 2.0], [3.0]], "Row 1 has 1 values"), ([None, [1.0, 2.0]], "Row 0 of X holds None")],
)
def test_a_ragged_or_missing_vector_is_named(container, rows, message):
    with pytest.raises(ValueError, match=message):
        Slack().fit(container(rows))


def test_curves_of_any_length_and_dimension_in_a_column():
    tracks = [normal(length, 2, length) for length in range(3, 12)]
    expected = skprox.CurveNeighbors().fit(tracks).kneighbors(tracks)
    lists = [track.tolist() for track in tracks]
    by_axis = pd.DataFrame({axis: [track[:, axis] for track in tracks] for axis in (0, 1)})
    for given in pa.array(lists), pl.Series(lists), pd.Series(tracks), by_axis:
        assert_identical(skprox.CurveNeighbors().fit(given).kneighbors(given), expected)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("container", [np.ma.asarray, list])
def test_a_masked_cell_counts_as_nan(job, container):
    rows = np.int32(10 * X)
    rows[3, 1] = -9999
    with pytest.raises(ValueError, match="NaN"):
        JOBS[job](container(np.ma.masked_equal(rows, -9999)))


def test_masked_cells_are_missing_values_and_padding():
    rows = X.copy()
    rows[::3, -1] = -9999
    given, with_nan = np.ma.masked_equal(rows, -9999), np.where(rows == -9999, np.nan, rows)
    for model in Slack(metric="nan_euclidean"), skprox.CurveNeighbors():
        expected = model.fit(with_nan).kneighbors(with_nan)
        assert_identical(model.fit(given).kneighbors(given), expected)
    assert_identical(model.fit(given[:, :, None]).kneighbors(list(given)), expected)
    assert (rows[::3, -1] == -9999).all()


def test_other_masked_arguments_are_refused():
    model, hidden = Slack().fit(X), np.arange(40) == 3
    for call, message in [
        (lambda: model.radius_neighbors(X, np.ma.array(np.ones(40), mask=hidden)), "radius"),
        (lambda: model.kneighbors(X, mask=np.ma.array(Y > 0, mask=hidden)), "mask"),
        (lambda: model.remove(np.ma.array(np.arange(40), mask=hidden)), "ids"),
        (lambda: skprox.ProximityRegressor().fit(X, np.ma.array(Y, mask=hidden)), "y contains NaN"),
        (lambda: skprox.closest_pair(X, np.ma.array(Y, mask=hidden)), "y contains NaN"),
        (lambda: skprox.LineNeighbors().fit(X, None, np.ma.masked_less(X, 0)), "directions"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


HUGE = 2**60 + np.int64(grid(40, 4))


@pytest.mark.parametrize(
    "given",
    [
        HUGE,
        -HUGE,
        HUGE.astype(np.uint64) * np.uint64(15),
        [[0.5, *row] for row in HUGE[:, 1:].tolist()],
        HUGE.astype(object) * 2**20 + 1,
        pd.DataFrame(HUGE).astype({0: float}),
        pl.DataFrame(HUGE).with_columns(pl.col("column_0").cast(float)),
        pd.Series(list(HUGE)),
        sparse.coo_array(HUGE),
    ],
    ids=lambda given: type(given).__name__,
)
def test_integers_that_float64_would_round_are_refused(given):
    dense_only = [] if sparse.issparse(given) else [skprox.LineNeighbors, skprox.CurveNeighbors]
    for kind in Slack, skprox.KCenter, *dense_only:
        with pytest.raises(ValueError, match=r"integer.*2\*\*53"):
            kind().fit(given)
    with pytest.raises(ValueError, match=r"2\*\*53"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of column names
        Slack().fit(X).kneighbors(given)


def test_large_integers_that_lose_nothing_are_taken():
    rows = np.int64(grid(40, 4)) << 58
    expected = naive.kneighbors(naive.distances(rows, rows, "hamming"), 5)
    assert_same_neighbors(Slack(metric="hamming").fit(rows).kneighbors(rows), expected)
    assert not Slack(metric="jaccard").fit(HUGE).kneighbors(HUGE)[0].any()


@pytest.mark.parametrize("shape", [(9, 1, 30), (9, 3, 30), (9, 1, 2)])
@pytest.mark.parametrize("container", [np.asarray, list])
def test_series_whose_channels_come_first_get_a_warning(shape, container):
    series = np.random.default_rng(0).normal(size=shape)
    for method in "fit", "partial_fit":
        with pytest.warns(UserWarning, match=r"transpose\(0, 2, 1\)") as caught:
            getattr(skprox.CurveNeighbors(), method)(container(series))
        assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="transpose"):
        skprox.CurveNeighbors().fit(series.transpose(0, 2, 1)).kneighbors(container(series))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(9, 30, 1), (9, 30, 12), (9, 2, 3), (9, 1), (9, 6, 8)])
def test_ordinary_curves_get_no_warning(shape):
    assert skprox.CurveNeighbors().fit(np.ones(shape)).n_samples_fit_ == 9
