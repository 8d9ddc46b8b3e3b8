"""A fit in a few lines of text."""

import datetime
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._enr.model import Model
from .._filling import Member
from .._filling.blend import Blend, weighed_mode
from .._filling.categories import CategoryFiller
from .._filling.fillers import CP
from .._fitted import Fitted
from .._fitted.diagnostics import validation_errors
from .._inputs.schema import Schema
from .._inputs.tables.finding_groups import describe_groups
from .._inputs.tables.roles import Roles
from .._typing import Array

# The width of the column of headings.
_INDENT = 12
_MOST_NAMES = 8


def _listed(items: Sequence[str]) -> str:
    return ", ".join(items) or "none"


def _some(names: Sequence[Any] | Array) -> str:
    shown = [str(name) for name in names[:_MOST_NAMES]]
    if len(names) > _MOST_NAMES:
        shown.append(f"and {len(names) - _MOST_NAMES} more")
    return _listed(shown)


def _mode_titles(schema: Schema) -> list[str]:
    titles = []
    for mode, name in enumerate(schema.mode_names):
        titles.append(f"mode {mode} ({name})" if name else f"mode {mode}")
    return titles


def _duration(seconds: float) -> str:
    seconds = float(f"{seconds:.4g}") if seconds < 60 else round(seconds)
    return str(datetime.timedelta(seconds=seconds)).removesuffix(", 0:00:00")


def _how_it_was_read(roles: Roles) -> str:
    overruling = "keys=[...] or keys=None overrules that"
    if roles.guess is not None:
        lines = [f"{roles.guess.description}; {overruling}"]
    elif roles.keys:
        lines = [f"rows placed by the keys below; {overruling}"]
    elif roles.grouping is not None:
        lines = [f"{describe_groups(list(map(str, roles.grouping.names)))}; {overruling}"]
    else:
        lines = ["rows in the order given; keys=[...] overrules that"]
    for trial in roles.tried:
        verdict = "kept" if trial["kept"] else "not kept"
        ratio = trial["error_ratio"]
        lines.append(f"tried {trial['reading']}: {ratio:.2f} of the error, {verdict}")
    return "\n".join(lines)


def _columns_by_role(schema: Schema, roles: Roles, columns: Array) -> dict[str, list[str]]:
    """Return the names of the columns that have each role. Each has one, or is a key as well."""
    keys = list(map(str, schema.key_names))
    categories = schema.category_names
    traits = []
    if roles.grouping is not None:
        traits += columns[roles.grouping.traits].tolist()
        traits += [categories[place] for place in roles.grouping.trait_categories]
    taken = {*keys, *traits}
    return {
        "Keys": keys,
        "Traits": [name for name in traits if name not in keys],
        "Values": [name for name in columns[roles.values].tolist() if name not in traits],
        "Categories": [name for name in categories if name not in taken],
        "Carried": [name for name in roles.carried if name not in taken.union(categories)],
    }


def _reading(schema: Schema) -> dict[str, str]:
    """Say what each column of a table was taken for, and how any dates were spaced."""
    lines = {}
    roles = schema.roles
    if roles is not None and schema.columns is not None:
        lines["Read as"] = _how_it_was_read(roles)
        for role, names in _columns_by_role(schema, roles, schema.columns).items():
            if names:
                lines[role] = _some(names)
    if schema.coordinates:
        lines["Traits"] = _some(schema.coordinates)
    if schema.layout is not None:
        for mode in schema.layout.modes:
            if mode.step and roles is not None and roles.time_words:
                lines["Steps"] = _some(roles.time_words)
            elif mode.step and roles is not None and roles.numeric_time is not None:
                lines["Steps"] = f"{mode.length} of {mode.step:.4g}"
            elif mode.step:
                lines["Time"] = f"{mode.length} steps of {_duration(mode.step)}"
    return lines


def _gaps(model: Model, report: dict[str, Any], modes: Sequence[str]) -> str:
    missing = max(1 - report["count"] / math.prod(model.shape), 0)
    text = f"{100 * missing:.4g}% missing" if missing > 0.999 else f"{missing:.1%} missing"
    if not missing or not report.get("gap_size"):
        return text
    sides = list(zip(modes, report["gap_size"], model.shape, strict=True))
    runs = [mode for mode, side, length in sides if 1 < side < length]
    spans = [mode for mode, side, length in sides if 1 < side == length]
    kinds = []
    if runs:
        kinds.append(f"in runs along {' and '.join(runs)}")
    if spans:
        kinds.append(f"some spanning {' and '.join(spans)}")
    return f"{text}, {', '.join(kinds) or 'scattered'}"


def _units(model: Model, modes: Sequence[str]) -> str:
    centred = model.centre_column is not None
    mode = model.units.mode
    if mode is None:
        return "one unit, centred" if centred else "as given"
    own = "centre and scale" if centred else "scale"
    if len(model.shape) == 2:
        return f"each {('row', 'column')[mode]} has its own {own}"
    return f"each slice of {modes[mode]} has its own {own}"


def _bound(word: str, bounds: Array) -> list[str]:
    finite = bounds[np.isfinite(bounds)]
    if not len(finite):
        return []
    text = f"{word} {finite.min():g}"
    if np.ptp(finite):
        text += f" to {finite.max():g}"
    if len(finite) < len(bounds):
        text += f" ({len(finite)} of {len(bounds)} variables)"
    return [text]


def _verdict(trial: dict[str, Any], modes: Sequence[str]) -> str:
    change = trial["change"].format(*modes)
    return f"{change}: {trial['error_ratio']:.2f} of the error, {trial['verdict']}"


def describe_blend(blend: Blend, schema: Schema) -> str:
    """Say where the fills come from."""
    modes = _mode_titles(schema)
    others = [each.describe().format(*modes) for name, each in blend.fillers.items() if name != CP]
    share = round(100 * (1 - blend.local_weight))
    text = f"{share}% from the CP model, and the rest from {_listed(others)}"
    if blend.relations is not None:
        text += (
            f"\nexact relations among the columns that they keep: {len(blend.relations.normals)}"
        )
    return text


def describe_scales(member: Member, schema: Schema) -> str:
    """Give a line to each scale that some variables have, other than the linear one."""
    lines = []
    root = member.root
    if root.n_rooted:
        n_logs = np.count_nonzero(root.powers == 0)
        kind = "root"
        if n_logs == root.n_rooted:
            kind = "log"
        elif n_logs:
            kind = "root or log"
        lines.append(f"fills are made on a {kind} scale")
        if len(root.powers) > 1:
            lines[-1] += f" for {root.n_rooted} of {len(root.powers)} variables"
    for scale in member.scales:
        names = ["all the values"]
        if scale.mode is not None:
            names = _slice_names(schema, scale.mode, np.flatnonzero(scale.sizes))
        lines.append(f"{scale.title}: {_some(names)}")
    return "\n".join(lines)


def _slice_labels(schema: Schema) -> list[Any]:
    """Return the labels of each mode, or None for a mode that has none to show."""
    labels = list(schema.labels)
    layout = schema.layout
    if layout is None:
        return labels
    return layout.spliced(labels, [None if m.step else m.labels for m in layout.modes])


def _slice_names(schema: Schema, mode: int, positions: Array) -> list[str]:
    labels = _slice_labels(schema)[mode]
    if labels is None:
        return [f"position {position}" for position in positions]
    return [str(labels[position]) for position in positions]


def _lost_variables(model: Model, lost: Sequence[tuple[int, str, float]], schema: Schema) -> str:
    mode = weighed_mode(model)
    assert mode is not None
    names = _slice_names(schema, mode, np.array([variable for variable, _, _ in lost]))
    lines = [
        f"{name}: {method} has {ratio:.2f} of the model's error"
        for name, (_, method, ratio) in zip(names, lost, strict=True)
    ]
    return "\n".join(lines)


def flagged_where(flags: dict[str, Any], schema: Schema) -> str:
    """Give the share of the entries that is flagged, and the slices that hold the most of them."""
    parts = [f"{flags['share']:.2%} of the entries"]
    for mode, (index, share) in enumerate(flags["worst"]):
        if share >= 0.1:
            (label,) = _slice_names(schema, mode, np.array([index]))
            name = schema.mode_names[mode] or f"mode {mode}"
            parts.append(f"{share:.0%} of them at {label} of {name}")
    return ", ".join(parts)


def describe_categories(filler: CategoryFiller, names: list[Any]) -> str:
    """Say how well each category is filled. The `names` include those that are not."""
    lines = []
    for model in filler.models:
        line = f"{names[model.column]}: {len(model.frequencies)} levels"
        if not np.isnan(model.error):
            line += (
                f", {model.error:.0%} wrong on held-out rows "
                f"(the commonest level: {model.baseline_error:.0%})"
            )
        lines.append(line)
    return "\n".join(lines)


def summarize(title: str, fitted: Fitted, choices: dict[str, str]) -> str:
    """Describe a fit, with the `choices` that its estimator adds. Its report may be empty."""
    model = fitted.model
    report = fitted.record.report
    schema = fitted.schema
    modes = _mode_titles(schema)
    limits = model.structure.limits
    strengths = model.structure.smooth_modes
    lines = _reading(schema)
    if report:
        lines["Gaps"] = _gaps(model, report, modes)
    lines["Units"] = _units(model, modes)
    ordered = [f"{modes[j]} with strength {strength:.3g}" for j, strength in strengths.items()]
    lines["Ordered"] = _listed(ordered)
    if report.get("tried"):
        lines["Tried"] = "\n".join(_verdict(trial, modes) for trial in report["tried"])
    lines |= choices
    lines["Bounds"] = _listed(_bound("at least", limits.low) + _bound("at most", limits.high))
    if report:
        lines["Validation"] = validation_errors(model, report)
    if report.get("lost"):
        lines["Beaten"] = _lost_variables(model, report["lost"], schema)

    result = [f"{title} on a {' x '.join(map(str, model.shape))} tensor"]
    for heading, text in lines.items():
        result.append(f"{heading}:".ljust(_INDENT) + text.replace("\n", "\n" + " " * _INDENT))
    return "\n".join(result)
