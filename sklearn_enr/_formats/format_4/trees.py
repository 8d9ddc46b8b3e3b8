"""In format 4, the trees of a category had a class of their own, with both children of a node."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..plain import Plain


def _trees(old: Plain) -> Plain:
    is_leaf = old["features"] < 0
    skips = old["children"][:, 1] - np.arange(len(is_leaf))
    values = np.where(is_leaf, old["levels"], old["thresholds"])
    return {
        "class": "forests",
        "roots": old["roots"][None],
        "features": old["features"].clip(0),
        "values": np.asarray(values, np.float32),
        "skips": skips.clip(0).astype(np.int16),
    }


UPGRADES: dict[str, Callable[[Plain], Any]] = {"trees": _trees}
