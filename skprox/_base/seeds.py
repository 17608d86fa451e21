"""From ``random_state``, as scikit-learn takes it, to the seeds and generators of the engine."""

from typing import Any

import numpy as np
from sklearn.utils import check_random_state

SEED_BOUND = 2**31 - 1  # drawn seeds lie below it, so they fit NumPy's default integer everywhere


def draw_seed(random_state: Any) -> int:
    """An integer seed, which a model can save and retrain with."""
    return int(check_random_state(random_state).randint(SEED_BOUND))


def rng_of(random_state: Any) -> np.random.Generator:
    """A generator that is seeded by one draw."""
    return np.random.default_rng(draw_seed(random_state))
