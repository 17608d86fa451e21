"""Under ``NUMBA_BOUNDSCHECK=1`` vectors are checked too, and not only single elements."""

import numba
import numpy as np
import pytest

from skprox._kernels.simd.jit import kernel
from skprox._kernels.simd.lanes import load, load_some, store, total

pytestmark = pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="needs NUMBA_BOUNDSCHECK=1")


@kernel
def touch(array, element, loaded, partly_loaded, stored):
    """Access the array in four ways, each at its own offset."""
    store(array, stored, load(array, loaded))
    return array[element] + total(load_some(array, partly_loaded, 3))


@pytest.mark.parametrize("position", range(4))
def test_one_element_too_far_raises(position):
    array = np.ones(40, np.float32)[:20]  # a view, so that a missed check harms no other memory
    last_places = [19, 4, 17, 4]  # from which 1, 16, 3 and 16 elements still fit
    assert touch(array, *last_places) == 4
    last_places[position] += 1
    with pytest.raises(IndexError):
        touch(array, *last_places)
