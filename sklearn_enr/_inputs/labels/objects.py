"""Columns of Python objects, which NumPy cannot sort."""

import numpy as np

from ..._typing import Array


def factorize_objects(keys: Array, name: str) -> tuple[Array, Array]:
    """Return the distinct objects in the order in which they come, and each row's code."""
    seen: dict[object, int] = {}
    try:
        codes = np.fromiter((seen.setdefault(key, len(seen)) for key in keys), np.int64, len(keys))
    except TypeError as failure:
        raise TypeError(
            f"Column {name} of X holds an object that is not a label ({failure}): each argument "
            "must be a string, a date or a number."
        ) from None
    return np.fromiter(seen, object, len(seen)), codes
