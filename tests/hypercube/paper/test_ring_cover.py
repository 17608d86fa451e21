"""The ring-cover tree, and those of its steps on which an exact measurement could hide a fault."""

import numpy as np
import pytest
from scipy import sparse

from skprox._engine.core.backend import Request
from skprox.hypercube._paper.ring_cover import COVER, INSTANCE_COLUMNS, RING
from tests import naive
from tests.engine.papers.cases import rows_and_queries, share_within, structure
from tests.helpers import normal


@pytest.mark.integration
@pytest.mark.parametrize(("data", "kind"), [("nested", RING), ("planted", COVER), ("plane", COVER)])
def test_the_descent_alone_is_within_the_factor(data, kind):
    X, queries = rows_and_queries(data)
    model = structure("ring_cover").fit(X)._model
    tree = model.backend
    assert kind in {tree.node(number).kind for number in range(len(tree.nodes))}
    found = tree.initial_search(model.space, queries, 1, Request(recall=0.9)).found
    assert np.mean(found.distances[:, 0] <= 1.5 * naive.distances(queries, X).min(axis=1)) >= 0.9


@pytest.mark.parametrize(("data", "takes_grids"), [("plane", True), ("planted", False)])
def test_few_dimensions_take_the_bucketing_grid(data, takes_grids):
    X, _ = rows_and_queries(data)
    tree = structure("ring_cover").fit(X)._model.backend
    columns = dict(zip(INSTANCE_COLUMNS, tree.instances.T, strict=True))
    is_grid = (columns["n_tables"] == 1) & (columns["key_length"] == 0)
    assert is_grid.all() == takes_grids


@pytest.mark.integration
def test_manhattan():
    X, queries = rows_and_queries("planted")
    model = structure("ring_cover", metric="manhattan").fit(X)
    assert share_within(model, queries, naive.distances(queries, X, "manhattan"), 1.5) >= 0.9


@pytest.mark.parametrize(
    ("metric", "storage"),
    [("hamming", np.asarray), ("jaccard", np.asarray), ("jaccard", sparse.csr_matrix)],
)
def test_bits_and_sets(metric, storage):
    X = normal(400, 200) > 0.5
    queries = X[:80] ^ (normal(80, 200, seed=1) > 1.5)
    model = structure("ring_cover", metric=metric).fit(storage(X))
    assert share_within(model, storage(queries), naive.distances(queries, X, metric), 1.5) >= 0.9


def test_a_tree_of_too_many_instances_is_refused():
    with pytest.raises(ValueError, match=r"limit of .* algorithm='auto'"):
        structure("ring_cover", eps=1e-7).fit(normal(5000, 10))
