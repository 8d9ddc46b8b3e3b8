"""In format 4 the model lost an option, and the blend came to hold its fillers by name."""

from collections.abc import Callable
from typing import Any

from ..plain import Plain


def _model(old: Plain) -> Plain:
    # This option chose between two ways to do the same arithmetic.
    old.pop("listed", None)
    return old


def _blend(old: Plain) -> Plain:
    """The fillers were fields of the blend, and their weights the columns of one table."""
    field = {name: old[name] for name in ("patterns", "offset", "field")}
    fillers = {
        "field": {"class": "field filler"} | field,
        "interpolation": {"class": "interpolation filler", "modes": old["ordered_modes"]},
    }
    for season in old.get("seasons", ()):
        cycle = season["cycle"]
        filler = {"class": "season filler", "cycle": dict(cycle), "season": season}
        fillers[f"season along mode {cycle['mode']}"] = filler

    # The CP model had no column, and took what the others left.
    table = old["weights"]
    weights = {"cp": 1 - table.sum(axis=-1)}
    weights |= {name: table[..., column] for column, name in enumerate(fillers)}
    kept = {name: old[name] for name in ("class", "root", "local_weight") if name in old}
    return kept | {"fillers": {"cp": {"class": "low-rank filler"}} | fillers, "weights": weights}


UPGRADES: dict[str, Callable[[Plain], Any]] = {
    "model": _model,
    "model of format 1": _model,
    "blend": _blend,
}
