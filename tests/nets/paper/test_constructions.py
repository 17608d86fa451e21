"""The aggregation net, and Net and Prune."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skprox import ApproxRNet, kth_neighbor_distance
from skprox._base.own_neighbors import OwnNeighbors
from skprox._engine.core.space import Space
from skprox._engine.metrics.metric import EUCLIDEAN
from skprox._engine.runtime.threads import SERIAL
from skprox.nets._paper import aggregation, net_prune
from tests import naive
from tests.engine.papers.cases import nested
from tests.helpers import grid, normal, structured
from tests.nets.cases import without_diagonal


def close_pairs(n_pairs, radius):
    """Rows far from all but one, which is just within the radius."""
    X = normal(n_pairs, 40)
    steps = normal(n_pairs, 40, seed=1)
    return np.vstack([X, X + 0.99 * radius * steps / np.linalg.norm(steps, axis=1)[:, None]])


def assert_is_net(X, centre_of, radius, eps, metric="euclidean"):
    """Check the covering and the packing, given each row's centre."""
    D = naive.distances(X, X, metric)
    centres = np.unique(centre_of)
    assert (D[np.arange(len(X)), centre_of] <= (1 + eps) * radius + 1e-12).all()
    among_centres = D[np.ix_(centres, centres)]
    assert (among_centres[np.triu_indices(len(centres), 1)] > radius).all()


def test_the_embedding_applies_its_polynomial():
    rng = np.random.default_rng(0)
    roots = np.array([0.1, 0.3])
    flipped = rng.random(4000) < np.linspace(0, 1, 9)[:, None]
    signs = np.where(flipped, -1, 1).astype(np.int8)
    embedded, flips = aggregation.chebyshev_embedding(signs, roots, rng)
    expected = np.prod((signs.mean(axis=1)[:, None] - roots) / 2, axis=1)
    assert_allclose((embedded * flips * embedded[0]).mean(axis=1), expected, atol=0.02)


@pytest.mark.parametrize("angle", [0.02, 0.2])
def test_amplified_hyperplanes_set_the_correlation(angle):
    angles = angle * np.array([0, 1, 2, 4])
    vectors = np.c_[np.cos(angles), np.sin(angles)]
    signs, correlation = aggregation.amplified_signs(vectors, angle, np.random.default_rng(0))
    assert_allclose((signs * signs[0]).mean(axis=1), correlation(angles), atol=0.05)
    assert correlation(angle) == pytest.approx(0.6, abs=0.03)


def test_aggregation_flags_the_groups_of_near_rows_and_few_others():
    space = Space.of(close_pairs(150, 1.5), EUCLIDEAN)
    rng = np.random.default_rng(0)
    group_of, is_flagged = aggregation.flag_groups(space, 1.5, rng, SERIAL)
    group_of_near_row = np.roll(group_of, 150)
    assert is_flagged[np.arange(300), group_of_near_row].mean() >= 0.97
    assert is_flagged.mean() < 0.1


def test_the_net_nearly_packs_before_the_exact_pass():
    space = Space.of(close_pairs(150, 1.5), EUCLIDEAN)
    rng = np.random.default_rng(0)
    centre_of = aggregation.crude_net(space, 1.5, 0.1, rng, SERIAL)
    assert 150 <= len(np.unique(centre_of)) <= 154


def test_the_exact_pass_mends_what_aggregation_misses(monkeypatch):
    monkeypatch.setattr(aggregation, "_THRESHOLD", np.inf)
    X = structured(100, n_features=16)
    net = ApproxRNet(5.0, eps=0.1, algorithm="aggregation", random_state=0).fit(X)
    assert_is_net(X, net.center_indices_[net.labels_], 5.0, 0.1)


def test_sparsification_leaves_no_crowd_to_aggregate(monkeypatch):
    sizes = []
    flag_groups = aggregation.flag_groups

    def spy(space, *rest):
        sizes.append(len(space))
        return flag_groups(space, *rest)

    monkeypatch.setattr(aggregation, "flag_groups", spy)
    X = np.vstack([0.01 * normal(350, 10), 5 * normal(50, 10, seed=1)])
    ApproxRNet(1.0, algorithm="aggregation", random_state=0).fit(X)
    assert 0 < sizes[0] < 50


@pytest.mark.parametrize(
    ("X", "radius", "metric"),
    [
        (structured(500, n_features=40), 4.0, "euclidean"),
        (structured(100), 0.3, "cosine"),
        (structured(100), 16.0, "sqeuclidean"),
        (grid(60, 3), 0.0, "euclidean"),
        (nested(60, 5), 1e-5, "euclidean"),
        (normal(1, 3), 1.0, "euclidean"),
        (normal(30, 3), np.inf, "euclidean"),
    ],
)
def test_covering_and_packing_are_certain(X, radius, metric):
    net = ApproxRNet(radius, eps=0.5, metric=metric, algorithm="aggregation", random_state=0).fit(X)
    assert net.algorithm_ == "aggregation"
    assert_is_net(X, net.center_indices_[net.labels_], radius, 0.5, metric)
    assert net.weights_.sum() == len(X)


def test_what_aggregation_refuses():
    net = ApproxRNet(algorithm="aggregation")
    with pytest.raises(ValueError, match=r"limit of .* algorithm='auto'"):
        net.fit(normal(50_000, 2))
    with pytest.raises(ValueError, match="does not offer partial_fit"):
        net.fit(normal(9, 2)).partial_fit(normal(9, 2))
    with pytest.raises(ValueError, match="manhattan"):
        net.set_params(metric="manhattan").fit(normal(9, 2))


def spread_out(seed):
    """Nearest-neighbour distances over twelve orders of magnitude."""
    X = 1e3 * normal(100, 6, seed)
    return np.vstack([X, X + np.geomspace(1e-9, 1e3, 100)[:, None] * normal(100, 6, seed + 1)])


def sorted_nearest_distances(X, metric="euclidean"):
    """Return each row's distance to the nearest other row, in ascending order."""
    return np.sort(without_diagonal(naive.distances(X, X, metric)).min(axis=1))


@pytest.mark.parametrize("eps", [0.01, 0.5, 4])
@pytest.mark.parametrize(
    ("X", "metric"),
    [
        (spread_out(0), "euclidean"),
        (spread_out(1), "sqeuclidean"),
        (nested(150, 4), "manhattan"),
        (structured(150), "cosine"),
        (grid(100, 4), "euclidean"),
        (normal(80, 30) > 0, "hamming"),
        (normal(2, 3), "euclidean"),
    ],
)
def test_net_and_prune_is_within_the_factor(X, metric, eps):
    true = sorted_nearest_distances(X, metric)
    for k in {1, len(X) // 4 + 1, len(X) // 2, len(X)}:
        distance, row, other = kth_neighbor_distance(
            X, k, eps=eps, metric=metric, algorithm="net_prune", random_state=k
        )
        assert true[k - 1] * (1 - 1e-6) <= distance <= true[k - 1] * (1 + eps) * (1 + 1e-6)
        assert distance == pytest.approx(naive.distances(X[[row]], X[[other]], metric).item())
        assert row != other


@pytest.mark.parametrize("k", [1, 40, 101, 160, 200])
def test_nets_and_pruning_alone_find_a_constant_factor(k):
    for seed in range(5):
        X = spread_out(seed)
        rng = np.random.default_rng(seed)
        low, high = net_prune.NetAndPrune(Space.of(X, EUCLIDEAN), k, rng, SERIAL).coarse_interval()
        assert low <= sorted_nearest_distances(X)[k - 1] <= high <= 600 * low


def finished_search(X, k, seed=0):
    rng = np.random.default_rng(seed)
    search = net_prune.NetAndPrune(Space.of(X, EUCLIDEAN), k, rng, SERIAL)
    assert search.pair(0.01).distance <= 1.01 * sorted_nearest_distances(X)[k - 1]
    return search


def test_widely_spread_distances_take_rounds_of_both_kinds():
    steps = set()
    for seed in range(5):
        rng = np.random.default_rng(seed)
        search = net_prune.NetAndPrune(Space.of(spread_out(seed), EUCLIDEAN), 100, rng, SERIAL)
        search.coarse_interval()
        *shrinking, _ = search.rounds
        assert (np.diff([200] + [one.n_rows for one in shrinking]) < 0).all()
        steps |= {one.step for one in shrinking}
    assert steps == {"net", "prune"}


@pytest.mark.parametrize(("k", "most_searched"), [(500, 900), (1000, 100)])
def test_net_and_prune_never_finds_all_nearest_rows(k, most_searched, monkeypatch):
    monkeypatch.delattr(OwnNeighbors, "nearest_graph")
    search = finished_search(structured(1000, n_features=20), k)
    assert 0 < search.rows.n_searched < most_searched


def test_the_search_for_the_median_prunes():
    assert finished_search(structured(1000, n_features=20), 500).rounds[-1].n_rows < 750


def test_what_net_and_prune_refuses():
    with pytest.raises(ValueError, match="eps"):
        kth_neighbor_distance(normal(9, 2), 2, eps=0, algorithm="net_prune")
    with pytest.raises(ValueError, match="triangle inequality"):
        kth_neighbor_distance(normal(9, 2), 2, metric="braycurtis", algorithm="net_prune")
