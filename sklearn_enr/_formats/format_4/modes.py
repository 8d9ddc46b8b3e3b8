"""Each mode of a layout now holds its own kind of order and its own time zone."""

from ..plain import Plain


def _kind(mode: Plain) -> str:
    labels = mode["labels"]
    if mode.get("step") or labels.dtype.kind in "mM":
        return "time"
    return "none" if labels.dtype.kind in "US" else "unknown"


def _layout(layout: Plain) -> Plain:
    # Only the layout of a series had a zone, and that has one mode.
    zone = layout.pop("zone", "")
    modes = [mode | {"kind": _kind(mode), "zone": zone} for mode in layout["modes"]]
    return layout | {"modes": modes}


UPGRADES = {"layout": _layout}
