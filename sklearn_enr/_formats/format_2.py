"""Format 2, which kept each part of a fit in an attribute of its own, becomes format 3."""

from typing import Any

import numpy as np

from .plain import Plain


def _named(name: str, fields: dict[str, Any] | None) -> Any:
    if fields is None:
        return None
    return {"class": name} | fields


def _model(old: dict[str, Any], limits: dict[str, Any]) -> Plain:
    name = "model"
    units = {
        "mode": old.pop("standardized_mode", None),
        "centres": old.pop("centres", None),
        "scales": old.pop("scales", None),
    }
    if units["centres"] is None:
        # Only a fit of format 1 has no centres, even if it was stored again in format 2.
        name = "model of format 1"
        units = {"mode": None, "centres": np.zeros(1), "scales": np.full(1, old["scale"])}
    modes = zip(old.pop("smoothness"), old.pop("smooth"), strict=True)
    structure = {
        "units": _named("units", units),
        "order": tuple(strength if ordered else None for strength, ordered in modes),
        "order_found": old.pop("order_found", False),
        "limits": _named("limits", limits),
    }
    loss = {"threshold": old.pop("threshold"), "exponent": old.pop("outlier_p")}
    parts = {"structure": _named("structure", structure), "loss": _named("loss", loss)}
    return _named(name, old | parts)


def _field(old: dict[str, Any] | None) -> Plain | None:
    if old is None:
        return None
    return _named("field", old | {"marginal": _field(old["marginal"])})


def _member(state: dict[str, Any]) -> Plain:
    blend = state.pop("_stored_blend", None)
    if blend is not None:
        blend = blend | {"field": _field(blend["field"])}
    member = {
        "model": _model(dict(state.pop("_stored_model")), state.pop("_stored_limits")),
        "blend": _named("blend", blend),
        "calibration": _named("calibration", state.pop("_stored_calibration", None)),
    }
    if "_stored_spread" not in state:
        return _named("member", member)
    member["spread"] = _named("noise spread", state.pop("_stored_spread"))
    member["flags_by_score"] = state.pop("_flags_by_score")
    member["stuck"] = _named("stuck runs", state.pop("_stored_stuck"))
    return _named("robust member", member)


def _schema(state: dict[str, Any]) -> Plain:
    schema = {
        "names": state.pop("_mode_names"),
        "labels": state.pop("_mode_labels"),
        "home": state.pop("_cp_backend"),
        "origin": state.pop("_result_backend"),
        "dtype_name": state.pop("_result_dtype"),
        "given_shape": state.pop("_given_shape", ()),
        "columns": state.pop("_column_labels", None),
        "zones": state.pop("_key_zones", None) or None,
    }
    return _named("schema", schema)


def _pool(state: dict[str, Any]) -> Plain:
    narrowing = state.pop("_narrowing")
    bands = state.pop("_old_bands")
    if bands:
        return _named("predictor of format 1", {"members": (), "bands_by_kind": bands})
    return _named("predictor", {"members": (), "narrowing": narrowing})


def upgrade(state: dict[str, Any]) -> dict[str, Any]:
    """Convert the state of an estimator."""
    if "_narrowing" in state:
        state["_pool"] = _pool(state)
    if "_stored_model" in state:
        state["_predictor"] = _named("predictor", {"members": (_member(state),)})
        state["_penalty"] = state.pop("_alpha"), state.pop("_p")
        state["_schema"] = _schema(state)
    return state
