"""The parameters of the hashing index take effect, and "auto" chooses well."""

import copy

import numpy as np
import pytest
from scipy import sparse

from skprox import HypercubeLSHNeighbors
from skprox._engine.core.space import Space
from skprox._engine.exact.postings import PostingLists
from tests.helpers import assert_identical, assert_recall, assert_valid_kneighbors, recall_per_query
from tests.hypercube.cases import N_QUERIES, STRUCTURES, K, corpus_of, make, shared

every_structure = pytest.mark.parametrize("structure", STRUCTURES)


@pytest.fixture
def corpus():
    return corpus_of("euclidean", "dense")


@pytest.fixture
def measured(monkeypatch):
    """A function that gives the (query, row) pairs that a model measures for some queries."""

    def pairs_of(model, queries, **options):
        pairs, measure = [], Space.measure

        def spy(space, rows, owners, ids):
            pairs.append(np.column_stack([owners, ids])[ids >= 0])
            return measure(space, rows, owners, ids)

        with monkeypatch.context() as patch:
            patch.setattr(Space, "measure", spy)
            model.kneighbors(queries, **options)
        return np.vstack(pairs)

    return pairs_of


def recall_of(model, corpus, **options):
    result = model.kneighbors(corpus.queries, **options)
    assert_valid_kneighbors(corpus.D, result)
    return recall_per_query(corpus.D, result[1]).mean()


@every_structure
def test_bits_and_tables_are_obeyed(structure, corpus):
    model = make(structure, n_bits=5, n_tables=3).fit(corpus.X)
    assert (model.n_bits_, model.n_tables_) == (5, 3)
    assert_recall(corpus.D, model.kneighbors(corpus.queries)[1], 0.95)
    model.set_params(algorithm="brute").fit(corpus.X)
    assert (model.n_bits_, model.n_tables_) == (None, None)


@pytest.mark.parametrize("structure", ["learned", "random"])
def test_more_bits_make_more_vertices(structure, corpus):
    for n_bits in (2, 5):
        model = make(structure, n_bits=n_bits, n_tables=1).fit(corpus.X)
        assert 2 ** (n_bits - 1) < model._model.backend.index.n_lists <= 2**n_bits


def test_longer_keys_meet_fewer_rows_and_more_tables_find_more(measured):
    corpus = corpus_of("hamming", "booleans")
    short, long, few = (
        make("tables", "hamming", n_bits=n_bits, n_tables=n_tables, max_candidates=2999).fit(
            corpus.X
        )
        for n_bits, n_tables in [(4, 8), (7, 8), (4, 1)]
    )
    assert len(measured(long, corpus.queries)) < 0.7 * len(measured(short, corpus.queries))
    assert recall_of(few, corpus) < recall_of(short, corpus) - 0.2


def test_learned_axes_beat_random_ones(corpus):
    learned, random = (
        make(structure, n_bits=6, n_tables=1, max_candidates=200).fit(corpus.X)
        for structure in ("learned", "random")
    )
    assert recall_of(learned, corpus) > recall_of(random, corpus) + 0.1


def test_tables_ignore_hashing(corpus):
    random = make("tables", hashing="random").fit(corpus.X)
    assert_identical(random.kneighbors(corpus.queries), shared("tables").kneighbors(corpus.queries))


@every_structure
def test_the_seed_decides_the_answers(structure, corpus):
    expected = shared(structure).kneighbors(corpus.queries, recall=0.5)
    same, other = make(structure, n_jobs=2), make(structure, random_state=1)
    assert_identical(same.fit(corpus.X).kneighbors(corpus.queries, recall=0.5), expected)
    assert (other.fit(corpus.X).kneighbors(corpus.queries, recall=0.5)[1] != expected[1]).any()


@every_structure
def test_more_candidates_find_more(structure, corpus):
    model = copy.deepcopy(shared(structure))
    least, some, many, every = (
        recall_of(model.set_params(max_candidates=count), corpus) for count in (1, 200, 1500, 3000)
    )
    assert least < some < many <= every == 1
    assert least < 0.8 < many


@every_structure
def test_precedence_of_recall_and_max_candidates(structure, corpus):
    plain = shared(structure)
    model = copy.deepcopy(plain).set_params(max_candidates=30)
    limited = model.kneighbors(corpus.queries)
    assert recall_of(model, corpus) < 0.85
    for recall in (0.3, 0.99):
        assert_identical(model.set_params(recall=recall).kneighbors(corpus.queries), limited)
    assert recall_of(model.set_params(recall=1.0), corpus) == 1
    for recall in (0.95, 1.0):
        assert_identical(
            model.set_params(recall=recall).kneighbors(corpus.queries, recall=0.9),
            plain.kneighbors(corpus.queries, recall=0.9),
        )


@every_structure
def test_the_reported_recall_follows_max_candidates(structure, corpus):
    model = make(structure, max_candidates=100).fit(corpus.X)
    assert model.recall_ == pytest.approx(recall_of(model, corpus), abs=0.15)


@every_structure
def test_a_row_met_in_several_tables_is_measured_once(structure, corpus, measured):
    model = make(structure, n_bits=4, n_tables=4, max_candidates=2000).fit(corpus.X)
    pairs = measured(model, corpus.queries)
    assert len(pairs) >= K * N_QUERIES
    assert len(np.unique(pairs, axis=0)) == len(pairs)


@every_structure
def test_a_fitted_row_finds_itself_among_few_candidates(structure, corpus):
    model = copy.deepcopy(shared(structure)).set_params(max_candidates=3)
    assert not model.kneighbors(corpus.X, 1)[0].any()


def as_sets(words, n_words):
    starts = np.arange(len(words) + 1) * words.shape[1]
    ones = np.ones(words.size, np.float32)
    return sparse.csr_array((ones, words.ravel(), starts), (len(words), n_words))


@pytest.mark.parametrize("metric", ["jaccard", "cosine"])
def test_auto_takes_inverted_lists_for_texts_that_share_a_word_or_two(metric):
    X = as_sets(np.random.default_rng(0).integers(20_000, size=(12_000, 8)), 20_000)
    model = HypercubeLSHNeighbors(metric=metric, random_state=0).fit(X)
    assert (model.algorithm_, model.recall_) == ("brute", 1)
    assert isinstance(model._model.backend, PostingLists)


def test_auto_takes_tables_for_near_duplicates():
    """Each text comes in ten versions, and the vocabulary is small, so lists are long."""
    rng = np.random.default_rng(0)
    words = np.tile(rng.integers(500, size=(2000, 50)), (10, 1))
    words[:, 0] = rng.integers(500, size=len(words))
    X = as_sets(words, 500)
    model = HypercubeLSHNeighbors(metric="jaccard", random_state=0).fit(X[200:])
    assert model.algorithm_ == "tables"
    assert model.score(X[:200]) > 0.93
