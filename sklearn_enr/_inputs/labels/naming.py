"""Slices of a tensor in the caller's own terms, for messages."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._typing import Array

if TYPE_CHECKING:
    from ..arrays.tensors import TensorInput

_MOST_LABELS = 20


def as_typed(label: Any) -> Any:
    """Return a label as the caller would type it. A year may be held as a float."""
    if isinstance(label, np.datetime64):
        return np.datetime_as_string(label, unit="auto").item()
    if isinstance(label, np.bool_ | np.integer | np.str_):
        return label.item()
    if isinstance(label, float | np.floating):
        return int(label) if label % 1 == 0 else float(str(label))
    if isinstance(label, tuple):
        return tuple(map(as_typed, label))
    if isinstance(label, str | int):
        return label
    return str(label).removesuffix(" 00:00:00")


def list_labels(labels: Any) -> str:
    """List the first few of some labels, and count the others."""
    text = str([as_typed(label) for label in labels[:_MOST_LABELS]])
    if len(labels) > _MOST_LABELS:
        text += f" and {len(labels) - _MOST_LABELS} more"
    return text


def name_slices(source: "TensorInput", mode: int, places: Array) -> str:
    """Name some slices of a mode by their labels, or by their positions if they have none."""
    names = list(source.axes.names)
    if source.layout is not None:
        names = source.layout.spliced(names, [own.name for own in source.layout.modes])
    labels = list_labels(source.labels_at(mode, places))
    is_table = source.container.column_labels() is not None and len(source.flat.shape) == 2
    if is_table and mode == len(names) - 1:
        return f"columns {labels}"
    if names[mode] is not None:
        return f"{names[mode]} {labels}"
    if is_table:
        return f"rows {labels}"
    return f"positions {labels} of mode {mode}"
