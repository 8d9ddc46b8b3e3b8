"""Fitted objects as arrays, numbers, lists and dicts, so that a pickle names no private class."""

from dataclasses import fields, is_dataclass
from typing import Any

from .._inputs.layout import KeyMode, Layout
from .._inputs.reading import Roles
from .._inputs.schema import Schema
from .._observations import Loss, Units
from .._outliers import RobustMember
from .._outliers.judge import Judge
from .._outliers.noise import NoiseSpread
from .._outliers.spikes import LocalSpread
from .._outliers.stuck import StuckRuns
from .._predictors import Member, Model, Predictor, Structure
from .._predictors.bands.calibration import Calibration
from .._predictors.blend import Blend
from .._predictors.field import Field
from .._predictors.limits import Limits
from .._predictors.root import Root
from .._predictors.season import Clock, Cycle, Season
from .legacy import Model1, Predictor1, Schema1

# The names are part of the stored format. A field that a state lacks takes its default.
_CLASSES: dict[str, Any] = {
    "blend": Blend,
    "calibration": Calibration,
    "clock": Clock,
    "cycle": Cycle,
    "field": Field,
    "judge": Judge,
    "key mode": KeyMode,
    "layout": Layout,
    "limits": Limits,
    "local spread": LocalSpread,
    "loss": Loss,
    "member": Member,
    "model": Model,
    "model of format 1": Model1,
    "noise spread": NoiseSpread,
    "predictor": Predictor,
    "predictor of format 1": Predictor1,
    "robust member": RobustMember,
    "roles": Roles,
    "root": Root,
    "schema": Schema,
    "schema of format 1": Schema1,
    "season": Season,
    "structure": Structure,
    "stuck runs": StuckRuns,
    "units": Units,
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}


def to_plain(value: Any) -> Any:
    if is_dataclass(value) or type(value) in _NAMES:
        names = [each.name for each in fields(value)] if is_dataclass(value) else value._fields
        return {"class": _NAMES[type(value)]} | {n: to_plain(getattr(value, n)) for n in names}
    return type(value)(map(to_plain, value)) if type(value) in (list, tuple) else value


def from_plain(value: Any) -> Any:
    if isinstance(value, dict) and "class" in value:
        return _CLASSES[value["class"]](
            **{n: from_plain(v) for n, v in value.items() if n != "class"}
        )
    return type(value)(map(from_plain, value)) if type(value) in (list, tuple) else value
