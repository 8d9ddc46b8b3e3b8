"""A sample of some rows or other items, for work that need not read them all."""

import numpy as np

from ._typing import Array


def some_positions(length: int, count: int) -> Array:
    """Choose at most `count` of `length` positions, in rising order and alike in every call.

    They are random, since evenly spaced ones could all fall on one of several alternating kinds.
    """
    if length <= count:
        return np.arange(length)
    return np.sort(np.random.default_rng(0).choice(length, count, replace=False))
