"""The caller's source of randomness."""

from typing import Any

import numpy as np
from sklearn.utils import check_random_state


def read_random_state(random_state: Any) -> np.random.RandomState:
    """Read a seed as scikit-learn does.

    A NumPy `Generator` is accepted too, and the result advances its stream.
    """
    if isinstance(random_state, np.random.Generator):
        return np.random.RandomState(random_state.bit_generator)
    return check_random_state(random_state)
