"""Format 1 becomes format 2, which added units, bounds, a blend and one fit's bands."""

from typing import Any

import numpy as np

# An entry was flagged at the loss's threshold. That is now this many spreads of the noise.
_SPREADS_TO_THRESHOLD = 4.0


def upgrade(state: dict[str, Any], parameters: list[str]) -> dict[str, Any]:
    """Convert the state of an estimator that now has these `parameters`."""
    if "init" in parameters:
        state["init"] = "auto"
    if "_calibrations" in state:
        by_kind = state.pop("_calibrations").items()
        state["_old_bands"] = [{"along": list(kind), "fields": fields} for kind, fields in by_kind]
        state["_narrowing"] = 1.0
    if "_stored_model" in state:
        unbounded = {"mode": None, "low": np.full(1, -np.inf), "high": np.full(1, np.inf)}
        state["_stored_limits"] = unbounded
        state["_report"] = {}
        state["_alpha"] = state["alpha_"]
        state["_p"] = state["p_"]
    if "categories_" in state:
        state["_key_zones"] = None
    if "outlier_alpha_" in state:
        spread = np.full(1, state["_stored_model"]["threshold"] / _SPREADS_TO_THRESHOLD)
        state["_stored_spread"] = {"mode": None, "constants": spread, "slopes": np.zeros(1)}
        state["_flags_by_score"] = False
        state["_stored_stuck"] = None
    return state
