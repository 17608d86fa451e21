"""The exact method that each kind of space gets."""

import numpy as np
import pytest
from scipy import sparse

from skprox._engine.core.space import Space
from skprox._engine.exact import choice
from skprox._engine.metrics.metric import Metric
from tests.helpers import normal

CUBIC = Metric("minkowski", {"p": 3, "w": None})


@pytest.mark.parametrize(
    ("metric", "width", "expected"),
    [
        (Metric("euclidean"), 15, "kd_tree"),
        (Metric("euclidean"), 16, "brute"),
        (Metric("cosine"), 3, "brute"),
        (CUBIC, 3, "kd_tree"),
        (Metric("minkowski", {"p": 0.5, "w": None}), 3, "brute"),
        (Metric("minkowski", {"p": 3, "w": np.ones(3)}), 3, "ball_tree"),
        (Metric("canberra"), 3, "ball_tree"),
        (Metric("canberra", {"w": np.ones(3)}), 3, "brute"),
        (Metric("mahalanobis", {"VI": np.ones((3, 3))}), 3, "brute"),
        (Metric("hamming"), 3, "brute"),
    ],
)
def test_the_quickest_algorithm(metric, width, expected):
    space = Space.of(normal(20, width), metric)
    assert choice.quickest_algorithm(space) == expected
    assert choice.quickest_algorithm(space, ball_trees=False) == expected.replace(
        "ball_tree", "brute"
    )
    assert choice.quickest_algorithm(space.replace(compiled=True)) == "brute"


@pytest.mark.parametrize(
    ("metric", "container", "if_small", "if_large"),
    [
        (Metric("euclidean"), np.asarray, False, False),
        (Metric("euclidean"), sparse.csr_array, False, True),
        (Metric("manhattan"), np.asarray, False, True),
        (Metric("chebyshev"), np.asarray, False, False),
        (CUBIC, sparse.csr_array, True, True),
    ],
)
def test_which_scans_are_compiled(metric, container, if_small, if_large):
    space = Space.of(container(normal(20, 3)), metric)
    assert choice.for_scanning(space, is_worth_compiling=False).compiled == if_small
    assert choice.for_scanning(space, is_worth_compiling=True).compiled == if_large
