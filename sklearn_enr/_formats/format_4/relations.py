"""In format 4, a blend kept every relation that the complete rows showed, without a trial.

Series that only rise together, such as two meters, look related to a hundredth of their range.
Their neighbours in time fill them far better than that, and the relation then spoils every fill.
The stored calibration measured the fills before the relations moved them, so it shows this.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._typing import Array
from ..plain import Plain

# This share of normal errors lie within one standard deviation.
_ONE_DEVIATION = 0.68


def _fill_errors(model: Plain, calibration: Plain) -> Array:
    """Return the typical validation error of each column, in the data's units."""
    quantiles = calibration["quantiles"]
    place = int(_ONE_DEVIATION * (quantiles.shape[1] - 1))
    error = np.median(quantiles[:, place])
    for effects in (calibration["size_effects"], *calibration["gap_effects"]):
        error *= np.median(effects)
    # The last effect is that of a new column.
    by_column = calibration["slice_effects"][1][:-1]
    units = model["structure"]["units"]
    scales = units["scales"] if units["mode"] == 1 else np.median(units["scales"])
    return error * by_column * scales


def _member(old: Plain) -> Plain:
    """Drop the relations of a series if they hold less exactly than its fills already keep them."""
    blend = old.get("blend")
    if blend is None or blend.get("relations") is None:
        return old
    model = old["model"]
    if all(strength is None for strength in model["structure"]["order"]):
        # A table's fills come from the same row as its relations do, so they can be no more exact.
        return old
    relations = blend["relations"]
    errors = _fill_errors(model, old["calibration"]) / relations["scales"]
    # Only the least exact relation's rounding was stored. It comes last, and they all go with it.
    violation = np.linalg.norm(relations["normals"][-1] * errors)
    if relations["rounding"] < violation**2:
        return old
    return old | {"blend": blend | {"relations": None}}


UPGRADES: dict[str, Callable[[Plain], Any]] = {"member": _member}
