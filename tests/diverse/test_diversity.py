"""The ``diversity`` parameter, and the parameters that one call may set."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skprox import DiverseRadiusNeighbors
from skprox._engine.core.results import Neighbors
from skprox._engine.core.space import Space
from skprox._engine.metrics.metric import EUCLIDEAN
from skprox.diverse._scoring import share_of
from tests.helpers import assert_identical, col, normal

X = np.float32(normal(80, 12))


@pytest.fixture(scope="module", params=["auto", "brute", "index"])
def model(request):
    parameters = {"algorithm": request.param, "recall": 1.0, "random_state": 0}
    return DiverseRadiusNeighbors(6, radius=0.9, metric="cosine", **parameters).fit(X[10:])


@pytest.mark.parametrize("diversity", [0.3, 0.5, 0.8])
def test_cosine_gives_the_usual_marginal_relevance(model, diversity):
    units = X / np.linalg.norm(np.float64(X), axis=1, keepdims=True)
    rows = units[10:]
    weight = 1 - diversity
    found = model.kneighbors(X[:10], diversity=diversity, n_candidates=30)[1]
    for query, ids in zip(units[:10], found, strict=True):
        first, *others = np.argsort(-rows @ query)[:30]
        chosen = [first]
        for _ in range(5):
            likeness = (rows[others] @ rows[chosen].T).max(axis=1)
            scores = weight * (rows[others] @ query) - (1 - weight) * likeness
            chosen.append(others.pop(scores.argmax()))
        assert list(ids) == chosen


@pytest.mark.parametrize("algorithm", ["auto", "brute", "index"])
def test_duplicates_compete_below_full_diversity(algorithm):
    model = DiverseRadiusNeighbors(4, radius=5.0, algorithm=algorithm, random_state=0)
    model.fit(col(np.float32([1, 1, -2, 1, 9])))
    expected = {1.0: [0, 2], 0.9: [0, 2, 1, 3], 0.1: [0, 1, 3, 2], 0.0: [0, 1, 3, 2]}
    for diversity, ids in expected.items():
        assert list(model.radius_neighbors([[0]], diversity=diversity)[1][0]) == ids
    assert list(model.kneighbors([[0]], 5, diversity=0.9)[1][0]) == [0, 2, 1, 3, 4]


@pytest.mark.parametrize("algorithm", ["brute", "index"])
@pytest.mark.parametrize("diversity", [0.0, 0.5, 1.0])
@pytest.mark.filterwarnings("ignore:overflow")
def test_distances_that_overflow_give_distinct_picks(algorithm, diversity):
    model = DiverseRadiusNeighbors(4, radius=np.inf, metric="sqeuclidean", algorithm=algorithm)
    model.set_params(diversity=diversity, recall=1.0).fit(col([0, 1, 1e200, -1e200]))
    assert sorted(model.kneighbors([[0.0]])[1][0]) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "method", ["kneighbors", "radius_neighbors", "kneighbors_graph", "radius_neighbors_graph"]
)
@pytest.mark.parametrize("parameters", [{"diversity": 0.3}, {"n_candidates": 9}])
def test_a_call_overrides_the_constructor(model, method, parameters):
    def ids(estimator, **options):
        found = getattr(estimator, method)(X[:10], **options)
        return found.indices.tolist() if "graph" in method else np.hstack(found[1]).tolist()

    before = ids(model)
    constructed = pickle.loads(pickle.dumps(model)).set_params(**parameters)
    assert ids(model, **parameters) == ids(constructed) != before
    assert ids(model) == before


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("diversity", value) for value in (-0.1, 1.5, np.nan, True, "high")),
        *(("n_candidates", value) for value in (0, 2.5)),
    ],
)
def test_bad_values_are_quoted(name, value):
    message = f"'{name}' parameter .* Got {value!r}"
    with pytest.raises(ValueError, match=message):
        DiverseRadiusNeighbors(**{name: value}).fit(X)
    with pytest.raises(ValueError, match=message):
        DiverseRadiusNeighbors().fit(X).kneighbors(X[:1], **{name: value})


def test_more_candidates_than_rows(model):
    assert_identical(
        model.kneighbors(X[:3], n_candidates=10**12), model.kneighbors(X[:3], n_candidates=70)
    )


@pytest.mark.parametrize("algorithm", ["coreset", "robust_coreset"])
def test_coresets_refuse_lower_diversity(algorithm):
    model = DiverseRadiusNeighbors(algorithm=algorithm, eps=1.5, random_state=0).fit(X)
    with pytest.raises(ValueError, match=r"needs diversity=1.0, but got 0.5"):
        model.kneighbors(X[:1], diversity=0.5)
    with pytest.raises(ValueError, match=r"needs diversity=1.0, but got 0.5"):
        model.set_params(diversity=0.5).fit(X)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_inner_products_are_refused(method):
    with pytest.raises(ValueError, match="DiverseRadiusNeighbors needs a true distance"):
        getattr(DiverseRadiusNeighbors(metric="inner_product"), method)(X)


def test_a_model_saved_without_the_parameter_is_fully_diverse(model):
    state = model.__getstate__()
    del state["diversity"]
    loaded = object.__new__(DiverseRadiusNeighbors)
    loaded.__setstate__(state)
    assert_array_equal(loaded.kneighbors(X[:10])[1], model.kneighbors(X[:10], diversity=1.0)[1])


@pytest.mark.parametrize(("diversity", "share"), [(1.0, 3.0), (0.5, 1.75), (0.0, 0.5)])
def test_score_weighs_diversity_and_nearness(diversity, share):
    space = Space.of(col([0.5, 1.5, 3.5]), EUCLIDEAN)
    exact = Neighbors(np.array([[0.5, 1.5]]), np.array([[0, 1]]))
    wider = Neighbors(np.array([[0.5, 3.5]]), np.array([[0, 2]]))
    shorter = Neighbors(np.array([[0.5, np.inf]]), np.array([[0, -1]]))
    assert share_of(space, wider, exact, diversity) == share
    assert share_of(space, exact, exact, diversity) == 1
    assert share_of(space, shorter, exact, diversity) == 0
