"""Format 4 becomes format 5, one stored object at a time."""

from collections.abc import Callable, Mapping
from typing import Any

from ..plain import Plain, map_objects, upgrade_objects
from . import (
    drift,
    first_classes,
    joint_bands,
    judge,
    lone_series,
    mixture,
    modes,
    relations,
    trees,
)
from .attributes import gather

__all__ = ["gather", "upgrade", "upgrade_ensemble"]

# Format 4 kept some classes for the states of earlier formats. These tables turn them into its
# ordinary classes, which the other tables then convert.
_LEFTOVERS: list[Mapping[str, Callable[[Plain], Any]]] = [first_classes.UPGRADES, judge.UPGRADES]

# By the name that an object had in format 4.
_UPGRADES: list[Mapping[str, Callable[[Plain], Any]]] = [
    drift.UPGRADES,
    lone_series.UPGRADES,
    mixture.UPGRADES,
    modes.UPGRADES,
    relations.UPGRADES,
    trees.UPGRADES,
]


def upgrade(value: Any) -> Any:
    """Convert one attribute of a stored estimator."""
    return upgrade_objects(_UPGRADES, upgrade_objects(_LEFTOVERS, value))


def upgrade_ensemble(state: dict[str, Any]) -> dict[str, Any]:
    """Hand the joint bands of an ensemble of format 1 to its first member.

    Only members with a calibration count towards a band, so one is enough, and its validation
    entries are then counted once. Any other state is returned as it is.
    """
    if state.get("_pool", {}).get("class") != "predictor of format 1":
        return state
    # The members are estimators of their own, which have already been loaded.
    first = state["estimators_"][0]
    on_keys = hasattr(first, "categories_")

    def with_bands(plain: Plain) -> Plain:
        if plain["class"] not in ("member", "robust member"):
            return plain
        kinds = state["_pool"]["bands_by_kind"]
        calibration = joint_bands.calibration(kinds, plain["model"], on_keys)
        return plain | {"calibration": upgrade(calibration)}

    first.__setstate__(map_objects(with_bands, first.__getstate__()))
    return state | {"_pool": {"class": "predictor", "members": ()}}
