"""A model's components under the caller's names and labels."""

from typing import Any

import numpy as np

from .._enr.model import Model
from .._inputs.labels.mode import Mode
from .._inputs.schema import Schema


def named_modes(model: Model, schema: Schema) -> list[Mode]:
    """The tensor's modes, each with a name of its own."""
    guess = None if schema.roles is None else schema.roles.guess
    modes = []
    names = {"component", "weights"}
    for number, mode in enumerate(schema.modes(model.shape)):
        name = None if mode.name is None else str(mode.name)
        if guess is not None and guess.by_visit and name == str(schema.key_names[-1]):
            name = "visit"
        if name is None and schema.columns is not None and number == len(model.shape) - 1:
            name = "variable"
        if name is None or name in names or f"{name}_factor" in names:
            name = f"mode_{number}"
        names |= {name, f"{name}_factor"}
        labels = mode.labels
        if mode.step and schema.roles is not None and schema.roles.time_words:
            labels = np.array(schema.roles.time_words)[labels.astype(int)]
        modes.append(Mode(name, labels, mode.places))
    return modes


def components_as_dataset(model: Model, schema: Schema) -> Any:
    try:
        import xarray as xr
    except ImportError:
        raise ImportError("components_to_xarray needs xarray: pip install xarray") from None

    variables: dict[str, Any] = {"weights": ("component", model.weights.copy())}
    coordinates = {"component": np.arange(len(model.weights))}
    for mode, factor in zip(named_modes(model, schema), model.factors, strict=True):
        variables[f"{mode.name}_factor"] = (mode.name, "component"), factor[mode.places]
        coordinates[mode.name] = mode.labels.copy()
    return xr.Dataset(variables, coordinates)
