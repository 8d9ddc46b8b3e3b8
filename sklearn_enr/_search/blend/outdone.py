"""A model that predicts much worse than others would draw too widely, so it gives no draws."""

from dataclasses import replace

import numpy as np

from ..._filling.fillers import CP
from ..._typing import Array
from ..._validation import AbsoluteErrors, Margin, challenge
from .weighing import BlendTrials, WeighedBlend

# A model keeps the relations between columns, which is worth draws that are a fifth too wide.
_FAR = Margin(standard_errors=3, error_ratio=1 / 1.2)


def _weights_by_gaps(trials: BlendTrials) -> Array:
    """Let each variable's validation entries count as much as it has gaps."""
    gaps = np.isnan(trials.everything.values)
    groups = trials.training.groups
    if groups is not None and groups.codes.ndim == gaps.ndim - 1:
        gaps = gaps[groups.codes >= 0]
    if gaps.ndim > 2:
        return np.ones(len(trials.groups))
    return 1 + gaps.sum(axis=0)[trials.entries.indices[:, -1]]


def without_outdone_models(trials: BlendTrials, best: WeighedBlend) -> WeighedBlend:
    """Note which of the fillers that model the gaps are outdone by far."""
    fillers = best.blend.fillers
    models = [name for name, filler in fillers.items() if filler.is_a_model_of(trials.training)]
    if not models:
        return best
    weights = _weights_by_gaps(trials)

    def errors_of(weighed: WeighedBlend) -> Array:
        return weights * abs(trials.scaled_errors(weighed.predictions))

    errors = {name: errors_of(trials.alone(name, best)) for name in (CP, *models)}
    # Trees cannot draw, so a table's draws gain nothing if only they are better than its model.
    least = min(errors.values(), key=np.sum) if trials.training.is_a_table else errors_of(best)
    groups = AbsoluteErrors(trials.groups)
    outdone = tuple(name for name in models if challenge(least, errors[name], groups, _FAR).won)
    return best._replace(blend=replace(best.blend, outdone=outdone))
