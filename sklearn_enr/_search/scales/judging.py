"""What the trials of all the scales share."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..._enr.model import Model
from ..._enr.units import slices_of
from ..._filling.scales.base import Scale
from ..._typing import Array
from ..._validation import AbsoluteErrors, Margin, challenge
from ..blend.weighing import BlendTrials, WeighedBlend

S = TypeVar("S", bound=Scale)


def scaled_mode(model: Model) -> int | None:
    """Return the mode whose slices may each have a scale: the variables, or a table's columns."""
    if model.units.variable_mode is not None or model.ordered[-1]:
        return model.units.variable_mode
    return len(model.shape) - 1


def count_variables(model: Model) -> int:
    mode = scaled_mode(model)
    return 1 if mode is None else model.shape[mode]


def where_free(scale: S, best: WeighedBlend) -> S:
    """Return a scale for those of its variables that have none in the blend yet."""
    for other in best.blend.scales:
        scale = scale.only(other.sizes == 0)
    return scale


def with_scale(trials: BlendTrials, best: WeighedBlend, scale: Scale) -> WeighedBlend:
    """Add a scale to a blend, and predict the validation entries again."""
    blend = replace(best.blend, scales=(*best.blend.scales, scale))
    return best._replace(blend=blend, predictions=trials.predict(blend, best.fills))


def by_variable(trials: BlendTrials, scale: Scale) -> Iterator[tuple[int, Array, Array]]:
    """Yield each validated variable of a scale, a mask of its entries, and their groups."""
    slices = slices_of(trials.entries.indices, scale.mode)
    for variable in np.intersect1d(np.flatnonzero(scale.sizes), slices):
        own = slices == variable
        yield variable, own, np.unique(trials.groups[own], return_inverse=True)[1]


def winners(trials: BlendTrials, scale: Scale, new: Array, old: Array, margin: Margin) -> Array:
    """Mark the variables of a scale whose `new` errors beat their `old` ones by the `margin`."""
    won = np.zeros(len(scale.sizes), bool)
    for variable, own, groups in by_variable(trials, scale):
        won[variable] = challenge(new[own], old[own], AbsoluteErrors(groups), margin).won
    return won
