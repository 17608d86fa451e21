"""A model of format version 1 keeps its own calibration.

Commit 8aff739 wrote the files. It fitted a model on ``X`` at a recall of 0.8, calibrated it on
``OWN_QUERIES``, removed every fiftieth row, and answered ``QUERIES``.
"""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from tests.helpers import assert_radius_recall, assert_recall, masked, radius_holding, structured
from tests.saved.write import FOLDER

X = structured(1000, n_features=16)
OWN_QUERIES, QUERIES = np.split(structured(300, seed=2, source=1, n_features=16), [200])
D = masked(cdist(QUERIES, X), np.arange(len(X)) % 50 > 0)


@pytest.fixture
def model():
    return joblib.load(FOLDER / "calibrated_in_v1/model.joblib", mmap_mode="r")


def test_it_answers_as_it_did_even_when_saved_again(model):
    with np.load(FOLDER / "calibrated_in_v1/answers.npz") as then:
        for each in model, pickle.loads(pickle.dumps(model)):
            assert each.recall_ == then["recall"]
            for k in 1, 5, 30:
                assert_array_equal(each.kneighbors(QUERIES, k)[1], then[f"k{k}"])


def test_what_its_table_lacks_is_calibrated_on_the_users_queries(model):
    assert_recall(D, model.kneighbors(QUERIES, 200)[1], 0.8)
    radius = radius_holding(D, 10)
    assert_radius_recall(D, model.radius_neighbors(QUERIES, radius)[1], radius, 0.8)
    kept = model._model.backend.calibration.user_queries
    assert_array_equal(np.sort(kept, axis=0), np.sort(OWN_QUERIES, axis=0))


def test_calibrating_it_again_brings_grades(model):
    calibration = model.calibrate(OWN_QUERIES)._model.backend.calibration
    assert calibration.table is None
    assert len(calibration.schedule.edges) > 1
    assert_recall(D, model.kneighbors(QUERIES)[1], 0.8)


def test_a_damaged_table_is_refused(model):
    state = model.__getstate__() | {"format_version": 1}
    state["_model"]["searcher"]["calibration"] = {"kind": "calibration"}
    with pytest.raises(ValueError, match="damaged"):
        type(model)().__setstate__(state)
