"""On Windows, NumPy 1 makes int32 wherever it is not told a dtype. That is simulated here."""

import pickle
import sys

import joblib
import numpy as np
import pytest

from skprox._kernels.simd.sources import is_kernel_module
from tests.saved.cases import CASES
from tests.saved.test_saved import arrays_in, each_path
from tests.saved.write import answers

# The functions whose result would have the platform's C long, unless an argument is wider.
_MAKE_LONGS = "arange", "array", "asarray", "atleast_1d", "cumsum", "full", "indices", "sum"


def _is_told(value):
    is_wide = isinstance(value, np.ndarray | np.generic) and value.dtype.itemsize == 8
    if isinstance(value, list | tuple):
        return any(map(_is_told, value[:4]))
    return is_wide or isinstance(value, np.dtype) or (isinstance(value, type) and value is not int)


class WindowsNumPy:
    def __getattr__(self, name):
        function = getattr(np, name)

        def with_short_longs(*args, **kwargs):
            result = function(*args, **kwargs)
            told = [*args[name in ("full", "indices") :], kwargs.get("dtype")]
            if name == "arange":  # which takes even NumPy's scalars by value
                told = [kwargs.get("dtype")]
            is_long = result.dtype == np.int64 and not any(map(_is_told, told))
            fits = is_long and np.abs(result).max(initial=0) < 2**31
            return result.astype(np.int32) if fits else result

        return with_short_longs if name in _MAKE_LONGS else function


@pytest.mark.integration
def test_models_fitted_there_answer_alike_and_open(monkeypatch):
    expected = {name: answers(case.fitted(), name) for name, case in CASES.items()}
    for name, module in list(sys.modules.items()):
        if name.startswith("skprox.") and not is_kernel_module(name) and hasattr(module, "np"):
            monkeypatch.setattr(module, "np", WindowsNumPy())
    for name, case in CASES.items():
        model = case.fitted()
        for each in model, pickle.loads(pickle.dumps(model)):
            found = answers(each, name)
            np.testing.assert_equal(found, expected[name], name)
            assert found.get("ids", np.int64()).dtype == np.int64, name


@each_path
def test_a_model_that_was_saved_there_opens(path):
    model = joblib.load(path)
    state = model.__getstate__()
    for record, key in arrays_in(state.get("_model")):
        if record[key].dtype == np.int64 and key != "values":  # targets always had 64 bits
            record[key] = record[key].astype(np.int32)
    narrowed = type(model)()
    narrowed.__setstate__(state)
    assert joblib.hash(narrowed.__getstate__()) == joblib.hash(model.__getstate__())
