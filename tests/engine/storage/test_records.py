"""Records as plain data, and the checks that stand between a file and the kernels."""

import numpy as np
import pytest

from skprox._engine.ivf.lists import InvertedLists
from skprox._engine.ivf.quantizer import CentroidQuantizer
from skprox._engine.storage.records import Record, SavedAs, from_plain, to_plain


@pytest.fixture
def lists():
    points = np.random.default_rng(0).normal(size=(50, 16)).astype(np.float32)
    return InvertedLists.of(points, points[:3], np.arange(50, dtype=np.int32) % 3, 0)


def test_round_trip_shares_arrays_and_never_writes_to_them(lists):
    plain = to_plain(CentroidQuantizer(lists, breadth=2.0))
    assert (plain["kind"], plain["centres"]["kind"]) == ("router", "cells")
    quantizer = from_plain(plain)
    assert isinstance(quantizer, CentroidQuantizer)
    np.testing.assert_equal(to_plain(quantizer), plain)
    assert np.shares_memory(quantizer.grouped_centroids.codes, lists.codes)
    assert not quantizer.grouped_centroids.codes.flags.writeable
    assert not quantizer.grouped_centroids.owns_codes


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("codes", lambda codes: codes[:-1]),
        ("steps", lambda steps: steps.astype(np.float64)),
        ("sizes", lambda sizes: sizes + 100),
        ("home_sizes", lambda sizes: -sizes),
        ("starts", lambda starts: starts[[0, 2, 1, 3]]),
        ("origins", lambda origins: origins[:, :8]),
        ("reach", lambda reach: None),
    ],
)
def test_damage_is_refused(lists, name, damage):
    plain = to_plain(lists)
    with pytest.raises(ValueError, match="damaged"):
        from_plain(plain | {name: damage(plain[name])})


def test_missing_field_and_unknown_ids_are_refused(lists):
    with pytest.raises(ValueError, match="damaged"):
        from_plain({name: value for name, value in to_plain(lists).items() if name != "ids"})
    lists.check_ids(16, 50)
    with pytest.raises(ValueError, match="ids lie outside"):
        lists.check_ids(16, 49)


def test_saved_names_are_apart_from_attribute_names(lists):
    plain = to_plain(lists)
    assert plain["origins"] is lists.centroids
    assert "centroids" not in plain
    assert "owns_codes" not in plain


def test_a_field_without_a_saved_name_is_refused():
    with pytest.raises(TypeError, match="forgotten"):

        class Careless(Record):
            named: int
            forgotten: int

            saved_as = SavedAs(named="named")


def test_an_unknown_entry_is_refused(lists):
    with pytest.raises(ValueError, match=r"damaged.*surplus"):
        from_plain(to_plain(lists) | {"surplus": 1})
