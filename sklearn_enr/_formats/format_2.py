"""Format 2, which kept each part of a fit in a dict of its own."""

from dataclasses import replace
from typing import Any

from .._inputs.parameters import OFF
from .._inputs.schema import Schema
from .._observations import Loss, Units
from .._outliers import RobustMember
from .._outliers.noise import NoiseSpread
from .._outliers.stuck import StuckRuns
from .._predictors import Member, Model, Predictor, Structure
from .._predictors.bands.calibration import Calibration
from .._predictors.blend import Blend
from .._predictors.field import Field
from .._predictors.limits import Limits
from .legacy import Model1, Predictor1, Schema1


def _model(old: dict[str, Any], limits: Limits, kind: type[Model]) -> Model:
    mode, centres, scales = (
        old.pop(name, None) for name in ("standardized_mode", "centres", "scales")
    )
    units = Units.plain(old["scale"]) if centres is None else Units(mode, centres, scales)
    pairs = zip(old.pop("smoothness"), old.pop("smooth"), strict=True)
    order = tuple(strength if ordered else None for strength, ordered in pairs)
    structure = Structure(units, order, old.pop("order_found", False), limits)
    loss = Loss(old.pop("threshold"), old.pop("outlier_p"))
    return kind(structure=structure, loss=loss, **old)


def _field(old: dict[str, Any]) -> Field:
    return replace(Field(**old), marginal=old["marginal"] and _field(old["marginal"]))


def _member(state: dict[str, Any], model: Model) -> Member:
    blend, calibration = state.pop("_stored_blend", None), state.pop("_stored_calibration", None)
    blend = blend and Blend(**blend | {"field": _field(blend["field"])})
    calibration = calibration and Calibration(**calibration)
    if "_stored_spread" not in state:
        return Member(model, blend, calibration)
    stuck, spread = state.pop("_stored_stuck"), NoiseSpread(**state.pop("_stored_spread"))
    by_score = state.pop("_flags_by_score")
    stuck = stuck and StuckRuns(**stuck)
    return RobustMember(
        model, None, calibration, spread=spread, flags_by_score=by_score, stuck=stuck
    )


def upgrade(state: dict[str, Any], parameters: list[str]) -> dict[str, Any]:
    """A parameter that came later is switched off."""
    state = {name: OFF[name] for name in parameters if name in OFF} | state
    if "_narrowing" in state:
        narrowing, bands = state.pop("_narrowing"), state.pop("_old_bands")
        state["_pool"] = Predictor1((), bands_by_kind=bands) if bands else Predictor((), narrowing)
    if "_stored_model" not in state:
        return state
    # A fit of format 1 that was stored again has no centres, and a long table no time zones.
    old, zones = dict(state.pop("_stored_model")), state.pop("_key_zones", ())
    kind = Model1 if old.get("centres") is None else Model
    model = _model(old, Limits(**state.pop("_stored_limits")), kind)
    state["_predictor"] = Predictor((_member(state, model),))
    state["_penalty"] = state.pop("_alpha"), state.pop("_p")
    state["_schema"] = (Schema1 if zones is None else Schema)(
        names=state.pop("_mode_names"),
        labels=state.pop("_mode_labels"),
        home=state.pop("_cp_backend"),
        origin=state.pop("_result_backend"),
        dtype_name=state.pop("_result_dtype"),
        given_shape=state.pop("_given_shape", ()),
        columns=state.pop("_column_labels", None),
        zones=zones or None,
    )
    return state
