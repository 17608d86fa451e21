"""The random projection under the paper's tree and grids."""

import numpy as np
import pytest

from skprox._engine.core.space import Space
from skprox._engine.metrics.metric import EUCLIDEAN, Metric
from skprox._engine.papers.random_projection import CAUCHY_CAP, RandomProjection
from tests.engine.papers.cases import structure
from tests.helpers import normal


@pytest.mark.integration
@pytest.mark.parametrize("metric", [EUCLIDEAN, Metric("manhattan", {})], ids=["l2", "l1"])
def test_a_projected_vector_stays_below_the_stretch_as_often_as_promised(metric):
    two_rows = np.eye(2, 30)
    distance = metric.measure(two_rows[:1], two_rows[1:])
    space = Space.of(two_rows, metric)
    rng = np.random.default_rng(0)
    stretch = RandomProjection.draw(space, 6, rng).stretch(risk=0.02)
    is_short = []
    for _ in range(2000):
        projection = RandomProjection.draw(space, 6, rng)
        difference = np.diff(projection.project(two_rows), axis=0)
        magnitudes = np.abs(difference) / projection.projected_radii(distance)
        if projection.is_cauchy:
            size = np.minimum(magnitudes, CAUCHY_CAP).sum()
        else:
            size = np.linalg.norm(magnitudes)
        is_short.append(size <= stretch)
    assert np.mean(is_short) == pytest.approx(0.98, abs=0.01)


def test_dimensions_follow_the_rows_or_their_doubling_dimension():
    sheet = normal(1500, 2) @ normal(2, 60, seed=1)
    assert structure("projected_tree").fit(sheet).n_components_ == 4
    assert structure("grid").fit(sheet).n_components_ == 22
    assert structure("net_grid").fit(sheet).n_components_ <= 10
    assert structure("net_grid").fit(normal(1500, 60)).n_components_ == 22
    assert structure("grid", n_components=9).fit(sheet).n_components_ == 9
