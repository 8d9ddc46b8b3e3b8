"""Format 1: format 2 without units, bounds, a blend, or one fit's bands."""

from typing import Any

from .._outliers.noise import ALARM, NoiseSpread
from .._predictors.limits import Limits
from . import format_2


def upgrade(state: dict[str, Any], parameters: list[str]) -> dict[str, Any]:
    if "init" in parameters:
        state["init"] = "auto"
    if "_calibrations" in state:
        kinds = state.pop("_calibrations").items()
        state |= {
            "_narrowing": 1.0,
            "_old_bands": [{"along": list(k), "fields": f} for k, f in kinds],
        }
    if "_stored_model" in state:
        state |= {"_stored_limits": vars(Limits.none()), "_report": {}}
        state |= {"_alpha": state["alpha_"], "_p": state["p_"]}
    if "categories_" in state:
        state["_key_zones"] = None
    if "outlier_alpha_" in state:
        spread = NoiseSpread.even(state["_stored_model"]["threshold"] / ALARM)
        state |= {"_stored_spread": vars(spread), "_flags_by_score": False, "_stored_stuck": None}
    return format_2.upgrade(state, parameters)
