"""An option set after construction takes effect or raises, and verbose shows progress."""

import re

import numpy as np
import pytest

from tests import naive
from tests.helpers import assert_identical, assert_same_neighbors, normal

X = normal(60, 5)
D = naive.distances(X, X)
PROGRESS_BAR = re.compile(r"\d+%\|")


def test_query_options_change_without_a_refit(make_exact):
    model = make_exact().fit(X).set_params(n_neighbors=9, radius=2.0)
    assert_same_neighbors(model.kneighbors(X), naive.kneighbors(D, 9))
    assert_same_neighbors(model.radius_neighbors(X), naive.radius_neighbors(D, 2.0))
    for mode, n_edges in {"distance": 600, "connectivity": 540, "radius": (D <= 2).sum()}.items():
        assert model.set_params(mode=mode).transform(X).nnz == n_edges


@pytest.mark.parametrize(("name", "value"), [("recall", 7), ("mode", "x"), ("n_neighbors", -2)])
def test_a_bad_option_set_after_fit_raises(make, name, value):
    model = make().fit(X).set_params(**{name: value})
    with pytest.raises(ValueError, match=name):
        model.transform(X)


def test_fit_options_take_effect_at_the_next_fit(make_exact):
    model = make_exact().fit(X).set_params(metric="cosine").fit(X)
    assert_same_neighbors(model.kneighbors(X), naive.kneighbors(naive.distances(X, X, "cosine"), 5))
    model.set_params(metric="minkowski", p=1, algorithm="ball_tree", leaf_size=2).fit(X)
    assert (model.algorithm_, model.effective_metric_) == ("ball_tree", "manhattan")
    assert_same_neighbors(model.kneighbors(X), naive.kneighbors(naive.distances(X, X, "l1"), 5))


def test_verbose_draws_a_bar_on_stderr_and_is_off_by_default(make, capfd):
    rows = np.float32(normal(600, 20))
    expected = make().fit(rows).kneighbors()
    assert capfd.readouterr() == ("", "")

    model = make(verbose=True).fit(rows)
    assert bool(PROGRESS_BAR.search(capfd.readouterr().err)) == (model.algorithm_ == "index")
    assert_identical(model.kneighbors(), expected)
    output = capfd.readouterr()
    assert PROGRESS_BAR.search(output.err)
    assert output.out == ""
