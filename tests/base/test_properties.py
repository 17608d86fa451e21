"""Random small problems against the naive twins.

Coordinates are small whole numbers, so ties are common and exact in floating point.
"""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests import naive
from tests.helpers import (
    assert_valid_kneighbors,
    assert_valid_radius_neighbors,
    masked,
)

quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def rows(n_features, dtype=np.float64, max_rows=50):
    shape = st.tuples(st.integers(1, max_rows), st.just(n_features))
    return arrays(dtype, shape, elements=st.integers(0, 5))


@st.composite
def problems(draw):
    """Draw rows, queries, a mask that keeps a row, and a k that it allows."""
    n_features = draw(st.sampled_from([1, 2, 5, 17, 33]))
    dtype = draw(st.sampled_from([np.float64, np.float32, np.uint8]))
    X, queries = draw(rows(n_features, dtype)), draw(rows(n_features, dtype, max_rows=6))
    mask = ~draw(arrays(bool, len(X)))
    mask[draw(st.integers(0, len(X) - 1))] = True
    return X, queries, mask, draw(st.integers(1, int(mask.sum())))


@quick
@given(
    problem=problems(),
    metric=st.sampled_from(["euclidean", "cosine"]),
    recall=st.floats(0.05, 0.999),
    radius=st.floats(0, 6),
)
def test_approximate_answers_are_valid(index_class, algorithm, problem, metric, recall, radius):
    X, queries, mask, k = problem
    D = masked(naive.distances(queries, X, metric), mask)
    model = index_class(k, metric=metric, algorithm=algorithm, recall=recall, random_state=0).fit(X)
    result = model.kneighbors(queries, mask=mask)
    assert result[1].shape == (len(queries), k)
    assert_valid_kneighbors(D, result, atol=1e-7)
    result = model.radius_neighbors(queries, radius, mask=mask)
    assert_valid_radius_neighbors(D, result, radius, atol=1e-7)
