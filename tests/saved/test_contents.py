"""A saved model holds what it was fitted on, and keeps its promises.

Which approximate neighbours it finds is left open, so that a later release may find better ones.
"""

import copy
import hashlib

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from tests import naive
from tests.diverse.naive import picks
from tests.helpers import assert_share_reaches, assert_valid_kneighbors, col
from tests.saved.cases import CASES
from tests.saved.test_saved import PATHS, each_path
from tests.saved.write import FOLDER, N_QUERIES

NETS = ["aggregation", "net", "net_lists", "net_tables", "kcenter"]
DIVERSE = ["diverse", "coresets"]
PAPERS = ["projected_tree", "grid", "net_grid", "ring_cover", "two_phase"]
NEAREST = [name for name in CASES if name not in [*NETS, *DIVERSE, "sampler"]]


def paths_of(names):
    paths = [path for path in PATHS if path.stem in names]
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{p.stem}")


@pytest.fixture
def model(path):
    return joblib.load(path, mmap_mode="r")


@pytest.fixture
def case(path):
    return CASES[path.stem]


def test_released_files_are_never_rewritten():
    contents = b"".join(path.read_bytes() for path in sorted(FOLDER.glob("v1/*.*")))
    assert hashlib.sha256(contents).hexdigest()[:16] == "fb24fbe400c7486c"


@each_path
def test_parameters(model, case):
    assert type(model) is type(case.estimator)
    assert repr(model.get_params()) == repr(case.estimator.get_params())
    assert model.n_features_in_ == case.rows.shape[1]


@paths_of(["changed"])
def test_labels_and_waiting_changes(model, case):
    state = model._model
    assert all(each is not None for each in (state.recent, state.retired, state.id_order))
    queries = case.queries(N_QUERIES)
    D = np.where(case.labels == "high", case.distances(queries), np.inf)
    assert_array_equal(model.kneighbors(queries, only="high", recall=1.0)[1], np.argsort(D)[:, :5])


@paths_of(NEAREST)
def test_rows_ids_and_removals_give_the_exact_answers(model, case, path):
    queries = case.queries(N_QUERIES)[: 2 if path.stem == "curves" else None]  # a slow twin
    D, n_left = case.distances(queries), len(case.rows) - len(case.removed)
    assert model.n_samples_fit_ == len(case.rows)
    assert_valid_kneighbors(D, model.kneighbors(case.given(queries), n_left, recall=1.0))
    distances = model.kneighbors(case.given(queries), recall=1.0)[0]
    assert_allclose(distances, np.sort(D)[:, :5], rtol=1e-6)
    with pytest.raises(ValueError, match=f"n_samples_fit = {n_left},"):
        model.kneighbors(case.given(queries), n_left + 1)
    with np.load(path.with_suffix(".npz")) as then:  # a pair is as far apart as it was
        assert_valid_kneighbors(D, (then["distances"][: len(D)], then["ids"][: len(D)]))


@paths_of(NEAREST)
def test_recall(model, case, path):
    queries = case.given(case.queries(300))
    found, exact = (model.kneighbors(queries, recall=recall)[0] for recall in (None, 1.0))
    if path.stem in PAPERS:
        assert np.mean(found[:, 0] <= (1 + model.eps) * exact[:, 0]) >= 0.9
        return
    target = case.options.get("recall") or 1.0
    assert_share_reaches((found <= exact[:, -1:]).sum(axis=1), np.full(300, 5), target)
    if hasattr(model, "radius_neighbors"):
        balls = (model.radius_neighbors(queries, recall=recall)[1] for recall in (None, 1.0))
        assert_share_reaches(*(np.array(list(map(len, ids))) for ids in balls), target)


@paths_of(DIVERSE)
def test_diverse_picks(model, case):
    queries, between = case.queries(N_QUERIES), case.distances(case.rows)
    expected = [picks(row, between, model.radius, 5, fill=True) for row in case.distances(queries)]
    assert model.kneighbors(queries, recall=1.0)[1].tolist() == expected
    assert model.score(case.queries(100)) > 0.8


@paths_of(NETS)
def test_centres(model, case, path):
    centres = sparse.csr_array(model.cluster_centers_).toarray()
    assert_allclose(centres, case.rows[model.center_indices_], rtol=1e-6)
    D = case.distances(case.rows)[:, model.center_indices_]
    reach = model.radius_ if path.stem == "kcenter" else (1 + model.eps) * model.radius
    assert np.take_along_axis(D, col(model.labels_), axis=1).max() <= reach * (1 + 1e-6)
    with np.load(path.with_suffix(".npz")) as then:
        assert_array_equal(model.predict(case.queries(N_QUERIES)), then["predict"])


@paths_of(["net", "net_lists", "net_tables"])
def test_a_net_goes_on(model, case):
    model = copy.deepcopy(model)
    assert model.is_covered(case.rows).all()
    queries = case.queries(N_QUERIES)
    assert model.partial_fit(queries).is_covered(queries).all()
    assert model.weights_.sum() == len(case.rows) + N_QUERIES


@paths_of(["sampler"])
def test_kept_rows(model, case):
    D = np.where(col(case.y) == case.y, case.distances(case.rows), np.inf)
    assert D[:, model.sample_indices_].min(axis=1).max() <= (1 + model.eps) * model.radius
    assert len(model.sample_indices_) < model.weights_.sum() == len(case.rows)


@paths_of(["classifier", "regressor"])
def test_targets(model, case):
    model.set_params(n_neighbors=1, neighbors__recall=1.0)
    nearest = naive.kneighbors(case.distances(case.rows + 1e-3), 1)[1][:, 0]
    assert_array_equal(nearest, np.arange(len(case.rows)))
    compare = assert_array_equal if case.y.dtype.kind == "U" else assert_allclose
    compare(model.predict(case.rows + 1e-3), case.y)
