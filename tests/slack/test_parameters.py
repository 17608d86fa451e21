"""n_components, n_candidates and projection, and their precedence with recall."""

import copy
import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn.utils import get_tags

from skprox import SlackProjectionNeighbors
from tests import naive
from tests.helpers import (
    assert_identical,
    assert_radius_recall,
    assert_recall,
    assert_same_neighbors,
    assert_valid_kneighbors,
    normal,
    radius_holding,
    recall_per_query,
    shared_corpus,
)

# Enough rows for many lists, and few enough for a quick fit.
N_ROWS = 3000


def index(**params):
    return SlackProjectionNeighbors(10, algorithm="index", random_state=0, **params)


def fit(**params):
    return index(**params).fit(shared_corpus().X[:N_ROWS])


def measured_recall(model, **options):
    _, queries, D = shared_corpus()
    result = model.kneighbors(queries, **options)
    assert_valid_kneighbors(D[:, :N_ROWS], result)
    return recall_per_query(D[:, :N_ROWS], result[1]).mean()


@pytest.fixture(scope="module")
def starved():
    """Too few dimensions and candidates to find most neighbours."""
    return fit(n_components=4, n_candidates=10)


def test_defaults():
    model = SlackProjectionNeighbors()
    assert (model.n_components, model.n_candidates, model.projection) == ("auto", "auto", "pca")


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, value) for name in ("n_components", "n_candidates") for value in (0, -1, 2.5, "x")]
    + [("projection", "x"), ("projection", None)],
)
def test_bad_parameter_is_named(algorithm, name, value):
    model = SlackProjectionNeighbors(algorithm=algorithm, **{name: value})
    with pytest.raises(ValueError, match=f"The '{name}' parameter of SlackProjectionNeighbors"):
        model.fit(normal(20, 4))


@pytest.mark.parametrize(("projection", "n_components"), [("pca", 1), ("random", "auto")])
def test_any_projection_meets_the_target(corpus, projection, n_components):
    model, D = fit(projection=projection, n_components=n_components), corpus.D[:, :N_ROWS]
    for target in (0.8, 0.95):
        result = model.kneighbors(corpus.queries, recall=target)
        assert_valid_kneighbors(D, result)
        assert_recall(D, result[1], target)
    radius = radius_holding(D, 10)
    assert_radius_recall(D, model.radius_neighbors(corpus.queries, radius)[1], radius, 0.95)
    assert_same_neighbors(model.kneighbors(corpus.queries, recall=1.0), naive.kneighbors(D, 10))


def test_more_components_than_rows():
    X = normal(12, 40)
    expected = naive.kneighbors(naive.distances(X, X), 10)
    assert_same_neighbors(index(n_components=30).fit(X).kneighbors(X), expected)


def test_more_components_find_more(starved):
    assert measured_recall(fit(n_components=16, n_candidates=10)) > measured_recall(starved) + 0.2


def test_more_candidates_find_more(starved):
    assert measured_recall(fit(n_components=4, n_candidates=300)) > measured_recall(starved) + 0.2


def test_pca_keeps_more_than_a_random_map():
    pca, random = (fit(n_components=12, n_candidates=10, projection=p) for p in ("pca", "random"))
    assert measured_recall(pca) > measured_recall(random) + 0.1


def test_candidates_come_before_the_constructor_recall(starved, corpus):
    assert measured_recall(starved) < 0.7
    demanding = copy.deepcopy(starved).set_params(recall=0.99)
    assert_identical(demanding.kneighbors(corpus.queries), starved.kneighbors(corpus.queries))


def test_constructor_recall_of_one_comes_before_candidates(starved):
    assert measured_recall(fit(n_components=4, n_candidates=10, recall=1.0)) == 1
    assert measured_recall(copy.deepcopy(starved).set_params(recall=1.0)) == 1


@pytest.mark.parametrize("target", [0.9, 1.0])
def test_the_recall_of_a_call_comes_before_candidates(starved, corpus, target):
    ids = starved.kneighbors(corpus.queries, recall=target)[1]
    assert_recall(corpus.D[:, :N_ROWS], ids, target)


def test_a_starved_model_reports_its_real_recall(starved, corpus):
    assert starved.score(corpus.queries) == pytest.approx(measured_recall(starved), abs=1e-3)
    assert starved.recall_ == pytest.approx(measured_recall(starved), abs=0.1)


def test_fewer_candidates_than_k_still_give_k_neighbors(starved, corpus):
    result = starved.kneighbors(corpus.queries, 80)
    assert result[1].shape == (len(corpus.queries), 80)
    assert_valid_kneighbors(corpus.D[:, :N_ROWS], result)


def test_more_candidates_than_rows():
    X = normal(100, 20)
    model = index(n_components=2, n_candidates=10**9).fit(X)
    assert_same_neighbors(model.kneighbors(X), naive.kneighbors(naive.distances(X, X), 10))


def test_a_fitted_row_finds_itself_among_few_candidates(starved, corpus):
    ids = starved.kneighbors(corpus.X[:N_ROWS], return_distance=False)
    np.testing.assert_array_equal(ids[:, 0], np.arange(N_ROWS))


def test_parameters_survive_set_params_and_saving(starved, corpus):
    expected = starved.kneighbors(corpus.queries)
    refitted = fit().set_params(n_components=4, n_candidates=10).fit(corpus.X[:N_ROWS])
    assert_identical(refitted.kneighbors(corpus.queries), expected)
    assert_identical(pickle.loads(pickle.dumps(starved)).kneighbors(corpus.queries), expected)


@pytest.mark.parametrize("options", [{"metric": "manhattan"}, {"metric": "hamming"}, {"p": 3}])
def test_index_refuses_other_metrics(options):
    with pytest.raises(ValueError, match=r"(?i)euclidean"):
        index(**options).fit(normal(20, 4))


def test_index_refuses_sparse_rows_and_its_tags_say_so():
    assert not get_tags(index()).input_tags.sparse
    with pytest.raises((TypeError, ValueError), match=r"(?i)sparse"):
        index().fit(sparse.csr_array(normal(20, 4)))
