"""A fit in a few lines of text."""

import datetime
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._filling.model import Model
from .._inputs.schema import Schema
from .._typing import Array


def _listed(items: Sequence[str]) -> str:
    return ", ".join(items) or "none"


def _some(names: Sequence[Any] | Array) -> str:
    more = [f"and {len(names) - 8} more"] * (len(names) > 8)
    return _listed([*map(str, names[:8]), *more])


def _table(schema: Schema) -> dict[str, str]:
    lines, roles, layout = {}, schema.roles, schema.layout
    if roles is not None and schema.columns is not None and (roles.keys or roles.carried):
        lines["Keys"] = _some(schema.key_names)
        lines["Values"] = _some(schema.columns[roles.values])
        lines |= {"Carried": _some(roles.carried)} if roles.carried else {}
    for mode in layout.modes if layout else ():
        if mode.step:
            step = datetime.timedelta(
                seconds=float(f"{mode.step:.4g}") if mode.step < 60 else round(mode.step)
            )
            lines["Time"] = f"{mode.length} steps of {str(step).removesuffix(', 0:00:00')}"
    return lines


def _gaps(model: Model, report: dict[str, Any], modes: Sequence[str]) -> str:
    missing = max(1 - report["count"] / math.prod(model.shape), 0)
    text = f"{100 * missing:.4g}% missing" if missing > 0.999 else f"{missing:.1%} missing"
    if not missing or not report.get("gap_size"):
        return text
    sides = list(zip(modes, report["gap_size"], model.shape, strict=True))
    runs = " and ".join(mode for mode, side, length in sides if 1 < side < length)
    spans = " and ".join(mode for mode, side, length in sides if 1 < side == length)
    kinds = [f"in runs along {runs}"] * bool(runs) + [f"some spanning {spans}"] * bool(spans)
    return f"{text}, {', '.join(kinds) or 'scattered'}"


def _units(model: Model, modes: Sequence[str]) -> str:
    centred = model.centre_column is not None
    if model.units.mode is None:
        return "one unit, centred" if centred else "as given"
    own = "centre and scale" if centred else "scale"
    return f"each slice of {modes[model.units.mode]} has its own {own}"


def _bound(word: str, bounds: Any) -> list[str]:
    finite = bounds[np.isfinite(bounds)]
    if not len(finite):
        return []
    span = f"{finite.min():g}" + (f" to {finite.max():g}" if np.ptp(finite) else "")
    some = f" ({len(finite)} of {len(bounds)} variables)" if len(finite) < len(bounds) else ""
    return [f"{word} {span}{some}"]


def _verdict(trial: dict[str, Any], modes: Sequence[str]) -> str:
    change = trial["change"].format(*modes)
    return f"{change}: {trial['error_ratio']:.2f} of the error, {trial['verdict']}"


def flagged_where(flags: dict[str, Any], schema: Schema) -> str:
    """The share of the entries, and the slices that hold the most of them."""
    labels, places = list(schema.labels), []
    if (layout := schema.layout) is not None:
        labels = layout.spliced(labels, [None if m.step else m.labels for m in layout.modes])
    for mode, (index, share) in enumerate(flags["worst"]):
        own, name = labels[mode], schema.mode_names[mode] or f"mode {mode}"
        if share >= 0.1:
            places.append(
                f"{share:.0%} of them at {index if own is None else own[index]} of {name}"
            )
    return ", ".join([f"{flags['share']:.2%} of the entries", *places])


def validation_errors(model: Model, report: dict[str, Any]) -> str:
    if not report.get("errors"):
        return "none were held out"
    unit = "" if model.units.mode is None else ", in each variable's scale"
    errors = ", ".join(f"{name} {error:.3g}" for name, error in report["errors"].items())
    capped = ", the largest tenth capped" * report.get("capped", False)
    return f"{errors} (mean absolute error{unit}{capped})"


def summarize(
    title: str,
    model: Model,
    report: dict[str, Any],
    schema: Schema,
    choices: dict[str, str],
) -> str:
    """`choices` are the lines that an estimator adds. `report` may be empty."""
    modes = [f"mode {j}" + f" ({name})" * bool(name) for j, name in enumerate(schema.mode_names)]
    limits, strengths = model.structure.limits, model.structure.smooth_modes
    ordered = [f"{modes[j]} with strength {strength:.3g}" for j, strength in strengths.items()]
    lines = _table(schema) | ({"Gaps": _gaps(model, report, modes)} if report else {})
    lines |= {"Units": _units(model, modes), "Ordered": _listed(ordered)}
    if report.get("tried"):
        lines["Tried"] = f"\n{'':<12}".join(_verdict(trial, modes) for trial in report["tried"])
    lines |= choices
    lines["Bounds"] = _listed(_bound("at least", limits.low) + _bound("at most", limits.high))
    if report:
        lines["Validation"] = validation_errors(model, report)
    head = f"{title} on a {' x '.join(map(str, model.shape))} tensor"
    return "\n".join([head, *(f"{name + ':':<12}{text}" for name, text in lines.items())])
