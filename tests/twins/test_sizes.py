"""Every number of rows from 1 to 300, and the sizes around the real blocks, tiles and chunks.

Coordinates are small whole numbers, so ties are common and each distance is exact. The ids must
then be the twin's, and rows lie exactly on the edge of a ball.
"""

import functools

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

import skprox
from skprox._base import metrics, subsets
from skprox._engine.core.space import Space
from skprox._engine.exact import brute
from skprox._engine.ivf.backend import IVFBackend
from skprox._engine.metrics.metric import EUCLIDEAN
from skprox._engine.runtime import costs
from skprox._engine.runtime.threads import SERIAL
from skprox._engine.subsets.exact import Subsets
from skprox._engine.subsets.quantized import QuantizedSubsets
from skprox.curves import _small
from tests import naive
from tests.helpers import grid, normal

N_ROWS = 300
SIZES = range(1, N_ROWS + 1)
Slack = skprox.SlackProjectionNeighbors


def points(n_samples, width, seed=0):
    X = np.float32(grid(n_samples, width, seed))
    X[10::10] = X[3]  # a crowd that reaches into every block
    return X


def assert_equal(found, expected, context):
    """As ``assert_same_neighbors``, which would take most of the time here."""
    (distances, ids), (true_distances, true_ids) = found, expected
    assert list(map(len, ids)) == list(map(len, true_ids)), context
    assert np.array_equal(np.concatenate(ids), np.concatenate(true_ids)), context
    errors = np.concatenate(distances) - np.concatenate(true_distances)
    assert np.abs(errors).max(initial=0) < 1e-9, context


def assert_answers(model, queries, D, edge=1.0):
    """Check k = 1, 2 and n and a ball, of which a part goes through a mask."""
    n_rows = D.shape[1]
    mask = (np.arange(n_rows) % 3 == n_rows % 3) | (np.arange(n_rows) == n_rows - 1)
    radii = np.sort(D, axis=1)[:, min(n_rows - 1, 4)] * edge
    # Each search goes through the mask at every fourth size, and meets all rows at the others.
    masks = [mask if (n_rows + turn) % 4 == 0 else None for turn in range(4)]
    for k, allowed in zip((1, 2, n_rows), masks, strict=False):
        k = min(k, n_rows if allowed is None else mask.sum())
        expected = naive.kneighbors(D, k, allowed)
        assert_equal(model.kneighbors(queries, k, mask=allowed), expected, (n_rows, k))
    expected = naive.radius_neighbors(D, radii, masks[3])
    assert_equal(model.radius_neighbors(queries, radii, mask=masks[3]), expected, n_rows)


def query_ids(n_rows):
    """The last fitted rows, which lie at a ragged end, the crowd, and rows that are not fitted."""
    n_unfitted = 3 if n_rows % 16 == 1 else 1  # now and then, more than one chunk holds
    return np.r_[n_rows - 1, max(n_rows - 2, 0), n_rows // 2, 3, N_ROWS : N_ROWS + n_unfitted]


def test_every_row_is_found_by_a_scan_of_one_block():
    X = normal(N_ROWS, 20)
    D = naive.distances(X, X)
    for n in SIZES:
        model = Slack(algorithm="brute").fit(X[:n])
        others = np.where(np.eye(n), np.inf, D[:n, :n]).argmin(axis=1)
        expected = np.column_stack([np.arange(n), others])
        for k in (1, min(n, 2)):
            assert np.array_equal(model.kneighbors(X[:n], k)[1], expected[:, :k]), (n, k)


@pytest.mark.parametrize(
    ("options", "width", "container", "is_compiled"),
    [
        pytest.param({"algorithm": "brute"}, 20, np.asarray, False, id="scan"),
        pytest.param({"metric": "hamming"}, 20, np.asarray, True, id="compiled scan"),
        pytest.param({"algorithm": "kd_tree", "leaf_size": 3}, 3, np.asarray, False, id="kd"),
        pytest.param({"algorithm": "ball_tree", "leaf_size": 3}, 3, np.asarray, False, id="ball"),
        pytest.param({"metric": "euclidean"}, 20, sparse.csr_array, True, id="inverted lists"),
    ],
)
def test_exact_methods(small_blocks, monkeypatch, options, width, container, is_compiled):
    monkeypatch.setattr(metrics, "MIN_COMPILED_ROWS", 0 if is_compiled else np.inf)
    monkeypatch.setattr("skprox._engine.exact.trees._FEW_QUERIES", 0)
    X = points(N_ROWS + 3, width)
    D, rows = naive.distances(X, X, options.get("metric", "euclidean")), container(X)
    for n in SIZES:
        model, some = Slack(**options).fit(rows[:n]), query_ids(n)
        assert model._model.space.compiled == is_compiled
        assert_answers(model, rows[some], D[some, :n])


@pytest.fixture
def always_prunes(monkeypatch):
    """Keep exact search in the lists, where a scan would be cheaper."""
    monkeypatch.setattr(IVFBackend, "_pruning_cost", lambda *arguments: 0.0)


def grown(model, sizes, *tables, **named):
    """Yield each size, with the model grown to it. It retrains on the way, as a fit would."""
    start = 0
    for stop in sizes:
        rows = [table[start:stop] for table in tables]
        model.partial_fit(*rows, **{name: table[start:stop] for name, table in named.items()})
        yield (start := stop)


def test_exact_search_in_the_lists(small_blocks, always_prunes, monkeypatch):
    monkeypatch.setattr(costs, "LONGEST_CALL", 300)  # so that a scan is resumed
    X = points(N_ROWS + 3, 20)
    D, model = naive.distances(X, X), Slack(algorithm="index", recall=1.0, random_state=0)
    for n in grown(model, SIZES, X):
        assert_answers(model, X[query_ids(n)], D[query_ids(n), :n])


@pytest.mark.parametrize(("algorithm", "extent"), [("brute", "ray"), ("index", "segment")])
def test_lines(small_blocks, algorithm, extent):
    X, directions = normal(N_ROWS + 3, 3), normal(N_ROWS + 3, 3, seed=1)
    X[10::10], directions[10::10] = X[3], directions[3]
    D = naive.line_distances(X + 0.01, X, directions, extent)
    model = skprox.LineNeighbors(extent=extent, algorithm=algorithm)
    for n in SIZES:
        if n % 2:
            model.fit(X[:n], directions=directions[:n])
        else:
            model.partial_fit(X[n - 1 : n], directions=directions[n - 1 : n])
        assert_answers(model, X[query_ids(n)] + 0.01, D[query_ids(n), :n], edge=1 + 1e-12)


@functools.cache
def short_curves():
    rng = np.random.default_rng(0)
    curves = [1.0 * rng.integers(5, size=rng.integers(1, 7)) for _ in range(N_ROWS)]
    queries = [curves[3], curves[-1] + 1, np.arange(5.0)]
    return curves, queries, naive.curve_distances(queries, curves, window=2)


@pytest.mark.parametrize(
    ("algorithm", "in_numpy"), [("brute", True), ("brute", False), ("index", False)]
)
def test_curves(small_blocks, monkeypatch, algorithm, in_numpy):
    monkeypatch.setattr(_small, "_MOST_CELLS", np.inf if in_numpy else 0)
    curves, queries, D = short_curves()
    model = skprox.CurveNeighbors(window=2, algorithm=algorithm)
    for n in grown(model, SIZES, curves):
        assert_answers(model, queries, D[:, :n])


@pytest.mark.parametrize("algorithm", ["brute", "index"])
def test_nets(small_blocks, monkeypatch, algorithm):
    X = points(N_ROWS, 8)
    D = naive.distances(X, X)
    centres = naive.greedy_net(D, 2.0)  # those of a prefix are a prefix of them
    # Any projection must do, and fitting one for each size would take most of the time.
    projection = subsets.quick_projection(Space.of(X, EUCLIDEAN), np.random.default_rng(0), SERIAL)
    monkeypatch.setattr(subsets, "quick_projection", lambda *arguments: projection)
    for n in SIZES:
        net = skprox.ApproxRNet(2.0, eps=0.0, algorithm=algorithm, random_state=0).fit(X[:n])
        expected, last = centres[centres < n], slice(max(n - 5, 0), n)
        assert np.array_equal(net.center_indices_, expected), n
        assert D[np.arange(n), expected[net.labels_]].max() <= 2.0, n
        if algorithm == "brute":  # a fitted net keeps no trace of its algorithm
            assert np.array_equal(net.predict(X[last]), D[last, expected].argmin(axis=1)), n


@pytest.mark.parametrize("in_small_blocks", [False, True])
def test_kcenter(request, in_small_blocks):
    if in_small_blocks:
        request.getfixturevalue("small_blocks")
    X = normal(N_ROWS, 16)
    D = naive.distances(X, X)
    for n in SIZES:
        if in_small_blocks:
            model = skprox.KCenter(min(n, (1, 2, 5)[n % 3])).fit(X[:n])
            expected = naive.farthest_first(X[:n], model.n_clusters)[0]
        else:  # every row is a centre
            model, expected = skprox.KCenter(n, init=np.arange(n)).fit(X[:n]), np.arange(n)
        labels = D[:n, expected].argmin(axis=1)
        assert np.array_equal(model.center_indices_, expected), n
        assert np.array_equal(model.labels_, labels), n
        assert np.array_equal(model.predict(X[:n][-20:]), labels[-20:]), n


def around(size):
    return [size - 1, size, size + 1]


def test_around_the_real_blocks_of_a_scan():
    """512 queries meet blocks of 2,048 rows, and a 513th starts a second chunk."""
    block = brute._SCORES_AT_ONCE // 512
    X = points(2 * block + 1, 16)
    D = cdist(X[-513:], X)
    order = np.argsort(D, axis=1, kind="stable")
    for n, n_queries in zip([*around(block), *around(2 * block)], 2 * around(512), strict=True):
        model = Slack(algorithm="brute").fit(X[:n])
        expected = order[:n_queries][order[:n_queries] < n].reshape(n_queries, n)
        for k, count in (1, n_queries), (2, n_queries), (n, 3):
            found = model.kneighbors(X[-513:][:count], k, return_distance=False)
            assert_array_equal(found, expected[:count, :k])


@pytest.mark.parametrize("width", [15, 16, 17, 31, 32, 33, 63, 64, 65])
def test_around_whole_lanes_of_columns(always_prunes, width):
    X = points(N_ROWS + 3, width)
    D, some = naive.distances(X, X), query_ids(N_ROWS)
    for rows in X[:N_ROWS], X[:N_ROWS].astype(np.uint8):
        model = Slack(algorithm="index", recall=1.0, random_state=0).fit(rows)
        assert_answers(model, X[some], D[some, :N_ROWS])


@pytest.mark.parametrize(("algorithm", "kind"), [("brute", Subsets), ("index", QuantizedSubsets)])
def test_around_the_real_leaves_of_a_net(algorithm, kind):
    X = points(kind.most_joined + 1, 8)
    centres = naive.greedy_net(cdist(X, X), 2.0)
    for n in around(kind.most_joined):
        net = skprox.ApproxRNet(2.0, eps=0.0, algorithm=algorithm, random_state=0).fit(X[:n])
        assert_array_equal(net.center_indices_, centres[centres < n])
