"""The caller's source of randomness."""

from typing import Any

import numpy as np
from sklearn.utils import check_random_state


def read_random_state(random_state: Any) -> np.random.RandomState:
    """As in scikit-learn, and also a NumPy `Generator`, whose own stream the result advances."""
    if isinstance(random_state, np.random.Generator):
        return np.random.RandomState(random_state.bit_generator)
    return check_random_state(random_state)
